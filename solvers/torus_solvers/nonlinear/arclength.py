"""One step of Keller's pseudo-arclength continuation, and the search for a zero along it.

From a point u₀ with the unit tangent t, a step of length h predicts u₀ + h t, and corrects by

    F(u) = 0,    ⟨t, u − (u₀ + h t)⟩ = 0.

The second equation is the *closure*, here a `Plane`. A step that is *landing* on a target replaces
it by a `Pin`, which holds the *varied* unknown: the scalar that the continuation is asked to move.
A step is refused, with NumericalError, if it may have left the branch or passed a pair of folds.
A `state` is a `BranchState`, all that is needed to go on from a point, while `states` are the
unknowns on the mesh. All that is here is collective.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from ..linear.vectors import Vector, unit_vector
from .branch import BranchState, BranchStep, Goal
from .metric import first_scales, next_scales, raised_scales, without_offsets
from .newton import Converged, Observer, Pin, Plane, converge
from .step_control import NEGLIGIBLE, StepControl
from .system import Scales, System

# A corrector that moves by more than this share of the step has probably found another branch.
LARGEST_CORRECTION = 0.4
# However short the step, it may move by this multiple of the tolerance: u₀ is no more exact.
CORRECTION_TOLERANCES = 10
# Between successive tangents. Over a sharper turn, of 37°, the branch is not resolved.
LEAST_COSINE = 0.8
# Where along a step the slope of the varied unknown is examined for a change of sign.
SLOPE_SAMPLES = np.linspace(0, 1, 17)
# Folds are located as zeros of the tangent's entries, so its linear solve must be tight.
TANGENT_ACCURACY = 1e-9
# By default a zero is located until its function has this share of its size at the step's ends.
ROOT_ACCURACY = 1e-11
# The bracket may shrink to this share of that accuracy, so that a steep function can meet it too.
BRACKET_SHARE = 1e-2
# Each iteration of Brent's method costs a whole corrector.
MOST_ROOT_ITERATIONS = 50
# A trial goes at least this share of the step, since its length is a divisor.
SHORTEST_TRIAL = 1e-12


@dataclass(frozen=True)
class Stepper:
    """The predictor and corrector of a branch.

    `tests(solution, slopes)` evaluates the test functions, which change sign at special points.
    `slopes` are the derivatives of the scalar unknowns by arclength, relative to their scales.
    """

    goal: Goal
    control: StepControl = StepControl()
    tests: Callable[[Converged, Array], Mapping[str, float]] = lambda solution, slopes: {}
    observer: Observer | None = None

    def first(self, solution: Converged) -> BranchState:
        """Return the state at the first solution of a branch.

        It heads for the end if the solve was pinned, and else along the normal of its plane.
        """
        goal, iterate = self.goal, solution.iterate
        system, u = iterate.system, iterate.u
        first_value = float(u.scalars[goal.index])
        span = goal.span(first_value)
        tangent = tangent_at(solution)

        solution_scales = iterate.linearization.scales
        scales = Scales(solution_scales.states, solution_scales.scalars.copy())
        scales.scalars[goal.index] = span
        if isinstance(iterate.closure, Plane):
            state_scales = np.maximum(scales.states, iterate.closure.scales.states)
            scales = Scales(state_scales, scales.scalars)
        if isinstance(iterate.closure, Pin):
            tangent = tangent.times(np.copysign(span, goal.to - first_value))
            scales = first_scales(system, u, tangent, scales)
        tangent = system.normalized(tangent, scales)
        scales, offsets = without_offsets(system, u, tangent, scales, known=(), varied=goal.index)
        tangent = system.normalized(tangent, scales)

        step = min(self.control.first, self.control.longest)
        tests = self.tests(solution, tangent.scalars / scales.scalars)
        return BranchState(
            system, u, tangent, scales, step, tests, first_value, count=1, offsets=offsets
        )

    def solve_pinned(
        self, system: System, u: Vector, target: float, damped: bool = False
    ) -> Converged:
        """Solve from the guess u, with the varied unknown held at `target`."""
        scalars = u.scalars.copy()
        scalars[self.goal.index] = target
        guess = Vector(u.states, scalars)
        return converge(system.anchored(guess), guess, Pin(self.goal.index), damped, self.observer)

    def trial(self, state: BranchState, length: float, target: float | None) -> BranchStep:
        """Take a step of this length, and land on `target` unless that is None.

        Raises NumericalError if the corrector fails, or if the step is refused.
        """
        predicted = state.u.plus(length, state.tangent)
        closure: Pin | Plane = Plane(state.tangent, state.scales)
        if target is not None:
            predicted.scalars[self.goal.index] = target
            closure = Pin(self.goal.index)
        system = state.system.anchored(predicted)
        solution = converge(system, predicted, closure, damped=False, observer=self.observer)

        correction = _correction(state, system, predicted, solution)
        allowed = (
            LARGEST_CORRECTION * length + NEGLIGIBLE + CORRECTION_TOLERANCES * system.tolerance
        )
        if correction > allowed:
            raise NumericalError("the corrector jumps to another branch")
        point = self.point(state, solution, state.tangent, length, correction)
        self._require_no_hidden_folds(state, point.state, length)
        return point

    def _require_no_hidden_folds(
        self, before: BranchState, after: BranchState, length: float
    ) -> None:
        """Raise NumericalError if the varied unknown seems to turn twice within a step.

        That is judged by Hermite's cubic through both points, with their slopes.
        """
        index = self.goal.index
        rescaling = 1 / after.system.norm(after.tangent, before.scales)
        start_slope = before.tangent.scalars[index]
        end_slope = rescaling * after.tangent.scalars[index]
        least_slope = min(abs(start_slope), abs(end_slope)) / before.scales.scalars[index]
        if start_slope * end_slope <= 0 or least_slope * length < NEGLIGIBLE:
            return
        s = SLOPE_SAMPLES
        secant = (self.goal.value(after) - self.goal.value(before)) / length
        excess = secant - (start_slope + end_slope) / 2
        slopes = start_slope + (end_slope - start_slope) * s + 6 * excess * s * (1 - s)
        if (slopes * start_slope).min() < 0:
            raise NumericalError("the branch turns too sharply to follow")

    def point(
        self,
        state: BranchState,
        solution: Converged,
        heading: Vector,
        length: float,
        correction: float | None,
    ) -> BranchStep:
        """Make `solution` the point that follows `state`, after a step of this length.

        If the solve was pinned, the pinned unknown goes on in the direction that it has in
        `heading`. `correction` is the distance that the corrector moved. It is None if there was
        no prediction along the tangent, as in a leap over a gap in the branch. Then the step is not
        adapted, and a sharp turn raises no NumericalError.
        """
        iterate, varied = solution.iterate, self.goal.index
        system, u = iterate.system, iterate.u
        tangent = tangent_at(solution)
        if isinstance(iterate.closure, Pin):
            tangent = tangent.times(np.sign(heading.scalars[iterate.closure.index]))
        tangent = system.normalized(tangent, state.scales)
        cosine = _cosine_of_turn(state, solution, tangent)
        if correction is not None and cosine < LEAST_COSINE:
            raise NumericalError("the branch turns too sharply to follow")

        solution_scales = iterate.linearization.scales
        scales = next_scales(state, system, u, tangent.times(length), solution_scales, varied)
        offsets = state.offsets
        # Large unknowns that hardly move are sought again, as a slope at the start may be zero.
        if state.count == 1:
            scales, offsets = without_offsets(system, u, tangent, scales, offsets, varied)
        tangent = system.normalized(tangent, scales)
        tests = self.tests(solution, tangent.scalars / scales.scalars)

        step = length
        if correction is not None:
            # On a circle, both are about half the angle of the turn.
            bend_by_correction = correction / length if correction > NEGLIGIBLE else 0.0
            bend_by_turn = np.sqrt(max(1 - cosine, 0.0) / 2)
            bend = max(bend_by_correction, bend_by_turn)
            step = length * self.control.growth(state, tests, solution.log, bend)
        next_state = BranchState(
            system,
            u,
            tangent,
            scales,
            step,
            tests,
            state.origin,
            state.count + 1,
            state.start_traits,
            offsets=offsets,
        )
        return BranchStep(solution, kind="", state=next_state)

    def partway(self, state: BranchState, distance: float, landing: bool) -> BranchStep:
        """Return a point within a step, corrected in the same way as the step's end."""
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
        accuracy: float = ROOT_ACCURACY,
    ) -> tuple[BranchStep, float]:
        """Locate a change of sign of `function` within a step from `state`, by Brent's method.

        `before` and `after` are its values at the two ends of the step, and `accuracy` is relative
        to them. Returns the point and its distance. The caller must check that it is not a jump.
        """
        from scipy.optimize import brentq

        latest: dict[float, BranchStep] = {}
        negligible = accuracy * max(abs(before), abs(after))

        def point_at(distance: float) -> BranchStep:
            if distance not in latest:
                latest.clear()  # Its factors are freed before the next are made.
                trial_length = max(distance, SHORTEST_TRIAL * length)
                latest[distance] = self.partway(state, trial_length, landing)
            return latest[distance]

        def value_at(distance: float) -> float:
            if distance == 0:
                return before
            if distance == length:
                return after
            value = float(np.nan_to_num(function(point_at(distance))))
            return 0.0 if abs(value) < negligible else value

        bracket = BRACKET_SHARE * accuracy
        distance = brentq(
            value_at, 0.0, length, xtol=bracket, maxiter=MOST_ROOT_ITERATIONS, disp=False
        )
        point_at(distance)
        # SciPy may keep the closure alive, and must not keep the factors with it.
        return latest.pop(distance), distance


def tangent_at(solution: Converged) -> Vector:
    """Return the null vector of DF on which the row of the closure gives 1."""
    u = solution.iterate.u
    last_row = Vector(np.zeros(u.states.shape), unit_vector(len(u.scalars), -1))
    return solution.iterate.solver.solve(last_row, TANGENT_ACCURACY)


def _correction(
    state: BranchState, system: System, predicted: Vector, solution: Converged
) -> float:
    """Return the distance from the prediction, on the mesh of `system`, to the solution."""
    u = solution.iterate.u
    solution_scales = solution.iterate.linearization.scales
    scales = raised_scales(state, solution_scales)
    scalar_change = u.scalars - predicted.scalars
    in_scalars = float(np.linalg.norm(scalar_change / state.scales.scalars))
    if solution.iterate.system is system:
        return max(in_scalars, system.norm(u.plus(-1.0, predicted), scales))

    # States on two meshes cannot be subtracted, but the first Newton step tells how far they moved.
    first_step = solution.log.first_steps[0] if solution.log.first_steps else 0.0
    scalar_square = np.sum((scalar_change / solution_scales.scalars) ** 2)
    in_states = np.sqrt(max(first_step**2 - scalar_square, 0.0))
    rescaling = min(solution_scales.states / scales.states, default=1.0)
    return max(in_scalars, in_states * rescaling)


def _cosine_of_turn(state: BranchState, solution: Converged, tangent: Vector) -> float:
    """Return the cosine of the angle from the tangent of `state` to the new unit `tangent`.

    The meshes may differ. So only the scalars count, unless a plane has carried the old tangent.
    """
    system, closure = solution.iterate.system, solution.iterate.closure
    turn = (tangent.scalars - state.tangent.scalars) / state.scales.scalars
    cosine: float = 1 - turn @ turn / 2
    if isinstance(closure, Plane):
        overlap = system.apply_row(system.dual_row(closure.normal, state.scales), tangent)
        cosine = min(cosine, overlap / system.norm(closure.normal, state.scales))
    return cosine
