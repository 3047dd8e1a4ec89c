"""The extended problem Φ(u) = 0, Ψ(u) = μ, in the form that Newton and continuation take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.bordered import ChainSolver, Method
from torus_solvers.linear.chain import Borders, Vector
from torus_solvers.linear.chain_kernels import largest_entries
from torus_solvers.nonlinear.system import Corrector, Linearization, Remesh, Review, Scales, System

from torus.discretization.field import Accuracy, Evaluation, Field, Gradient, Move, Values
from torus.problems.relations import Quantities, Relation

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Stages:
    """What a problem consists of, and what is held in one solve of it."""

    variables: tuple[str, ...]
    zeros: tuple[str, ...]
    monitors: tuple[str, ...]
    relations: Mapping[str, Relation]
    values: Values
    """Of all variables at the start, and of the monitors that are held or followed."""
    held: tuple[str, ...]
    followed: tuple[str, ...] = ()
    """Monitors whose values μ are unknowns, because a continuation steers by them."""
    independent: tuple[str, ...] = ()
    """What is held when sensitivities are taken, unless the user chooses otherwise."""
    differentiated: tuple[str, ...] = ()
    """Whose sensitivities are taken then."""

    @cached_property
    def unknowns(self) -> tuple[str, ...]:
        return (*(name for name in self.variables if name not in self.held), *self.followed)

    @cached_property
    def equations(self) -> tuple[str, ...]:
        return (*self.zeros, *(name for name in self.monitors if name in self.held), *self.followed)


@dataclass(frozen=True)
class StagedLinearization(Linearization):
    evaluation: Evaluation
    quantities: Quantities
    sizes: Values
    """Typical sizes of all variables."""


@dataclass(frozen=True)
class StagedReview(Review):
    accuracy: Accuracy = Accuracy()


def borders_of(stages: Stages, evaluation: Evaluation, gradients: Sequence[Gradient]) -> Borders:
    """The columns of the scalar unknowns, and the rows of the scalar equations."""
    corner = np.zeros((len(gradients), len(stages.unknowns)))
    for i, (name, gradient) in enumerate(zip(stages.equations, gradients, strict=True)):
        corner[i] = [gradient.scalars.get(unknown, 0.0) for unknown in stages.unknowns]
        if name in stages.followed:
            corner[i, stages.unknowns.index(name)] = -1.0
    columns = tuple(
        None if name in stages.followed else evaluation.column(name) for name in stages.unknowns
    )
    return Borders(columns, tuple(gradient.links for gradient in gradients), corner)


def size_of(gradient: Gradient, sizes: Values) -> float:
    """How much a quantity changes when all that it depends on changes by its typical size."""
    terms = (abs(slope) * sizes[name] for name, slope in gradient.scalars.items() if sizes[name])
    return gradient.size + sum(term for term in terms if np.isfinite(term))


class StagedSystem(System):
    def __init__(self, stages: Stages, field: Field, method: Method, tolerance: float) -> None:
        self.stages, self.field, self.method, self.tolerance = stages, field, method, tolerance
        self.ranks = field.ranks

    def vector(self, x: Array, values: Values) -> Vector:
        return Vector(x, np.array([values[name] for name in self.stages.unknowns], float))

    def values(self, u: Vector) -> dict[str, float]:
        return {
            **self.stages.values,
            **dict(zip(self.stages.unknowns, u.scalars.tolist(), strict=True)),
        }

    def linearize(self, u: Vector) -> StagedLinearization:
        stages, values = self.stages, self.values(u)
        variables = {name: values[name] for name in stages.variables}
        with np.errstate(all="ignore"):
            evaluation = self.field.evaluate(u.links, variables, stages.unknowns)
            self._require_finite_links(evaluation)
            quantities = Quantities(variables, evaluation, stages.relations)
            gradients = [quantities.gradient(name) for name in stages.equations]
            borders = borders_of(stages, evaluation, gradients)
            sizes = {name: abs(value) for name, value in variables.items()}
            sizes |= self._unknown_sizes(values, evaluation, borders)
        targets = [0.0 if name in stages.zeros else values[name] for name in stages.equations]
        residual = np.array([quantities.value(name) for name in stages.equations]) - targets
        for name, value, row in zip(stages.equations, residual, borders.corner, strict=True):
            if not np.isfinite(value + row.sum()):
                raise NumericalError(f"'{name}' or its derivative is not finite", "not finite")
        row_scales = np.array([size_of(gradient, sizes) for gradient in gradients]) + np.abs(
            targets
        )
        row_scales[row_scales == 0] = 1.0
        sizes |= {name: row_scales[stages.equations.index(name)] for name in stages.followed}
        return StagedLinearization(
            residual=Vector(evaluation.residual, residual),
            core=ChainSolver(evaluation.chain, evaluation.scale, self.method),
            borders=borders,
            scales=Scales(evaluation.scale, np.array([sizes[name] for name in stages.unknowns])),
            row_scales=row_scales,
            rounding=8
            * EPSILON
            * float((evaluation.magnitude / evaluation.scale).max(initial=1.0)),
            evaluation=evaluation,
            quantities=quantities,
            sizes=sizes,
        )

    def _require_finite_links(self, evaluation: Evaluation) -> None:
        residual, blocks = evaluation.residual, evaluation.chain.blocks
        if np.isfinite(self.ranks.sum(np.vdot(residual, residual) + np.vdot(blocks, blocks))):
            return
        sound = np.isfinite((residual**2).sum(axis=1) + (blocks**2).sum(axis=(1, 2)))
        own = None if sound.all() else evaluation.describe_failure(int(sound.argmin()))
        place = next(filter(None, self.ranks.gather(own)), "")
        raise NumericalError(
            f"the model or its derivative is not finite (NaN or infinity) {place}", "not finite"
        )

    def _unknown_sizes(self, values: Values, evaluation: Evaluation, borders: Borders) -> Values:
        """An unknown near zero is measured by the change of it that the states would feel."""
        run, scale = evaluation.chain.shift.run, evaluation.scale
        effects = self.ranks.max(
            [
                0.0 if column is None else run * (largest_entries(column) / scale).max(initial=0.0)
                for column in borders.columns
            ]
        )
        sizes, known = {}, evaluation.least_sizes()
        for name, effect in zip(self.stages.unknowns, effects, strict=True):
            if not np.isfinite(effect):
                raise NumericalError(f"the derivative by '{name}' is not finite", "not finite")
            start = abs(self.stages.values[name])
            least = 1 / max(effect, 1.0) if effect else 1e-1 * start or 1.0
            sizes[name] = max(abs(values[name]), known.get(name) or least)
        return sizes

    def link_weights(self) -> Array | float:
        return self.field.link_weights()

    def on(self, field: Field) -> "StagedSystem":
        return StagedSystem(self.stages, field, self.method, self.tolerance)

    def anchored(self, u: Vector) -> "StagedSystem":
        return self.on(self.field.anchored(u.links, self.values(u)))

    def recentred(self, u: Vector) -> Remesh | None:
        return self._remesh(self.field.recentred(u.links, self.values(u)), u)

    def _remesh(self, move: Move | None, u: Vector) -> Remesh | None:
        if move is None:
            return None
        try:
            move.field.require_room(len(u.scalars), self.method)
        except InputError as error:
            raise NumericalError(f"the next mesh is too large: {error}", "memory") from None
        carry = move.carry
        return Remesh(
            self.on(move.field),
            Vector(move.x, u.scalars),
            lambda direction: replace(direction, links=carry(direction.links)),
        )

    def review(self, u: Vector, linearization: Linearization, cancelling: Corrector) -> Review:
        assert isinstance(linearization, StagedLinearization)
        scales, shift = linearization.scales, linearization.core.chain.shift
        # Near a convergent, the preconditioner alone gets every mode right to within a third.
        accuracy_needed = 0.3 if shift.slip * shift.circle.q < 1 else 1e-3

        def error_of(defect: Array, scalars: Array | None = None) -> float:
            scalars = np.zeros(len(self.stages.equations)) if scalars is None else scalars
            change = cancelling(Vector(defect, scalars), accuracy_needed)
            states = self.ranks.max(largest_entries(change.links)) / scales.states
            return float(np.append(states, np.abs(change.scalars) / scales.scalars).max(initial=0))

        accuracy = linearization.evaluation.accuracy(error_of, self.tolerance)
        if accuracy.finer is not None:
            return Review(accuracy.estimate, self._remesh(accuracy.finer, u))
        left = error_of(linearization.residual.links, linearization.residual.scalars)
        return StagedReview(
            max(accuracy.estimate, left),
            leaner=lambda: self._remesh(accuracy.leaner(), u),
            unfinished=left > 0.1 * self.tolerance,
            accuracy=accuracy,
        )
