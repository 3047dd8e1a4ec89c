"""One predictor-corrector step, and the search for a zero along it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from torus_solvers.linear.vectors import unit

from ..arrays import Array
from ..errors import NumericalError
from ..linear.vectors import Vector
from .branch import BranchState, BranchStep, Goal
from .metric import first_scales, grown, next_scales, without_offsets
from .newton import Converged, Observer, Pin, Plane, converge
from .step_control import StepControl
from .system import Scales, System

LARGEST_CORRECTION = 0.4
STRAIGHTEST_TURN = 0.8
# Where along a step its slope is examined.
SAMPLED = np.linspace(0, 1, 17)


@dataclass(frozen=True)
class Stepper:
    """`tests` gives the test functions at a solution with its relative slopes."""

    goal: Goal
    control: StepControl = StepControl()
    tests: Callable[[Converged, Array], Mapping[str, float]] = lambda solution, slopes: {}
    observer: Observer | None = None

    def first(self, solution: Converged) -> BranchState:
        """It heads for the end if the solve was pinned, else along its plane's normal."""
        goal, iterate, system = self.goal, solution.iterate, solution.iterate.system
        origin = float(iterate.u.scalars[goal.index])
        span = goal.span(origin)
        tangent, scales = tangent_at(solution), iterate.linearization.scales
        scales = Scales(scales.states, scales.scalars.copy())
        scales.scalars[goal.index] = span
        if isinstance(iterate.closure, Plane):
            scales = Scales(
                np.maximum(scales.states, iterate.closure.scales.states), scales.scalars
            )
        if isinstance(iterate.closure, Pin):
            tangent = tangent.times(np.copysign(span, goal.to - origin))
            scales = first_scales(system, iterate.u, tangent, scales)
        tangent = tangent.times(1 / system.norm(tangent, scales))
        scales, offsets = without_offsets(system, iterate.u, tangent, scales, (), goal.index)
        tangent = tangent.times(1 / system.norm(tangent, scales))
        step = min(self.control.first, self.control.longest)
        tests = self.tests(solution, tangent.scalars / scales.scalars)
        return BranchState(
            system, iterate.u, tangent, scales, step, tests, origin, 1, offsets=offsets
        )

    def pinned(self, system: System, u: Vector, target: float, damped: bool = False) -> Converged:
        scalars = u.scalars.copy()
        scalars[self.goal.index] = target
        u = Vector(u.states, scalars)
        return converge(system.anchored(u), u, Pin(self.goal.index), damped, self.observer)

    def trial(self, state: BranchState, length: float, target: float | None) -> BranchStep:
        """Predict along the tangent, and correct across it or with the parameter at `target`."""
        predicted, index = state.u.plus(length, state.tangent), self.goal.index
        if target is not None:
            predicted.scalars[index] = target
        closure = Plane(state.tangent, state.scales) if target is None else Pin(index)
        system = state.system.anchored(predicted)
        solution = converge(system, predicted, closure, False, self.observer)
        u, own = solution.iterate.u, solution.iterate.linearization.scales
        change = u.scalars - predicted.scalars
        moved = float(np.linalg.norm(change / state.scales.scalars))
        if solution.iterate.system is system:
            whole = system.norm(u.plus(-1.0, predicted), grown(state, own))
        else:  # States on two meshes cannot be subtracted, but the first Newton step tells.
            first = (*solution.log.first_steps, 0.0)[0]
            in_states = np.sqrt(max(first**2 - np.sum((change / own.scalars) ** 2), 0.0))
            whole = in_states * min(own.states / grown(state, own).states, default=1.0)
        moved = max(moved, whole)
        if moved > LARGEST_CORRECTION * length + 1e-6 + 10 * system.tolerance:
            raise NumericalError("the corrector jumps to another branch")
        point = self.point(state, solution, state.tangent, length, moved)
        self._require_no_hidden_folds(state, point.state, length)
        return point

    def _require_no_hidden_folds(
        self, before: BranchState, after: BranchState, length: float
    ) -> None:
        """The cubic through both points, with their slopes, must not turn twice."""
        index = self.goal.index
        stretch = 1 / after.system.norm(after.tangent, before.scales)
        start, stop = before.tangent.scalars[index], stretch * after.tangent.scalars[index]
        least = min(abs(start), abs(stop)) / before.scales.scalars[index]
        if start * stop <= 0 or least * length < 1e-6:
            return
        mean, s = (self.goal.value(after) - self.goal.value(before)) / length, SAMPLED
        slopes = start + (stop - start) * s + 6 * (mean - (start + stop) / 2) * s * (1 - s)
        if (slopes * start).min() < 0:
            raise NumericalError("the branch turns too sharply to follow")

    def point(
        self,
        state: BranchState,
        solution: Converged,
        heading: Vector,
        length: float,
        moved: float | None,
    ) -> BranchStep:
        """The point that follows `state`. `moved` is the correction, or None after a leap."""
        system, closure, index = solution.iterate.system, solution.iterate.closure, self.goal.index
        u, tangent = solution.iterate.u, tangent_at(solution)
        if isinstance(closure, Pin):
            tangent = tangent.times(np.sign(heading.scalars[closure.index]))
        tangent = tangent.times(1 / system.norm(tangent, state.scales))
        turned = (tangent.scalars - state.tangent.scalars) / state.scales.scalars
        cosine = 1 - turned @ turned / 2
        if isinstance(closure, Plane):
            along = system.apply_row(system.lowered(closure.normal, state.scales), tangent)
            cosine = min(cosine, along / system.norm(closure.normal, state.scales))
        if moved is not None and cosine < STRAIGHTEST_TURN:
            raise NumericalError("the branch turns too sharply to follow")
        own, offsets = solution.iterate.linearization.scales, state.offsets
        scales = next_scales(state, system, u, tangent.times(length), own, index)
        if state.count == 1:  # At the start a slope may have been zero.
            scales, offsets = without_offsets(system, u, tangent, scales, offsets, index)
        tangent = tangent.times(1 / system.norm(tangent, scales))
        tests = self.tests(solution, tangent.scalars / scales.scalars)
        if moved is not None:
            bend = max(moved / length if moved > 1e-6 else 0.0, np.sqrt(max(1 - cosine, 0.0) / 2))
            length *= self.control.growth(state, tests, solution.log, bend)
        following = BranchState(
            system,
            u,
            tangent,
            scales,
            length,
            tests,
            state.origin,
            state.count + 1,
            state.start_traits,
            offsets=offsets,
        )
        return BranchStep(solution, "", following)

    def partway(self, state: BranchState, distance: float, landing: bool) -> BranchStep:
        """A point within a step, which is corrected in the same way as the step's end."""
        target = self.goal.value(state) + distance * state.tangent.scalars[self.goal.index]
        return self.trial(state, distance, target if landing else None)

    def root(
        self,
        state: BranchState,
        function: Callable[[BranchStep], float],
        before: float,
        after: float,
        length: float,
        landing: bool,
        accuracy: float = 1e-11,
    ) -> tuple[BranchStep, float]:
        """The point, and its distance, at which `function` changes sign."""
        from scipy.optimize import brentq

        latest: dict[float, BranchStep] = {}

        def trial(distance: float) -> BranchStep:
            if distance not in latest:
                latest.clear()  # Its factors are freed before the next are made.
                latest[distance] = self.partway(state, max(distance, 1e-12 * length), landing)
            return latest[distance]

        def value(distance: float) -> float:
            if distance in (0.0, length):
                return before if distance == 0 else after
            found = float(np.nan_to_num(function(trial(distance))))
            return 0.0 if abs(found) < accuracy * max(abs(before), abs(after)) else found

        distance = brentq(value, 0.0, length, xtol=1e-2 * accuracy, maxiter=30, disp=False)
        trial(distance)
        return latest.pop(distance), distance


def tangent_at(solution: Converged) -> Vector:
    """The null vector of DF on which the closing equation gives 1."""
    u = solution.iterate.u
    return solution.iterate.solver.solve(
        Vector(np.zeros(u.states.shape), unit(len(u.scalars), -1)), 1e-9
    )
