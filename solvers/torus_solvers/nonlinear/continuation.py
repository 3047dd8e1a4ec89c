"""Pseudo-arclength continuation, with marks hit exactly and special points located."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import NumericalError
from ..linear.chain import Vector
from .arclength import Stepper, extremes
from .branch import Blocked, Course, Cursor, Obstacle, Outlook, Station, Terrain, Tests
from .newton import Observer, Solved

__all__ = ["Continuation", "Course", "Cursor", "Station"]

SHORTEST_STEP = 1e-7
# Attempts at the limit of resolution are the most costly ones, and gain little.
SHORTEST_UNRESOLVED_STEP = 2e-3
# Shares of the way to an obstacle, and to the horizon, that one step may take.
APPROACH = 0.6
# In Cursor.tests: a special point lies on a mark or the end, whose own station is still to come.
OWED = ".owed"


class Continuation:
    """Follows the solutions of a system with one spare unknown."""

    def __init__(
        self,
        course: Course,
        tests: Tests = lambda solved: {},
        observer: Observer | None = None,
        terrain: Terrain | None = None,
    ) -> None:
        self.course, self._terrain = course, terrain or Terrain()
        self._stepper = Stepper(course, tests, observer)
        self._value = self._stepper.value

    def begin(self, solved: Solved) -> Station:
        """The first station. It heads for the end if pinned, else along its plane's normal."""
        cursor = self._stepper.first(solved)
        memory = {f".start:{name}": value for name, value in _traits(cursor).items()}
        return Station(solved, "start", replace(cursor, tests={**cursor.tests, **memory}))

    def follow(self, cursor: Cursor) -> Iterator[Station]:
        """The stations after `cursor`, up to the end. Raises NumericalError if it stops short."""
        while self._value(cursor) != self.course.to or OWED in cursor.tests:
            self._check_progress(cursor)
            station = self._repeated(cursor) if OWED in cursor.tests else self._next(cursor)
            self._require_open(cursor, station.cursor)
            station = replace(station, cursor=_rested(station))
            cursor = station.cursor
            # Handed over without a reference kept, so that its factors can be freed.
            handed = [station]
            del station
            yield handed.pop()

    def _check_progress(self, cursor: Cursor) -> None:
        course = self.course
        if (self._value(cursor) - cursor.origin) / (course.to - cursor.origin) < -1:
            raise NumericalError(
                f"the branch leads away from {course.name} = {course.to:g}, and is now twice as "
                "far from it as at the start",
                "turned back",
            )
        if cursor.count >= course.max_points:
            raise NumericalError(
                f"{course.name} = {course.to:g} was not reached in {course.max_points} points; "
                "raise continuation.max_points to go on",
                "too many points",
            )

    def _require_open(self, before: Cursor, after: Cursor) -> None:
        """Raises if the step passes through the first point of the branch."""
        name, origin = self.course.name, before.origin
        start, stop = self._value(before), self._value(after)
        if start == origin or (origin - start) * (stop - origin) < 0:
            return
        try:
            there = after if stop == origin else self._between(before, after, origin).cursor
        except NumericalError:
            return
        close = max(1e-6, 1e3 * before.system.tolerance)
        for trait, value in _traits(there).items():
            kind, _, index = trait.partition(":")
            # Extremes on a mesh are rough, and all else is as accurate as the solution.
            rough = kind in ("low", "high")
            allowed = 0.03 * there.scales.states[int(index)] if rough else close * (1 + abs(value))
            if not abs(value - before.tests.get(f".start:{trait}", np.nan)) <= allowed:
                return
        raise NumericalError(
            f"the branch is a closed loop, and is back at its start without reaching {name} = "
            f"{self.course.to:g}",
            "closed loop",
        )

    def _repeated(self, cursor: Cursor) -> Station:
        solved = self._stepper.pinned(cursor.system, cursor.u, self._value(cursor))
        station = self._stepper.station(cursor, solved, cursor.tangent, cursor.step, None)
        tests = {name: value for name, value in cursor.tests.items() if name != OWED}
        return self._typed(replace(station, cursor=replace(station.cursor, tests=tests)))

    def _next(self, cursor: Cursor) -> Station:
        outlook, targets = self._terrain.outlook(cursor), self.course.targets
        walls = [obstacle for obstacle in outlook.obstacles if not obstacle.passable]
        for wall in walls:
            if wall.closeness >= 1 and self._clear_up_to(cursor, wall):
                raise Blocked(wall, self.course)
        room = APPROACH * min([outlook.horizon, *(wall.distance for wall in walls)])
        step = wanted = min(cursor.step, _rung(room))
        gaps = [gap for gap in outlook.obstacles if gap.passable and gap.distance < room / 3]
        gap, failed = max(gaps, key=lambda gap: gap.closeness, default=None), False
        while True:
            # Close to a gap, the tangent says little of what lies beyond it.
            if gap and (gap.closeness > 0.2 or (failed and gap.distance < 2 * step)):
                if station := self._leap(cursor, gap, min(room, max(step, 4 * gap.distance))):
                    return station
                gap = None
            distance, target = self._reach(cursor, targets)
            landing = distance <= 1.25 * step
            try:
                station = self._attempt(cursor, *((distance, target) if landing else (step, None)))
                break
            except NumericalError as error:
                failed = True
                if landing and self._terrain.is_singular(target):
                    if station := self._singular_landing(cursor, distance, target, outlook, error):
                        return station
                    targets = tuple(other for other in targets if other != target)
                    step = wanted = min(_rung(2 * distance), _rung(room))
                    continue
                step = min(step, distance) / 2
                if step < _shortest(error, outlook):
                    raise self._blamed(error, outlook) from None
        longest = self.course.max_step if step == wanted else step
        following = station.cursor.step
        if station.kind:
            following = min(max(following, step / 2), 2 * step)
        return replace(station, cursor=replace(station.cursor, step=_rung(min(following, longest))))

    def _blamed(self, error: NumericalError, outlook: Outlook) -> NumericalError:
        nearest = max(outlook.obstacles, key=lambda obstacle: obstacle.closeness, default=None)
        return Blocked(nearest, self.course) if nearest and nearest.closeness > 0.4 else error

    def _clear_up_to(self, cursor: Cursor, obstacle: Obstacle) -> bool:
        """Whether no mark or end is to be reached before the obstacle."""
        here = self._value(cursor)
        edge = here + 0.95 * (obstacle.near - here)
        return not any((target - here) * (edge - target) > 0 for target in self.course.targets)

    def _reach(self, cursor: Cursor, targets: tuple[float, ...]) -> tuple[float, float]:
        """The distance along the tangent to the nearest target ahead, and its value."""
        slope = cursor.tangent.scalars[self.course.index]
        ahead = [(target - self._value(cursor)) / slope for target in targets] if slope else []
        pairs = [pair for pair in zip(ahead, targets, strict=False) if pair[0] > 0]
        return min(pairs, default=(np.inf, np.nan))

    def _singular_landing(
        self, cursor: Cursor, distance: float, target: float, outlook: Outlook, error: Exception
    ) -> Station | None:
        """The station at a target where the equations are singular, or nearer if it is the end."""
        gap = next((obstacle for obstacle in outlook.obstacles if obstacle.near == target), None)

        def solve(start: Cursor, value: float) -> Station:
            return self._stepper.trial(start, distance, value)

        with suppress(NumericalError):
            if gap is None and (station := self._terrain.landed(cursor, target, solve)):
                return self._arrived(cursor, station)
        if target != self.course.to:
            return None
        with suppress(NumericalError):
            if distance > 0.02:
                return self._attempt(cursor, 0.8 * distance, None)
        raise Blocked(gap, self.course) if gap else error

    def _leap(self, cursor: Cursor, gap: Obstacle, length: float) -> Station | None:
        """A station beyond the gap, with the varied unknown pinned and the states not predicted."""
        course, here = self.course, self._value(cursor)
        if not self._clear_up_to(cursor, gap):
            return None
        inside = [v for v in course.targets if (v - here) * (gap.far - v) >= 0 and v != here]
        if inside and (gap.closeness < 0.1 or gap.near == gap.far):
            return None
        if course.to in inside:
            raise Blocked(gap, course)
        distance, target = self._reach(cursor, tuple(set(course.targets) - set(inside)))
        for reach in (length, 0.6 * length):
            reach = min(reach, distance)
            u = Vector(cursor.u.links, cursor.u.scalars + reach * cursor.tangent.scalars)
            value = target if reach == distance else float(u.scalars[course.index])
            with suppress(NumericalError):
                solved = self._stepper.pinned(cursor.system, u, value, damped=True)
                station = self._stepper.station(cursor, solved, cursor.tangent, reach, None)
                step = _rung(min(max(reach, cursor.step), course.max_step))
                return self._arrived(
                    cursor, replace(station, cursor=replace(station.cursor, step=step))
                )
        return None

    def _attempt(self, cursor: Cursor, length: float, target: float | None) -> Station:
        station, landing = self._stepper.trial(cursor, length, target), target is not None
        self._terrain.crossed(cursor, station.cursor)
        for name in [name for name in cursor.tests if not name.startswith(".")]:
            station, length = self._located(cursor, station, length, name, landing)
        passed = self._passed(cursor, station.cursor)
        for value in sorted(passed, key=lambda value: abs(value - self._value(cursor))):
            if value == self.course.to or not self._terrain.is_singular(value):
                station = self._between(cursor, station.cursor, value, length)
                break
        return self._arrived(cursor, station)

    def _passed(self, before: Cursor, after: Cursor) -> list[float]:
        start, stop = self._value(before), self._value(after)
        return [value for value in self.course.targets if (value - start) * (stop - value) > 0]

    def _between(
        self, before: Cursor, after: Cursor, target: float, length: float | None = None
    ) -> Station:
        """The station at a value of the varied unknown that a step has passed."""
        stepper, ends = self._stepper, (self._value(before) - target, self._value(after) - target)

        def gap(station: Station) -> float:
            return self._value(station.cursor) - target

        if length is None:
            share = ends[0] / (ends[0] - ends[1])
            length = before.step
            rough = stepper.partway(before, share * length, False).cursor
        else:
            rough = stepper.root(before, gap, *ends, length, False, 1e-6)[0].cursor
        solved = stepper.pinned(rough.system, rough.u, target)
        return stepper.station(before, solved, rough.tangent, length, 0.0)

    def _arrived(self, cursor: Cursor, station: Station) -> Station:
        notes = self._terrain.crossed(cursor, station.cursor) + tuple(
            f"The mark {self.course.name} = {mark:.12g} is left out: it lies inside a resonance."
            for mark in self._passed(cursor, station.cursor)
        )
        return self._typed(replace(station, notes=notes))

    def _typed(self, station: Station) -> Station:
        cursor, value = station.cursor, self._value(station.cursor)
        if value not in self.course.targets:
            return station
        if station.kind:
            return replace(station, cursor=replace(cursor, tests={**cursor.tests, OWED: 1.0}))
        return replace(station, kind="end" if value == self.course.to else "mark")

    def _located(
        self, cursor: Cursor, beyond: Station, length: float, name: str, landing: bool
    ) -> tuple[Station, float]:
        """The zero of a test within a step, and its distance; or else the step as it was."""
        before, after = cursor.tests[name], beyond.cursor.tests.get(name, np.nan)
        kind, noise = name.partition(":")[0], min(10 * cursor.system.tolerance, 1e-8)

        def test(station: Station) -> float:
            return station.cursor.tests.get(name, np.nan)

        if not abs(before) > noise:
            return beyond, length
        if abs(after) <= noise and kind != "fold" and not beyond.kind:
            # A function that was zero a little earlier too does not cross here.
            if not self._terrain.confirms(kind, beyond.solved):
                return beyond, length
            if not abs(test(self._stepper.partway(cursor, 0.99 * length, landing))) > noise:
                return beyond, length
            station, distance = beyond, length
        elif before * after < 0:
            station, distance = self._stepper.root(cursor, test, before, after, length, landing)
            is_zero = abs(test(station)) <= 1e-4 * max(abs(before), abs(after)) + noise
            if not (is_zero and self._terrain.confirms(kind, station.solved)):
                return beyond, length
        else:
            return beyond, length
        # The sign at the zero is noise. The next step must see the zero as passed.
        located = replace(station.cursor, tests={**station.cursor.tests, name: -before})
        return Station(station.solved, kind, located), distance


def _rung(step: float) -> float:
    """Steps come from a fixed ladder, so that rounding cannot change the points visited."""
    return float(2 ** (np.floor(4 * np.log2(step) + 1e-6) / 4))


def _shortest(error: NumericalError, outlook: Outlook) -> float:
    if error.cause not in ("resolution", "resonance"):
        return max(SHORTEST_STEP, min(1e-3 * outlook.horizon, 1e-5))
    return max(SHORTEST_STEP, min(0.2 * outlook.horizon, SHORTEST_UNRESOLVED_STEP))


def _rested(station: Station) -> Cursor:
    """The cursor on the mesh that suits the next step."""
    cursor = station.cursor
    leaner = None if station.kind == "end" else station.solved.review.leaner()
    if leaner is None:
        return cursor
    return replace(cursor, system=leaner.system, u=leaner.u, tangent=leaner.carry(cursor.tangent))


def _traits(cursor: Cursor) -> dict[str, float]:
    """Numbers by which to know a solution again, on any mesh and at any phase."""
    low, high = extremes(cursor.system, cursor.u)
    arrays = {"low": low, "high": high, "scalar": cursor.u.scalars}
    traits = {f"{kind}:{i}": float(x) for kind, xs in arrays.items() for i, x in enumerate(xs)}
    own = (".", "fold:")
    return traits | {name: x for name, x in cursor.tests.items() if not name.startswith(own)}
