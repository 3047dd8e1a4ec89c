"""Events along a branch: the zeros of test functions, and the return to the first point.

A *test function* is a number at each point that changes sign at a special point, as the slope of
the parameter does at a fold. A `Detector` defines those of one type of point, and the
`EventLocator` finds the first zero within a step. A solution's *traits* are numbers by which it is
known again when the branch returns to it. A `state` is all that is needed to go on from a point,
while `states` are the unknowns on the mesh. All that is here is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array
from .arclength import Stepper
from .branch import BranchState, BranchStep
from .branch_points import singular_root
from .newton import Converged

# A test function within this multiple of the tolerance may be zero but for the solution's error.
NOISE_TOLERANCES = 10
# A loose tolerance does not raise that noise above this, or it would hide true zeros.
LARGEST_NOISE = 1e-8
# A test that is zero at the end of a step is looked at again at this share of the step.
JUST_BEFORE_END = 0.99
# A function that keeps more than this share of its size where it changes sign has a jump or a pole.
LARGEST_REMAINDER = 1e-4
# Traits of one solution from two solves agree to this multiple of the tolerance.
TRAIT_TOLERANCES = 1e3
# However tight the tolerance is, they need not agree better than this.
CLOSEST_TRAITS = 1e-6
# Extremes are taken at the mesh points, and so agree only to this share of the scale.
EXTREMES_AGREEMENT = 0.03


class Detector(ABC):
    """One type of special point."""

    kind: str
    """Its point.type, and the name of its test. Text after a colon tells several tests apart.

    A point of the type "end" ends the branch.
    """
    uses_tangent = False
    """Whether its tests depend on the direction and the scales, and not on the solution alone."""

    @abstractmethod
    def tests(self, solution: Converged, slopes: Array) -> Mapping[str, float]:
        """Evaluate functions of size 1 that change sign at such a point.

        `slopes` are those of the scalar unknowns by arclength, relative to their scales.
        """

    def applies(self, test: str, before: Mapping[str, float]) -> bool:
        """Return whether a test counts in the step from a point with these values of all tests."""
        return True

    def crossing(self, test: str, before: Mapping[str, float], after: Mapping[str, float]) -> str:
        """Return the type that a zero of `test` has if another branch crosses there.

        It is empty if the tests at the two ends of the step rule out a crossing.
        """
        return ""

    def confirms(self, solution: Converged) -> bool:
        """Return whether a zero of a test is truly a point of this type."""
        return True

    def settle(self, test: str, point: BranchStep) -> BranchStep:
        """Return the point to report for a zero that was located."""
        return point


class EventLocator:
    """The detectors of a branch, and the search for their zeros."""

    def __init__(self, detectors: Iterable[Detector] = ()) -> None:
        self._detectors = {detector.kind: detector for detector in detectors}

    def _detector(self, test: str) -> Detector:
        return self._detectors[test.partition(":")[0]]

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        """Evaluate the test functions of all detectors."""
        values: dict[str, float] = {}
        for detector in self._detectors.values():
            values.update(detector.tests(solution, slopes))
        return values

    def first_event(
        self, stepper: Stepper, state: BranchState, point: BranchStep, length: float, landing: bool
    ) -> tuple[BranchStep, float]:
        """Return the first event in the step from `state` to `point`, and its distance.

        Without an event, that is `point` and `length`. Each event shortens the step in which the
        remaining tests are examined.
        """
        for name in state.tests:
            located = self._locate_zero(stepper, state, point, length, landing, name)
            if located is None:
                continue
            zero, distance = located
            # Only a zero at which another branch crosses comes back with a type.
            is_crossing = zero.kind and zero is not point
            detector = self._detector(zero.kind if is_crossing else name)
            if detector.confirms(zero.solution):
                # The sign at the zero is noise. The next step must see the zero as passed.
                point = zero.changed(tests={**zero.state.tests, name: -state.tests[name]})
                point = detector.settle(name, replace(point, kind=detector.kind, test=name))
                length = distance
            del zero, located  # The factors of a refused point are freed before the next search.
        return point, length

    def ends_between(self, before: Mapping[str, float], after: Mapping[str, float]) -> bool:
        """Return whether an event that ends the branch lies between points with these tests."""
        ending = (name for name in before if self._detector(name).kind == "end")
        return any(before[name] * after.get(name, np.nan) < 0 for name in ending)

    def _locate_zero(
        self,
        stepper: Stepper,
        state: BranchState,
        end: BranchStep,
        length: float,
        landing: bool,
        name: str,
    ) -> tuple[BranchStep, float] | None:
        """Return the zero of the test `name` between `state` and `end`, and its distance, or None.

        A zero at which another branch crosses has its type already.
        """

        def test(point: BranchStep) -> float:
            return point.state.tests.get(name, np.nan)

        before = state.tests[name]
        after = test(end)
        noise = min(NOISE_TOLERANCES * state.system.tolerance, LARGEST_NOISE)
        detector = self._detector(name)
        if not (abs(before) > noise and detector.applies(name, state.tests)):
            return None
        is_special_already = bool(end.kind)
        if abs(after) <= noise and not (detector.uses_tangent or is_special_already):
            # A function that was zero a little earlier too does not cross here.
            earlier = test(stepper.partway(state, JUST_BEFORE_END * length, landing))
            return (end, length) if abs(earlier) > noise else None
        if not before * after < 0:
            return None

        crossing_kind = detector.crossing(name, state.tests, end.state.tests)
        if crossing_kind:
            located = singular_root(stepper, state, test, (before, after), length)
            if located is not None:
                crossing, distance = located
                if self._detector(crossing_kind).confirms(crossing.solution):
                    return replace(crossing, kind=crossing_kind), distance
            # A detector of crossings alone has no ordinary zero to look for.
            if crossing_kind == detector.kind:
                return None
        zero, distance = stepper.root(state, test, before, after, length, landing)
        allowed = LARGEST_REMAINDER * max(abs(before), abs(after)) + noise
        return (zero, distance) if abs(test(zero)) <= allowed else None

    def traits(self, state: BranchState) -> dict[str, float]:
        """Return numbers by which to know a solution again, on any mesh and at any phase.

        They are the extremes of the states, the scalars, and the tests that need no tangent.
        """
        low, high = state.system.extremes(state.u)
        traits = {}
        for group, values in (("low", low), ("high", high), ("scalar", state.u.scalars)):
            # The components of a vector have their extremes in common, so repeats are left out.
            for index in np.flatnonzero(np.diff(values, prepend=np.nan)):
                traits[f"{group}:{index}"] = float(values[index])
        for name, value in state.tests.items():
            if not self._detector(name).uses_tangent:
                traits[name] = value
        return traits

    def is_start(self, state: BranchState) -> bool:
        """Return whether a point has the traits of the first point of its branch."""
        agreement = max(CLOSEST_TRAITS, TRAIT_TOLERANCES * state.system.tolerance)
        for trait, value in self.traits(state).items():
            group, _, index = trait.partition(":")
            if group in ("low", "high"):
                allowed = EXTREMES_AGREEMENT * state.scales.states[int(index)]
            else:
                allowed = agreement * (1 + abs(value))
            if not abs(value - state.start_traits.get(trait, value)) <= allowed:
                return False
        return True
