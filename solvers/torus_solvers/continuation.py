"""Pseudo-arclength continuation, with marks hit exactly and special points located."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .chain import Vector
from .chain_kernels import largest_entries
from .errors import NumericalError
from .newton import Observer, Pin, Plane, Solved, converge
from .system import Scales, System

SHORTEST_STEP = 1e-7
# Attempts at the limit of resolution are the most costly ones, and gain little.
SHORTEST_UNRESOLVED_STEP = 2e-4
AIMED_CORRECTION = 0.06
AIMED_CONTRACTION = 0.05
STRAIGHTEST_TURN = 0.8


@dataclass(frozen=True)
class Course:
    """Where to take the scalar unknown `index`. Steps are arclengths, with the whole range as 1."""

    index: int
    name: str
    to: float
    marks: tuple[float, ...] = ()
    folds: tuple[int, ...] = ()
    """The scalar unknowns whose turning points are located."""
    step: float = 0.05
    max_step: float = 0.25
    max_points: int = 1000


@dataclass(frozen=True)
class Cursor:
    """All that is needed to go on from a point of the branch."""

    system: System
    u: Vector
    tangent: Vector
    scales: Scales
    step: float
    tests: Mapping[str, float]
    origin: float
    count: int


@dataclass(frozen=True)
class Station:
    """A point of the branch, and its type: start, mark, end, the name of a test, or empty."""

    solved: Solved
    kind: str
    cursor: Cursor


Tests = Callable[[Solved], Mapping[str, float]]
"""Named functions whose zeros are located. Text after a colon only tells names apart."""


class Continuation:
    """Follows the solutions of a system with one spare unknown."""

    def __init__(
        self, course: Course, tests: Tests = lambda solved: {}, observer: Observer | None = None
    ) -> None:
        self.course, self._tests, self._observer = course, tests, observer

    def begin(self, solved: Solved) -> Station:
        """The first station. It heads for the end if pinned, else along its plane's normal."""
        course, iterate = self.course, solved.iterate
        origin = float(iterate.u.scalars[course.index])
        span = abs(course.to - origin) or 1.0
        tangent, scales = self._tangent(solved), iterate.linearization.scales
        states, scalars = scales.states, scales.scalars.copy()
        scalars[course.index] = span
        if isinstance(iterate.closure, Pin):
            tangent = tangent.times(np.copysign(1.0, course.to - origin))
            # A state that starts at zero has no size yet, but its slope foretells one.
            ranks = iterate.system.ranks
            foretold = span * ranks.max(largest_entries(tangent.links))
            unborn = ranks.max(largest_entries(iterate.u.links)) < 1e-9 * foretold
            states = np.where(unborn, foretold, states)
        scales = Scales(states, scalars)
        tangent = tangent.times(1 / iterate.system.norm(tangent, scales))
        step, tests = min(course.step, course.max_step), self._test_values(solved, tangent)
        cursor = Cursor(iterate.system, iterate.u, tangent, scales, step, tests, origin, 1)
        return Station(solved, "start", cursor)

    def follow(self, cursor: Cursor) -> Iterator[Station]:
        """The stations after `cursor`, up to the end. Raises NumericalError if it stops short."""
        course = self.course
        while self._value(cursor) != course.to:
            self._check_progress(cursor)
            station = self._next(cursor)
            station = replace(station, cursor=self._rested(station))
            cursor = station.cursor
            # Handed over without a reference kept, so that its factors can be freed.
            handed = [station]
            del station
            yield handed.pop()

    def _value(self, cursor: Cursor) -> float:
        return float(cursor.u.scalars[self.course.index])

    def _check_progress(self, cursor: Cursor) -> None:
        course = self.course
        if (self._value(cursor) - cursor.origin) / (course.to - cursor.origin) < -1:
            raise NumericalError(
                f"the branch turned back, and is now twice as far from {course.name} = "
                f"{course.to:g} as when it started",
                "turned back",
            )
        if cursor.count >= course.max_points:
            raise NumericalError(
                f"{course.name} = {course.to:g} was not reached in {course.max_points} points; "
                "the branch may be a closed loop, or else continuation.max_points is too small",
                "too many points",
            )

    def _rested(self, station: Station) -> Cursor:
        """The cursor on the mesh that suits the next step."""
        cursor = station.cursor
        leaner = None if station.kind == "end" else station.solved.review.leaner()
        if leaner is None:
            return cursor
        return replace(
            cursor, system=leaner.system, u=leaner.u, tangent=leaner.carry(cursor.tangent)
        )

    def _next(self, cursor: Cursor) -> Station:
        step = cursor.step
        while True:
            try:
                station = self._attempt(cursor, step)
            except NumericalError as error:
                step = min(step, self._reach(cursor)[0]) / 2
                unresolved = error.cause in ("resolution", "resonance")
                if step < (SHORTEST_UNRESOLVED_STEP if unresolved else SHORTEST_STEP):
                    raise
                continue
            longest = self.course.max_step if step == cursor.step else step
            if station.kind:
                wanted = min(max(station.cursor.step, step / 2), 2 * step)
            else:
                wanted = station.cursor.step
            # Steps come from a fixed ladder, so that rounding cannot change the points visited.
            rung = 2 ** (np.floor(4 * np.log2(min(wanted, longest)) + 1e-6) / 4)
            return replace(station, cursor=replace(station.cursor, step=float(rung)))

    def _reach(self, cursor: Cursor) -> tuple[float, float]:
        """The distance along the tangent to the nearest mark or end ahead, and its value."""
        slope = cursor.tangent.scalars[self.course.index]
        targets = (self.course.to, *self.course.marks)
        ahead = [(target - self._value(cursor)) / slope for target in targets] if slope else []
        pairs = [pair for pair in zip(ahead, targets, strict=False) if pair[0] > 0]
        return min(pairs, default=(np.inf, np.nan))

    def _attempt(self, cursor: Cursor, step: float) -> Station:
        distance, target = self._reach(cursor)
        landing = distance <= 1.25 * step
        length = distance if landing else step
        station = self._trial(cursor, length, target if landing else None)
        for name in cursor.tests:
            if not cursor.tests[name] * station.cursor.tests.get(name, np.nan) < 0:
                continue
            located = self._locate(cursor, station, length, name, landing)
            if located is not None:
                station, length = located
        before, after = self._value(cursor), self._value(station.cursor)
        targets = (self.course.to, *self.course.marks)
        passed = [target for target in targets if (target - before) * (after - target) > 0]
        if passed:
            target = min(passed, key=lambda target: abs(target - before))
            del station

            def gap(station: Station) -> float:
                return self._value(station.cursor) - target

            rough = self._root(cursor, gap, before - target, after - target, length, False, 1e-6)[0]
            solved = self._corrected(rough.cursor.system, rough.cursor.u, target, None)
            station = self._station(cursor, solved, rough.cursor.tangent, length)
        value = self._value(station.cursor)
        if value == self.course.to:
            return replace(station, kind="end")
        return replace(station, kind=station.kind or ("mark" if value in self.course.marks else ""))

    def _corrected(
        self, system: System, u: Vector, target: float | None, plane: Plane | None
    ) -> Solved:
        if target is not None:
            scalars = u.scalars.copy()
            scalars[self.course.index] = target
            u = Vector(u.links, scalars)
        closure = plane if target is None else Pin(self.course.index)
        return converge(system.anchored(u), u, closure, False, self._observer)

    def _trial(self, cursor: Cursor, length: float, target: float | None) -> Station:
        """Predict along the tangent, and correct across it or with the parameter at `target`."""
        predicted = cursor.u.plus(length, cursor.tangent)
        plane = Plane(cursor.tangent, cursor.scales)
        solved = self._corrected(cursor.system, predicted, target, plane)
        moved = (solved.iterate.u.scalars - predicted.scalars) / cursor.scales.scalars
        if np.linalg.norm(moved) > 0.5 * length + 1e-6:
            raise NumericalError("the corrector jumps to another branch")
        return self._station(cursor, solved, cursor.tangent, length, float(np.linalg.norm(moved)))

    def _station(
        self, cursor: Cursor, solved: Solved, heading: Vector, length: float, moved: float = 0
    ) -> Station:
        system, closure, index = solved.iterate.system, solved.iterate.closure, self.course.index
        tangent = self._tangent(solved)
        if isinstance(closure, Pin):
            tangent = tangent.times(np.sign(heading.scalars[index]))
        tangent = tangent.times(1 / system.norm(tangent, cursor.scales))
        turned = (tangent.scalars - cursor.tangent.scalars) / cursor.scales.scalars
        cosine = 1 - turned @ turned / 2
        if isinstance(closure, Plane):
            along = system.apply_row(system.lowered(closure.normal, cursor.scales), tangent)
            cosine = min(cosine, along / system.norm(closure.normal, cursor.scales))
        if cosine < STRAIGHTEST_TURN:
            raise NumericalError("the branch turns too sharply to follow")
        scales = cursor.scales.at_least(solved.iterate.linearization.scales)
        scales.scalars[index] = cursor.scales.scalars[index]
        tangent = tangent.times(1 / system.norm(tangent, scales))
        first, second = solved.effort.first_steps or (0.0, 0.0)
        bend = max(moved / length if moved > 1e-6 else 0.0, np.sqrt(max(1 - cosine, 0.0) / 2), 1e-9)
        contraction = second / first if first > 1e-6 else 0.0
        growth = min(AIMED_CORRECTION / bend, np.sqrt(AIMED_CONTRACTION / max(contraction, 1e-9)))
        step = float(length * np.clip(growth, 0.5, 2.0))
        tests = self._test_values(solved, tangent)
        u = solved.iterate.u
        return Station(
            solved,
            "",
            Cursor(system, u, tangent, scales, step, tests, cursor.origin, cursor.count + 1),
        )

    @staticmethod
    def _tangent(solved: Solved) -> Vector:
        """The null vector of DF on which the closing equation gives 1."""
        u = solved.iterate.u
        return solved.iterate.solver.solve(
            Vector(np.zeros(u.links.shape), np.eye(len(u.scalars))[-1]), 1e-9
        )

    def _test_values(self, solved: Solved, tangent: Vector) -> dict[str, float]:
        sizes = solved.iterate.linearization.scales.scalars
        slopes = {f"fold:{i}": float(tangent.scalars[i] / sizes[i]) for i in self.course.folds}
        return {**slopes, **self._tests(solved)}

    def _locate(
        self, cursor: Cursor, beyond: Station, length: float, name: str, landing: bool
    ) -> tuple[Station, float] | None:
        """The zero of a test between two stations, unless a jump or noise changed its sign."""
        before, after = cursor.tests[name], beyond.cursor.tests[name]
        size = max(abs(before), abs(after))
        if size < 1e-9:
            return None
        station, length = self._root(
            cursor,
            lambda trial: trial.cursor.tests.get(name, np.nan),
            before,
            after,
            length,
            landing,
        )
        if not abs(station.cursor.tests.get(name, np.nan)) <= 1e-4 * size + 1e-9:
            return None
        # The sign at the zero is noise. The next step must see the zero as passed.
        tests = {**station.cursor.tests, name: after}
        located = replace(station.cursor, tests=tests)
        return Station(station.solved, name.partition(":")[0], located), length

    def _root(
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
            distance = max(distance, 1e-12 * length)
            target = self._value(cursor) + distance * cursor.tangent.scalars[self.course.index]
            return self._trial(cursor, distance, target if landing else None)

        def value(distance: float) -> float:
            if distance in (0.0, length):
                return before if distance == 0 else after
            found = float(np.nan_to_num(function(trial(distance))))
            return 0.0 if abs(found) < accuracy * max(abs(before), abs(after)) else found

        distance = brentq(value, 0.0, length, xtol=1e-2 * accuracy, maxiter=30, disp=False)
        return trial(distance), distance
