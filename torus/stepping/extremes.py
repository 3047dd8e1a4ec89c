"""The least and the greatest value of each state, between the mesh points too.

Each peak is first found on cheap interpolants: the collocation polynomials in τ, and Lagrange's in
φ. The polynomials lack the full order, so a Newton step on the solution itself follows.

Minima are maxima of the negative, so n states have 2n *sides*: the sides 0 to n − 1 are the
states, and the next n their negatives. A *row* is a mesh point in φ, and a *cell* an interval in τ.
The polynomials have the degree s. A *rival* is a peak so near the highest that it may prove higher.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.models.vectors.layout import Layout
from torus.stepping.peak_kernels import RIVALRY, fill_maxima, mark_candidates

# This bounds the work for each side on a plateau. It is more than any mesh resolves of true peaks.
MOST_RIVALS = 5000
# A search in φ samples so many places on each side of the best one, and then narrows by as much.
ZOOM = 8
# After so many rounds a place is known to 8⁻⁶ of a mesh width, and its height to the square.
ZOOM_ROUNDS = 6
# Interpolation needs lattice.WIDE rows on each side, and the search moves by less than two more.
HALO = lattice.WIDE + 2
# The step of the differences, in mesh widths: well above rounding, and well within a parabola.
PROBE = 2e-3
# The most that the Newton step may move, in mesh widths. A flat peak would send it anywhere.
LONGEST_POLISHING_MOVE = 0.3
# Over so short a move, the parabola through those differences errs by less than the mesh does.
TRUSTED_MOVE = 1e-4

ExactStates = Callable[[Array, Array], Array]
"""Gives the states (..., n) of a flow at φ and τ, to the full order."""


class _Peaks(NamedTuple):
    """Local maxima of the interpolants. Each field is (K,)."""

    side: Array
    height: Array
    phi: Array
    cell: Array
    within: Array
    """The place in the cell, from −½ to ½."""

    def take(self, indices: Array) -> "_Peaks":
        return _Peaks(*(field[indices] for field in self))


def extremes(
    circle: Circle,
    terms: Array,
    times: Array,
    scale: Array,
    exact: ExactStates | None,
    smooth: bool,
) -> tuple[Array, Array]:
    """Return the least and the greatest values (n,) of the states. Collective.

    `terms` (L, N, s + 1, n) are the coefficients of each link's polynomial on [−½, ½], for this
    rank's L points in orbit order and the mesh `times` (N + 1,). `exact` is None for a map.
    Without `smooth`, there is nothing between the points in φ.
    """
    n = len(scale)
    peaks = _rivals(_local_peaks(circle, terms, scale, smooth), scale)
    if circle.ranks.size > 1:
        side, height, phi, cell, within = np.hstack(circle.ranks.gather(np.array(peaks)))
        peaks = _rivals(_Peaks(side.astype(int), height, phi, cell.astype(int), within), scale)

    heights = peaks.height
    if exact is not None:
        tau_widths = np.diff(times)[peaks.cell]
        phi_widths = np.full(len(tau_widths), 1 / circle.q if smooth else 0.0)
        tau = times[peaks.cell] + (peaks.within + 0.5) * tau_widths
        places = np.array([peaks.phi, tau])
        heights = _polish(exact, peaks.side, n, places, np.array([phi_widths, tau_widths]))
    highest = np.full(2 * n, np.nan)
    np.fmax.at(highest, peaks.side, heights)
    return _negated(highest[n:]), highest[:n]


def by_state(layout: Layout, low: Array, high: Array) -> dict[str, tuple[float, float]]:
    """Return the extremes of each named state, from those (n,) of the components.

    A vector has the extremes of all its entries.
    """
    least = _negated(layout.largest_per_state(-low)).tolist()
    greatest = layout.largest_per_state(high).tolist()
    return dict(zip(layout.names, zip(least, greatest, strict=True), strict=True))


def _negated(values: Array) -> Array:
    """Return −values, without the negative zeros that a table would print."""
    return 0.0 - values


def _signs(side: Array, n: int) -> Array:
    return np.where(side < n, 1.0, -1.0)


def _maxima(polynomials: Array) -> tuple[Array, Array]:
    """Return the greatest value of each polynomial (..., s + 1) on [−½, ½], and its place."""
    *shape, count = polynomials.shape
    if count == 1:
        return polynomials[..., 0], np.zeros(shape)
    maxima = np.empty((2, *shape))
    fill_maxima(np.ascontiguousarray(polynomials).reshape(-1, count), maxima.reshape(2, -1))
    return maxima[0], maxima[1]


def _local_peaks(circle: Circle, terms: Array, scale: Array, smooth: bool) -> _Peaks:
    """Return the peaks of this rank's links that may be the highest of their side. Collective."""
    n = len(scale)
    halo = HALO if smooth else 0
    first_row = circle.first - halo
    terms = circle.to_grid_order(terms)
    if smooth:
        terms = circle.window(terms, first_row, first_row + circle.count + 2 * halo)
    marks = np.zeros((2 * n, *terms.shape[:2]), np.bool_)
    mark_candidates(np.ascontiguousarray(terms), halo, scale, np.empty(terms.shape[:2]), marks)
    side, row, cell = np.unravel_index(np.flatnonzero(marks), marks.shape)

    if smooth and len(side):
        place, polynomials = _zoom_in_phi(terms, side, row, cell)
    else:
        place = row.astype(float)
        polynomials = _signs(side, n)[:, None] * terms[row, cell, :, side % n]
    height, within = _maxima(polynomials)
    return _Peaks(side, height, (place + first_row) / circle.q, cell, within)


def _zoom_in_phi(terms: Array, side: Array, row: Array, cell: Array) -> tuple[Array, Array]:
    """Move each candidate to its highest place between the rows, by ever finer sampling.

    Returns the places (K,), which count rows, and the sides' polynomials (K, s + 1) there.
    """
    rows, _, count, n = terms.shape
    window = np.ascontiguousarray(terms.swapaxes(2, 3)).reshape(rows, -1, count)
    signs = _signs(side, n)[:, None, None]
    offsets = np.arange(-ZOOM, ZOOM + 1) / ZOOM
    parts = np.repeat(cell * n + side % n, len(offsets))
    place = row.astype(float)
    for level in range(ZOOM_ROUNDS):
        trials = place[:, None] + offsets / ZOOM**level
        interpolated = lattice.in_window(window, trials.ravel(), parts)
        polynomials = signs * interpolated.reshape(*trials.shape, -1)
        heights, _ = _maxima(polynomials)
        best = np.arange(len(side)), heights.argmax(axis=1)
        place = trials[best]
    return place, polynomials[best]


def _rivals(peaks: _Peaks, scale: Array) -> _Peaks:
    """Keep the highest peak of each side, and those that come close to it."""
    order = np.lexsort((-peaks.height, peaks.side))
    side = peaks.side[order]
    height = peaks.height[order]
    leaders = np.searchsorted(side, side)
    is_close = height >= height[leaders] - RIVALRY * scale[side % len(scale)]
    places_behind = np.arange(len(leaders)) - leaders
    return peaks.take(order[is_close & (places_behind < MOST_RIVALS)])


@cache
def _stencil(in_phi: bool) -> tuple[Array, Array]:
    """Return the moves (2, M) in φ and τ of a difference stencil, with zero in the middle.

    Also the matrix (M, 7) from the heights there to the value, the gradient and the 4 second
    derivatives.
    """
    phi_moves = (-1, 0, 1) if in_phi else (0,)
    moves = np.array([(a, b) for a in phi_moves for b in (-1, 0, 1) if a * b >= 0]).T
    a, b = moves
    taylor = np.column_stack([a**0, a, b, a * a / 2, a * b / 2, a * b / 2, b * b / 2])
    return moves, np.linalg.pinv(taylor).T


def _polish(exact: ExactStates, side: Array, n: int, places: Array, widths: Array) -> Array:
    """Return the heights (K,) of the solution's own peaks, by one Newton step with differences.

    `places` (2, K) are the starts in φ and τ, and `widths` (2, K) the mesh widths there. A width
    of zero forbids a move in its direction.
    """

    def heights_at(moves: Array) -> Array:
        """Return the heights (K, M) at moves (2, K, M) from the places, in mesh widths."""
        phi, tau = places[..., None] + widths[..., None] * moves
        states = exact(phi, tau)
        return _signs(side, n)[:, None] * states[np.arange(len(side)), :, side % n]

    stencil, fitting = _stencil(bool(widths[0].any()))
    probed = heights_at(PROBE * stencil[:, None])
    centre = probed[:, stencil.shape[1] // 2]
    rises = probed - centre[:, None]
    taylor = np.where(np.isfinite(rises), rises, 0.0) @ fitting
    gradients = taylor[:, 1:3]
    hessians = taylor[:, 3:].reshape(-1, 2, 2)

    # Along an axis on which the height is not concave, this goes uphill as far as it may.
    curvatures, axes = np.linalg.eigh(hessians)
    steps = np.einsum("kij,ki->kj", axes, gradients) / -np.minimum(curvatures, -TINY)
    moves = np.einsum(
        "kij,kj->ik", axes, np.clip(PROBE * steps, -LONGEST_POLISHING_MOVE, LONGEST_POLISHING_MOVE)
    )
    moves[widths <= 0] = 0.0
    if np.abs(moves).max(initial=0.0) < TRUSTED_MOVE and np.isfinite(probed).all():
        vertices = centre + (moves.T * gradients).sum(axis=1) / (2 * PROBE)
        return np.maximum(probed.max(axis=1), vertices)
    return np.fmax.reduce(np.hstack([probed, heights_at(moves[..., None])]), axis=1)
