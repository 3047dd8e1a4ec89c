"""A point at which two branches cross. Newton's method is singular there, so it is interpolated.

Four regular points are solved for, two on each side of the crossing. A cubic through them gives
the solution between them. A *place* counts spacings of arclength from the first of the four.
All that is here is collective.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ..arrays import Array
from ..errors import NumericalError
from ..linear.vectors import Vector
from .arclength import MOST_ROOT_ITERATIONS, Stepper
from .branch import BranchState, BranchStep
from .newton import Converged, Iterate, Plane

# The largest spacing, as an arclength. The cubic errs by its fourth power. But any error in the
# equations splits a crossing into two separate curves, which nearer points would follow.
SPACING = 2e-3
# The places of the four points, which are 1, 2 and 1 spacings apart.
NODES = np.array([0.0, 1.0, 3.0, 4.0])
# The place of the first estimate of the crossing. No point lies there, since its solve could fail.
MIDDLE = 2
# The four points are solved for on at most so many meshes. One refinement nearly always suffices.
MOST_MESHES = 4
# The place of the zero costs no solve, and is found nearly to rounding.
PLACE_ACCURACY = 1e-11
# A test with a kink next to its zero needs bisection all the way there.
MOST_PLACE_ITERATIONS = 60
# A function has reached zero at this share of its size at the outer points.
NEGLIGIBLE_SHARE = 1e-9
# A function that keeps more than this share where it changes sign only jumps there.
JUMP_SHARE = 0.05
# The cubic solves the equations far better than this, unless the branches only come close,
CROSSING_RESIDUAL = 1e-6
# or than this multiple of the tolerance, by which the mesh's error can part them.
CROSSING_TOLERANCES = 100
# So near the crossing one eigenvalue is far smaller than the rest, and a few iterations find it.
INVERSE_ITERATIONS = 6
# The null vector is only the direction of a guess on the other branch.
NULL_VECTOR_ACCURACY = 1e-6
# An iterate's states vanish where only a parameter moves, and would make a zero right-hand side.
# So this share of the last right-hand side is added to them.
KEPT_SHARE = 1e-3
# A state with this share of the largest is far enough from rounding to decide the sign.
LARGE_SHARE = 0.1


class SingularRoot(NamedTuple):
    """A crossing, with the null vector normal to the branch as `sideways`, and its distance."""

    point: BranchStep
    distance: float
    before: BranchStep
    after: BranchStep
    """The outer two of the regular points."""


def singular_root(
    stepper: Stepper,
    state: BranchState,
    function: Callable[[BranchStep], float],
    end_values: tuple[float, float],
    length: float,
) -> SingularRoot | None:
    """Locate a zero of `function` at which the corrector is singular, within a step from `state`.

    `end_values` are its values at the two ends of the step. Returns None if the function only
    jumps. Raises NumericalError if the four points cannot be solved for, do not bracket the zero,
    or lie on two branches that do not meet.
    """
    from scipy.optimize import brentq

    rough_distance = _rough_root(stepper, state, function, end_values, length)
    # The first of the four points must lie ahead of the start of the step.
    spacing = min(SPACING, rough_distance / (MIDDLE + 1))
    first = stepper.trial(state, rough_distance - MIDDLE * spacing, target=None)
    points = _four_points(stepper, first, spacing)
    outer = {NODES[0]: function(points[0]), NODES[-1]: function(points[-1])}
    if not outer[NODES[0]] * outer[NODES[-1]] < 0:
        raise NumericalError("a branch point cannot be located")
    size = max(map(abs, outer.values()))

    # The branch is smooth even where the function is not, so only the branch is interpolated.
    def value_at(place: float) -> float:
        if place in outer:
            return outer[place]
        value = float(np.nan_to_num(function(_interpolate(stepper, points, place, spacing))))
        return 0.0 if abs(value) < NEGLIGIBLE_SHARE * size else value

    place = brentq(value_at, *outer, xtol=PLACE_ACCURACY, maxiter=MOST_PLACE_ITERATIONS, disp=False)
    crossing = _interpolate(stepper, points, place, spacing)
    if not abs(function(crossing)) < JUMP_SHARE * size:
        return None
    allowed = max(CROSSING_RESIDUAL, CROSSING_TOLERANCES * state.system.tolerance)
    if _share_one_mesh(points) and crossing.solution.iterate.relative_residual > allowed:
        raise NumericalError("the corrector jumps to another branch")
    distance = rough_distance + (place - MIDDLE) * spacing
    crossing = replace(crossing, sideways=_null_vector(points[1]))
    return SingularRoot(crossing, distance, points[0], points[-1])


def _four_points(stepper: Stepper, first: BranchStep, spacing: float) -> list[BranchStep]:
    """Return the points at the NODES from `first` on, all on one mesh if that can be had.

    If a later one needs a finer mesh, they are solved for again on that.
    """
    for _ in range(MOST_MESHES):
        later = [stepper.trial(first.state, node * spacing, target=None) for node in NODES[1:]]
        points = [first, *later]
        if _share_one_mesh(points):
            break
        node, finer = next(
            (node, point.state)
            for node, point in zip(NODES[1:], later, strict=True)
            if point.solution.log.remeshed
        )
        back = stepper.trial(replace(finer, tangent=finer.tangent.times(-1)), node * spacing, None)
        first = back.changed(tangent=back.state.tangent.times(-1), count=first.state.count)
        slopes = first.state.tangent.scalars / first.state.scales.scalars
        first = first.changed(tests=stepper.tests(first.solution, slopes))
    return points


def _share_one_mesh(points: list[BranchStep]) -> bool:
    return not any(point.solution.log.remeshed for point in points[1:])


def _rough_root(
    stepper: Stepper,
    state: BranchState,
    function: Callable[[BranchStep], float],
    end_values: tuple[float, float],
    length: float,
) -> float:
    """Return the distance to the zero, or to where a solve fails.

    Brent's method aims at a tenth of SPACING, or at a hundredth of `length` if that is less.
    """
    from scipy.optimize import brentq

    def value_at(distance: float) -> float:
        if distance == 0:
            return end_values[0]
        if distance == length:
            return end_values[1]
        try:
            return float(np.nan_to_num(function(stepper.trial(state, distance, target=None))))
        except NumericalError:  # That is what happens very near the crossing.
            return 0.0

    bracket = min(SPACING, length / 10) / 10
    return brentq(value_at, 0.0, length, xtol=bracket, maxiter=MOST_ROOT_ITERATIONS, disp=False)


def _interpolate(
    stepper: Stepper, points: list[BranchStep], place: float, spacing: float
) -> BranchStep:
    """Return the point at this place on the cubic through the four `points`, without a solve.

    It takes its mesh, its error estimate and its log from the second of them.
    """
    near = points[1]
    state = near.state
    lagrange = [Polynomial.fit(NODES, values, 3) for values in np.eye(len(NODES))]
    value_weights = [polynomial(place) for polynomial in lagrange]
    slope_weights = [polynomial.deriv()(place) / spacing for polynomial in lagrange]

    if not _share_one_mesh(points):
        # States on different meshes cannot be combined, so they follow the tangent.
        state_change = (place - NODES[1]) * spacing * state.tangent.states
        state_slope = state.tangent.states
    else:
        states = [point.state.u.states for point in points]
        state_change = _combine_differences(value_weights, states)
        state_slope = _combine_differences(slope_weights, states)
    scalars = [point.state.u.scalars for point in points]
    u = state.u.plus(1.0, Vector(state_change, _combine_differences(value_weights, scalars)))
    system = state.system.anchored(u)
    tangent = Vector(state_slope, _combine_differences(slope_weights, scalars))
    tangent = system.normalized(tangent, state.scales)

    # A leaner mesh would come with the unknowns of `near`, and so move the branch off the crossing.
    check = replace(near.solution.check, leaner=lambda: None)
    if not _share_one_mesh(points):
        # Following the tangent errs by the square of the way.
        check = replace(check, estimate=check.estimate + ((place - NODES[1]) * spacing) ** 2)
    solution = Converged(Iterate(system, u, Plane(tangent, state.scales)), check, near.solution.log)
    tests = stepper.tests(solution, tangent.scalars / state.scales.scalars)
    # Only points[0] is one step from the last reported point, and so has the right `count`.
    next_state = replace(points[0].state, system=system, u=u, tangent=tangent, tests=tests)
    return BranchStep(solution, kind="", state=next_state)


def _combine_differences(weights: list[float], values: list[Array]) -> Array:
    """Return Σ_k weights_k (values_k − values_1), in which no common part is left to cancel."""
    pairs = zip(weights, values, strict=True)
    return np.asarray(sum(weight * (value - values[1]) for weight, value in pairs))


def _null_vector(near: BranchStep) -> Vector:
    """Return the unit null vector normal to the branch, by inverse iteration near the crossing.

    Its sign makes the largest excursion of its first large state positive.
    """
    iterate, scales = near.solution.iterate, near.state.scales
    system = iterate.system
    zeros = np.zeros(len(scales.scalars))
    rhs = np.random.default_rng(0).standard_normal(iterate.u.states.shape) * scales.states
    for _ in range(INVERSE_ITERATIONS):
        vector = iterate.solver.solve(Vector(rhs, zeros), NULL_VECTOR_ACCURACY)
        vector = system.normalized(vector, scales)
        rhs = vector.states + KEPT_SHARE * rhs

    low, high = np.array(system.extremes(vector)) / scales.states
    sizes = np.maximum(high, -low)
    first_large = (sizes > LARGE_SHARE * sizes.max()).argmax()
    return vector.times(1.0 if high[first_large] >= -low[first_large] else -1.0)
