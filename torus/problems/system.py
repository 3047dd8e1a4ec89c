"""A staged problem on one mesh, as the system F(u) = 0 that Newton's method and continuation take.

The unknowns are the states x (L, n), the variables y that are not held, and the values μ of the
monitors that a continuation follows. With the discrete equations R, the zero functions Φ and the
monitors Ψ, the equations and their bordered Jacobian are

                                      x      y     μ
    R(x, y)              = 0       ┌ ∂ₓR │ ∂ᵧR    0 ┐
                                   │─────┼──────────│      ┌ A │ B ┐
    Φ(x, y)              = 0       │ ∂ₓΦ │ ∂ᵧΦ    0 │  =   │───┼───│
    Ψ_held(x, y) − value = 0       │ ∂ₓΨ │ ∂ᵧΨ    0 │      └ C │ D ┘
    Ψ_followed(x, y) − μ = 0       └ ∂ₓΨ │ ∂ᵧΨ   −I ┘

A is the discretization's large operator. The columns B, the rows C and the corner D are the few
dense borders, which are assembled here. In a continuation there is one more column than rows.

Every unknown and every scalar equation is given a typical size, to which tolerances are relative.
The error that a defect d in the equations causes is estimated by the Newton correction DF⁻¹d.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.vectors import Borders, Vector, greatest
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
from torus.invariants.unfolding import UNFOLDING_PREFIX, require_vanishing
from torus.models.function import Values
from torus.problems.relations import Conditions, Quantities
from torus.problems.sizes import (
    equation_sizes,
    largest_column_entries,
    rounding_level,
    unknown_sizes,
)
from torus.problems.stages import Stages

# An error estimate needs only a few digits of its linear solve.
ESTIMATE_ACCURACY = 1e-3
# With a close preconditioner the first iterate has the right size, which is enough for an estimate.
CLOSE_ESTIMATE_ACCURACY = 0.3
# A cheaper mesh is tried only if a locus's error is this far below the tolerance, since the
# discretization chooses that mesh without regard to the critical mode.
LOCUS_SHARE_FOR_COARSENING = 1e-2
# Newton's method may leave this share of the tolerance as its error. The remainder is the mesh's.
NEWTON_SHARE = 0.1


@dataclass(frozen=True)
class StagedLinearization(Linearization):
    """F and DF at a point, with the named quantities from which they were assembled."""

    evaluation: Evaluation | None
    """The discrete equations at the point. None if the problem is algebraic."""
    quantities: Quantities
    sizes: Values
    """Typical sizes of all variables, and of the followed monitors."""


@dataclass(frozen=True)
class StagedCheck(MeshCheck):
    """The check of a mesh that is fine enough, with the discretization's own report on it."""

    accuracy: Accuracy = Accuracy()


class _ErrorOfDefect(Protocol):
    """Estimates the relative error that defects in R (L, n) and in the scalar equations cause."""

    def __call__(self, defect: Array, scalar_defect: Array | None = None) -> float: ...


def borders_of(
    stages: Stages, evaluation: Evaluation | None, gradients: Sequence[Gradient]
) -> Borders:
    """Assemble B, C and D from the gradients of `stages.scalar_equations`. Collective."""
    corner = np.zeros((len(gradients), len(stages.unknowns)))
    for i, (name, gradient) in enumerate(zip(stages.scalar_equations, gradients, strict=True)):
        corner[i] = [gradient.scalars.get(unknown, 0.0) for unknown in stages.unknowns]
        if name in stages.followed:
            corner[i, stages.unknowns.index(name)] = -1.0
    columns = tuple(
        None if name in stages.followed or evaluation is None else evaluation.column(name)
        for name in stages.unknowns
    )
    rows = tuple(gradient.states for gradient in gradients)
    return Borders(columns, rows, corner)


class StagedSystem(System):
    """The scalar stages of a problem, joined to its discrete equations on one mesh.

    If `equations` is None the problem is algebraic, and its states have the shape (0, 0).
    """

    def __init__(
        self, stages: Stages, equations: DiscreteEquations | None, method: Method, tolerance: float
    ) -> None:
        self.stages = stages
        self.equations = equations
        self.method = method
        self.tolerance = tolerance
        self.ranks = method.engine.ranks

    @property
    def invariant(self) -> InvariantObject | None:
        """The invariant object that it solves for. None for segments and algebraic problems."""
        equations = self.equations
        return equations.invariant if isinstance(equations, InvarianceEquations) else None

    def vector(self, x: Array, values: Values) -> Vector:
        """Return the unknowns u, from the states x (L, n) and the scalars by name."""
        return Vector(x, np.array([values[name] for name in self.stages.unknowns], float))

    def values(self, u: Vector) -> dict[str, float]:
        """Return the scalars by name: the unknowns from u, and the others as they are held."""
        unknowns = dict(zip(self.stages.unknowns, u.scalars.tolist(), strict=True))
        return {**self.stages.values, **unknowns}

    def on(self, equations: DiscreteEquations) -> "StagedSystem":
        """Return the system with the same stages and other discrete equations."""
        return StagedSystem(self.stages, equations, self.method, self.tolerance)

    # The residual and the Jacobian.

    def linearize(self, u: Vector) -> StagedLinearization:
        """Evaluate F and DF at u. Raises NumericalError where either is not finite. Collective."""
        stages = self.stages
        values = self.values(u)
        variables = {name: values[name] for name in stages.variables}
        with np.errstate(all="ignore"), logged("Evaluation"):
            evaluation = self._evaluate(u.states, variables)
            conditions: Conditions = {}
            if stages.locus and evaluation:
                conditions = stages.locus.conditions(evaluation, self.method)
            quantities = Quantities(variables, evaluation, stages.relations, conditions=conditions)
            gradients = [quantities.gradient(name) for name in stages.scalar_equations]
            borders = borders_of(stages, evaluation, gradients)
            column_sizes = largest_column_entries(evaluation, borders, self.ranks)
            sizes = {name: abs(value) for name, value in variables.items()}
            sizes |= unknown_sizes(stages, values, evaluation, column_sizes, conditions)

        targets = [
            0.0 if name in stages.zeros else values[name] for name in stages.scalar_equations
        ]
        scalar_residual = self._scalar_residual(quantities, targets, borders.corner)
        row_scales = equation_sizes(gradients, targets, sizes)
        for name in stages.followed:
            sizes[name] = row_scales[stages.scalar_equations.index(name)]

        rounding = rounding_level(evaluation, column_sizes, u.scalars)
        operator = evaluation.operator(self.method) if evaluation else None
        state_scales = evaluation.scale if evaluation else np.zeros(0)
        return StagedLinearization(
            residual=Vector(evaluation.residual if evaluation else u.states, scalar_residual),
            operator=operator,
            borders=borders,
            scales=Scales(state_scales, np.array([sizes[name] for name in stages.unknowns])),
            row_scales=row_scales,
            rounding=rounding + (operator.noise if operator else 0.0),
            evaluation=evaluation,
            quantities=quantities,
            sizes=sizes,
        )

    def _evaluate(self, x: Array, variables: Values) -> Evaluation | None:
        """Evaluate R and its derivatives, if the problem has states. Collective."""
        if self.equations is None:
            return None
        evaluation = self.equations.evaluate(x, variables, self.stages.unknowns)
        evaluation.scalar_unknowns = self.stages.unknowns
        self._require_finite(evaluation)
        return evaluation

    def _require_finite(self, evaluation: Evaluation) -> None:
        """Raise NumericalError, with the first bad place, unless R and A are finite. Collective."""
        residual = evaluation.residual
        derivatives = evaluation.derivative_samples()
        squares = np.vdot(residual, residual) + np.vdot(derivatives, derivatives)
        if math.isfinite(self.ranks.total(squares)):
            return
        within_point = tuple(range(1, derivatives.ndim))
        is_finite = np.isfinite((residual**2).sum(axis=1) + (derivatives**2).sum(axis=within_point))
        local_place = None if is_finite.all() else evaluation.place(int(is_finite.argmin()))
        place = next(filter(None, self.ranks.gather(local_place)), "")
        raise NumericalError(
            f"the model or its derivative is not finite (NaN or infinity) {place}", "not finite"
        )

    def _scalar_residual(
        self, quantities: Quantities, targets: Sequence[float], corner: Array
    ) -> Array:
        """Return each scalar equation's value less its target.

        Raises NumericalError if one of them, or its row of the corner D, is not finite.
        """
        names = self.stages.scalar_equations
        residual = [
            quantities.value(name) - target for name, target in zip(names, targets, strict=True)
        ]
        for name, value, row in zip(names, residual, corner.tolist(), strict=True):
            if not math.isfinite(value + sum(row)):
                raise NumericalError(f"'{name}' or its derivative is not finite", "not finite")
        return np.array(residual, float)

    # Norms.

    def weights(self) -> Array | float:
        return self.equations.weights() if self.equations else 1.0

    def largest(self, vector: Vector) -> Array:
        """Return each state's greatest modulus (n,), over all that share its units. Collective."""
        moduli = super().largest(vector)
        return self.equations.pooled(moduli) if self.equations else moduli

    def extremes(self, u: Vector) -> tuple[Array, Array]:
        """Return each state's extremes (n,), over all that share its units. Collective."""
        low, high = super().extremes(u)
        if not self.equations:
            return low, high
        return -self.equations.pooled(-low), self.equations.pooled(high)

    def ranges(self, u: Vector) -> Array:
        """Return the widest range (n,) among the components that share each state's units.

        So a steady field has none, however much it varies in space. Collective.
        """
        ranges = super().ranges(u)
        return self.equations.pooled(ranges) if self.equations else ranges

    # Meshes and errors.

    def anchored(self, u: Vector) -> "StagedSystem":
        if not self.equations:
            return self
        return self.on(self.equations.anchored(u.states, self.values(u)))

    def recentred(self, u: Vector) -> Remesh | None:
        if not self.equations:
            return None
        return self._remesh(self.equations.recentred(u.states, self.values(u)), u)

    def _remesh(self, transfer: Transfer | None, u: Vector) -> Remesh | None:
        """Extend a transfer of the states to the whole system, whose scalars stay as they are.

        Raises NumericalError if the new mesh does not fit in memory.
        """
        if transfer is None:
            return None
        try:
            transfer.equations.require_room(len(u.scalars), self.method)
        except InputError as error:
            raise NumericalError(f"the next mesh is too large: {error}", "memory") from None
        # The closure holds this function alone, and so does not keep the transfer's states alive.
        carry = transfer.carry
        return Remesh(
            self.on(transfer.equations),
            Vector(transfer.x, u.scalars),
            lambda direction: Vector(carry(direction.states), direction.scalars),
        )

    def check(self, u: Vector, linearization: Linearization, correction: Corrector) -> MeshCheck:
        """Estimate the error of the converged solution u, and propose other meshes. Collective.

        Returns a plain `MeshCheck` if a finer mesh is needed, and otherwise a `StagedCheck`. Raises
        NumericalError if no permitted mesh will do, or if an unfolding parameter is not zero.
        """
        assert isinstance(linearization, StagedLinearization)
        error_of = partial(self._error_of_defect, linearization, correction)
        evaluation = linearization.evaluation
        accuracy = Accuracy()
        if self.equations is not None and evaluation:
            point = evaluation.without_unfolding()
            accuracy = self.equations.accuracy(point, error_of, self.tolerance)
            if accuracy.finer is None:
                accuracy = self._with_locus_error(accuracy, u, evaluation, error_of)
        if accuracy.finer is not None:
            return MeshCheck(accuracy.estimate, self._remesh(accuracy.finer, u))

        newton_error = error_of(linearization.residual.states, linearization.residual.scalars)
        estimate = max(accuracy.estimate, newton_error)
        if invariant := self.invariant:
            require_vanishing(invariant, self.values(u), max(estimate, self.tolerance))
        return StagedCheck(
            estimate,
            leaner=lambda: self._remesh(accuracy.leaner(), u),
            needs_polishing=newton_error > NEWTON_SHARE * SAFETY * self.tolerance,
            newton_error=newton_error,
            accuracy=accuracy,
        )

    def _error_of_defect(
        self,
        linearization: Linearization,
        corrector: Corrector,
        defect: Array,
        scalar_defect: Array | None = None,
    ) -> float:
        """Return SAFETY times the largest relative change of u that cancels a defect. Collective.

        `defect` (L, n) is that of R, and `scalar_defect` that of the scalar equations, by default
        zero. Unfolding parameters do not count, since they are no part of the solution.
        """
        if scalar_defect is None:
            scalar_defect = np.zeros(len(self.stages.scalar_equations))
        operator = linearization.operator
        solve_accuracy = (
            CLOSE_ESTIMATE_ACCURACY
            if operator and operator.preconditioner_is_close
            else ESTIMATE_ACCURACY
        )
        change = corrector(Vector(defect, scalar_defect), solve_accuracy)
        counted = [
            0.0 if name.startswith(UNFOLDING_PREFIX) else 1.0 for name in self.stages.unknowns
        ]
        state_errors = self.largest(change) / linearization.scales.states
        scalar_errors = abs(change.scalars) / linearization.scales.scalars * counted
        return SAFETY * greatest(np.concatenate([state_errors, scalar_errors]))

    def _with_locus_error(
        self, accuracy: Accuracy, u: Vector, evaluation: Evaluation, error_of: _ErrorOfDefect
    ) -> Accuracy:
        """Revise the judgement of a mesh by the error of a locus's conditions, if there are any.

        The critical mode may vary faster than the solution does, and so need a finer mesh.
        """
        locus = self.stages.locus
        if not locus:
            return accuracy
        finer_values, finer = locus.on_finer_mesh(evaluation, self.method)
        defects = dict(zip(locus.zeros, finer_values.tolist(), strict=True))
        scalar_defect = np.array([defects.get(name, 0.0) for name in self.stages.scalar_equations])
        error = error_of(0 * u.states, scalar_defect)
        may_coarsen = error < LOCUS_SHARE_FOR_COARSENING * self.tolerance
        return replace(
            accuracy,
            estimate=max(accuracy.estimate, error),
            finer=finer if error > self.tolerance else None,
            leaner=accuracy.leaner if may_coarsen else lambda: None,
        )
