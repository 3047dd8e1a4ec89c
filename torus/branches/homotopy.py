"""Newton's method from one guess, after a homotopy in the held quantities where that is needed.

A guess may belong to other values of the held quantities than the wanted ones. Those values are
its *origins*. Each such quantity is then continued in turn from its origin to its wanted value, at
a loose tolerance, and the last solution is the guess for the problem itself.

Everything here is collective.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.newton import Closure, Converged, Observer, Pin, Plane, converge

from torus.branches.posed import PosedProblem, set_up_continuation
from torus.discretization.equations import Start
from torus.models.function import Values
from torus.problems.stages import Stages
from torus.problems.system import StagedSystem
from torus.settings.tables import ContinuationSettings

# The points of a homotopy are only guesses for the next one, so they need no tighter tolerance.
HOMOTOPY_TOLERANCE = 1e-7
# A solution on a coarse mesh is polished to this, since the fine mesh then often needs no step.
POLISHING_TOLERANCE = 1e-13


def solve_from(
    problem: PosedProblem,
    stages: Stages,
    start: Start,
    pinned: int | None,
    observer: Observer | None,
) -> Converged:
    """Solve `stages` from one guess, by way of the problem's origins if it has any.

    `stages` are the problem's own, or those of a continuation, which have one more unknown. The
    extra equation then holds the scalar unknown with the index `pinned`, or, for a start at a
    bifurcation, the distance from the old branch. Raises NumericalError if no solution is found.
    """
    corrector = _GuessCorrector(problem, stages, pinned, observer)
    origins = dict(problem.origins)
    if not origins:
        try:
            return corrector.solve_directly(start)
        except NumericalError:
            # Held monitors may be far from their values at the guess. Move them there gradually.
            held = problem.stages.held
            monitors = [name for name in stages.monitors if name in held and name in stages.values]
            if not monitors:
                raise
            system = problem.system(stages, start.equations)
            origins = _measure_monitors(system, start.x, stages.values, monitors)

    values = {**stages.values, **origins}
    for name in origins:
        start, values = _continue_to_wanted(problem, start, values, name, observer)
    return corrector.solve(start, values)


@dataclass(frozen=True)
class _GuessCorrector:
    """Damped Newton solves of one set of stages. The fields are as in `solve_from`."""

    problem: PosedProblem
    stages: Stages
    pinned: int | None
    observer: Observer | None

    def solve(self, start: Start, values: Values) -> Converged:
        """Solve from the states of `start` and these scalars, plus its `scalar_departure`."""
        unknowns = self.stages.unknowns
        shifts = {name: start.scalar_departure.get(name, 0.0) for name in unknowns}
        shifted = {name: values[name] + shift for name, shift in shifts.items() if shift}
        system = self.problem.system(self.stages, start.equations)
        values = _with_missing_monitors(system, start.x, {**values, **shifted})
        system = self.problem.system(replace(self.stages, values=values), start.equations)
        u = system.vector(start.x, values)
        system = system.anchored(u)

        closure: Closure = None
        if start.departure is not None:
            # The plane normal to the departure keeps the iterates off the old branch.
            normal = Vector(start.departure, np.array(list(shifts.values())))
            scales = start.metric(unknowns) or system.linearize(u).scales
            closure = Plane(normal, scales)
        elif self.pinned is not None:
            closure = Pin(self.pinned)
        return converge(system, u, closure, damped=True, observer=self.observer)

    def solve_directly(self, start: Start) -> Converged:
        """Solve at the wanted values, first on a coarser mesh if the equations ask for that."""
        values = self.stages.values
        if start.equations is not None:
            start, values = start.equations.via_coarser(start, values, self._solve_coarse)
        return self.solve(start, values)

    def _solve_coarse(self, start: Start) -> tuple[Start, Values]:
        """Return the solution on a coarse mesh, polished if that succeeds, as a new guess."""
        iterate = self.solve(start, self.stages.values).iterate
        system = cast(StagedSystem, iterate.system)
        strict = StagedSystem(system.stages, system.equations, system.method, POLISHING_TOLERANCE)
        with suppress(NumericalError):
            iterate = converge(
                strict, iterate.u, iterate.closure, damped=False, observer=self.observer
            ).iterate
        system = cast(StagedSystem, iterate.system)
        return Start(system.equations, iterate.u.states), system.values(iterate.u)


def _measure_monitors(
    system: StagedSystem, x: Array, values: Values, names: list[str]
) -> dict[str, float]:
    """Return the values of these monitors at the states x (L, n) and the variables `values`."""
    stages = system.stages
    # With no scalar equation and no scalar unknown, no monitor needs a value beforehand.
    all_held = replace(stages, zeros=(), held=stages.variables, followed=(), values=values)
    probe = StagedSystem(all_held, system.equations, system.method, system.tolerance)
    quantities = probe.linearize(probe.vector(x, values)).quantities
    return {name: quantities.value(name) for name in names}


def _with_missing_monitors(system: StagedSystem, x: Array, values: Values) -> Values:
    """Complete `values`: a held or followed monitor without one gets its value at the guess x."""
    stages = system.stages
    missing = [
        name for name in stages.monitors if name in stages.scalar_equations and name not in values
    ]
    if not missing:
        return values
    return {**values, **_measure_monitors(system, x, values, missing)}


def _continue_to_wanted(
    problem: PosedProblem, start: Start, values: Values, name: str, observer: Observer | None
) -> tuple[Start, dict[str, float]]:
    """Continue in the held quantity `name`, from its value in `values` to the wanted one.

    Returns the last solution as a guess, with its values. A failure after the first point raises
    NumericalError with the cause "approach".
    """
    wanted = problem.stages.values[name]
    # Only the end matters, so a step may span the whole range.
    settings = ContinuationSettings(vary=name, to=wanted, max_step=1)
    stages, goal, control = set_up_continuation(replace(problem.stages, values=values), settings)
    loose = replace(problem, tolerance=max(problem.tolerance, HOMOTOPY_TOLERANCE))
    completed = _with_missing_monitors(loose.system(stages, start.equations), start.x, values)
    system = loose.system(replace(stages, values=completed), start.equations)
    u = system.vector(start.x, completed)

    continuation = Continuation(goal, control, observer=observer)
    # The first solution gets no name, so that its factors are freed before the steps begin.
    state = continuation.begin(
        converge(system.anchored(u), u, Pin(goal.index), damped=True, observer=observer)
    ).state
    try:
        for point in continuation.follow(state):
            state = point.state
    except NumericalError as error:
        raise NumericalError(
            f"on the way from {name} = {values[name]:.10g} to {wanted:.10g}, at "
            f"{goal.value(state):.10g}, {error}",
            "approach",
        ) from None
    last_system = cast(StagedSystem, state.system)
    return Start(last_system.equations, state.u.states), last_system.values(state.u)
