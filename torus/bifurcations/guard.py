"""The count of unstable directions as the guard of a branch.

If the count differs between the ends of a step, something lies between them:

- On a branch of equilibria, fixed points or orbits, the crossing is located (`crossings.py`). It
  becomes a row, with the type of the bifurcation that has its exit.
- On any other branch, or where it has no such type, the change is narrowed down by bisection, and
  the next row has a warning. If short steps show no change, the long one had jumped to another
  branch, and it is refused.

If the count is the same, a change may have been undone within the step, which `windows.py` looks
for. `readings.py` defines the logs and the count. Everything here is collective.
"""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.branch_points import SPACING
from torus_solvers.nonlinear.events import StabilityGuard
from torus_solvers.nonlinear.reading import ExponentReading
from torus_solvers.nonlinear.step_control import LARGEST_GROWTH, OVERSHOOT

from torus.bifurcations.bifurcation import Exit
from torus.bifurcations.branch_point import FLAT_SLOPE, BranchPoint
from torus.bifurcations.catalogue import BIFURCATION_OF, multiplicity_note
from torus.bifurcations.crossings import (
    ON_TARGET,
    Crossing,
    CrossingTest,
    Sides,
    crossing_on_target,
    locate_crossing,
    sides_of,
)
from torus.bifurcations.fold import Fold
from torus.bifurcations.multipliers import MEETING
from torus.bifurcations.points import evaluation_at, is_one_parameter_family, system_at
from torus.bifurcations.readings import (
    NUDGE,
    Comparison,
    count_change,
    reading_at,
    reading_beside,
    reading_of_state,
    size_of,
    with_slopes,
)
from torus.bifurcations.windows import has_unexplained_change, probe_in_window

# Each round cuts a step at an earlier change. One that needs more holds too many, and is refused.
MOST_ROUNDS = 8
# A change that has no type is narrowed to this arclength. Branches that come closer are not told
# apart.
RESOLUTION = 2e-4
# The equations may be singular at the change, so a solve that fails this near it is no evidence.
SINGULAR_DISTANCE = 4e-3
# A step in which windows cannot be excluded is refused, unless it is shorter than this. A model
# with very many light modes has meetings everywhere, and one with a kink has exponents that jump.
SHORTEST_REFUSED = 1e-2
# The start of the warning, by which it is known again.
CHANGE_NOTE = "The number of unstable directions changes"
WINDOW_NOTE = "Just before this point, the stability may change and change back unseen."


class CountGuard(StabilityGuard):
    """The guard of a branch on which the unknown of `goal` is varied."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def first_change(
        self, stepper: Stepper, state: BranchState, point: BranchStep, length: float
    ) -> tuple[BranchStep, float]:
        before = reading_of_state(state)
        reading = reading_at(point)
        if before is None or reading is None:
            return point, length
        point, length = self._cut_at_change(stepper, state, before, point, reading, length)
        if not point.count_change:
            return point, length
        if before.follows_change and length > RESOLUTION:
            # Without a row between two bifurcations, nothing would show the stability there.
            with suppress(NumericalError):
                return stepper.trial(state, length / 2, target=None), length / 2
        leaving = cast(ExponentReading, point.state.reading)
        return point.changed(reading=replace(leaving, follows_change=True)), length

    def _cut_at_change(
        self,
        stepper: Stepper,
        state: BranchState,
        before: ExponentReading,
        point: BranchStep,
        reading: ExponentReading,
        length: float,
    ) -> tuple[BranchStep, float]:
        """Cut a step at its first change, or give it a note if that change cannot be located.

        `reading` is that of the end `point`.
        """
        point, sides = self._read_end(stepper, state, point, reading, length)
        for _ in range(MOST_ROUNDS):
            arriving = sides.arriving
            reach = length - sides.nudge
            if reach <= 0:
                return point, length
            if count_change(before, arriving):
                crossing = self._crossing(stepper, state, before, arriving, point, reach)
                if crossing is None:
                    note = self._narrowed_note(stepper, state, before, arriving, reach)
                    return replace(point, notes=(*point.notes, note)), length
                point, length, sides = self._typed(crossing), crossing.distance, crossing.sides
                continue
            if reach > SHORTEST_REFUSED and has_unexplained_change(before, arriving, reach):
                raise NumericalError("the exponents change too fast to follow")
            try:
                window = probe_in_window(stepper, state, before, arriving, reach)
            except NumericalError:
                if reach > SHORTEST_REFUSED:
                    raise
                return replace(point, notes=(*point.notes, WINDOW_NOTE)), length
            if window is None:
                return _with_safe_step(point, before, arriving, length), length
            point, length, reading = window
            sides = Sides(reading, reading, nudge=0.0)
        raise NumericalError("the stability changes too often within a step")

    def _read_end(
        self,
        stepper: Stepper,
        state: BranchState,
        end: BranchStep,
        reading: ExponentReading,
        length: float,
    ) -> tuple[BranchStep, Sides]:
        """Read both sides of the end of a step, and give it the reading with which it is left."""
        if end.kind == BranchPoint.kind:
            # At the tip of a pitchfork an exponent only touches zero, which no nudge can resolve.
            distance = min(SPACING, length / 2)
            arriving = reading_at(stepper.trial(state, length - distance, target=None))
            leaving = reading_at(stepper.trial(end.state, distance, target=None))
            sides = Sides(arriving or reading, leaving or reading, distance)
        elif end.kind == Fold.kind:
            sides = sides_of(end, reading, expects_change=True)
        else:
            reading = with_slopes(end, reading)
            sides = Sides(reading, reading, nudge=0.0)
            is_on_target = self._goal.value(end.state) in self._goal.targets and not end.kind
            crossing = crossing_on_target(end, reading, length) if is_on_target else None
            if crossing and self._kind_of(crossing.exit, end.state):
                return self._typed(crossing), crossing.sides
        notes = end.notes + _surplus_note(sides, Exit.NEUTRAL)
        end = replace(end, count_change=sides.change, notes=notes)
        return end.changed(reading=sides.leaving), sides

    def _crossing(
        self,
        stepper: Stepper,
        state: BranchState,
        before: ExponentReading,
        after: ExponentReading,
        end: BranchStep,
        length: float,
    ) -> Crossing | None:
        """Locate the first crossing between two readings, unless it can have no type."""
        evaluation = evaluation_at(end.solution)
        if evaluation is None or evaluation.rotates:
            return None
        test = CrossingTest(before, after)
        expected: Exit | None = test.exit_at_unstable_end(end)
        if not test.end_values[0] * test.end_values[1] < 0:
            return None
        if expected is Exit.NEUTRAL and self._is_flat(state):
            # The branch has a fold here and no other branch, so Newton's method is regular.
            return locate_crossing(stepper, state, test, None, length)
        if expected is Exit.NEUTRAL and not is_one_parameter_family(system_at(state)):
            # On a locus a real crossing has no type. It is located as a regular point all the same,
            # since a log that is real at the end of the step may be complex where it crosses.
            expected = None
        crossing = locate_crossing(stepper, state, test, expected, length)
        if crossing and before.follows_change and crossing.distance < ON_TARGET:
            # In a very narrow window the search has returned to the crossing that was just left.
            return None
        return crossing if crossing and self._kind_of(crossing.exit, state) else None

    def _is_flat(self, state: BranchState) -> bool:
        """Return whether the varied unknown stands still, as in a canard explosion."""
        index = self._goal.index
        return bool(abs(state.tangent.scalars[index]) < FLAT_SLOPE * state.scales.scalars[index])

    def _kind_of(self, exit: Exit, state: BranchState) -> str:
        """Return the type of a crossing near a point, or nothing if it has none."""
        if exit is not Exit.NEUTRAL:
            return BIFURCATION_OF[exit].kind
        if self._is_flat(state):
            return Fold.kind
        return BranchPoint.kind if is_one_parameter_family(system_at(state)) else ""

    def _typed(self, crossing: Crossing) -> BranchStep:
        """Return a crossing as a special point, which is left with the reading beyond it."""
        point = crossing.point
        notes: tuple[str, ...] = ()
        # Paired logs always cross where two meet, so their multiplicity needs no note.
        if not crossing.sides.leaving.is_paired:
            notes = _surplus_note(crossing.sides, crossing.exit)
        # A real crossing on a locus comes here only if the step began flat, as at a fold.
        kind = self._kind_of(crossing.exit, point.state) or Fold.kind
        point = replace(point, kind=kind, notes=notes, count_change=crossing.sides.change)
        return point.changed(reading=crossing.sides.leaving)

    def _narrowed_note(
        self,
        stepper: Stepper,
        state: BranchState,
        before: ExponentReading,
        after: ExponentReading,
        length: float,
    ) -> str:
        """Walk up to a change of the count in ever shorter steps, and return the warning about it.

        Raises NumericalError if those do not meet the change, or fail while still far from it.
        """
        left = state
        right_value = None
        while length > RESOLUTION:
            length /= 2
            try:
                probe = stepper.trial(left, length, target=None)
            except NumericalError:
                if length > SINGULAR_DISTANCE:
                    raise
                length *= 2
                break
            if count_change(before, reading_at(probe)):
                right_value = self._goal.value(probe.state)
            else:
                left = probe.state
                # The change may have belonged to a longer step, and must be seen again.
                right_value = None
            del probe  # Its factors are freed before the next are made.
        if right_value is None:
            beyond = stepper.trial(left, 2 * length, target=None)
            if not count_change(before, reading_at(beyond)):
                raise NumericalError("the corrector jumps to another branch")
            right_value = self._goal.value(beyond.state)
        return self._note(before, after, self._goal.value(left), right_value)

    def _note(
        self, before: ExponentReading, after: ExponentReading, start: float, stop: float
    ) -> str:
        comparison = Comparison(before, after)
        return (
            f"{CHANGE_NOTE} from {comparison.count(before)} to {comparison.count(after)} between "
            f"{self._goal.name} = {start:.8g} and {stop:.8g}, at a point that is not located."
        )

    def conclude(
        self, stepper: Stepper, state: BranchState | None, point: BranchStep
    ) -> BranchStep:
        """Give a reading to a point that no ordinary step has reached, as a start or a leap.

        If its count differs from that at `state`, and no note says so yet, it gets one.
        """
        if point.state.reading is not None:
            return point
        reading = reading_at(point)
        if reading is None:
            return point
        if state is None and reading.is_neutral.any():
            # A start on a bifurcation has the count of the side to which the branch goes.
            return point.changed(reading=reading_beside(point, reading, NUDGE))
        point = point.changed(reading=with_slopes(point, reading))
        before = state.reading if state else None
        is_noted = any(note.startswith(CHANGE_NOTE) for note in point.notes)
        if state is None or before is None or is_noted or not count_change(before, reading):
            return point
        note = self._note(before, reading, self._goal.value(state), self._goal.value(point.state))
        return replace(point, notes=(*point.notes, note))

    def traits(self, state: BranchState) -> dict[str, float]:
        """Return the leading real part as a pure number, which tells nearby solutions apart."""
        reading = state.reading
        if reading is None:
            return {}
        leading = reading.logs[0]
        own_size = abs(leading) + reading.margins[0]
        unit = 1.0 if reading.are_multipliers or own_size == 0 else own_size
        return {"exponent": float(np.tanh(leading.real / unit))}


def _surplus_note(sides: Sides, exit: Exit) -> tuple[str, ...]:
    """Return a note if the count changes across a special point by more than its exit explains."""
    if abs(sides.change) <= exit.directions:
        return ()
    comparison = Comparison(sides.arriving, sides.leaving)
    before = comparison.count(sides.arriving)
    after = comparison.count(sides.leaving)
    reading = sides.leaving if after > before else sides.arriving
    watched = reading.logs[comparison.watched(reading.logs)]
    angles = np.abs(watched[min(before, after) : max(before, after)].imag)
    if exit is Exit.NEUTRAL:
        angles = np.append(angles, 0.0)
    if np.ptp(angles) <= MEETING * size_of(reading):
        return multiplicity_note(exit, abs(sides.change))
    return (
        f"{CHANGE_NOTE} from {before} to {after} here, as another bifurcation lies too near to "
        "be told apart.",
    )


def _with_safe_step(
    point: BranchStep, before: ExponentReading, after: ExponentReading, length: float
) -> BranchStep:
    """Limit the next step by the secant of the exponents, where they have no slopes to probe by."""
    if after.slopes is not None or point.kind:
        return point
    comparison = Comparison(before, after)
    count = comparison.count(after)
    earlier = before.logs.real[comparison.watched(before.logs)]
    now = after.logs.real[comparison.watched(after.logs)]
    step = point.state.step
    for i in range(max(count - 1, 0), min(count + 1, len(earlier), len(now))):
        approach = abs(earlier[i]) - abs(now[i])
        if approach > before.margins[i] + after.margins[i]:
            to_zero = length * abs(now[i]) / approach
            step = min(step, max(OVERSHOOT * to_zero, length / LARGEST_GROWTH))
    return point.changed(step=step)
