"""Sensitivities by the adjoint method: one transposed solve for each quantity, on shared factors.

Let F = (R, Φ, Ψ_held − μ) be the system of `system.py`, with the discrete equations R on the mesh.
Let u be its unknowns, and p the held variables. For a quantity Ψₖ, the *adjoint* a solves

    DFᵀ a = (∂ᵤΨₖ)ᵀ.

If the zero functions are *violated*, so that Φ(u) = δΦ, and what is held changes by δμ and δp, then

    δΨₖ = a · (0, δΦ, δμ) + (∂ₚΨₖ − a · ∂ₚF) δp.

The adjoint variables λ and η of Dankowicz and Sieber (2022) are the negatives of a.

The direct method solves DF δu = −∂ₚF δp + (0, δΦ, δμ) for each change instead, and checks this.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.parallel.profiling import logged

from torus.discretization.equations import Gradient
from torus.formats.names import suggestion
from torus.problems.relations import Quantities
from torus.problems.sizes import typical_change
from torus.problems.system import StagedLinearization, StagedSystem, borders_of

# Beyond this gain, errors at the default tolerance would swamp a sensitivity.
LARGEST_GAIN = 1e7
# No iteration corrects a sensitivity, so its linear solve is tighter than the default tolerance.
SOLVE_ACCURACY = 1e-10
# A least-squares fit counts as exact if its relative residual is no more than rounding leaves.
EXACT_FIT = 1e-14
SINGULAR = (
    "the problem is singular, or nearly so, when they are all held: this happens at a fold, "
    "where the solutions come in a family, as when an integral is missing from model.integrals, "
    "and along a trajectory that magnifies errors too much"
)


@dataclass(frozen=True)
class Sensitivities:
    """The derivatives of a solution's quantities: `self[of, to]` is d(of)/d(to).

    `to` is a held quantity, or a zero function, which then stands for its violation. A sequence of
    names in either place adds an axis, so two give a Jacobian. All are NaN if `undefined` gives a
    reason.
    """

    table: Mapping[str, Mapping[str, float]]
    """The derivatives, as `table[of][to]`."""
    held: tuple[str, ...]
    """The quantities that do not respond."""
    links: Mapping[str, Array] = field(repr=False)
    """For each quantity, its derivative (L, n) by violations of this rank's discrete equations."""
    undefined: str | None = None
    """Why there are no sensitivities, or None if there are."""
    krylov: int = 0
    """The most Krylov iterations that any of the linear solves took."""

    def __getitem__(self, key: tuple[str | Iterable[str], str | Iterable[str]]) -> Any:
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"Ask for sensitivities[of, to], not for {key!r}.")
        of, to = key
        if not isinstance(of, str):
            return np.array([self[name, to] for name in of])
        if not isinstance(to, str):
            return np.array([self[of, name] for name in to])
        for name, known in ((of, self.table), (to, self.table.get(of, ()))):
            if name not in known:
                raise InputError(f"d({of})/d({to}) was not computed. {suggestion(name, known)}")
        return self.table[of][to]

    def eta(self, of: str) -> dict[str, float]:
        """Return the adjoint variables η and λ of the scalar stages, for η = 1 on `of`.

        They are the negatives of the sensitivities of `of`, to held quantities and to violations.
        The notation is that of Dankowicz and Sieber (2022).
        """
        if of not in self.table:
            raise InputError(f"'{of}' was not differentiated. {suggestion(of, self.table)}")
        return {name: -value for name, value in self.table[of].items()}


def sensitivities(
    system: StagedSystem,
    point: StagedLinearization,
    of: Sequence[str],
    nonsmooth: Sequence[str] = (),
    reason: str | None = None,
    direct: bool = False,
) -> Sensitivities:
    """Differentiate the quantities `of` by what `system` holds, and by violations. Collective.

    `point` is a linearization at the solution, which may have been made with other quantities held.
    `nonsmooth` names the averages whose integrands jump, and which so have no reliable derivative.
    With `direct`, the direct method takes the place of the adjoint one.

    All entries are NaN if the caller gives a `reason` why they are undefined, or if a solve fails.
    """
    stages = system.stages
    if reason is None and of:
        quantities = Quantities(
            point.quantities.variables,
            point.evaluation,
            stages.relations,
            nonsmooth,
            point.quantities.conditions,
        )
        try:
            with np.errstate(all="ignore"), logged("Adjoint"):
                solver = _SensitivitySolver(system, replace(point, quantities=quantities))
                return solver.differentiate(of, direct)
        except NumericalError as error:
            reason = SINGULAR if error.cause == "singular" else str(error)
    table = {name: dict.fromkeys((*stages.held, *stages.zeros), np.nan) for name in of}
    return Sensitivities(table, stages.held, {}, reason)


class _SensitivitySolver:
    """The Jacobian DF at a solution, with the borders of what is held. Methods are collective.

    *Slopes* are arrays with a row for each differentiated quantity. They have a column for each
    held variable, and then one for each scalar equation.
    """

    def __init__(self, system: StagedSystem, point: StagedLinearization) -> None:
        stages = system.stages
        self._stages = stages
        self._point = point
        self._ranks = system.ranks
        self._held_variables = [name for name in stages.held if name in stages.variables]
        self._zero_states = np.zeros(point.residual.states.shape)
        self._equation_gradients = [
            point.quantities.gradient(name) for name in stages.scalar_equations
        ]
        for name, gradient in zip(stages.scalar_equations, self._equation_gradients, strict=True):
            if gradient.states is not None and not self._is_finite(self._by_unknowns(gradient)):
                raise NumericalError(f"'{name}' is prescribed, and has no derivative")
        # A variable that was held at zero when the point was linearized has no size there.
        unknown_sizes = {name: point.sizes[name] or 1.0 for name in stages.unknowns}
        self._sizes = {**point.sizes, **unknown_sizes}
        self._unknown_sizes = np.array([self._sizes[name] for name in stages.unknowns])
        self._borders = borders_of(stages, point.evaluation, self._equation_gradients)
        self._solver = point.solver(self._borders, self._unknown_sizes)

    def differentiate(self, of: Sequence[str], direct: bool) -> Sensitivities:
        """Return the sensitivities of the quantities `of`, by the adjoint or the direct method."""
        gradients = {name: self._point.quantities.gradient(name) for name in of}
        links: dict[str, Array] = {}
        if direct:
            slopes = self._direct_slopes(list(gradients.values()))
        else:
            slopes, links = self._adjoint_slopes(gradients)
        table = {name: self._named(row) for name, row in zip(gradients, slopes, strict=True)}
        return Sensitivities(table, self._stages.held, links, krylov=self._solver.most_iterations)

    def _named(self, slopes: Array) -> Mapping[str, float]:
        """Return one row of slopes by name, with NaN for those that are not finite."""
        stages = self._stages
        # Adding zero turns −0 into 0.
        numbers = np.where(np.isfinite(slopes), slopes + 0.0, np.nan).tolist()
        by_name = dict(zip((*self._held_variables, *stages.scalar_equations), numbers, strict=True))
        return MappingProxyType({name: by_name[name] for name in (*stages.held, *stages.zeros)})

    def _by_unknowns(self, gradient: Gradient) -> Vector:
        """Return the part ∂ᵤ of a gradient."""
        states = self._zero_states if gradient.states is None else gradient.states
        scalars = [gradient.scalars.get(name, 0.0) for name in self._stages.unknowns]
        return Vector(states, np.array(scalars))

    def _by_held(self, gradients: Sequence[Gradient]) -> Array:
        """Return the parts ∂ₚ of some gradients, as an array (gradients, held variables)."""
        held = self._held_variables
        rows = [[gradient.scalars.get(name, 0.0) for name in held] for gradient in gradients]
        return np.array(rows).reshape(len(gradients), len(held))

    def _is_finite(self, row: Vector) -> bool:
        return bool(np.isfinite(self._ranks.sum(row.states.sum()) + row.scalars.sum()))

    def _adjoint_slopes(self, gradients: Mapping[str, Gradient]) -> tuple[Array, dict[str, Array]]:
        """Return the slopes, and by name the part (L, n) of each adjoint that multiplies R.

        A quantity whose gradient is not finite gets NaN slopes, and no adjoint.
        """
        equations_by_held = self._by_held(self._equation_gradients)
        partials = self._by_held(list(gradients.values()))
        slopes = []
        links = {}
        for (name, gradient), partial in zip(gradients.items(), partials, strict=True):
            rhs = self._by_unknowns(gradient)
            if not self._is_finite(rhs):
                slopes.append(np.full(len(partial) + len(self._equation_gradients), np.nan))
                continue
            adjoint = self._algebraic_adjoint(gradient)
            if adjoint is None:
                adjoint = self._solver.solve(rhs, SOLVE_ACCURACY, transposed=True)
            self._require_moderate_gain(adjoint, gradient)
            through_equations = adjoint.scalars @ equations_by_held + self._pullback(adjoint)
            slopes.append(np.append(partial - through_equations, adjoint.scalars))
            links[name] = adjoint.states
        return np.array(slopes), links

    def _pullback(self, adjoint: Vector) -> list[float]:
        """Return a · ∂ₚR, with an entry for each held variable."""
        evaluation = self._point.evaluation
        if not evaluation or adjoint.states is self._zero_states:
            return [0.0] * len(self._held_variables)
        by_name = evaluation.pullback(adjoint.states)
        return [by_name.get(name, 0.0) for name in self._held_variables]

    def _algebraic_adjoint(self, gradient: Gradient) -> Vector | None:
        """Return the adjoint without a large solve, or None if that is not possible.

        It is possible for a quantity that the equations without states determine, such as a forced
        period. Its gradient is a combination of their rows, and the weights are the adjoint.
        """
        is_algebraic = [equation.states is None for equation in self._equation_gradients]
        if gradient.states is not None or not any(is_algebraic) or self._point.evaluation is None:
            return None
        matrix = self._borders.corner[is_algebraic].T * self._unknown_sizes[:, None]
        target = self._by_unknowns(gradient).scalars * self._unknown_sizes
        weights = np.zeros(len(is_algebraic))
        weights[is_algebraic] = np.linalg.lstsq(matrix, target, rcond=None)[0]
        misfit = np.abs(matrix @ weights[is_algebraic] - target).max()
        if misfit <= EXACT_FIT * np.abs(target).max():
            return Vector(self._zero_states, weights)
        return None

    def _require_moderate_gain(self, adjoint: Vector, gradient: Gradient) -> None:
        """Raise NumericalError if relative errors in the equations are magnified too much.

        The gain is the quantity's change when every equation is violated by its typical size,
        over the quantity's own typical size.
        """
        point = self._point
        # The steps of a return share a violation of the states' typical size between them.
        steps = point.evaluation.steps_per_return if point.evaluation else 1
        from_states = self._ranks.sum((np.abs(adjoint.states) @ point.scales.states).sum())
        equation_sizes = [
            typical_change(equation, self._sizes) for equation in self._equation_gradients
        ]
        from_scalars = np.abs(adjoint.scalars) @ equation_sizes
        if from_states / steps + from_scalars > LARGEST_GAIN * typical_change(
            gradient, self._sizes
        ):
            raise NumericalError(SINGULAR, "singular")

    def _direct_slopes(self, gradients: Sequence[Gradient]) -> Array:
        """Return the slopes, by one forward solve for each of their columns."""
        right_sides = self._direct_right_sides()
        slopes = np.zeros((len(gradients), len(right_sides)))
        slopes[:, : len(self._held_variables)] = self._by_held(gradients)
        for j, rhs in enumerate(right_sides):
            change = self._solver.solve(rhs, SOLVE_ACCURACY)
            for i, gradient in enumerate(gradients):
                row = self._by_unknowns(gradient)
                through_states = self._ranks.sum(np.vdot(row.states, change.states))
                slopes[i, j] += through_states + row.scalars @ change.scalars
        return slopes

    def _direct_right_sides(self) -> list[Vector]:
        """Return −∂ₚF for each held variable, and then a unit vector for each scalar equation."""
        evaluation = self._point.evaluation
        equations_by_held = self._by_held(self._equation_gradients)
        right_sides = []
        for name, scalars in zip(self._held_variables, equations_by_held.T, strict=True):
            column = evaluation.column(name) if evaluation else None
            states = self._zero_states if column is None else -column
            right_sides.append(Vector(states, -scalars))
        units = np.eye(len(self._equation_gradients))
        return right_sides + [Vector(self._zero_states, unit) for unit in units]
