"""A point at which two branches cross. Newton's method is singular there, so it is interpolated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.newton import Converged, Iterate, Plane

# The arclength between the four points. The error is of its fourth power, and nearer ones would
# feel how errors pull the two branches apart.
SPACING = 2e-3
NODES = np.array([0.0, 1.0, 3.0, 4.0])
POLISHING_STEPS, INVERSE_ITERATIONS = 6, 6


def singular_root(
    stepper: Stepper,
    state: BranchState,
    function: Callable[[BranchStep], float],
    ends: tuple[float, float],
    length: float,
) -> tuple[BranchStep, float] | None:
    """As `Stepper.root`. None if the function only jumps."""
    from scipy.optimize import brentq

    def value(distance: float) -> float:
        if distance in (0.0, length):
            return ends[distance > 0]
        try:
            return float(np.nan_to_num(function(stepper.trial(state, distance, None))))
        except NumericalError:  # That is what happens very near it.
            return 0.0

    rough = brentq(value, 0.0, length, xtol=min(SPACING, length / 10) / 10, maxiter=30, disp=False)
    spacing = min(SPACING, rough / 3)
    first = stepper.trial(state, rough - 2 * spacing, None)
    points = [first, *(stepper.trial(first.state, k * spacing, None) for k in NODES[1:])]
    values = np.array([function(point) for point in points])
    if not values[0] * values[-1] < 0:
        raise NumericalError("a branch point cannot be located")
    if not abs(values[2] - values[1]) < 0.8 * abs(values[3] - values[0]):
        return None
    cubic = Polynomial.fit(NODES, values, 3)
    place = brentq(cubic, 0.0, 4.0, xtol=1e-14)
    # The function may bend far more than the branch does.
    for _ in range(POLISHING_STEPS):
        found = _between(stepper, points, place, spacing)
        if not 1e-9 < abs(change := function(found) / cubic.deriv()(place)) < 1:
            break
        place -= change
    return replace(found, sideways=_sideways(points[1])), rough + (place - 2) * spacing


def _between(
    stepper: Stepper, points: list[BranchStep], place: float, spacing: float
) -> BranchStep:
    near, bases = points[1], [Polynomial.fit(NODES, unit, 3) for unit in np.eye(4)]
    state = near.state

    def combined(weights: list[float], part: str) -> Array:
        own = getattr(state.u, part)
        return np.asarray(
            sum(
                w * (getattr(one.state.u, part) - own)
                for w, one in zip(weights, points, strict=True)
            )
        )

    weights, slopes = [one(place) for one in bases], [one.deriv()(place) / spacing for one in bases]
    if any(point.solution.log.remeshed for point in points[1:]):
        change, heading = (place - 1) * spacing * state.tangent.states, state.tangent.states
    else:
        change, heading = combined(weights, "states"), combined(slopes, "states")
    u = state.u.plus(1.0, Vector(change, combined(weights, "scalars")))
    system, tangent = state.system.anchored(u), Vector(heading, combined(slopes, "scalars"))
    tangent = tangent.times(1 / system.norm(tangent, state.scales))
    check = replace(near.solution.check, leaner=lambda: None)
    solution = Converged(Iterate(system, u, Plane(tangent, state.scales)), check, near.solution.log)
    tests = stepper.tests(solution, tangent.scalars / state.scales.scalars)
    onward = replace(points[0].state, system=system, u=u, tangent=tangent, tests=tests)
    return BranchStep(solution, "", onward)


def _sideways(near: BranchStep) -> Vector:
    """By inverse iteration, with the sign that makes its first large state positive."""
    iterate, scales = near.solution.iterate, near.state.scales
    system, zeros = iterate.system, np.zeros(len(scales.scalars))
    push = np.random.default_rng(0).standard_normal(iterate.u.states.shape) * scales.states
    for _ in range(INVERSE_ITERATIONS):
        found = iterate.solver.solve(Vector(push, zeros), 1e-6)
        found = found.times(1 / system.norm(found, scales))
        # Where only a parameter moves, the states are no guide to the next push.
        push = found.states + 1e-3 * push
    low, high = np.array(system.extremes(found)) / scales.states
    first = (np.maximum(high, -low) > 0.1 * np.maximum(high, -low).max()).argmax()
    return found.times(1.0 if high[first] >= -low[first] else -1.0)
