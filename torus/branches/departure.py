"""The first point of a branch that is born at a bifurcation.

The guess is the old solution plus a small multiple of the critical mode, its *departure*. Newton's
method holds the size of that, and solves for the varied parameter, which moves away from its value
at the bifurcation: as the square of the size, or in proportion to it at a transcritical point.

Everything here is collective.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.newton import Converged, Observer, Pin, converge

from torus.branches.asymptotic import AmplitudeScan
from torus.branches.homotopy import solve_from
from torus.branches.posed import PosedProblem, set_up_continuation
from torus.discretization.equations import Start
from torus.problems.stages import Stages
from torus.problems.system import StagedSystem
from torus.settings.tables import ContinuationSettings

# A target within this relative distance is the bifurcation itself, as when its value was retyped.
SAME_VALUE = 1e-7
# The first point must use less than this share of the way to the next target, to leave room.
LARGEST_SHARE = 0.5
# A departure that went too far is shrunk to aim at this share, safely below the largest one.
AIMED_SHARE = 0.2


class PosedStart(NamedTuple):
    """A guess, with the problem and the stages whose origins and values belong to it."""

    problem: PosedProblem
    stages: Stages
    start: Start


def depart_towards_goal(
    problem: PosedProblem,
    stages: Stages,
    start: Start,
    goal: Goal | None,
    observer: Observer | None,
) -> Converged:
    """Return a first point off a bifurcation, so near it that no mark, end or event is missed.

    `stages` are those of the continuation towards `goal`. Raises InputError if there is no goal,
    or if it is the bifurcation itself. If the problem has origins, the point may lie further out.
    """
    if goal is None:
        raise InputError(
            "What is born at a bifurcation has no size there. Add a continuation, in the "
            "parameter that makes it grow."
        )
    critical_value = stages.values[goal.name]
    span = max((end - critical_value for end in goal.ends), key=abs)
    if abs(span) <= SAME_VALUE * abs(critical_value):
        raise InputError(f"to: {goal.name} = {goal.to:g} is the bifurcation itself. Go further.")
    negligible = SAME_VALUE * max(abs(span), abs(critical_value))
    distances = [
        target - critical_value
        for target in goal.targets
        if abs(target - critical_value) > negligible
    ]
    # The branch may leave on the side away from its goal, and must not go far there either.
    distances.append(-span)

    without_origins = replace(problem, origins={})
    solve = partial(solve_from, without_origins, stages, pinned=None, observer=observer)
    # If ρ is held at another value than at the bifurcation, the problem has origins. The
    # bifurcation has then shifted too, and no smaller amplitude would come nearer to it.
    if problem.origins:
        return solve(start)
    scan = AmplitudeScan(
        solve, goal.index, critical_value, span, problem.tolerance, compares_counts=True
    )
    sample, _ = scan.largest_asymptotic(start)

    # Only at a branch point can the opposite departure lead to the other side.
    is_at_branch_point = start.scales is not None
    has_two_sides = False
    if is_at_branch_point and (sample.change * span < 0 or goal.behind is not None):
        with suppress(NumericalError):
            opposite, _ = scan.largest_asymptotic(sample.start.scaled(-1))
            has_two_sides = opposite.change * sample.change < 0
            if has_two_sides and opposite.change * span > 0:
                sample = opposite

    start = sample.start
    while True:
        solved = solve(start)
        change = solved.iterate.u.scalars[goal.index] - critical_value
        share = max(change / distance for distance in distances)
        if share < LARGEST_SHARE:
            break
        # Except at a transcritical point, the change goes as the square of the departure.
        start = start.scaled(np.sqrt(AIMED_SHARE / share))
    if not (has_two_sides and goal.behind is not None and _lies_between_ends(solved, goal)):
        return solved
    # As an ordinary start, it is followed both ways, and one of those passes the branch point.
    system, u = solved.iterate.system, solved.iterate.u
    del solved  # Its factors are freed before the next are made.
    return converge(system, u, Pin(goal.index), damped=False, observer=observer)


def _lies_between_ends(solved: Converged, goal: Goal) -> bool:
    return bool(min(goal.ends) < solved.iterate.u.scalars[goal.index] < max(goal.ends))


def depart_along_move(
    problem: PosedProblem,
    stages: Stages,
    start: Start,
    goal: Goal | None,
    observer: Observer | None,
) -> PosedStart:
    """Turn a start at a bifurcation into an ordinary one, just off it.

    It departs along one of the problem's `moves`: the varied one if that is among them, or else
    the first. The origins of the result are the values of the moves at the new point, from which a
    homotopy leads to the wanted ones. Any other start is returned as it is.
    """
    if start.departure is None:
        return PosedStart(problem, stages, start)
    name = goal.name if goal and goal.name in problem.moves else problem.moves[0]
    moved = {key: value for key, value in problem.origins.items() if key in problem.moves}
    unmoved = {key: value for key, value in problem.origins.items() if key not in moved}

    at_bifurcation = replace(problem.stages, values={**stages.values, **moved})
    settings = ContinuationSettings(vary=name, to=problem.stages.values[name])
    leaving = set_up_continuation(at_bifurcation, settings)
    leaving_problem = replace(problem, origins=unmoved)
    iterate = depart_towards_goal(
        leaving_problem, leaving.stages, start, leaving.goal, observer
    ).iterate

    system = cast(StagedSystem, iterate.system)
    reached = system.values(iterate.u)
    origins = {key: reached[key] for key in (name, *moved)}
    wanted = {key: stages.values[key] for key in origins}
    return PosedStart(
        replace(problem, origins=origins),
        replace(stages, values=reached | wanted),
        Start(system.equations, iterate.u.states),
    )
