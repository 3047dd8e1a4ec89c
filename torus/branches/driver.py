"""From a problem to its solutions: the first solve, the continuation, and each point's analysis."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.events import EventLocator
from torus_solvers.nonlinear.newton import Converged, Observer
from torus_solvers.nonlinear.singularities import Forecaster

from torus.bifurcations.approach import PeriodicForecaster
from torus.bifurcations.bifurcation import evaluation_at, is_plain
from torus.bifurcations.branch_point import BranchPoint
from torus.bifurcations.catalogue import BIFURCATIONS, violation
from torus.bifurcations.crossing import TONGUE, CrossingForecaster
from torus.bifurcations.degenerate import LocusForecaster
from torus.bifurcations.endings import SETTLED, Ending, Rows, ending, infinite_period
from torus.bifurcations.fold import Fold
from torus.bifurcations.forecast import TorusForecaster
from torus.bifurcations.islands import IslandForecaster
from torus.branches import ways
from torus.branches.analysis import analysed, analysed_step
from torus.branches.first import first_solution
from torus.branches.posed import PosedProblem, along
from torus.branches.until import Until
from torus.discretization.invariance import InvarianceEquations, LockableEquations
from torus.invariants.unfolding import PREFIX
from torus.problems.stages import require_square
from torus.problems.system import StagedSystem
from torus.results.branch import StoppedShort
from torus.results.solution import Solution
from torus.settings.tables import ContinuationSettings

Points = Generator[tuple[Solution, BranchState | None], None, StoppedShort | None]


def solutions(
    problem: PosedProblem,
    way: ContinuationSettings | None,
    observer: Observer | None = None,
    state: BranchState | None = None,
    history: Rows = (),
    start: Callable[[], Solution] | None = None,
) -> Iterator[tuple[Solution, BranchState | None]]:
    """Each point, with the state from which the rest follow. Raises StoppedShort at a failure.

    To go on from `state`, give the rows up to it, and a way to get the first point. A branch that
    goes both ways gives its start twice: see ways.py.
    """
    if way is None:
        require_square(problem.stages, problem.stages.held)
        first = first_solution(problem, problem.stages, None, observer)
        if invalid := violation(evaluation_at(first)):
            raise StoppedShort(f"There is no valid solution here: {invalid[1].reason}.", invalid[0])
        yield analysed(first, 0, "start"), None
        return
    branch = _Branch(problem, way, observer, list(history))
    stop = yield from (branch.resume(state) if state else branch.begin())
    if branch.progress.first_way and not (stop and stop.cause == "closed loop"):
        stop = yield from branch.turn(branch.start or cast(Any, start)(), stop)
    if stop := branch.progress.outcome(stop):
        raise stop


class _Branch:
    """Each method gives the points of one way, and returns the reason if that stops short."""

    state: BranchState

    def __init__(
        self,
        problem: PosedProblem,
        way: ContinuationSettings,
        observer: Observer | None,
        rows: list[Mapping[str, Any]],
    ) -> None:
        self._problem, self._way, self._observer, self._rows = problem, way, observer, rows
        self._stages, self._onward, self._control = along(problem.stages, way)
        turning = [self._stages.unknowns.index(k) for k in dict.fromkeys((way.vary, *way.folds))]
        until = Until(way.until or {}, lambda solved: analysed(solved, 0, "").row)
        self._events = EventLocator(
            [Fold(turning), *BIFURCATIONS * (not self._stages.locus), until]
        )
        self.progress, self.start = ways.Progress(), cast(Solution | None, None)

    @property
    def _goal(self) -> Goal:
        return self.progress.goal(self._onward)

    def begin(self) -> Points:
        ways.require_between(self._onward, self._stages.values.get(self._way.vary))
        handed = [first_solution(self._problem, self._stages, self._onward, self._observer)]
        self.progress = ways.begun(self._onward, handed[0])
        return (yield from self._follow(handed))

    def resume(self, state: BranchState) -> Points:
        self.progress, self.state = ways.Progress.taken_from(_resumed(state, self._problem.method))
        return None if self.progress.ended else (yield from self._follow([]))

    def turn(self, start: Solution, stop: StoppedShort | None) -> Points:
        self._rows[:] = self._rows[:0:-1]
        self.progress, self.start = self.progress.turned(len(self._rows), stop), None
        handed = [ways.solved_again(start, self.state, self._onward, self._observer)]
        del start
        return (yield from self._follow(handed))

    def _forecaster(self, system: StagedSystem) -> Forecaster | None:
        """Return what looks ahead on this branch. Raises InputError if it cannot cross as asked."""
        goal, equations, stages = self._goal, system.equations, system.stages
        crosses = self._way.resonances == "cross"
        if crosses and not isinstance(equations, LockableEquations):
            _refuse_if_it_can_lock(system)
            crosses = False
        if stages.locus:
            return LocusForecaster(goal)
        if crosses and f"{PREFIX}phi" in stages.unknowns:
            stepper = Stepper(goal, self._control, self._events.tests, self._observer)
            return IslandForecaster(goal, stepper)
        if crosses:
            return CrossingForecaster(goal, self._control, self._events, self._observer)
        if system.invariant:
            return TorusForecaster(goal)
        return PeriodicForecaster(goal) if equations else None

    def _steps(self, first: list[Converged]) -> Iterator[BranchStep]:
        """`first` may hold a solution to begin with. It is taken out, so that it can be freed."""
        goal, control, events, observer = self._goal, self._control, self._events, self._observer
        system = cast(StagedSystem, first[0].iterate.system if first else self.state.system)
        ahead = self._forecaster(system)
        del system
        if first:
            yield Continuation(goal, control, events).begin(first.pop())
        self._require_bounded()
        for point in Continuation(goal, control, events, ahead, observer).follow(self.state):
            handed = [point]
            del point
            yield handed.pop()
            self._require_bounded()

    @property
    def _own_rows(self) -> Rows:
        return self._rows[self.progress.start :]

    def _require_bounded(self) -> None:
        if self.progress.ended or (self._way.until or {}).get("T", 0) > self._rows[-1].get("T", 0):
            return
        if found := infinite_period(self.state, self._goal, self._own_rows, SETTLED):
            raise self._stop(found)

    def _stop(self, found: Ending) -> StoppedShort:
        vary, rows = self._way.vary, self._rows
        at_edge = rows and rows[-1]["point.type"] == TONGUE
        place = f"{vary} = {rows[-1][vary] if at_edge else self._goal.value(self.state):.10g}"
        reason = f"The branch stops at {place}: {found.reason}."
        return StoppedShort(reason, found.cause, found.details)

    def _follow(self, first: list[Converged]) -> Points:
        try:
            for point in self._steps(first):
                self.state = point.state
                invalid = violation(evaluation_at(point.solution), point.kind)
                if invalid is None or invalid[1].borderline:
                    kind = invalid[0] if invalid else point.kind
                    solution = analysed_step(point, len(self._rows), kind, self._goal.index)
                    del point  # Its factors are freed before the caller works.
                    self._rows.append(solution.row)
                    self.progress = replace(self.progress, ended=kind == "end")
                    if kind == "start" and self.progress.first_way:
                        self.start = solution
                    # A locked orbit is not on the branch of curves, which cannot go on from it.
                    yield solution, None if kind == TONGUE else self.progress.kept_in(self.state)
                if invalid:
                    return self._stop(Ending(invalid[1].reason, invalid[0]))
            return None
        except StoppedShort as stop:
            return stop
        except NumericalError as error:
            if not hasattr(self, "state"):
                raise
            # Its traceback holds the factors of the attempt that failed.
            error.__context__ = None
            failure = error.with_traceback(None)
        return self._stop(ending(failure, self.state, self._goal, self._own_rows, self._observer))


def _refuse_if_it_can_lock(system: StagedSystem) -> None:
    """Raise InputError if the rotation number of a free angle moves along the branch."""
    stages = system.stages
    moving = [name for name in stages.unknowns if name.partition(".")[0] == "rho"]
    if any(f"phase.phi{name.removeprefix('rho').lstrip('.')}" in stages.zeros for name in moving):
        mesh = cast(InvarianceEquations, system.equations).settings.title
        raise InputError(
            f"resonances: {mesh} cannot hold a locked orbit, so it crosses no tongues. "
            "Use the discretization 'collocation', or hold rho with a free parameter."
        )


def _resumed(state: BranchState, method: Method) -> BranchState:
    """With today's method and test functions, which those of the checkpoint need not be."""
    old = cast(StagedSystem, state.system)
    system = StagedSystem(old.stages, old.equations, method, old.tolerance)
    evaluation = system.linearize(state.u).evaluation
    watched = (one for one in BIFURCATIONS if is_plain(system) or not isinstance(one, BranchPoint))
    fresh = {
        name: x
        for one in watched
        for name, x in one.values(evaluation).items()
        if not old.stages.locus
    }
    own = (Fold.kind, Until.kind)
    kept = {name: x for name, x in state.tests.items() if name in fresh or name.startswith(own)}
    return replace(
        state,
        system=system,
        tests=kept | {name: x for name, x in fresh.items() if name not in kept},
    )
