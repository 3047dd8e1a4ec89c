"""Events along a branch: the zeros of test functions, and the return to the first point."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from torus_solvers.nonlinear.branch_points import singular_root

from ..arrays import Array
from .arclength import Stepper
from .branch import BranchState, BranchStep
from .newton import Converged


class Detector(ABC):
    """One type of special point."""

    kind: str
    """Its point.type, and the name of its test. Text after a colon tells several tests apart.

    A point of the type "end" ends the branch.
    """
    uses_tangent = False

    @abstractmethod
    def tests(self, solution: Converged, slopes: Array) -> Mapping[str, float]:
        """Functions of size 1 that change sign at such a point.

        `slopes` are those of the scalar unknowns by arclength, relative to their scales.
        """

    def applies(self, test: str, before: Mapping[str, float]) -> bool:
        """Whether a test counts in the step from a point with these values of all tests."""
        return True

    def crossing(self, test: str, before: Mapping[str, float], after: Mapping[str, float]) -> str:
        """If another branch may cross at the zero between these tests, the type of such a point."""
        return ""

    def confirms(self, solution: Converged) -> bool:
        """Whether a zero of a test is what it seems."""
        return True

    def settled(self, test: str, point: BranchStep) -> BranchStep:
        """The point to report for a zero that was located."""
        return point


class EventLocator:
    def __init__(self, detectors: Iterable[Detector] = ()) -> None:
        self._detectors = {detector.kind: detector for detector in detectors}

    def _detector(self, test: str) -> Detector:
        return self._detectors[test.partition(":")[0]]

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        found = (one.tests(solution, slopes) for one in self._detectors.values())
        return {name: value for tests in found for name, value in tests.items()}

    def first(
        self, stepper: Stepper, state: BranchState, point: BranchStep, length: float, landing: bool
    ) -> tuple[BranchStep, float]:
        """The first event within a step, and its distance; or else the step as it was."""
        for name in state.tests:
            found = self._zero(stepper, state, point, length, landing, name)
            detector = self._detector(
                found[0].kind if found and found[0].kind and found[0] is not point else name
            )
            if found is not None and detector.confirms(found[0].solution):
                # The sign at the zero is noise. The next step must see the zero as passed.
                point = found[0].changed(tests={**found[0].state.tests, name: -state.tests[name]})
                point, length = replace(point, kind=detector.kind, test=name), found[1]
                point = detector.settled(name, point)
        return point, length

    def ends_between(self, before: Mapping[str, float], after: Mapping[str, float]) -> bool:
        """Whether an event that ends the branch lies between points with these tests."""
        ending = (name for name in before if self._detector(name).kind == "end")
        return any(before[name] * after.get(name, np.nan) < 0 for name in ending)

    def _zero(
        self,
        stepper: Stepper,
        state: BranchState,
        end: BranchStep,
        length: float,
        landing: bool,
        name: str,
    ) -> tuple[BranchStep, float] | None:
        def test(point: BranchStep) -> float:
            return point.state.tests.get(name, np.nan)

        before, after, noise = state.tests[name], test(end), min(10 * state.system.tolerance, 1e-8)
        if not (abs(before) > noise and self._detector(name).applies(name, state.tests)):
            return None
        if abs(after) <= noise and not (self._detector(name).uses_tangent or end.kind):
            # A function that was zero a little earlier too does not cross here.
            earlier = test(stepper.partway(state, 0.99 * length, landing))
            return (end, length) if abs(earlier) > noise else None
        if not before * after < 0:
            return None
        if kind := self._detector(name).crossing(name, state.tests, end.state.tests):
            beside = singular_root(stepper, state, test, (before, after), length)
            if beside and self._detector(kind).confirms(beside[0].solution):
                return replace(beside[0], kind=kind), beside[1]
            if kind == self._detector(name).kind:
                return None
        found = stepper.root(state, test, before, after, length, landing)
        return found if abs(test(found[0])) <= 1e-4 * max(abs(before), abs(after)) + noise else None

    def traits(self, state: BranchState) -> dict[str, float]:
        """Numbers by which to know a solution again, on any mesh and at any phase."""
        low, high = state.system.extremes(state.u)
        arrays = {"low": low, "high": high, "scalar": state.u.scalars}
        # The components of a vector have their extremes in common.
        traits = {
            f"{kind}:{i}": float(xs[i])
            for kind, xs in arrays.items()
            for i in np.flatnonzero(np.diff(xs, prepend=np.nan))
        }
        return traits | {k: x for k, x in state.tests.items() if not self._detector(k).uses_tangent}

    def is_start(self, state: BranchState) -> bool:
        close = max(1e-6, 1e3 * state.system.tolerance)
        for trait, value in self.traits(state).items():
            kind, _, index = trait.partition(":")
            # Extremes on a mesh are rough, and all else is as accurate as the solution.
            rough = kind in ("low", "high")
            allowed = 0.03 * state.scales.states[int(index)] if rough else close * (1 + abs(value))
            if not abs(value - state.start_traits.get(trait, value)) <= allowed:
                return False
        return True
