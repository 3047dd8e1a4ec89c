"""The extended problem Φ(u) = 0, Ψ(u) = μ, in the form that Newton and continuation take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.vectors import Borders, Vector, greatest, largest_entries
from torus_solvers.nonlinear.system import (
    Corrector,
    Linearization,
    MeshCheck,
    Remesh,
    Scales,
    System,
)
from torus_solvers.parallel.profiling import logged

from torus.discretization.equations import (
    SAFETY,
    Accuracy,
    DiscreteEquations,
    Evaluation,
    Gradient,
    Transfer,
)
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.objects import InvariantObject
from torus.invariants.unfolding import PREFIX, require_vanishing
from torus.models.function import Values
from torus.problems.relations import Quantities
from torus.problems.stages import Stages


@dataclass(frozen=True)
class StagedLinearization(Linearization):
    evaluation: Evaluation | None
    quantities: Quantities
    sizes: Values
    """Typical sizes of all variables."""


@dataclass(frozen=True)
class StagedCheck(MeshCheck):
    accuracy: Accuracy = Accuracy()


def borders_of(
    stages: Stages, evaluation: Evaluation | None, gradients: Sequence[Gradient]
) -> Borders:
    """The columns of the scalar unknowns, and the rows of the scalar equations."""
    corner = np.zeros((len(gradients), len(stages.unknowns)))
    for i, (name, gradient) in enumerate(zip(stages.scalar_equations, gradients, strict=True)):
        corner[i] = [gradient.scalars.get(unknown, 0.0) for unknown in stages.unknowns]
        if name in stages.followed:
            corner[i, stages.unknowns.index(name)] = -1.0
    columns = tuple(
        None if name in stages.followed or evaluation is None else evaluation.column(name)
        for name in stages.unknowns
    )
    return Borders(columns, tuple(gradient.states for gradient in gradients), corner)


def size_of(gradient: Gradient, sizes: Values) -> float:
    """How much a quantity changes when all that it depends on changes by its typical size."""
    terms = (abs(slope) * sizes[name] for name, slope in gradient.scalars.items() if sizes[name])
    return gradient.size + sum(term for term in terms if math.isfinite(term))


class StagedSystem(System):
    """Without a field it is algebraic, and its states have the shape (0, 0)."""

    def __init__(
        self, stages: Stages, equations: DiscreteEquations | None, method: Method, tolerance: float
    ) -> None:
        self.stages, self.equations, self.method, self.tolerance = (
            stages,
            equations,
            method,
            tolerance,
        )
        self.ranks = method.engine.ranks

    @property
    def invariant(self) -> InvariantObject | None:
        """The invariant object that it solves for, if that is what it does."""
        equations = self.equations
        return equations.invariant if isinstance(equations, InvarianceEquations) else None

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
        with np.errstate(all="ignore"), logged("Evaluation"):
            evaluation = None
            if self.equations is not None:
                evaluation = self.equations.evaluate(u.states, variables, stages.unknowns)
                evaluation.moving = stages.unknowns
                self._require_finite(evaluation)
            conditions = (
                stages.locus.conditions(evaluation, self.method)
                if stages.locus and evaluation
                else {}
            )
            quantities = Quantities(variables, evaluation, stages.relations, (), conditions)
            gradients = [quantities.gradient(name) for name in stages.scalar_equations]
            borders = borders_of(stages, evaluation, gradients)
            sizes = {name: abs(value) for name, value in variables.items()}
            effects = self._effects(evaluation, borders)
            sizes |= self._unknown_sizes(values, evaluation, effects, conditions)
        targets = [
            0.0 if name in stages.zeros else values[name] for name in stages.scalar_equations
        ]
        residual = [
            quantities.value(k) - x for k, x in zip(stages.scalar_equations, targets, strict=True)
        ]
        for name, value, row in zip(
            stages.scalar_equations, residual, borders.corner.tolist(), strict=True
        ):
            if not math.isfinite(value + sum(row)):
                raise NumericalError(f"'{name}' or its derivative is not finite", "not finite")
        pairs = zip(gradients, targets, strict=True)
        row_scales = np.array([size_of(one, sizes) + abs(x) or 1.0 for one, x in pairs], float)
        sizes |= {name: row_scales[stages.scalar_equations.index(name)] for name in stages.followed}
        scale = evaluation.scale if evaluation else np.zeros(0)
        terms = greatest(evaluation.magnitude / scale) if evaluation else 1.0
        # An unknown with a large offset moves only in steps, which the residual feels.
        terms = max(terms, greatest(effects * np.abs(u.scalars)) / 8)
        operator = evaluation.operator(self.method) if evaluation else None
        noise = operator.noise if operator else 0.0
        return StagedLinearization(
            residual=Vector(
                evaluation.residual if evaluation else u.states, np.array(residual, float)
            ),
            operator=operator,
            borders=borders,
            scales=Scales(scale, np.array([sizes[name] for name in stages.unknowns])),
            row_scales=row_scales,
            rounding=8 * EPSILON * max(float(terms), 1.0) + noise,
            evaluation=evaluation,
            quantities=quantities,
            sizes=sizes,
        )

    def _require_finite(self, evaluation: Evaluation) -> None:
        residual, blocks = evaluation.residual, evaluation.derivative_samples()
        if math.isfinite(self.ranks.total(np.vdot(residual, residual) + np.vdot(blocks, blocks))):
            return
        sound = np.isfinite(
            (residual**2).sum(axis=1) + (blocks**2).sum(axis=tuple(range(1, blocks.ndim)))
        )
        own = None if sound.all() else evaluation.place(int(sound.argmin()))
        place = next(filter(None, self.ranks.gather(own)), "")
        raise NumericalError(
            f"the model or its derivative is not finite (NaN or infinity) {place}", "not finite"
        )

    def _effects(self, evaluation: Evaluation | None, borders: Borders) -> Array:
        """How much the residual changes with each unknown, in the states' scales."""
        if evaluation is None:
            return np.zeros(len(borders.columns))
        own = [
            0.0 if one is None else greatest(largest_entries(one) / evaluation.scale)
            for one in borders.columns
        ]
        return self.ranks.max(own)

    def _unknown_sizes(
        self,
        values: Values,
        evaluation: Evaluation | None,
        effects: Array,
        conditions: Mapping[str, tuple[float, Gradient]],
    ) -> Values:
        """An unknown near zero is measured by the change of it that the states would feel."""
        steps, known = (evaluation.steps, evaluation.least_sizes()) if evaluation else (1.0, {})
        sizes = {}
        for name, effect in zip(self.stages.unknowns, (steps * effects).tolist(), strict=True):
            if not math.isfinite(effect):
                raise NumericalError(f"the derivative by '{name}' is not finite", "not finite")
            if not effect:  # A state that rests at zero feels nothing, but its critical mode may.
                slopes = (
                    abs(one.scalars.get(name, 0.0)) / one.size for _, one in conditions.values()
                )
                effect = max(slopes, default=0.0)
            start = abs(self.stages.values[name])
            least = 1 / max(effect, 1.0) if effect else 1e-1 * start or 1.0
            sizes[name] = max(abs(values[name]), known.get(name) or least)
        return sizes

    def weights(self) -> Array | float:
        return self.equations.weights() if self.equations else 1.0

    def largest(self, vector: Vector) -> Array:
        found = super().largest(vector)
        return self.equations.pooled(found) if self.equations else found

    def extremes(self, u: Vector) -> tuple[Array, Array]:
        low, high = super().extremes(u)
        return (
            (-self.equations.pooled(-low), self.equations.pooled(high))
            if self.equations
            else (low, high)
        )

    def on(self, equations: DiscreteEquations) -> "StagedSystem":
        return StagedSystem(self.stages, equations, self.method, self.tolerance)

    def anchored(self, u: Vector) -> "StagedSystem":
        return (
            self.on(self.equations.anchored(u.states, self.values(u))) if self.equations else self
        )

    def recentred(self, u: Vector) -> Remesh | None:
        return (
            self._remesh(self.equations.recentred(u.states, self.values(u)), u)
            if self.equations
            else None
        )

    def _remesh(self, move: Transfer | None, u: Vector) -> Remesh | None:
        if move is None:
            return None
        try:
            move.equations.require_room(len(u.scalars), self.method)
        except InputError as error:
            raise NumericalError(f"the next mesh is too large: {error}", "memory") from None
        carry = move.carry
        return Remesh(
            self.on(move.equations),
            Vector(move.x, u.scalars),
            lambda direction: Vector(carry(direction.states), direction.scalars),
        )

    def check(self, u: Vector, linearization: Linearization, cancelling: Corrector) -> MeshCheck:
        assert isinstance(linearization, StagedLinearization)
        scales, operator, residual = (
            linearization.scales,
            linearization.operator,
            linearization.residual,
        )

        drifts = np.array([name.startswith(PREFIX) for name in self.stages.unknowns], bool)
        point = linearization.evaluation and linearization.evaluation.without_unfolding()

        def error_of(defect: Array, scalars: Array | None = None) -> float:
            scalars = np.zeros(len(self.stages.scalar_equations)) if scalars is None else scalars
            change = cancelling(
                Vector(defect, scalars), 0.3 if operator and operator.close else 1e-3
            )
            states = self.largest(change) / scales.states
            moves = np.concatenate([states, abs(change.scalars) / scales.scalars * ~drifts])
            return SAFETY * greatest(moves)

        accuracy = Accuracy()
        if self.equations is not None:
            accuracy = self.equations.accuracy(point, error_of, self.tolerance)
        if accuracy.finer is None and (locus := self.stages.locus) and linearization.evaluation:
            # The critical mode may vary faster than the solution does.
            values, finer = locus.on_finer_mesh(linearization.evaluation, self.method)
            defects = dict(zip(locus.zeros, values.tolist(), strict=True))
            error = error_of(
                0 * u.states, np.array([defects.get(k, 0.0) for k in self.stages.scalar_equations])
            )
            accuracy = replace(
                accuracy,
                estimate=max(accuracy.estimate, error),
                finer=finer if error > self.tolerance else None,
                leaner=accuracy.leaner if error < 1e-2 * self.tolerance else lambda: None,
            )
        if accuracy.finer is not None:
            return MeshCheck(accuracy.estimate, self._remesh(accuracy.finer, u))
        left = error_of(residual.states, residual.scalars)
        if invariant := self.invariant:
            require_vanishing(
                invariant, self.values(u), max(accuracy.estimate, left, self.tolerance)
            )
        return StagedCheck(
            max(accuracy.estimate, left),
            leaner=lambda: self._remesh(accuracy.leaner(), u),
            unfinished=left > 0.1 * SAFETY * self.tolerance,
            left=left,
            accuracy=accuracy,
        )
