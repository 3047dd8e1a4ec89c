"""The first solution of a problem, from its guess."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.newton import Closure, Converged, Observer, Pin, Plane, converge

from torus.bifurcations.bifurcation import transversal_logs
from torus.branches.posed import PosedProblem, along
from torus.discretization.equations import DiscreteEquations, Start
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.resonances import nearest_resonance
from torus.models.function import Values
from torus.problems.stages import Stages
from torus.problems.system import StagedSystem
from torus.results.branch import StoppedShort
from torus.settings.tables import ContinuationSettings

APPROACH_TOLERANCE = 1e-7
UNDECLARED = (
    "The solutions seem to come in a family, as they do if the model conserves a quantity such as "
    "an energy or a total. If so, name each in model.integrals."
)
NEAR_ROUNDING = 1e-13
ADVICE = {
    "singular": "Check that each free parameter affects the solution, and that the start is not at "
    "a bifurcation or in a family of solutions.",
    "not finite": "Check the equations and parameters there, or start closer to the solution.",
    "resolution": "Allow a finer mesh or a larger tolerance, or start at a smoother solution.",
    "resonance": "",
    "not conserved": "Check the equations and model.integrals.",
    "": "Start from a better guess or from a simulation, or at parameters where the solution is "
    "known, and continue from there.",
}


def first_solution(
    problem: PosedProblem, stages: Stages, goal: Goal | None, observer: Observer | None
) -> Converged:
    """The solution at the start, trying finer meshes if the guess leads nowhere."""
    failure: tuple[str, str] | None = None
    for start in problem.starts():
        try:
            if start.departure is not None and not problem.moves:
                return _departed(problem, stages, start, goal, observer)
            pinned = None if goal is None else goal.index
            solved = from_start(*_grown(problem, stages, start, goal, observer), pinned, observer)
            return _covered_once(problem, solved, pinned, observer)
        except NumericalError as error:
            failure = failure or (str(error), error.cause)
            if error.cause in ("resolution", "resonance", "approach") and start.departure is None:
                failure = (str(error), error.cause)
                break
    assert failure is not None
    advice = ADVICE.get(failure[1], ADVICE[""])
    if failure[1] not in ("resolution", "resonance", "not conserved") and _in_a_family(
        start, stages
    ):
        advice = UNDECLARED
    rho = np.array([x for name, x in stages.values.items() if name.startswith("rho.")])
    if len(rho) and (near := nearest_resonance(rho)):
        advice += f" The rotation vector is near {near}, and the motion may be locked."
    raise StoppedShort(
        f"No solution was found from the start: {failure[0]}. {advice}".strip(), failure[1]
    )


def _in_a_family(start: Start, stages: Stages) -> bool:
    """Whether an integral that was not declared would explain a failure from this start."""
    invariant = (
        start.equations.invariant if isinstance(start.equations, InvarianceEquations) else None
    )
    if (
        invariant is None
        or invariant.rotates
        or stages.locus
        or start.departure is not None
        and invariant.unfolded
    ):
        return False
    with suppress(NumericalError), np.errstate(all="ignore"):
        values = {name: stages.values[name] for name in stages.variables}
        point = cast(DiscreteEquations, start.equations).evaluate(start.x, values, ())
        kept = (
            "tau" in invariant.phases
            and not invariant.unfolded
            and point.cocycle
            and point.cocycle.preserved
        )
        return bool(kept or np.abs(transversal_logs(point)).min(initial=1.0) < 1e-4)
    return False


def _covered_once(
    problem: PosedProblem, solved: Converged, pinned: int | None, observer: Observer | None
) -> Converged:
    """Unless that would change a ρ or T that is held, or that an added equation reads."""
    system, u = cast(StagedSystem, solved.iterate.system), solved.iterate.u
    stages, before = system.stages, system.values(u)
    found = system.equations and system.equations.single_cover(
        u.states, before, solved.check.estimate
    )
    if not found:
        return solved
    start, values = found
    bound = {*problem.stages.held, *(stages.unknowns[i] for i in [pinned] if i is not None)}
    for name in stages.scalar_equations:
        if name in stages.relations and not name.startswith("forcing."):
            bound |= {*stages.relations[name].reads}
    if any(values[name] != before[name] for name in bound & values.keys()):
        return solved
    problem, stages = replace(problem, origins={}), replace(stages, values=values)
    return _covered_once(
        problem, from_start(problem, stages, start, pinned, observer), pinned, observer
    )


def _departed(
    problem: PosedProblem,
    stages: Stages,
    start: Start,
    goal: Goal | None,
    observer: Observer | None,
) -> Converged:
    """A first point off a bifurcation, so near it that no mark is passed over."""
    if goal is None:
        raise InputError(
            "What is born at a bifurcation has no size there. Add a continuation, in the "
            "parameter that makes it grow."
        )
    origin = stages.values[goal.name]
    span = max((end - origin for end in goal.ends), key=abs)
    if abs(span) <= 1e-7 * abs(origin):
        raise InputError(f"to: {goal.name} = {goal.to:g} is the bifurcation itself. Go further.")
    ways = [
        v - origin for v in goal.targets if abs(v - origin) > 1e-7 * max(abs(span), abs(origin))
    ]
    turnable = start.scales is not None
    while True:
        solved = from_start(replace(problem, origins={}), stages, start, None, observer)
        gone = solved.iterate.u.scalars[goal.index] - origin
        if turnable and gone * span < 0:
            turnable = False
            with suppress(NumericalError):
                other = from_start(
                    replace(problem, origins={}), stages, start.scaled(-1), None, observer
                )
                if (ahead := other.iterate.u.scalars[goal.index] - origin) * span > 0:
                    solved, gone, start = other, ahead, start.scaled(-1)
        share = max(gone / way for way in (*ways, -span))
        # With rho held elsewhere the bifurcation has moved too, and shrinking would not help.
        if share < 0.5 or problem.origins:
            return solved
        start = start.scaled(np.sqrt(0.2 / share))


def _grown(
    problem: PosedProblem,
    stages: Stages,
    start: Start,
    goal: Goal | None,
    observer: Observer | None,
) -> tuple[PosedProblem, Stages, Start]:
    """At a bifurcation, a start just off it, from which parameters can move to the wanted ones."""
    if start.departure is None:
        return problem, stages, start
    name = goal.name if goal and goal.name in problem.moves else problem.moves[0]
    way = ContinuationSettings(vary=name, to=problem.stages.values[name])
    origins = {k: x for k, x in problem.origins.items() if k in problem.moves}
    leaving, first, _ = along(replace(problem.stages, values={**stages.values, **origins}), way)
    others = {k: x for k, x in problem.origins.items() if k not in origins}
    iterate = _departed(replace(problem, origins=others), leaving, start, first, observer).iterate
    system = cast(StagedSystem, iterate.system)
    values = system.values(iterate.u)
    origins = {k: values[k] for k in (name, *origins)}
    stages = replace(stages, values=values | {k: stages.values[k] for k in origins})
    return replace(problem, origins=origins), stages, Start(system.equations, iterate.u.states)


def from_start(
    problem: PosedProblem,
    stages: Stages,
    start: Start,
    pinned: int | None,
    observer: Observer | None,
) -> Converged:
    def solve(start: Start, values: Values) -> Converged:
        shifts = {name: start.shifts.get(name, 0.0) for name in stages.unknowns}
        values = {**values, **{name: values[name] + x for name, x in shifts.items() if x}}
        system = problem.system(stages, start.equations)
        system = problem.system(
            replace(stages, values=_completed(system, start.x, values)), start.equations
        )
        u = system.vector(start.x, system.stages.values)
        system = system.anchored(u)
        closure: Closure = None if pinned is None else Pin(pinned)
        if start.departure is not None:
            direction = Vector(start.departure, np.array(list(shifts.values())))
            closure = Plane(direction, start.metric(stages.unknowns) or system.linearize(u).scales)
        return converge(system, u, closure, True, observer)

    def roughly(start: Start) -> tuple[Start, Values]:
        iterate = solve(start, stages.values).iterate
        system = cast(StagedSystem, iterate.system)
        # Then the fine mesh often needs no step at all.
        finer = StagedSystem(system.stages, system.equations, system.method, NEAR_ROUNDING)
        with suppress(NumericalError):
            iterate = converge(finer, iterate.u, iterate.closure, False, observer).iterate
        system = cast(StagedSystem, iterate.system)
        return Start(system.equations, iterate.u.states), system.values(iterate.u)

    origins, held = dict(problem.origins), problem.stages.held
    if not origins:
        try:
            if start.equations is None:
                return solve(start, stages.values)
            return solve(*start.equations.via_coarser(start, stages.values, roughly))
        except NumericalError:
            # Held monitors may be far from their values at the guess. Move them there gradually.
            monitors = [name for name in stages.monitors if name in held and name in stages.values]
            if not monitors:
                raise
            system = problem.system(stages, start.equations)
            origins = _measured(system, start.x, stages.values, monitors)
    values = {**stages.values, **origins}
    for name in origins:
        start, values = _approached(problem, start, values, name, observer)
    return solve(start, values)


def _measured(system: StagedSystem, x: Array, values: Values, names: list[str]) -> dict[str, float]:
    """The values of monitors at a guess."""
    bare = replace(
        system.stages, zeros=(), held=system.stages.variables, followed=(), values=values
    )
    probe = StagedSystem(bare, system.equations, system.method, system.tolerance)
    quantities = probe.linearize(probe.vector(x, values)).quantities
    return {name: quantities.value(name) for name in names}


def _completed(system: StagedSystem, x: Array, values: Values) -> Values:
    """A monitor that is held or followed without a value starts from its value at the guess."""
    stages = system.stages
    missing = [
        name for name in stages.monitors if name in stages.scalar_equations and name not in values
    ]
    return {**values, **_measured(system, x, values, missing)} if missing else values


def _approached(
    problem: PosedProblem, start: Start, values: Values, name: str, observer: Observer | None
) -> tuple[Start, dict[str, float]]:
    """Continue in one held quantity, from its value in `values` to the one that is wanted."""
    wanted = problem.stages.values[name]
    way = ContinuationSettings(vary=name, to=wanted, max_step=1)
    stages, goal, control = along(replace(problem.stages, values=values), way)
    rough = replace(problem, tolerance=max(problem.tolerance, APPROACH_TOLERANCE))
    stages = replace(
        stages, values=_completed(rough.system(stages, start.equations), start.x, values)
    )
    system = rough.system(stages, start.equations)
    u = system.vector(start.x, stages.values)
    continuation = Continuation(goal, control, observer=observer)
    state = continuation.begin(
        converge(system.anchored(u), u, Pin(goal.index), True, observer)
    ).state
    try:
        for point in continuation.follow(state):
            state = point.state
    except NumericalError as error:
        raise NumericalError(
            f"on the way from {name} = {values[name]:.10g} to {wanted:.10g}, at "
            f"{state.u.scalars[goal.index]:.10g}, {error}",
            "approach",
        ) from None
    assert isinstance(state.system, StagedSystem)
    return Start(state.system.equations, state.u.states), state.system.values(state.u)
