"""The closed curve that a set of points outlines, whatever their order.

The points are put in order by a short travelling-salesman tour, and joined by a spline.
Distances are measured in scaled states, with each angle embedded as a circle.
"""

import numpy as np
from scipy.spatial.distance import cdist
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.stopping import may_stop

from torus.simulation.dynamics import Dynamics
from torus.starts.orbits import Loop

# A tour needs the distances of all pairs, which limits the points.
MOST_POINTS = 1500
# Through points that are closer than this, a spline would magnify their rounding.
LEAST_SPACING = 2e-3
# A shortening of a tour below this may be rounding, and could go on for ever.
LEAST_SHORTENING = 1e-12
# The user's order knows of narrow necks, so it is kept unless it is this many times as long.
GIVEN_ORDER_ALLOWANCE = 1.2
# Each pass measures the arc length along the spline of the last, and a few settle it.
ARC_LENGTH_PASSES = 4


def closed_curve(dynamics: Dynamics, points: Array, scale: Array) -> Loop:
    """Return a spline through the points (K, n), with arc length as its parameter.

    Only well separated points are used, and at most MOST_POINTS. Raises NumericalError if too few
    of them are distinct.
    """
    points = points[_well_separated(dynamics.embed(points, scale))]
    if len(points) < 4:
        raise NumericalError(
            f"The samples hold only {len(points)} distinct points, too few to outline a curve.",
            "unresolved",
        )
    coordinates = dynamics.embed(points, scale)
    tour = _short_tour(coordinates)
    if _perimeter(coordinates) < GIVEN_ORDER_ALLOWANCE * _perimeter(coordinates[tour]):
        tour = np.arange(len(points))
    polygon = dynamics.lift(points[np.r_[tour, tour[0]]])

    # Chords are a rough parameter, which limits the spline's order. Arc length is a smooth one.
    chords = np.linalg.norm(np.diff(polygon, axis=0) / scale, axis=1)
    distances = np.r_[0.0, np.cumsum(chords)]
    knots = distances / distances[-1]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    for _ in range(ARC_LENGTH_PASSES):
        loop = Loop.through(dynamics, knots, polygon)
        widths = np.diff(knots)
        gauss_points = knots[:-1, None] + np.outer(widths, (nodes + 1) / 2)
        arcs = np.linalg.norm(loop.tangent(gauss_points) / scale, axis=-1) @ weights * widths
        knots = np.r_[0.0, np.cumsum(arcs)] / arcs.sum()
    return Loop.through(dynamics, knots, polygon)


def _perimeter(coordinates: Array) -> float:
    return float(np.linalg.norm(coordinates - np.roll(coordinates, 1, axis=0), axis=1).sum())


def _well_separated(coordinates: Array) -> Array:
    """Return the sorted indices of points that are well apart, by farthest-point sampling."""
    distances_to_chosen = np.full(len(coordinates), np.inf)
    chosen = [0]
    while len(chosen) < MOST_POINTS:
        may_stop()
        distances_to_latest = np.linalg.norm(coordinates - coordinates[chosen[-1]], axis=1)
        distances_to_chosen = np.minimum(distances_to_chosen, distances_to_latest)
        if distances_to_chosen.max() < LEAST_SPACING:
            break
        chosen.append(int(distances_to_chosen.argmax()))
    return np.sort(chosen)


def _short_tour(coordinates: Array) -> Array:
    """Return the order (K,) of a closed tour: by nearest neighbours, and improved by 2-opt."""
    distances = cdist(coordinates, coordinates)
    count = len(distances)
    tour = np.zeros(count, int)
    penalties = np.zeros(count)
    for k in range(1, count):
        penalties[tour[k - 1]] = np.inf
        tour[k] = (distances[tour[k - 1]] + penalties).argmin()

    # Edges a–b and c–d become a–c and b–d, if that is shorter. That undoes crossings and detours.
    has_improved = True
    while has_improved:
        has_improved = False
        for k in range(count - 2):
            a, b = tour[k : k + 2]
            c = tour[k + 2 :]
            d = np.r_[tour[k + 3 :], tour[0]]
            savings = distances[a, b] + distances[c, d] - distances[a, c] - distances[b, d]
            if savings.max() > LEAST_SHORTENING:
                end = k + 3 + int(savings.argmax())
                tour[k + 1 : end] = tour[k + 1 : end][::-1].copy()
                has_improved = True
    return tour
