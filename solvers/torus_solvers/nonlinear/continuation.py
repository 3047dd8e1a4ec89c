"""Pseudo-arclength continuation, with targets hit exactly and events located.

`arclength` takes single steps. This module decides which step to take: an ordinary one, one that
lands on a target, or a leap over a gap that the forecaster has announced. It halves a step that
fails, and says why when the branch cannot go on. All that is here is collective.

The *varied* unknown is the scalar that is to reach the goal. A *singularity* is a place at which
the branch stops, or a *gap*: an interval of that unknown without solutions, beyond which it goes
on. Its *closeness* runs from 0 far away to 1 where going nearer would tell nothing new. The *room*
is the longest step that the forecast allows. A `state` is all that is needed to go on from a point.

A point holds the factors of its Jacobian, which can fill most of the memory. So points are handed
on through lists that are popped, and a suspended generator keeps no reference to them.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import NumericalError
from ..linear.vectors import Vector
from .arclength import Stepper
from .branch import BranchState, BranchStep, Goal
from .events import EventLocator
from .newton import Converged, Observer
from .singularities import Blocked, Forecast, Forecaster, Singularity, omitted_mark_notes
from .step_control import StepControl, quantized

# A step is stretched by up to this factor to land on a target, so that no tiny step remains.
LANDING_STRETCH = 1.25
# A passed target is first located to this accuracy. A pinned solve then hits it exactly.
ROUGH_ACCURACY = 1e-6
# A singular end is approached by this share of the way at a time.
SINGULAR_APPROACH = 0.8
# Nearer to it than this arclength, one more approach is not worth its cost.
SINGULAR_DISTANCE = 0.02

# A gap is considered once the room is this multiple of its distance, so that a leap can clear it.
ROOM_PER_GAP_DISTANCE = 3
# Room permitting, a leap is at least this multiple of the distance to the gap, to land well clear.
LEAP_PER_GAP_DISTANCE = 4
# A leap that fails is tried once more, at this share of its length.
SHORTER_LEAP = 0.6
# From this closeness to a gap on, the tangent says little of what lies beyond it.
LEAP_CLOSENESS = 0.2
# Below this closeness, the edges of a gap are too uncertain to give up a target between them.
TRUSTED_CLOSENESS = 0.1
# From this closeness on, a failure is put down to the singularity.
BLAMED_CLOSENESS = 0.4
# A target within this share of the way to a singularity's estimated edge can still be reached.
REACHABLE_SHARE = 0.95


class Continuation:
    """Follows the solutions of a system with one spare unknown."""

    def __init__(
        self,
        goal: Goal,
        control: StepControl,
        events: EventLocator | None = None,
        forecaster: Forecaster | None = None,
        observer: Observer | None = None,
    ) -> None:
        self.goal = goal
        self._control = control
        self._events = events or EventLocator()
        self._forecaster = forecaster or Forecaster()
        self._stepper = Stepper(goal, control, self._events.tests, observer)

    def begin(self, solution: Converged) -> BranchStep:
        """Return the first point. It heads for the end if pinned, else along its plane's normal."""
        point = BranchStep(solution, "start", self._stepper.first(solution))
        point = self._concluded(None, point)
        return point.changed(start_traits=self._events.traits(point.state, self.goal.index))

    def follow(self, state: BranchState) -> Iterator[BranchStep]:
        """Yield the points after `state`, up to an end. Raises NumericalError if it stops short."""
        while self.goal.value(state) != self.goal.to or state.target_pending:
            self._require_progress(state)
            for point in self._next_points(state):
                state = point.state
                is_end = point.kind == "end"
                handed = [point]
                del point
                yield handed.pop()
                if is_end:
                    return

    def _next_points(self, state: BranchState) -> Iterator[BranchStep]:
        """Yield the next point, or the few that bridge a gap."""
        if state.target_pending:
            handed = [self._repeat_as_target(state)]
        else:
            point = None
            for point in self._forecaster.bridge(state):
                if not point.kind:
                    point = self._label_target(self._concluded(state, point))
                yield point
            has_bridged = point is not None
            if has_bridged:
                return
            handed = [self._advance(state)]
        handed = [self._concluded(state, handed.pop())]
        self._require_no_loop(state, handed[0].state)
        yield _on_next_mesh(handed.pop())

    def _concluded(self, state: BranchState | None, point: BranchStep) -> BranchStep:
        return self._events.guard.conclude(self._stepper, state, point)

    def _require_progress(self, state: BranchState) -> None:
        """Raise NumericalError if the branch has run far the wrong way, or has too many points."""
        goal = self.goal
        progress = (goal.value(state) - state.origin) * np.sign(goal.to - state.origin)
        if goal.behind is None and progress < -goal.span(state.origin):
            raise NumericalError(
                f"the branch leads away from {goal.name} = {goal.to:g}, and is now twice as "
                "far from it as at the start",
                "turned back",
            )
        if state.count >= goal.max_points:
            raise NumericalError(
                f"{goal.name} = {goal.to:g} was not reached in {goal.max_points} points; "
                "raise continuation.max_points to go on",
                "too many points",
            )

    def _require_no_loop(self, before: BranchState, after: BranchState) -> None:
        """Raise NumericalError if the step passes through the first point of the branch."""
        first_value = before.origin
        start = self.goal.value(before)
        stop = self.goal.value(after)
        if start == first_value or (first_value - start) * (stop - first_value) < 0:
            return
        returned = after
        if stop != first_value:
            try:
                point = self._point_at(before, after, first_value)
            except NumericalError:
                return
            returned = self._concluded(None, point).state
        if self._events.is_start(returned, self.goal.index):
            raise NumericalError(
                "the branch is a closed loop, and is back at its start without reaching "
                f"{self.goal.name} = {self.goal.to:g}",
                "closed loop",
            )

    def _repeat_as_target(self, state: BranchState) -> BranchStep:
        """Return a special point that lies on a target once more, now as that mark or end."""
        solution = self._stepper.solve_pinned(state.system, state.u, self.goal.value(state))
        point = self._stepper.point(state, solution, state.tangent, state.step, correction=None)
        return self._label_target(point.changed(tests=state.tests, reading=state.reading))

    def _advance(self, state: BranchState) -> BranchStep:
        """Return the next point, halving the step until it succeeds.

        Raises NumericalError, or Blocked if a singularity is the cause, when no step does.
        """
        forecast = self._forecaster.forecast(state)
        room = self._control.room(forecast)
        self._require_unblocked(state, forecast)
        gap = _closest_gap(forecast, room)
        targets = self.goal.targets
        step = min(state.step, quantized(room))
        has_failed = was_cut = False
        while True:
            if gap and (gap.closeness > LEAP_CLOSENESS or (has_failed and gap.distance < 2 * step)):
                leap = min(room, max(step, LEAP_PER_GAP_DISTANCE * gap.distance))
                point = self._leap_over(state, gap, leap)
                if point:
                    return point
                gap = None

            distance, target = self._nearest_target(state, targets)
            landing = distance <= LANDING_STRETCH * step
            try:
                if landing:
                    point = self._attempt(state, distance, target)
                else:
                    point = self._attempt(state, step, target=None)
                return point.changed(step=self._control.next_step(point, step, was_cut))
            except NumericalError as error:
                has_failed = True
                was_cut = not (landing and self._forecaster.is_singular(target))
                if was_cut:
                    step = min(step, distance) / 2
                    if step < self._control.shortest(error, forecast):
                        raise self._explained(error, forecast) from None
                    continue
                point = self._land_on_singular(state, distance, target, forecast, error)
                if point:
                    return point
                # The singular mark is left out, and the next step goes as far beyond it.
                targets = tuple(other for other in targets if other != target)
                step = quantized(min(2 * distance, room))

    def _require_unblocked(self, state: BranchState, forecast: Forecast) -> None:
        """Raise Blocked at a singularity that cannot be passed, unless a target comes first."""
        for singularity in forecast.singularities:
            is_reached = not singularity.passable and singularity.closeness >= 1
            if is_reached and not self._has_target_before(state, singularity):
                raise Blocked(singularity, self.goal)

    def _explained(self, error: NumericalError, forecast: Forecast) -> NumericalError:
        """Return Blocked in place of the error, if a singularity is close enough to cause it."""
        closest = max(forecast.singularities, key=lambda ahead: ahead.closeness, default=None)
        if closest and closest.closeness > BLAMED_CLOSENESS:
            return Blocked(closest, self.goal)
        return error

    def _has_target_before(self, state: BranchState, singularity: Singularity) -> bool:
        here = self.goal.value(state)
        edge = here + REACHABLE_SHARE * (singularity.near - here)
        return any((target - here) * (edge - target) > 0 for target in self.goal.targets)

    def _nearest_target(
        self, state: BranchState, targets: tuple[float, ...]
    ) -> tuple[float, float]:
        """Return the distance along the tangent to the nearest target ahead, and its value.

        They are infinity and NaN if none lies ahead.
        """
        here = self.goal.value(state)
        slope = state.tangent.scalars[self.goal.index]
        if slope == 0:
            return np.inf, np.nan
        candidates = [((target - here) / slope, target) for target in targets]
        ahead = [(distance, target) for distance, target in candidates if distance > 0]
        return min(ahead, default=(np.inf, np.nan))

    def _land_on_singular(
        self,
        state: BranchState,
        distance: float,
        target: float,
        forecast: Forecast,
        error: Exception,
    ) -> BranchStep | None:
        """Return the point at a target where the equations are singular, if the forecaster can.

        Otherwise a mark gives None, and an end gives a point nearer to it. If there is no such
        point either, this raises Blocked, or the `error` with which the landing failed.
        """
        gap = next((ahead for ahead in forecast.singularities if ahead.near == target), None)

        def solve(start: BranchState, value: float) -> BranchStep:
            return self._stepper.trial(start, distance, value)

        if gap is None:
            with suppress(NumericalError):
                point = self._forecaster.land_on(state, target, solve)
                if point:
                    return self._annotate(state, point)
        if target not in self.goal.ends:
            return None
        if distance > SINGULAR_DISTANCE:
            with suppress(NumericalError):
                return self._attempt(state, SINGULAR_APPROACH * distance, target=None)
        raise Blocked(gap, self.goal) if gap else error

    def _leap_over(self, state: BranchState, gap: Singularity, length: float) -> BranchStep | None:
        """Return a point beyond the gap, or None if a leap fails or is not yet due.

        Only the scalars are predicted, and a damped solve pins the varied one. The leap stops at
        the first target beyond the gap. Raises Blocked if an end surely lies inside the gap.
        """
        goal = self.goal
        here = goal.value(state)
        if self._has_target_before(state, gap):
            return None
        inside = {
            target
            for target in goal.targets
            if target != here and (target - here) * (gap.far - target) >= 0
        }
        if inside and (gap.closeness < TRUSTED_CLOSENESS or gap.near == gap.far):
            return None
        if not inside.isdisjoint(goal.ends):
            raise Blocked(gap, goal)

        distance, target = self._nearest_target(state, tuple(set(goal.targets) - inside))
        for leap in (min(length, distance), min(SHORTER_LEAP * length, distance)):
            guess = Vector(state.u.states, state.u.scalars + leap * state.tangent.scalars)
            value = target if leap == distance else float(guess.scalars[goal.index])
            with suppress(NumericalError):
                solution = self._stepper.solve_pinned(state.system, guess, value, damped=True)
                point = self._stepper.point(state, solution, state.tangent, leap, correction=None)
                # No event can be located within a leap, and one that ends the branch must be.
                if self._events.ends_between(state.tests, point.state.tests):
                    continue
                self._forecaster.require_passable(state, point.state)
                step = quantized(min(max(leap, state.step), self._control.longest))
                return self._annotate(state, point.changed(step=step))
        return None

    def _attempt(self, state: BranchState, length: float, target: float | None) -> BranchStep:
        """Take one step, and cut it short at the first event or target that it passes."""
        point = self._stepper.trial(state, length, target)
        self._forecaster.require_passable(state, point.state)
        landing = target is not None
        point, length = self._events.first_event(self._stepper, state, point, length, landing)
        here = self.goal.value(state)
        passed = self._passed_targets(state, point.state)
        for value in sorted(passed, key=lambda value: abs(value - here)):
            if value in self.goal.ends or not self._forecaster.is_singular(value):
                point = self._point_at(state, point.state, value, length)
                break
        return self._annotate(state, point)

    def _passed_targets(self, before: BranchState, after: BranchState) -> list[float]:
        """Return the targets that lie strictly between two points."""
        start = self.goal.value(before)
        stop = self.goal.value(after)
        return [value for value in self.goal.targets if (value - start) * (stop - value) > 0]

    def _point_at(
        self, before: BranchState, after: BranchState, target: float, length: float | None = None
    ) -> BranchStep:
        """Return the point at a value of the varied unknown that a step has passed.

        With the step's `length`, a root search gives the guess, which is safe near a fold too.
        Without it, the guess comes from linear interpolation along the proposed step.
        """
        stepper = self._stepper
        miss_before = self.goal.value(before) - target
        miss_after = self.goal.value(after) - target

        def miss(point: BranchStep) -> float:
            return self.goal.value(point.state) - target

        if length is None:
            length = before.step
            share = miss_before / (miss_before - miss_after)
            guess = stepper.partway(before, share * length, landing=False).state
        else:
            # Only the state is named, so that the factors of the rough point are freed.
            guess = stepper.root(
                before,
                miss,
                miss_before,
                miss_after,
                length,
                landing=False,
                accuracy=ROUGH_ACCURACY,
            )[0].state
        solution = stepper.solve_pinned(guess.system, guess.u, target)
        return stepper.point(before, solution, guess.tangent, length, correction=0.0)

    def _annotate(self, state: BranchState, point: BranchStep) -> BranchStep:
        """Give a point its type, and notes on the gaps and marks passed since `state`."""
        notes = point.notes + self._forecaster.notes_on_gaps(state, point.state)
        notes += omitted_mark_notes(self.goal, self._passed_targets(state, point.state))
        return self._label_target(replace(point, notes=notes))

    def _label_target(self, point: BranchStep) -> BranchStep:
        """Type a point on a target as a mark or an end. A special point there is to be repeated."""
        value = self.goal.value(point.state)
        if value not in self.goal.targets or point.kind == "end":
            return point
        if point.kind:
            return point.changed(target_pending=True)
        return replace(point, kind="end" if value in self.goal.ends else "mark")


def _closest_gap(forecast: Forecast, room: float) -> Singularity | None:
    """Return the closest of the gaps that a step within `room` could leap over, if any."""
    gaps = [
        ahead
        for ahead in forecast.singularities
        if ahead.passable and ahead.distance < room / ROOM_PER_GAP_DISTANCE
    ]
    return max(gaps, key=lambda gap: gap.closeness, default=None)


def _on_next_mesh(point: BranchStep) -> BranchStep:
    """Move a point's state, but not its solution, to the mesh proposed for the next step."""
    leaner = None if point.kind == "end" else point.solution.check.leaner()
    if leaner is None:
        return point
    tangent = leaner.carry(point.state.tangent)
    return point.changed(system=leaner.system, u=leaner.u, tangent=tangent)
