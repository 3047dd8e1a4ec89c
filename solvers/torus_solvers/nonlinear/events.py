"""Events along a branch: the zeros of test functions, and the return to the first point.

A *test function* is a number at each point that changes sign at a special point, as the slope of
the parameter does at a fold. A `Detector` defines those of one type of point, and the
`EventLocator` finds the first zero within a step. Its `StabilityGuard` adds the points at which the
stability changes. A solution's *traits* are numbers by which it is known again when the branch
returns to it. A `state` is all that is needed to go on from a point, while `states` are the
unknowns on the mesh. All that is here is collective.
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
# The exponents of a large model or a torus are less accurate than its solution.
EXPONENT_AGREEMENT = 1e-3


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

    def crossing(self, test: str, before: BranchState, after: BranchStep) -> str:
        """Return the type that a zero of `test` has if another branch crosses there.

        It is empty if the points on both sides of the zero rule out a crossing.
        """
        return ""

    def settle(self, test: str, point: BranchStep) -> BranchStep:
        """Return the point to report for a zero that was located."""
        return point


class StabilityGuard:
    """What watches the stability along a branch. This base class sees nothing."""

    def first_change(
        self, stepper: Stepper, state: BranchState, point: BranchStep, length: float
    ) -> tuple[BranchStep, float]:
        """Return the first point of a step at which the stability changes, and its distance.

        Without one that can be located, that is the end `point` and the `length`. Raises
        NumericalError to refuse the step.
        """
        return point, length

    def conclude(
        self, stepper: Stepper, state: BranchState | None, point: BranchStep
    ) -> BranchStep:
        """Complete a point that follows `state`, however it was reached, or the first point."""
        return point

    def traits(self, state: BranchState) -> dict[str, float]:
        """Return pure numbers by which the stability helps to know a solution again."""
        return {}


class EventLocator:
    """The detectors and the guard of a branch, and the search for their events."""

    def __init__(
        self, detectors: Iterable[Detector] = (), guard: StabilityGuard | None = None
    ) -> None:
        self.guard = guard or StabilityGuard()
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
            zero, length = located
            detector = self._detector(name)
            # Only a zero at which another branch crosses comes back with a type.
            kind = zero.kind if zero.kind and zero is not point else detector.kind
            # The sign at the zero is noise. The next step must see the zero as passed.
            point = zero.changed(tests={**zero.state.tests, name: -state.tests[name]})
            point = detector.settle(name, replace(point, kind=kind))
            del zero, located  # Its factors are freed if an earlier event takes its place.
        return self.guard.first_change(stepper, state, point, length)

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
        if not abs(before) > noise:
            return None
        is_special_already = bool(end.kind)
        if abs(after) <= noise and not (detector.uses_tangent or is_special_already):
            # A function that was zero a little earlier too does not cross here.
            earlier = test(stepper.partway(state, JUST_BEFORE_END * length, landing))
            return (end, length) if abs(earlier) > noise else None
        if not before * after < 0:
            return None

        if detector.crossing(name, state, end):
            root = singular_root(stepper, state, test, (before, after), length)
            # Over the whole step, two events may have looked like one crossing.
            if root and (kind := detector.crossing(name, root.before.state, root.after)):
                return replace(root.point, kind=kind), root.distance
            del root
        zero, distance = stepper.root(state, test, before, after, length, landing)
        allowed = LARGEST_REMAINDER * max(abs(before), abs(after)) + noise
        return (zero, distance) if abs(test(zero)) <= allowed else None

    def traits(self, state: BranchState, varied: int) -> dict[str, float]:
        """Return numbers by which to know a solution again, on any mesh and at any phase.

        They are the extremes of the states, the scalars, the tests that need no tangent, the
        guard's traits, and the direction in which the unknown with the index `varied` moves.
        """
        low, high = state.system.extremes(state.u)
        traits = self.guard.traits(state)
        traits["heading"] = float(np.sign(state.tangent.scalars[varied]))
        for group, values in (("low", low), ("high", high), ("scalar", state.u.scalars)):
            # The components of a vector have their extremes in common, so repeats are left out.
            for index in np.flatnonzero(np.diff(values, prepend=np.nan)):
                traits[f"{group}:{index}"] = float(values[index])
        for name, value in state.tests.items():
            if not self._detector(name).uses_tangent:
                traits[name] = value
        return traits

    def is_start(self, state: BranchState, varied: int) -> bool:
        """Return whether a point has the traits of the first point of its branch."""
        agreement = max(CLOSEST_TRAITS, TRAIT_TOLERANCES * state.system.tolerance)
        for trait, value in self.traits(state, varied).items():
            group, _, index = trait.partition(":")
            if group in ("low", "high"):
                allowed = EXTREMES_AGREEMENT * state.scales.states[int(index)]
            elif group == "scalar":
                allowed = agreement * (state.scales.scalars[int(index)] + abs(value))
            elif group == "exponent":
                allowed = max(agreement, EXPONENT_AGREEMENT)
            else:
                allowed = agreement * (1 + abs(value))
            if not abs(value - state.start_traits.get(trait, value)) <= allowed:
                return False
        return True
