"""The first solution of a problem: its guesses are tried in turn, until one converges.

`homotopy.py` solves from an ordinary guess, `departure.py` from one at a bifurcation, and
`advice.py` explains a failure.
"""

from dataclasses import replace
from typing import cast

from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.newton import Converged, Observer

from torus.branches.advice import advice_on_failure
from torus.branches.departure import depart_along_move, depart_towards_goal
from torus.branches.homotopy import solve_from
from torus.branches.posed import PosedProblem
from torus.discretization.equations import Start
from torus.problems.stages import Stages
from torus.problems.system import StagedSystem
from torus.results.branch import StoppedShort

# After a failure with one of these causes, the same guess on a finer mesh would fail too. The cause
# "approach" is that of a homotopy that failed on its way.
FINAL_CAUSES = ("resolution", "resonance", "approach")


def first_solution(
    problem: PosedProblem, stages: Stages, goal: Goal | None, observer: Observer | None
) -> Converged:
    """Return the solution at the start, trying the problem's guesses in turn.

    `stages` are those of the continuation towards `goal`, or the problem's own if there is none.
    Raises StoppedShort, with advice, if no guess converges. It reports the first failure, unless a
    later one is final. Collective.
    """
    # Only the message and the cause are kept, since a traceback holds the factors of its attempt.
    failure: tuple[str, str] | None = None
    for start in problem.starts():
        try:
            return _solve_one_start(problem, stages, start, goal, observer)
        except NumericalError as error:
            # Guesses at a bifurcation differ in amplitude, and not in mesh, so none fails finally.
            is_final = error.cause in FINAL_CAUSES and start.departure is None
            if failure is None or is_final:
                failure = (str(error), error.cause)
            if is_final:
                break
    assert failure is not None
    reason, cause = failure
    advice = advice_on_failure(cause, start, stages)
    raise StoppedShort(f"No solution was found from the start: {reason}. {advice}".strip(), cause)


def _solve_one_start(
    problem: PosedProblem,
    stages: Stages,
    start: Start,
    goal: Goal | None,
    observer: Observer | None,
) -> Converged:
    """Return the solution from one guess. Raises NumericalError if there is none."""
    if start.departure is not None and not problem.moves:
        return depart_towards_goal(problem, stages, start, goal, observer)
    pinned = None if goal is None else goal.index
    posed = depart_along_move(problem, stages, start, goal, observer)
    solved = solve_from(posed.problem, posed.stages, posed.start, pinned, observer)
    del posed  # Its states are freed before any further solve.
    return _reduce_to_single_cover(problem, solved, pinned, observer)


def _reduce_to_single_cover(
    problem: PosedProblem, solved: Converged, pinned: int | None, observer: Observer | None
) -> Converged:
    """Solve again for one pass, if a solution goes over its object several times.

    An orbit that is found with twice its least period is an example. The solution is left as it is
    if one pass would change a ρ or T that is held, or that an added equation reads, or that is the
    varied unknown, whose index is `pinned`.
    """
    system = cast(StagedSystem, solved.iterate.system)
    if system.equations is None:
        return solved
    u = solved.iterate.u
    values = system.values(u)
    cover = system.equations.single_cover(u.states, values, solved.check.estimate)
    if cover is None:
        return solved
    start, cover_values = cover
    constrained = _constrained_names(problem, system.stages, pinned)
    if any(cover_values[name] != values[name] for name in constrained & cover_values.keys()):
        return solved

    problem = replace(problem, origins={})
    stages = replace(system.stages, values=cover_values)
    reduced = solve_from(problem, stages, start, pinned, observer)
    return _reduce_to_single_cover(problem, reduced, pinned, observer)


def _constrained_names(problem: PosedProblem, stages: Stages, pinned: int | None) -> set[str]:
    """Return the quantities that are held or pinned, or that an added equation reads."""
    names = set(problem.stages.held)
    if pinned is not None:
        names.add(stages.unknowns[pinned])
    for name in stages.scalar_equations:
        if name in stages.relations and not name.startswith("forcing."):
            names.update(stages.relations[name].reads)
    return names
