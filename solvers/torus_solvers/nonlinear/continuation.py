"""Pseudo-arclength continuation, with marks hit exactly and events located."""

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
from .singularities import Blocked, Forecast, Forecaster, Singularity, left_out
from .step_control import StepControl, quantized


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
        self.goal, self._control, self._value = goal, control, goal.value
        self._events, self._forecaster = events or EventLocator(), forecaster or Forecaster()
        self._stepper = Stepper(goal, control, self._events.tests, observer)

    def begin(self, solution: Converged) -> BranchStep:
        """The first point. It heads for the end if pinned, else along its plane's normal."""
        state = self._stepper.first(solution)
        return BranchStep(
            solution, "start", replace(state, start_traits=self._events.traits(state))
        )

    def follow(self, state: BranchState) -> Iterator[BranchStep]:
        """The points after `state`, up to the end. Raises NumericalError if it stops short."""
        while self._value(state) != self.goal.to or state.target_pending:
            self._require_progress(state)
            for point in self._onward(state):
                # Handed over without a reference kept, so that its factors can be freed.
                handed, ended = [point], point.kind == "end"
                state = point.state
                del point
                yield handed.pop()
                if ended:
                    return

    def _onward(self, state: BranchState) -> Iterator[BranchStep]:
        """The next point, or the few that bridge a gap."""
        if not state.target_pending:
            point = None
            for point in self._forecaster.bridge(state):
                yield point if point.kind else self._typed(point)
            if point is not None:
                return
        handed = [self._repeated(state) if state.target_pending else self._next(state)]
        self._require_open(state, handed[0].state)
        yield _on_next_mesh(handed.pop())

    def _require_progress(self, state: BranchState) -> None:
        goal = self.goal
        gone = (self._value(state) - state.origin) * np.sign(goal.to - state.origin)
        if goal.behind is None and gone < -goal.span(state.origin):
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

    def _require_open(self, before: BranchState, after: BranchState) -> None:
        """Raises if the step passes through the first point of the branch."""
        origin, start, stop = before.origin, self._value(before), self._value(after)
        if start == origin or (origin - start) * (stop - origin) < 0:
            return
        try:
            there = after if stop == origin else self._between(before, after, origin).state
        except NumericalError:
            return
        if self._events.is_start(there):
            raise NumericalError(
                "the branch is a closed loop, and is back at its start without reaching "
                f"{self.goal.name} = {self.goal.to:g}",
                "closed loop",
            )

    def _repeated(self, state: BranchState) -> BranchStep:
        solution = self._stepper.pinned(state.system, state.u, self._value(state))
        point = self._stepper.point(state, solution, state.tangent, state.step, None)
        return self._typed(point.changed(tests=state.tests))

    def _next(self, state: BranchState) -> BranchStep:
        forecast, targets = self._forecaster.forecast(state), self.goal.targets
        room = self._control.room(forecast)
        gap = self._nearest_gap(state, forecast, room)
        step, was_cut, failed = min(state.step, quantized(room)), False, False
        while True:
            # Close to a gap, the tangent says little of what lies beyond it.
            if gap and (gap.closeness > 0.2 or (failed and gap.distance < 2 * step)):
                if point := self._across(state, gap, min(room, max(step, 4 * gap.distance))):
                    return point
                gap = None
            distance, target = self._reach(state, targets)
            landing = distance <= min(1.25 * step, forecast.reach)
            try:
                point = self._attempt(state, *((distance, target) if landing else (step, None)))
                return point.changed(step=self._control.following(point, step, was_cut))
            except NumericalError as error:
                failed, was_cut = True, not (landing and self._forecaster.is_singular(target))
                if was_cut:
                    step = min(step, distance) / 2
                    if step < self._control.shortest(error, forecast):
                        raise self._blamed(error, forecast) from None
                elif point := self._singular_landing(state, distance, target, forecast, error):
                    return point
                else:
                    targets = tuple(other for other in targets if other != target)
                    step = quantized(min(2 * distance, room))

    def _nearest_gap(
        self, state: BranchState, forecast: Forecast, room: float
    ) -> Singularity | None:
        """Raises Blocked at a singularity that cannot be passed."""
        for one in forecast.singularities:
            if not one.passable and one.closeness >= 1 and self._clear_up_to(state, one):
                raise Blocked(one, self.goal)
        gaps = [one for one in forecast.singularities if one.passable and one.distance < room / 3]
        return max(gaps, key=lambda gap: gap.closeness, default=None)

    def _blamed(self, error: NumericalError, forecast: Forecast) -> NumericalError:
        nearest = max(forecast.singularities, key=lambda one: one.closeness, default=None)
        return Blocked(nearest, self.goal) if nearest and nearest.closeness > 0.4 else error

    def _clear_up_to(self, state: BranchState, singularity: Singularity) -> bool:
        """Whether no mark or end is to be reached before it."""
        here = self._value(state)
        edge = here + 0.95 * (singularity.near - here)
        return not any((target - here) * (edge - target) > 0 for target in self.goal.targets)

    def _reach(self, state: BranchState, targets: tuple[float, ...]) -> tuple[float, float]:
        """The distance along the tangent to the nearest target ahead, and its value."""
        slope = state.tangent.scalars[self.goal.index]
        pairs = [((target - self._value(state)) / slope, target) for target in targets if slope]
        return min((pair for pair in pairs if pair[0] > 0), default=(np.inf, np.nan))

    def _singular_landing(
        self,
        state: BranchState,
        distance: float,
        target: float,
        forecast: Forecast,
        error: Exception,
    ) -> BranchStep | None:
        """The point at a target where the equations are singular, or nearer if it is the end."""
        gap = next((one for one in forecast.singularities if one.near == target), None)

        def solve(start: BranchState, value: float) -> BranchStep:
            return self._stepper.trial(start, distance, value)

        with suppress(NumericalError):
            if gap is None and (point := self._forecaster.landed(state, target, solve)):
                return self._arrived(state, point)
        if target not in self.goal.ends:
            return None
        with suppress(NumericalError):
            if distance > 0.02:
                return self._attempt(state, 0.8 * distance, None)
        raise Blocked(gap, self.goal) if gap else error

    def _across(self, state: BranchState, gap: Singularity, length: float) -> BranchStep | None:
        """A point beyond the gap, with the varied unknown pinned and the states not predicted."""
        goal, here = self.goal, self._value(state)
        if not self._clear_up_to(state, gap):
            return None
        inside = [v for v in goal.targets if (v - here) * (gap.far - v) >= 0 and v != here]
        if inside and (gap.closeness < 0.1 or gap.near == gap.far):
            return None
        if {*goal.ends} & {*inside}:
            raise Blocked(gap, goal)
        distance, target = self._reach(state, tuple(set(goal.targets) - set(inside)))
        for reach in (min(length, distance), min(0.6 * length, distance)):
            u = Vector(state.u.states, state.u.scalars + reach * state.tangent.scalars)
            value = target if reach == distance else float(u.scalars[goal.index])
            with suppress(NumericalError):
                solution = self._stepper.pinned(state.system, u, value, damped=True)
                point = self._stepper.point(state, solution, state.tangent, reach, None)
                if self._events.ends_between(state.tests, point.state.tests):
                    continue
                self._forecaster.require_passable(state, point.state)
                step = quantized(min(max(reach, state.step), self._control.longest))
                return self._arrived(state, point.changed(step=step))
        return None

    def _attempt(self, state: BranchState, length: float, target: float | None) -> BranchStep:
        point = self._stepper.trial(state, length, target)
        self._forecaster.require_passable(state, point.state)
        point, length = self._events.first(self._stepper, state, point, length, target is not None)
        passed = self._passed(state, point.state)
        for value in sorted(passed, key=lambda value: abs(value - self._value(state))):
            if value in self.goal.ends or not self._forecaster.is_singular(value):
                point = self._between(state, point.state, value, length)
                break
        return self._arrived(state, point)

    def _passed(self, before: BranchState, after: BranchState) -> list[float]:
        start, stop = self._value(before), self._value(after)
        return [value for value in self.goal.targets if (value - start) * (stop - value) > 0]

    def _between(
        self, before: BranchState, after: BranchState, target: float, length: float | None = None
    ) -> BranchStep:
        """The point at a value of the varied unknown that a step has passed."""
        stepper, ends = self._stepper, (self._value(before) - target, self._value(after) - target)

        def gap(point: BranchStep) -> float:
            return self._value(point.state) - target

        if length is None:
            length = before.step
            rough = stepper.partway(before, ends[0] / (ends[0] - ends[1]) * length, False).state
        else:
            rough = stepper.root(before, gap, *ends, length, False, 1e-6)[0].state
        solution = stepper.pinned(rough.system, rough.u, target)
        return stepper.point(before, solution, rough.tangent, length, 0.0)

    def _arrived(self, state: BranchState, point: BranchStep) -> BranchStep:
        notes = self._forecaster.crossed(state, point.state)
        notes += left_out(self.goal, self._passed(state, point.state))
        return self._typed(replace(point, notes=notes))

    def _typed(self, point: BranchStep) -> BranchStep:
        value = self._value(point.state)
        if value not in self.goal.targets or point.kind == "end":
            return point
        if point.kind:
            return point.changed(target_pending=True)
        return replace(point, kind="end" if value in self.goal.ends else "mark")


def _on_next_mesh(point: BranchStep) -> BranchStep:
    leaner = None if point.kind == "end" else point.solution.check.leaner()
    if leaner is None:
        return point
    return point.changed(
        system=leaner.system, u=leaner.u, tangent=leaner.carry(point.state.tangent)
    )
