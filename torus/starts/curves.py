"""A map's invariant curve, from points around it that need not be successive iterates.

The map is applied once to each point x(s) of a loop through them, and the image is projected back
to x(g(s)). The circle map g can be iterated whether or not the curve attracts. The frequency
analysis of its iterates gives the conjugacy to a rigid rotation, and so the angle φ.

A *loop* is a closed spline x(s) of period 1. A *misfit* is the error of the Fourier series in φ
that is fitted to the iterates, relative to their range.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics
from torus.simulation.frequency_analysis import analyse
from torus.simulation.settling import Stretch
from torus.starts import outcomes
from torus.starts.distances import invariance_error, project
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import Loop, cycle_length
from torus.starts.outlines import MOST_POINTS, closed_curve
from torus.starts.requests import StartRequest

# The circle map is tabulated on so many cells, well over the most points of an outline.
CELLS = 4096
# A projection starts within a cell of its end, so few Gauss–Newton steps are needed.
PROJECTION_STEPS = 6
# A loop whose images typically miss it by this share of the range is not the invariant curve.
LARGEST_MISS = 0.25
# The lengths of the runs of the circle map. Near a resonance a long one is needed.
ITERATE_COUNTS = (2**13, 2**15, 2**17)
# A cycle of the circle map that closes this well shows that it is locked.
LOCKED_GAP = 1e-10
# A misfit that a longer run need not improve, since the loop itself is seldom better.
GOOD_MISFIT = 1e-5
# One beyond which the circle map is taken to have no smooth conjugacy.
USABLE_MISFIT = 1e-2
# Each smoothing costs a whole frequency analysis, and the first gains the most.
MOST_SMOOTHINGS = 3
# A smoothing must cut the error by this factor, or it is taken to gain nothing real.
REQUIRED_IMPROVEMENT = 0.7
# The smoothing series is fitted by dense least squares, which limits its order.
HIGHEST_SMOOTHING_ORDER = 128
# Keeps a point that the series interpolates exactly from giving a division by zero.
LEAST_RESIDUAL_FREEDOM = 1e-12


def curve_guess(dynamics: Dynamics, points: Array, scale: Array, request: StartRequest) -> Guess:
    """Return the invariant curve through the points (K, n). Raises NumericalError if none is.

    In its own angle the curve needs few modes, so a second fit there averages the rounding of
    the points away and bridges their gaps.
    """
    guess = _conjugated(dynamics, closed_curve(dynamics, points, scale), scale, request)
    error = invariance_error(dynamics, guess, scale)
    points = points[:: 1 + len(points) // MOST_POINTS]
    for _ in range(MOST_SMOOTHINGS):
        try:
            smoother = _conjugated(
                dynamics, _smoothed(dynamics, guess, points, scale), scale, request
            )
        except NumericalError:
            break
        smoother_error = invariance_error(dynamics, smoother, scale)
        if smoother_error > REQUIRED_IMPROVEMENT * error:
            break
        guess, error = smoother, smoother_error
    return guess


def _conjugated(dynamics: Dynamics, loop: Loop, scale: Array, request: StartRequest) -> Guess:
    """Return the loop as a function of the angle that the map advances by a constant."""
    advance = _circle_map(dynamics, loop, scale)
    s = np.zeros(1)
    analyses = []
    for count in ITERATE_COUNTS:
        s = _iterate(advance, float(s[-1]), count)
        states = loop(s)
        length, gap = cycle_length(dynamics, states, scale)
        if gap < LOCKED_GAP:
            raise outcomes.locked_map(dynamics, states[-length:], scale, request.rho)
        analyses.append(analyse(dynamics, Stretch(states, 0.0, 1.0), scale))
        if analyses[-1].error < GOOD_MISFIT:
            break
    best = min(analyses, key=lambda analysis: analysis.error)
    if best.error > USABLE_MISFIT:
        raise outcomes.unresolved(best.error)
    return torus_guess(dynamics, best, request)


def _circle_map(dynamics: Dynamics, loop: Loop, scale: Array) -> CubicSpline:
    """Return the advance g(s) − s, where loop(g(s)) is nearest to the image of loop(s).

    Raises NumericalError unless the images lie along the loop, and go round it once.
    """
    s = np.arange(CELLS) / CELLS
    points = loop(s)
    images = dynamics.evaluate(points, np.zeros(CELLS))
    if not np.isfinite(images).all():
        raise NumericalError(
            "The map is not finite on the curve through the samples. Check the order of their "
            "columns, and the parameters.",
            "not finite",
        )
    _, nearest = KDTree(dynamics.embed(points, scale)).query(dynamics.embed(images, scale))
    g = s[nearest]
    for _ in range(PROJECTION_STEPS):
        tangents = loop.tangent(g) / scale
        misses = dynamics.wrap(images - loop(g)) / scale
        corrections = (misses * tangents).sum(axis=1) / (tangents**2).sum(axis=1)
        g = g + np.clip(corrections, -1 / CELLS, 1 / CELLS)
    advance = np.unwrap(np.r_[g - s, g[0]], period=1)
    has_other_degree = abs(advance[-1] - advance[0]) > 0.5
    if has_other_degree or np.median(np.abs(misses).max(axis=1)) > LARGEST_MISS:
        raise outcomes.not_invariant()
    advance[-1] = advance[0]
    return CubicSpline(np.r_[s, 1.0], advance, bc_type="periodic")


def _iterate(advance: CubicSpline, s: float, count: int) -> Array:
    """Return the next `count` iterates of the circle map from s."""
    # Plain floats are far quicker than a call of the spline for each point.
    cubics = advance.c.T.tolist()
    iterates = []
    for _ in range(count):
        cell = min(int(s * CELLS), CELLS - 1)
        a, b, c, d = cubics[cell]
        h = s - cell / CELLS
        s = (s + ((a * h + b) * h + c) * h + d) % 1
        iterates.append(s)
    return np.array(iterates)


def _fourier_basis(angles: Array, order: int) -> Array:
    """Return the cosines and sines (K, 2·order + 1) at angles (K,) of period 1."""
    phases = 2 * np.pi * np.outer(angles, np.arange(order + 1))
    return np.hstack([np.cos(phases), np.sin(phases[:, 1:])])


def _smoothed(dynamics: Dynamics, guess: Guess, points: Array, scale: Array) -> Loop:
    """Return the Fourier series, in the angle of `guess`, that best predicts the points (K, n).

    Its order is chosen by leave-one-out cross-validation.
    """
    angles, _ = project(dynamics, guess, points, scale)
    phi = angles[:, 0]
    nearest = guess.function(phi, 0 * phi)
    start, end = guess.function(np.array([0.0, 1.0]), np.zeros(2))
    gain = dynamics.periods * dynamics.turns(end - start)
    lifted = nearest + dynamics.wrap(points - nearest)
    periodic = (lifted - np.outer(phi, gain)) / scale

    def leave_one_out_error(order: int) -> float:
        basis, _ = np.linalg.qr(_fourier_basis(phi, order))
        residuals = periodic - basis @ (basis.T @ periodic)
        leverages = (basis**2).sum(axis=1)
        freedoms = np.maximum(1 - leverages, LEAST_RESIDUAL_FREEDOM)
        return float(np.linalg.norm(residuals / freedoms[:, None]))

    highest_order = np.clip(len(phi) // 3, 1, HIGHEST_SMOOTHING_ORDER)
    orders = np.unique(np.geomspace(1, highest_order, 20).astype(int))
    order = min(orders.tolist(), key=leave_one_out_error)
    modes = np.linalg.lstsq(_fourier_basis(phi, order), periodic, rcond=None)[0] * scale
    knots = np.linspace(0, 1, CELLS + 1)
    return Loop.through(
        dynamics, knots, _fourier_basis(knots, order) @ modes + np.outer(knots, gain)
    )
