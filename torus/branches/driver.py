"""From a problem to its solutions: the first solve, the continuation, and each point's analysis.

The pseudo-arclength continuation itself is in `torus_solvers.nonlinear`. This module chooses the
events that it watches for, follows one way or both (see `ways.py`), and says why a way fell short.
A *way* leads from the start to one end. With two ends, the *first way* is followed by the *turn*
back to the start, and by the *onward way*.

A converged point holds the factors of its Jacobian, which are the largest arrays of a run. So that
two sets are never alive at once, points are handed over in lists of one item, which the receiver
empties, and names are deleted before a generator yields.
"""

import re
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

from torus.bifurcations.catalogue import first_violation
from torus.bifurcations.crossing import TONGUE, CrossingForecaster
from torus.bifurcations.degenerate import LocusForecaster
from torus.bifurcations.endings import (
    SETTLED_UNCERTAINTY,
    Ending,
    Rows,
    explain_ending,
    infinite_period_ending,
)
from torus.bifurcations.fold import Fold
from torus.bifurcations.forecast import TorusForecaster
from torus.bifurcations.grazing import Grazing
from torus.bifurcations.guard import CountGuard
from torus.bifurcations.islands import IslandForecaster
from torus.bifurcations.outermost import OutermostFold
from torus.bifurcations.points import evaluation_at
from torus.branches.analysis import analyse, analyse_step
from torus.branches.first import first_solution
from torus.branches.posed import PosedProblem, set_up_continuation
from torus.branches.until import Until
from torus.branches.ways import Progress, require_between, solve_start_again
from torus.discretization.invariance import InvarianceEquations, LockableEquations
from torus.invariants.unfolding import UNFOLDING_PREFIX
from torus.problems.stages import Stages, require_square
from torus.problems.system import StagedSystem
from torus.results.branch import StoppedShort
from torus.results.solution import Solution
from torus.settings.tables import ContinuationSettings

# The test functions of today's detectors. Older checkpoints have others too, for the multipliers.
TEST_NAME = re.compile(rf"({Fold.kind}|{Grazing.kind}):\d+|{Until.kind}:.*")

WayPoints = Generator[tuple[Solution, BranchState | None], None, StoppedShort | None]
"""It yields the points of one way with their checkpoints, and returns why it fell short, if so."""


def solutions(
    problem: PosedProblem,
    way: ContinuationSettings | None,
    observer: Observer | None = None,
    state: BranchState | None = None,
    history: Rows = (),
    start: Callable[[], Solution] | None = None,
) -> Iterator[tuple[Solution, BranchState | None]]:
    """Yield each point of a branch, with the state from which it can be resumed, if it can.

    Without the continuation settings `way` there is just one point. A branch that goes both ways
    yields its start twice. To resume from `state`, give the rows up to it as `history`, and as
    `start` a function that loads the first point. Raises StoppedShort after the last point, if an
    end was not reached. Collective.
    """
    if way is None:
        require_square(problem.stages, problem.stages.held)
        solved = first_solution(problem, problem.stages, goal=None, observer=observer)
        violated = first_violation(evaluation_at(solved))
        if violated:
            cause, violation = violated
            raise StoppedShort(f"There is no valid solution here: {violation.reason}.", cause)
        yield analyse(solved, 0, "start"), None
        return

    follower = _BranchFollower(problem, way, observer, list(history))
    if state is None:
        stop = yield from follower.begin()
    else:
        stop = yield from follower.resume(state)
    is_closed_loop = stop is not None and stop.cause == "closed loop"
    if follower.progress.first_way and not is_closed_loop:
        stop = yield from follower.turn(start, stop)
    stop = follower.progress.outcome(stop)
    if stop is not None:
        raise stop


class _BranchFollower:
    """The continuation of one branch. `begin`, `resume` and `turn` each follow one way of it."""

    _state: BranchState
    """That of the latest point. It is not set before the first."""

    def __init__(
        self,
        problem: PosedProblem,
        settings: ContinuationSettings,
        observer: Observer | None,
        rows: list[Mapping[str, Any]],
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._observer = observer
        self._rows = rows
        self._stages, self._onward, self._control = set_up_continuation(problem.stages, settings)
        self._events = _event_locator(self._stages, self._onward, settings)
        # The start is kept during the first way, since the onward way begins from it too.
        self._start: Solution | None = None
        self.progress = Progress()

    @property
    def _goal(self) -> Goal:
        return self.progress.goal(self._onward)

    @property
    def _rows_of_way(self) -> Rows:
        return self._rows[self.progress.start :]

    def begin(self) -> WayPoints:
        """Solve for the start, and follow the first way, or the only one."""
        require_between(self._onward, self._stages.values.get(self._settings.vary))
        handover = [first_solution(self._problem, self._stages, self._onward, self._observer)]
        self.progress = Progress.at_start(self._onward, handover[0])
        return (yield from self._follow(handover))

    def resume(self, checkpoint: BranchState) -> WayPoints:
        """Follow the rest of the way on which a checkpoint lies."""
        checkpoint = _refresh_checkpoint(checkpoint, self._problem.method)
        self.progress, self._state = Progress.from_checkpoint(checkpoint)
        del checkpoint
        if self.progress.ended:
            return None
        return (yield from self._follow([]))

    def turn(
        self, load_start: Callable[[], Solution] | None, stop: StoppedShort | None
    ) -> WayPoints:
        """Follow the onward way. `stop` is why the first way fell short, if it did.

        `load_start` is needed if the first way was resumed, so that its start is not at hand.
        """
        start = self._start
        if start is None:
            assert load_start is not None
            start = load_start()
        self._start = None
        self._rows[:] = self._rows[:0:-1]  # Reversed, and without the start, which comes again.
        self.progress = Progress.after_turn(len(self._rows), stop)
        handover = [solve_start_again(start, self._state, self._onward, self._observer)]
        del start
        return (yield from self._follow(handover))

    def _follow(self, handover: list[Converged]) -> WayPoints:
        """Follow one way, from the solution in `handover` or else from the latest state.

        A point that is no true motion, as one past grazing, ends the way. It is itself reported
        only if it lies on the border. A failure before there is any point is raised.
        """
        try:
            for point in self._steps(handover):
                self._state = point.state
                kind = point.kind
                violation = None
                violated = first_violation(evaluation_at(point.solution), kind)
                if violated:
                    kind, violation = violated
                if violation is None or violation.borderline:
                    solution = analyse_step(point, len(self._rows), kind, self._goal.index)
                    del point  # Its factors are freed before the caller works.
                    self._record(solution)
                    yield solution, self._checkpoint(kind)
                if violation is not None:
                    return self._stopped_short(Ending(violation.reason, kind))
            return None
        except StoppedShort as stop:
            return stop
        except NumericalError as error:
            has_a_point = hasattr(self, "_state")
            if not has_a_point:
                raise
            # Its traceback holds the factors of the attempt that failed.
            error.__context__ = None
            failure = error.with_traceback(None)
        explanation = explain_ending(
            failure, self._state, self._goal, self._rows_of_way, self._observer
        )
        return self._stopped_short(explanation)

    def _steps(self, handover: list[Converged]) -> Iterator[BranchStep]:
        """Yield the continuation's points, beginning with the solution in `handover`, if any.

        The caller must set `_state` and add a row for each point before it asks for the next.
        """
        goal = self._goal
        system = handover[0].iterate.system if handover else self._state.system
        forecaster = self._forecaster(cast(StagedSystem, system))
        del system
        if handover:
            yield Continuation(goal, self._control, self._events).begin(handover.pop())
        self._require_bounded_period()
        continuation = Continuation(goal, self._control, self._events, forecaster, self._observer)
        for point in continuation.follow(self._state):
            outgoing = [point]
            del point
            yield outgoing.pop()
            self._require_bounded_period()

    def _forecaster(self, system: StagedSystem) -> Forecaster | None:
        """Return what looks ahead on this branch. Raises InputError if it cannot cross as asked."""
        goal = self._goal
        crosses_tongues = self._settings.resonances == "cross"
        if crosses_tongues and not isinstance(system.equations, LockableEquations):
            _require_no_locking(system)
            crosses_tongues = False
        if system.stages.locus:
            return LocusForecaster(goal)
        # In a family of conservative curves, a resonance is a chain of islands and not a tongue.
        if crosses_tongues and f"{UNFOLDING_PREFIX}phi" in system.stages.unknowns:
            stepper = Stepper(goal, self._control, self._events.tests, self._observer)
            return IslandForecaster(goal, stepper)
        if crosses_tongues:
            return CrossingForecaster(goal, self._control, self._events, self._observer)
        if system.invariant is not None:
            return TorusForecaster(goal)
        return None

    def _record(self, solution: Solution) -> None:
        """Add the row of a new point, and note if it is the start or an end."""
        self._rows.append(solution.row)
        self.progress = replace(self.progress, ended=solution.type == "end")
        if solution.type == "start" and self.progress.first_way:
            self._start = solution

    def _checkpoint(self, kind: str) -> BranchState | None:
        """Return the state from which to resume after the latest point, which has this type."""
        if kind == TONGUE:
            # A locked orbit is not on the branch of curves, which cannot go on from it.
            return None
        return self.progress.to_checkpoint(self._state)

    def _require_bounded_period(self) -> None:
        """Raise StoppedShort if the period diverges, unless `until` awaits a longer one."""
        if self.progress.ended:
            return
        awaited_period = (self._settings.until or {}).get("T", 0)
        if awaited_period > self._rows[-1].get("T", 0):
            return
        divergence = infinite_period_ending(
            self._state, self._goal, self._rows_of_way, SETTLED_UNCERTAINTY
        )
        if divergence:
            raise self._stopped_short(divergence)

    def _stopped_short(self, explanation: Ending) -> StoppedShort:
        """Return the error that says where and why the present way stops."""
        vary = self._settings.vary
        is_at_tongue = bool(self._rows) and self._rows[-1]["point.type"] == TONGUE
        value = self._rows[-1][vary] if is_at_tongue else self._goal.value(self._state)
        reason = f"The branch stops at {vary} = {value:.10g}: {explanation.reason}."
        return StoppedShort(reason, explanation.cause, explanation.details)


def _event_locator(stages: Stages, goal: Goal, settings: ContinuationSettings) -> EventLocator:
    """Return the locator of folds, of other bifurcations, and of the ends in `until`."""
    turning_names = dict.fromkeys((settings.vary, *settings.folds))
    fold = Fold([stages.unknowns.index(name) for name in turning_names])
    until = Until(settings.until or {})
    # Every point of a locus is a bifurcation already.
    if stages.locus:
        is_edge = stages.locus.kind == TONGUE
        return EventLocator([fold, until], OutermostFold(goal) if is_edge else None)
    return EventLocator([fold, Grazing(), until], CountGuard(goal))


def _require_no_locking(system: StagedSystem) -> None:
    """Raise InputError if the rotation number of a free angle moves along the branch."""
    stages = system.stages
    for name in stages.unknowns:
        # The angle phi has the rotation number rho, and phi2 has rho.2.
        stem, _, number = name.partition(".")
        if stem == "rho" and f"phase.phi{number}" in stages.zeros:
            title = cast(InvarianceEquations, system.equations).settings.title
            raise InputError(
                f"resonances: {title} cannot hold a locked orbit, so it crosses no tongues. "
                "Use the discretization 'collocation', or hold rho with a free parameter."
            )


def _refresh_checkpoint(state: BranchState, method: Method) -> BranchState:
    """Give a checkpoint the present method, and drop the test functions that are no longer used."""
    stored = cast(StagedSystem, state.system)
    system = StagedSystem(stored.stages, stored.equations, method, stored.tolerance)
    tests = {name: value for name, value in state.tests.items() if TEST_NAME.fullmatch(name)}
    return replace(state, system=system, tests=tests)
