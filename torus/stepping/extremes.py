"""The least and the greatest value of each state, between the mesh points too.

Each peak is first found on cheap interpolants: the collocation polynomials in τ, and Lagrange's in
φ. The polynomials lack the full order, so a Newton step on the solution itself follows.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import inlined, kernel
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.models.vectors.layout import Layout

# Peaks this close to the highest one, relative to the state's scale, may prove to be higher.
RIVALRY = 1e-4
MOST_RIVALS = 4
# A rise between mesh points below this is rounding.
LEVEL = 1e-13
ZOOMS, ZOOM = 6, 8
# In mesh widths: of the differences for the Newton step, and the most that it may move.
PROBE, FURTHEST = 2e-3, 0.3
# Over so short a move, the parabola through those differences errs by less than the mesh does.
TRUSTED = 1e-4


def extremes(
    circle: Circle,
    terms: Array,
    times: Array,
    scale: Array,
    exact: Callable[[Array, Array], Array] | None,
    smooth: bool,
) -> tuple[Array, Array]:
    """The least and the greatest values (n,). Collective.

    `terms` (q_local, N, s + 1, n) are each link's polynomial on [−½, ½]. `exact(φ, τ)` gives the
    states of a flow. Without `smooth`, there is nothing between the points in φ.
    """
    n, halo = len(scale), (lattice.WIDE + 2) * smooth
    terms, first = circle.to_grid_order(terms), circle.first - halo
    if smooth:
        terms = circle.window(terms, first, first + circle.count + 2 * halo)
    side, row, cell = _candidates(np.ascontiguousarray(terms), halo, scale)
    found = np.array([side, *_zoomed(terms, side, row, cell, smooth), cell])
    found[2] = (found[2] + first) / circle.q
    found = _rivals(found, scale)
    if circle.ranks.size > 1:
        found = _rivals(np.hstack(circle.ranks.gather(found)), scale)
    side, cell, heights = found[0].astype(int), found[4].astype(int), found[1]
    if exact is not None:
        widths = np.diff(times)[cell]
        places = np.array([found[2], times[cell] + (found[3] + 0.5) * widths])
        heights = _polished(
            exact, side, n, places, np.array([0 * widths + smooth / circle.q, widths])
        )
    best = np.full(2 * n, np.nan)
    np.fmax.at(best, side, heights)
    return 0.0 - best[n:], best[:n]


def by_state(layout: Layout, low: Array, high: Array) -> dict[str, tuple[float, float]]:
    """From the extremes (n,) of the components. A vector has those of all its entries."""
    pairs = zip((0.0 - layout.largest(-low)).tolist(), layout.largest(high).tolist(), strict=True)
    return dict(zip(layout.names, pairs, strict=True))


def _sign(side: Array | int, n: int) -> Array:
    """The sides 0 to n − 1 are the states, and the next n their negatives."""
    return np.where(side < n, 1.0, -1.0)


def _tops(terms: Array) -> tuple[Array, Array]:
    """The greatest value of each polynomial (..., s + 1) on [−½, ½], and its place."""
    if terms.shape[-1] == 1:
        return terms[..., 0], np.zeros(terms.shape[:-1])
    found = np.empty((2, *terms.shape[:-1]))
    _fill_tops(np.ascontiguousarray(terms).reshape(-1, terms.shape[-1]), found.reshape(2, -1))
    return found[0], found[1]


@kernel
def _fill_tops(terms: Array, found: Array) -> None:
    for k in range(len(terms)):
        found[0, k], found[1, k] = _top(terms[k], 1.0)


@inlined
def _top(terms: Array, sign: float) -> tuple[float, float]:
    """Of sign times the polynomial, by three Newton steps from the highest of some samples."""
    count = len(terms)
    if count == 1:
        return sign * terms[0], 0.0
    start, sampled = -0.5, np.nan
    for i in range(2 * count + 1):
        place, value = i / (2 * count) - 0.5, 0.0
        for j in range(count - 1, -1, -1):
            value = value * place + sign * terms[j]
        if i == 0 or value > sampled:
            start, sampled = place, value
    place, value = start, sampled
    for step in range(4):
        value, slope, bend = 0.0, 0.0, 0.0
        for j in range(count - 1, -1, -1):
            bend, slope = bend * place + 2 * slope, slope * place + value
            value = value * place + sign * terms[j]
        if step < 3:
            place -= slope / (bend if bend < -1e-300 else -1e-300)
            place = -0.5 if place < -0.5 else 0.5 if place > 0.5 else place
    return (value, place) if value > sampled else (sampled, start)


def _candidates(terms: Array, halo: int, scale: Array) -> tuple[Array, ...]:
    """The side, the row and the interval (K,) of this rank's links that may hold a side's peak."""
    marks = np.zeros((2 * len(scale), *terms.shape[:2]), np.bool_)
    _mark_candidates(terms, halo, scale, np.empty(terms.shape[:2]), marks)
    return np.unravel_index(np.flatnonzero(marks), marks.shape)


@kernel
def _mark_candidates(terms: Array, halo: int, scale: Array, tops: Array, marks: Array) -> None:
    rows, cells, count, n = terms.shape
    beside = 1 if halo else 0
    for side in range(2 * n):
        state, sign = side % n, 1.0 if side < n else -1.0
        for row in range(halo - beside, rows - halo + beside):
            for cell in range(cells):
                tops[row, cell] = _top(terms[row, cell, :, state], sign)[0]
        best, leader = -np.inf, (-1, -1)
        for final in (False, True):
            least = best - RIVALRY * scale[state] * (count > 1)
            for row in range(halo, rows - halo):
                for cell in range(cells):
                    top, before, after = (
                        tops[row, cell],
                        tops[row - beside, cell],
                        tops[row + beside, cell],
                    )
                    if not (top >= before and top >= after):
                        continue
                    if not final and top > best:
                        best, leader = top, (row, cell)
                    # Four times what a parabola could rise between the points.
                    rise = top - (before + after) / 2
                    if final and top + rise >= least:
                        level = halo > 0 and not rise > LEVEL * scale[state]
                        marks[side, row, cell] = not level or (row, cell) == leader


def _zoomed(
    terms: Array, side: Array, row: Array, cell: Array, smooth: bool
) -> tuple[Array, Array, Array]:
    """The height of each candidate's peak, its place among the rows, and that in its interval."""
    n, each = terms.shape[3], np.arange(len(side))
    sign, place = _sign(side, n)[:, None], row.astype(float)
    if not (smooth and len(side)):
        heights, within = _tops(sign * terms[row, cell, :, side % n])
        return heights, place, within
    window = np.ascontiguousarray(terms.swapaxes(2, 3)).reshape(len(terms), -1, terms.shape[2])
    steps = np.arange(-ZOOM, ZOOM + 1) / ZOOM
    parts = np.repeat(cell * n + side % n, len(steps))
    for level in range(ZOOMS):
        trials = place[:, None] + steps / ZOOM**level
        found = lattice.in_window(window, trials.ravel(), parts).reshape(*trials.shape, -1)
        heights, within = _tops(sign[..., None] * found)
        best = each, heights.argmax(axis=1)
        place = trials[best]
    return heights[best], place, within[best]


def _rivals(found: Array, scale: Array) -> Array:
    """The few highest of each side, from columns that begin with the side and the height."""
    found = found[:, np.lexsort((-found[1], found[0]))]
    leaders = np.searchsorted(found[0], found[0])
    close = found[1] >= found[1, leaders] - RIVALRY * scale[found[0].astype(int) % len(scale)]
    return found[:, close & (np.arange(len(leaders)) - leaders < MOST_RIVALS)]


@cache
def _probes(in_phi: bool) -> tuple[Array, Array]:
    """Moves (2, M), and the matrix from heights there to the value, gradient and Hessian."""
    across = (-1, 0, 1) if in_phi else (0,)
    a, b = stencil = np.array([(a, b) for a in across for b in (-1, 0, 1) if a * b >= 0]).T
    basis = np.column_stack([a**0, a, b, a * a / 2, a * b / 2, a * b / 2, b * b / 2])
    return stencil, np.linalg.pinv(basis).T


def _polished(
    exact: Callable[[Array, Array], Array], side: Array, n: int, places: Array, widths: Array
) -> Array:
    """The heights (K,) of the solution's own peaks near the places (2, K) in φ and τ."""

    def heights(moves: Array) -> Array:
        """At moves (2, K, M) from the places, in mesh widths."""
        states = exact(*(places[..., None] + widths[..., None] * moves))
        return _sign(side, n)[:, None] * states[np.arange(len(side)), :, side % n]

    stencil, fitting = _probes(bool(widths[0].any()))
    near = heights(PROBE * stencil[:, None])
    rises = near - near[:, stencil.shape[1] // 2, None]
    fit = np.where(np.isfinite(rises), rises, 0.0) @ fitting
    bends, axes = np.linalg.eigh(fit[:, 3:].reshape(-1, 2, 2))
    steps = np.einsum("kij,ki->kj", axes, fit[:, 1:3]) / -np.minimum(bends, -1e-300)
    moves = np.einsum("kij,kj->ik", axes, np.clip(PROBE * steps, -FURTHEST, FURTHEST))
    moves *= widths > 0
    if np.abs(moves).max(initial=0.0) < TRUSTED and np.isfinite(near).all():
        peaks = near[:, stencil.shape[1] // 2] + (moves.T * fit[:, 1:3]).sum(axis=1) / (2 * PROBE)
        return np.maximum(near.max(axis=1), peaks)
    return np.fmax.reduce(np.hstack([near, heights(moves[..., None])]), axis=1)
