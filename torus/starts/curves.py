"""Points around an invariant curve of a map: their order, and the motion along them.

The map is applied once to each point of the curve and its image is projected back. That gives a
map of the circle, which can be iterated whether or not the curve attracts.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.stopping import may_stop

from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics
from torus.starts import outcomes
from torus.starts.distances import invariance_error, project
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import Loop, cycle_length
from torus.starts.tori import analyse

MOST_POINTS = 1500
GRID = 4096


def _length(coordinates: Array) -> float:
    return float(np.linalg.norm(coordinates - np.roll(coordinates, 1, axis=0), axis=1).sum())


def _thinned(coordinates: Array) -> Array:
    """The indices of well-separated points: through close ones, a spline magnifies rounding."""
    distances = np.full(len(coordinates), np.inf)
    chosen = [0]
    while len(chosen) < MOST_POINTS:
        may_stop()
        latest = np.linalg.norm(coordinates - coordinates[chosen[-1]], axis=1)
        distances = np.minimum(distances, latest)
        if distances.max() < 2e-3:
            break
        chosen.append(int(distances.argmax()))
    return np.sort(chosen)


def _short_tour(coordinates: Array) -> Array:
    """A closed tour by nearest neighbours, with its crossings and detours undone by 2-opt."""
    distances = cdist(coordinates, coordinates)
    count = len(distances)
    tour = np.zeros(count, int)
    visited = np.zeros(count)
    for k in range(1, count):
        visited[tour[k - 1]] = np.inf
        tour[k] = (distances[tour[k - 1]] + visited).argmin()
    improved = True
    while improved:
        improved = False
        for k in range(count - 2):
            a, b, c, d = tour[k], tour[k + 1], tour[k + 2 :], np.r_[tour[k + 3 :], tour[0]]
            gains = distances[a, b] + distances[c, d] - distances[a, c] - distances[b, d]
            if gains.max() > 1e-12:
                end = k + 3 + int(gains.argmax())
                tour[k + 1 : end] = tour[k + 1 : end][::-1].copy()
                improved = True
    return tour


def closed_curve(system: Dynamics, points: Array, scale: Array) -> Loop:
    """A spline through `points` (N, n), ordered or not, parameterized by arc length."""
    points = points[_thinned(system.embed(points, scale))]
    if len(points) < 4:
        raise NumericalError(
            f"The samples hold only {len(points)} distinct points, too few to outline a curve.",
            "unresolved",
        )
    coordinates = system.embed(points, scale)
    tour = _short_tour(coordinates)
    # The given order is kept if it is about as short, since it knows of narrow necks.
    if _length(coordinates) < 1.2 * _length(coordinates[tour]):
        tour = np.arange(len(points))
    around = system.lift(points[np.r_[tour, tour[0]]])
    chords = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(around, axis=0) / scale, axis=1))]
    knots = chords / chords[-1]
    # Chords are a rough parameter, which limits the spline's order; arc length is a smooth one.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    for _ in range(4):
        loop, widths = Loop.through(system, knots, around), np.diff(knots)
        inner = knots[:-1, None] + np.outer(widths, (nodes + 1) / 2)
        arcs = np.linalg.norm(loop.tangent(inner) / scale, axis=-1) @ weights * widths
        knots = np.r_[0.0, np.cumsum(arcs)] / arcs.sum()
    return Loop.through(system, knots, around)


def _circle_map(system: Dynamics, loop: Loop, scale: Array) -> CubicSpline:
    """The advance g(s) − s, where loop(g(s)) is the point nearest to the image of loop(s)."""
    s = np.arange(GRID) / GRID
    images = system.at(loop(s), np.zeros(GRID))
    if not np.isfinite(images).all():
        raise NumericalError(
            "The map is not finite on the curve through the samples. Check the order of their "
            "columns, and the parameters.",
            "not finite",
        )
    g = s[KDTree(system.embed(loop(s), scale)).query(system.embed(images, scale))[1]]
    for _ in range(6):
        tangents = loop.tangent(g) / scale
        misses = system.wrap(images - loop(g)) / scale
        g = g + np.clip((misses * tangents).sum(1) / (tangents**2).sum(1), -1 / GRID, 1 / GRID)
    advance = np.unwrap(np.r_[g - s, g[0]], period=1)
    if abs(advance[-1] - advance[0]) > 0.5 or np.median(np.abs(misses).max(axis=1)) > 0.25:
        raise outcomes.not_invariant()
    advance[-1] = advance[0]
    return CubicSpline(np.r_[s, 1.0], advance, bc_type="periodic")


def _iterates(advance: CubicSpline, s: float, count: int) -> Array:
    cubics = advance.c.T.tolist()
    visited = []
    for _ in range(count):
        cell = min(int(s * GRID), GRID - 1)
        (a, b, c, d), h = cubics[cell], s - cell / GRID
        s = (s + ((a * h + b) * h + c) * h + d) % 1
        visited.append(s)
    return np.array(visited)


def _straightened(system: Dynamics, loop: Loop, scale: Array, rho: float | None) -> Guess:
    """The loop, in the angle that the map advances by a constant."""
    advance = _circle_map(system, loop, scale)
    s, analyses = np.zeros(1), []
    for count in (2**13, 2**15, 2**17):
        s = _iterates(advance, float(s[-1]), count)
        states = loop(s)
        length, gap = cycle_length(system, states, scale)
        if gap < 1e-10:
            raise outcomes.locked_map(system, states[-length:], scale, rho)
        analyses.append(analyse(system, states, scale, 0.0, 1.0))
        if analyses[-1].error < 1e-5:
            break
    best = min(analyses, key=lambda analysis: analysis.error)
    if best.error > 1e-2:
        raise outcomes.unresolved(best.error)
    return torus_guess(system, best, rho, None)


def _smoothed(system: Dynamics, guess: Guess, points: Array, scale: Array) -> Loop:
    """The short Fourier series, in the angle of `guess`, that best predicts the points."""
    phi = project(system, guess, points, scale)[0][:, 0]
    nearest = guess.function(phi, 0 * phi)
    start, end = guess.function(np.array([0.0, 1.0]), np.zeros(2))
    gain = system.periods * system.turns(end - start)
    periodic = (nearest + system.wrap(points - nearest) - np.outer(phi, gain)) / scale

    def waves(angles: Array, order: int) -> Array:
        phases = 2 * np.pi * np.outer(angles, np.arange(order + 1))
        return np.hstack([np.cos(phases), np.sin(phases[:, 1:])])

    def left_out_error(order: int) -> float:
        basis = np.linalg.qr(waves(phi, order))[0]
        misses = periodic - basis @ (basis.T @ periodic)
        slack = np.maximum(1 - (basis**2).sum(axis=1), 1e-12)
        return float(np.linalg.norm(misses / slack[:, None]))

    orders = np.unique(np.geomspace(1, np.clip(len(phi) // 3, 1, 128), 20).astype(int))
    order = min(orders.tolist(), key=left_out_error)
    modes = np.linalg.lstsq(waves(phi, order), periodic, rcond=None)[0] * scale
    knots = np.linspace(0, 1, GRID + 1)
    return Loop.through(system, knots, waves(knots, order) @ modes + np.outer(knots, gain))


def curve_guess(system: Dynamics, points: Array, scale: Array, rho: float | None) -> Guess:
    """The invariant curve through `points` (N, n).

    In its own angle the curve needs few modes, so a second fit there averages the rounding of
    the points away and bridges their gaps.
    """
    guess = _straightened(system, closed_curve(system, points, scale), scale, rho)
    error = invariance_error(system, guess, scale)
    points = points[:: 1 + len(points) // MOST_POINTS]
    for _ in range(3):
        try:
            better = _straightened(system, _smoothed(system, guess, points, scale), scale, rho)
        except NumericalError:
            break
        reduced = invariance_error(system, better, scale)
        if reduced > 0.7 * error:
            break
        guess, error = better, reduced
    return guess
