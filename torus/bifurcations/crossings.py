"""The location of the point at which a log crosses the imaginary axis, and its type.

The test function is the real part of the log that changes sides. `readings.py` defines the logs,
the count, nudges, and which logs are watched or paired. In a conservative model that real part is
zero all along the stable side, until two logs a and b meet. There the test is the discriminant
Re (a − b)², which is negative while they differ along the axis, and positive once they leave it.

The type follows from that log just on the unstable side, where a real one is real beyond doubt.
The *exit* is neutral if the log passes through 0 itself. Everything here is collective.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.branch_points import singular_root
from torus_solvers.nonlinear.events import LARGEST_REMAINDER
from torus_solvers.nonlinear.reading import ExponentReading

from torus.bifurcations.bifurcation import Exit
from torus.bifurcations.multipliers import least_angle
from torus.bifurcations.points import evaluation_at
from torus.bifurcations.readings import (
    NUDGE,
    SPLITTING,
    Comparison,
    count_change,
    logs_of,
    reading_at,
    reading_beside,
    size_of,
)
from torus.stability.exponents import compute_exponents

# If a nudge shows no change, the count is taken at these distances in turn. A window may be
# narrower than a nudge. Or the exponents of a large model may be noisy, or change sign a little
# beside a point that was located by other means.
OTHER_NUDGES = (1e-3, 1e-6, 1e-7, 1e-8)
# A zero within this arclength of a mark or an end is that point itself.
ON_TARGET = 1e-8


class Sides(NamedTuple):
    """The readings just before and just after a point, and their arclength from it."""

    arriving: ExponentReading
    leaving: ExponentReading
    nudge: float

    @property
    def change(self) -> int:
        """By how much the count rises across the point."""
        return count_change(self.arriving, self.leaving)


class Crossing(NamedTuple):
    """A located zero, its distance from the start of the step, and how the log crosses there."""

    point: BranchStep
    distance: float
    exit: Exit
    sides: Sides


def sides_of(point: BranchStep, reading: ExponentReading, expects_change: bool) -> Sides:
    """Return the readings on both sides of a point, whose own is `reading`."""

    def at(nudge: float) -> Sides:
        arriving = reading_beside(point, reading, -nudge)
        return Sides(arriving, reading_beside(point, reading, nudge), nudge)

    sides = at(NUDGE)
    if sides.change or not expects_change:
        return sides
    return next((other for other in map(at, OTHER_NUDGES) if other.change), sides)


class CrossingTest:
    """The test function of the first log that changes sides between two readings."""

    def __init__(self, before: ExponentReading, after: ExponentReading) -> None:
        self._comparison = Comparison(before, after)
        self.is_paired = self._comparison.is_paired
        count = self._comparison.count(before)
        self.rises = self._comparison.count(after) > count
        self._index = count if self.rises else count - 1
        stable_end, self._unstable_end = (before, after) if self.rises else (after, before)
        self._noise = self._comparison.noise(stable_end)[stable_end.is_neutral].max(initial=0.0)
        self._noise = max(self._noise, SPLITTING * size_of(stable_end))
        self._bias = 0.0
        self.end_values = (self._value(before.logs), self._value(after.logs))

    def __call__(self, point: BranchStep) -> float:
        return self._value(logs_of(evaluation_at(point.solution)))

    def log_in(self, logs: Array) -> complex:
        """Return the one of a point's logs that is tested, or NaN if it is lacking."""
        watched = self._comparison.watched(logs)
        return complex(logs[watched[self._index]]) if self._index < len(watched) else np.nan + 0j

    def _value(self, logs: Array) -> float:
        log = self.log_in(logs)
        if not self.is_paired:
            return log.real + self._bias
        # Off the axis its partner is its mirror image, and the discriminant is (2 Re)².
        if not log.real <= self._noise:
            return (2 * log.real) ** 2
        # On the axis it is −gap², between the two stable logs that are nearest to where they will
        # meet. Paired logs are all watched, so the index counts the unstable ones.
        reading = self._unstable_end
        others = logs[self._index :]
        meeting_place = 1j * self.log_in(reading.logs).imag
        nearest = others[np.abs(reading.difference(others, meeting_place)).argmin()]
        gaps = reading.difference(others, nearest)
        # The copies of a multiple log are no partners of each other.
        gaps = gaps[np.abs(gaps) > SPLITTING * size_of(reading)]
        if not len(gaps):
            return 0.0
        return -float(np.abs(gaps).min() ** 2)

    def corrected_at(self, zero: BranchStep, length: float) -> "CrossingTest | None":
        """Return the test less its error at its `zero` in a step of this length, if that matters.

        The logs of an orbit come from the solution's own steps in time, and its exponents from
        finer ones. Those differ where the perturbations vary faster than the solution does.
        """
        evaluation = evaluation_at(zero.solution)
        cocycle = evaluation.cocycle if evaluation else None
        if cocycle is None or self.is_paired or not self._unstable_end.are_multipliers:
            return None
        logs = logs_of(evaluation)
        exponents = compute_exponents(cocycle, zero.solution.check.estimate)
        index = self._comparison.watched(logs)[self._index]
        bias = exponents.transversal[index] - logs[index].real
        first, last = self.end_values
        negligible = zero.state.system.tolerance * abs(last - first) / length
        is_bracketed = (first + bias) * (last + bias) < 0
        if not (abs(bias) > max(negligible, exponents.errors[index]) and is_bracketed):
            return None
        corrected = copy(self)
        corrected._bias = float(bias)
        corrected.end_values = (first + bias, last + bias)
        return corrected

    def exit_at(self, point: BranchStep, reading: ExponentReading) -> Exit:
        """Return how the tested log leaves, from a `reading` on its unstable side near a point."""
        angle = abs(self.log_in(reading.logs).imag)
        if not reading.are_multipliers:
            margin = reading.margins[self._comparison.watched(reading.logs)[self._index]]
            return Exit.EIGENVALUE_PAIR if angle > margin else Exit.NEUTRAL
        if angle <= least_angle(point.solution):
            return Exit.NEUTRAL
        is_negative = np.pi - angle <= least_angle(point.solution)
        return Exit.MINUS_ONE if is_negative else Exit.MULTIPLIER_PAIR

    def exit_at_unstable_end(self, point: BranchStep) -> Exit:
        """Return the exit that the unstable end of the step suggests."""
        return self.exit_at(point, self._unstable_end)


def locate_crossing(
    stepper: Stepper, state: BranchState, test: CrossingTest, expected: Exit | None, length: float
) -> Crossing | None:
    """Locate the zero of a test within a step from `state`, or return None if it only jumps.

    Newton's method is singular where the exit is neutral, so such a point is interpolated. The exit
    that is `expected` decides which way is tried first, and None says that no point is singular.
    Raises NumericalError if a point that is needed cannot be solved for.
    """
    is_singular = expected is Exit.NEUTRAL
    crossing = _zero(stepper, state, test, is_singular, length)
    if crossing and expected and (crossing.exit is Exit.NEUTRAL) != is_singular:
        is_singular = not is_singular
        del crossing  # Its factors are freed before the next are made.
        crossing = _zero(stepper, state, test, is_singular, length)
    corrected = test.corrected_at(crossing.point, length) if crossing else None
    if corrected is None:
        return crossing
    del crossing
    return _zero(stepper, state, corrected, is_singular, length)


def _zero(
    stepper: Stepper, state: BranchState, test: CrossingTest, is_singular: bool, length: float
) -> Crossing | None:
    if is_singular:
        root = singular_root(stepper, state, test, test.end_values, length)
        return root and crossing_at(root.point, root.distance, test)
    point, distance = stepper.root(state, test, *test.end_values, length, landing=False)
    reading = reading_at(point)
    noise = 0.0 if reading is None or reading.is_paired else reading.margins.min()
    allowed = LARGEST_REMAINDER * max(map(abs, test.end_values)) + noise
    return crossing_at(point, distance, test) if abs(test(point)) <= allowed else None


def crossing_at(point: BranchStep, distance: float, test: CrossingTest) -> Crossing | None:
    """Describe the zero of a test, or return None if the count is not seen to change across it.

    Raises NumericalError if the point has no exponents.
    """
    reading = reading_at(point)
    if reading is None:
        raise NumericalError("the exponents are lost at a bifurcation")
    sides = sides_of(point, replace(reading, is_paired=test.is_paired), expects_change=True)
    if not sides.change:
        return None
    exit = test.exit_at(point, sides.leaving if test.rises else sides.arriving)
    return Crossing(point, distance, exit, sides)


def crossing_on_target(
    point: BranchStep, reading: ExponentReading, distance: float
) -> Crossing | None:
    """Return the crossing that lies on a mark or an end itself, if there is one."""
    if reading.slopes is None:
        return None
    ahead = replace(reading, logs=reading.logs + NUDGE * reading.slopes)
    behind = replace(reading, logs=reading.logs - NUDGE * reading.slopes)
    if not (reading.is_paired or count_change(behind, ahead)):
        return None
    sides = sides_of(point, reading, expects_change=False)
    if not sides.change:
        return None
    test = CrossingTest(sides.arriving, sides.leaving)
    slope = abs(test.end_values[1] - test.end_values[0]) / (2 * NUDGE)
    return crossing_at(point, distance, test) if abs(test(point)) <= ON_TARGET * slope else None
