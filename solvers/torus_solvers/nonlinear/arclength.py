"""One predictor-corrector step, the length of the next, and the search for a zero along it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from ..linear.chain import Vector
from ..linear.chain_kernels import largest_entries
from .branch import Course, Cursor, Station, Tests
from .newton import Observer, Pin, Plane, Solved, converge
from .system import Scales, System

AIMED_CORRECTION = 0.06
AIMED_CONTRACTION = 0.05
LARGEST_CORRECTION = 0.4
STRAIGHTEST_TURN = 0.8


def extremes(system: System, u: Vector) -> tuple[Array, Array]:
    """The least and the greatest value (n,) of each state."""
    own = [[(sign * column).max(initial=-np.inf) for column in u.links.T] for sign in (-1, 1)]
    low, high = system.ranks.max(own)
    return -low, high


def _is_flat(system: System, u: Vector, scales: Scales) -> Array:
    low, high = extremes(system, u)
    return high - low < 1e-3 * scales.states


class Stepper:
    def __init__(self, course: Course, tests: Tests, observer: Observer | None) -> None:
        self.course, self._tests, self._observer = course, tests, observer

    def value(self, cursor: Cursor) -> float:
        return float(cursor.u.scalars[self.course.index])

    def first(self, solved: Solved) -> Cursor:
        """It heads for the end if the solve was pinned, else along its plane's normal."""
        course, iterate, system = self.course, solved.iterate, solved.iterate.system
        origin = float(iterate.u.scalars[course.index])
        span = abs(course.to - origin) or 1.0
        tangent, scales = _tangent(solved), iterate.linearization.scales
        states, scalars = scales.states, scales.scalars.copy()
        scalars[course.index] = span
        if isinstance(iterate.closure, Pin):
            tangent = tangent.times(np.copysign(1.0, course.to - origin))
            # A state that starts out constant has no size yet, but its slope foretells one.
            foretold = span * system.ranks.max(largest_entries(tangent.links))
            size = system.ranks.max(largest_entries(iterate.u.links))
            flat = np.maximum(states, np.minimum(foretold, size))
            states = np.where(_is_flat(system, iterate.u, scales), flat, states)
            states = np.where(size < 1e-9 * foretold, foretold, states)
            travel = span * np.abs(tangent.scalars)
            unborn = np.abs(iterate.u.scalars) < 1e-9 * travel
            scalars = np.where(unborn, np.maximum(scalars, travel), scalars)
        scales = Scales(states, scalars)
        tangent = tangent.times(1 / system.norm(tangent, scales))
        step, tests = min(course.step, course.max_step), self._test_values(solved, tangent)
        return Cursor(system, iterate.u, tangent, scales, step, tests, origin, 1)

    def pinned(self, system: System, u: Vector, target: float, damped: bool = False) -> Solved:
        scalars = u.scalars.copy()
        scalars[self.course.index] = target
        u = Vector(u.links, scalars)
        return converge(system.anchored(u), u, Pin(self.course.index), damped, self._observer)

    def trial(self, cursor: Cursor, length: float, target: float | None) -> Station:
        """Predict along the tangent, and correct across it or with the parameter at `target`."""
        predicted, index = cursor.u.plus(length, cursor.tangent), self.course.index
        if target is not None:
            predicted.scalars[index] = target
        closure = Plane(cursor.tangent, cursor.scales) if target is None else Pin(index)
        system = cursor.system.anchored(predicted)
        solved = converge(system, predicted, closure, False, self._observer)
        u, own = solved.iterate.u, solved.iterate.linearization.scales
        change = u.scalars - predicted.scalars
        moved = float(np.linalg.norm(change / cursor.scales.scalars))
        if solved.iterate.system is system:
            whole = system.norm(u.plus(-1.0, predicted), cursor.scales.at_least(own))
        else:  # States on two meshes cannot be subtracted, but the first Newton step tells.
            first = (*solved.effort.first_steps, 0.0)[0]
            in_states = np.sqrt(max(first**2 - np.sum((change / own.scalars) ** 2), 0.0))
            whole = in_states * np.minimum(own.states / cursor.scales.states, 1.0).min(initial=1.0)
        moved = max(moved, whole)
        if moved > LARGEST_CORRECTION * length + 1e-6 + 10 * system.tolerance:
            raise NumericalError("the corrector jumps to another branch")
        station = self.station(cursor, solved, cursor.tangent, length, moved)
        self._require_no_hidden_folds(cursor, station.cursor, length)
        return station

    def _require_no_hidden_folds(self, before: Cursor, after: Cursor, length: float) -> None:
        """The cubic through both points, with their slopes, must not turn twice."""
        index = self.course.index
        stretch = 1 / after.system.norm(after.tangent, before.scales)
        start, stop = before.tangent.scalars[index], stretch * after.tangent.scalars[index]
        least = min(abs(start), abs(stop)) / before.scales.scalars[index]
        if start * stop <= 0 or least * length < 1e-6:
            return
        mean, s = (self.value(after) - self.value(before)) / length, np.linspace(0, 1, 17)
        slopes = start + (stop - start) * s + 6 * (mean - (start + stop) / 2) * s * (1 - s)
        if (slopes * start).min() < 0:
            raise NumericalError("the branch turns too sharply to follow")

    def station(
        self, cursor: Cursor, solved: Solved, heading: Vector, length: float, moved: float | None
    ) -> Station:
        """The point that follows `cursor`. `moved` is the correction, or None after a leap."""
        system, closure, index = solved.iterate.system, solved.iterate.closure, self.course.index
        u, tangent = solved.iterate.u, _tangent(solved)
        if isinstance(closure, Pin):
            tangent = tangent.times(np.sign(heading.scalars[index]))
        tangent = tangent.times(1 / system.norm(tangent, cursor.scales))
        turned = (tangent.scalars - cursor.tangent.scalars) / cursor.scales.scalars
        cosine = 1 - turned @ turned / 2
        if isinstance(closure, Plane):
            along = system.apply_row(system.lowered(closure.normal, cursor.scales), tangent)
            cosine = min(cosine, along / system.norm(closure.normal, cursor.scales))
        if moved is not None and cosine < STRAIGHTEST_TURN:
            raise NumericalError("the branch turns too sharply to follow")
        scales = cursor.scales.at_least(solved.iterate.linearization.scales)
        scales.scalars[index] = cursor.scales.scalars[index]
        # A state that is constant along the solution is measured by how far it travels.
        travel = 8 * length * system.ranks.max(largest_entries(tangent.links))
        np.maximum(scales.states, travel * _is_flat(system, u, scales), out=scales.states)
        tangent = tangent.times(1 / system.norm(tangent, scales))
        tests = self._test_values(solved, tangent)
        growth = 1.0 if moved is None else _growth(cursor, solved, tests, moved, length, cosine)
        memory = {name: value for name, value in cursor.tests.items() if name.startswith(".")}
        following = replace(cursor, system=system, u=u, tangent=tangent, scales=scales)
        return Station(
            solved,
            "",
            replace(following, step=length * growth, tests=tests | memory, count=cursor.count + 1),
        )

    def _test_values(self, solved: Solved, tangent: Vector) -> dict[str, float]:
        sizes = solved.iterate.linearization.scales.scalars
        slopes = {f"fold:{i}": float(tangent.scalars[i] / sizes[i]) for i in self.course.folds}
        return {**slopes, **self._tests(solved)}

    def partway(self, cursor: Cursor, distance: float, landing: bool) -> Station:
        """A point within a step, which is corrected in the same way as the step's end."""
        target = self.value(cursor) + distance * cursor.tangent.scalars[self.course.index]
        return self.trial(cursor, distance, target if landing else None)

    def root(
        self,
        cursor: Cursor,
        function: Callable[[Station], float],
        before: float,
        after: float,
        length: float,
        landing: bool,
        accuracy: float = 1e-11,
    ) -> tuple[Station, float]:
        """The station, and its distance, at which `function` changes sign."""
        from scipy.optimize import brentq

        def trial(distance: float) -> Station:
            return self.partway(cursor, max(distance, 1e-12 * length), landing)

        def value(distance: float) -> float:
            if distance in (0.0, length):
                return before if distance == 0 else after
            found = float(np.nan_to_num(function(trial(distance))))
            return 0.0 if abs(found) < accuracy * max(abs(before), abs(after)) else found

        distance = brentq(value, 0.0, length, xtol=1e-2 * accuracy, maxiter=30, disp=False)
        return trial(distance), distance


def _tangent(solved: Solved) -> Vector:
    """The null vector of DF on which the closing equation gives 1."""
    u = solved.iterate.u
    return solved.iterate.solver.solve(
        Vector(np.zeros(u.links.shape), np.eye(len(u.scalars))[-1]), 1e-9
    )


def _growth(
    cursor: Cursor,
    solved: Solved,
    tests: dict[str, float],
    moved: float,
    length: float,
    cosine: float,
) -> float:
    """The next step, as a multiple of this one."""
    first, second = solved.effort.first_steps or (0.0, 0.0)
    bend = max(moved / length if moved > 1e-6 else 0.0, np.sqrt(max(1 - cosine, 0.0) / 2), 1e-9)
    contraction = second / first if first > 1e-6 else 0.0
    growth = min(AIMED_CORRECTION / bend, np.sqrt(AIMED_CONTRACTION / max(contraction, 1e-9)))
    # A step far beyond where a test function is heading for zero could pass two zeros.
    for name, after in tests.items():
        before = cursor.tests.get(name, 0.0)
        if before * after > 0 and abs(before) > abs(after) > 1e-6:
            growth = min(growth, 1.3 * after / (before - after))
    return float(np.clip(growth, 0.5, 2.0))
