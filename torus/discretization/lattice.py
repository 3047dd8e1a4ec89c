"""Interpolation in φ, of periodic data that the ranks hold in orbit order."""

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel
from torus_solvers.parallel.circle import Circle

# Half-widths. The operator's stencil is narrow since its error carries the small factor s.
OPERATOR = 4
DERIVATIVE = 8
WIDE = 16
# Stands for all q points, with trigonometric polynomials in place of Lagrange's.
WHOLE = -1

# In mesh widths. Irrational, so that no mode takes the same values here as on the mesh.
BETWEEN = 0.3819660112501051
Stencil = tuple[tuple[int, ...], Array]
"""Offsets along the orbit, and their weights."""


def _nodes(place: float, half: int) -> Array:
    """Grid points around `place`. A half-width of 0 stands for the paper's forward pair."""
    return np.arange(2) if half == 0 else round(place) + np.arange(-half, half + 1)


def _factors(nodes: Array, place: float) -> tuple[Array, Array]:
    """Row i holds the linear factors of the i-th Lagrange polynomial, and their slopes."""
    own = np.eye(len(nodes), dtype=bool)
    slopes = np.where(own, 0.0, 1 / (nodes[:, None] - nodes + own))
    return np.where(own, 1.0, (place - nodes) * slopes), slopes


def _stencil(circle: Circle, nodes: Array, weights: Array, turns: int) -> Stencil:
    used = weights != 0
    return tuple(turns + int(node) * circle.neighbour for node in nodes[used]), weights[used]


def _trigonometric(circle: Circle, place: float, turns: int, derivatives: int) -> Stencil:
    q, k = circle.q, np.arange(circle.q // 2 + 1)
    factors = (-2j * np.pi * k) ** derivatives * np.exp(-2j * np.pi * (k * (place / q) % 1))
    return tuple(range(q)), np.fft.irfft(factors, q)[(np.arange(q) - turns) * (circle.p % q) % q]


def value_stencil(circle: Circle, place: float, half: int, turns: int = 0) -> Stencil:
    """For the value at φ + turns·p/q + place/q."""
    if half == WHOLE:
        return _trigonometric(circle, place, turns, 0)
    nodes = _nodes(place, half)
    return _stencil(circle, nodes, _factors(nodes, place)[0].prod(axis=1), turns)


def slope_stencil(circle: Circle, place: float, half: int, turns: int = 0) -> Stencil:
    """For the derivative by φ there."""
    if half == WHOLE:
        return _trigonometric(circle, place, turns, 1)
    nodes = _nodes(place, half)
    factors, slopes = _factors(nodes, place)
    others = np.where(np.eye(len(nodes), dtype=bool), 1.0, factors[:, None, :]).prod(axis=2)
    return _stencil(circle, nodes, circle.q * (others * slopes).sum(axis=1), turns)


def highest_modes(circle: Circle, values: Array, stride: int = 1) -> Array:
    """The data with mode k multiplied by sin³²(π k stride/q): what the mesh barely resolves."""
    nodes = np.arange(-WIDE, WIDE + 1)
    weights = _alternating_binomials(2 * WIDE) / 4.0**WIDE
    return circle.combine(values, *_stencil(circle, stride * nodes, weights, 0))


def tail(circle: Circle, values: Array) -> float:
    """The size of the highest modes, relative to the largest value."""
    parts = (highest_modes(circle, values), values)
    modes, size = circle.ranks.max([np.abs(part).max(initial=0.0) for part in parts])
    return float(modes / size) if size else 0.0


@cache
def _alternating_binomials(order: int) -> Array:
    return np.array([(-1) ** i * comb(order, i) for i in range(order + 1)], float)


@kernel
def _barycentric(
    window: Array, cells: Array, fractions: Array, parts: Array, weights: Array
) -> Array:
    """Part parts[k] of the rows of `window` (W, parts, width), at the place cells + fractions."""
    width = len(weights)
    result, terms = np.empty((len(cells), window.shape[2])), np.empty(width)
    for k in range(len(cells)):
        fraction, first = min(max(fractions[k], 1e-30), 1 - 1e-16), cells[k] - width // 2 + 1
        for i in range(width):
            terms[i] = weights[i] / (fraction - (i - width // 2 + 1))
        total, row = terms.sum(), result[k]
        if len(row) > width:  # A long row is read in order.
            row[:] = 0.0
            for i in range(width):
                share, source = terms[i] / total, window[first + i, parts[k]]
                for j in range(len(row)):
                    row[j] += share * source[j]
            continue
        for j in range(len(row)):
            value = 0.0
            for i in range(width):
                value += terms[i] * window[first + i, parts[k], j]
            row[j] = value / total
    return result


def in_window(window: Array, places: Array, parts: Array) -> Array:
    """The same (K, width) at places that count rows, and keep WIDE rows from either end."""
    cells, fractions = np.divmod(places, 1.0)
    weights = _alternating_binomials(2 * WIDE - 1)
    return np.asarray(_barycentric(window, cells.astype(np.int64), fractions, parts, weights))


def _in_cells(circle: Circle, values: Array, cells: Array, fractions: Array, parts: Array) -> Array:
    """Each rank's own points, which must lie close together for the window to stay small."""
    low, high = (int(cells.min()) - WIDE, int(cells.max()) + WIDE + 1) if len(cells) else (0, 0)
    window = circle.window(circle.to_grid_order(values), low, high)
    return _barycentric(window, cells - low, fractions, parts, _alternating_binomials(2 * WIDE - 1))


def resampled(
    circle: Circle, values: Array, target: Circle, slip: Callable[[Array], Array] | None = None
) -> Array:
    """The data (q_local, ...) on another circle, in its orbit order, or at φ + slip(φ) there."""
    own = np.arange(target.first, target.first + target.count, dtype=np.int64)
    cells, remainders = np.divmod(own * circle.q, target.q)
    fractions = remainders / target.q
    if slip is not None:
        more, fractions = np.divmod(fractions + circle.q * slip(target.grid_phases()), 1.0)
        cells += more.astype(np.int64)
    rows = values.reshape(len(values), 1, int(np.prod(values.shape[1:])))
    found = _in_cells(circle, rows, cells, fractions, np.zeros_like(cells))
    return target.to_orbit_order(found.reshape(len(cells), *values.shape[1:]))


def sampled(circle: Circle, values: Array, phi: Array, parts: Array) -> Array:
    """values[φ_k, parts_k] (K, width), of data (q_local, N, width). It is alike on all ranks."""
    cells, fractions = np.divmod(phi % 1.0 * circle.q, 1.0)
    cells = cells.astype(np.int64) % circle.q
    own = (cells >= circle.first) & (cells < circle.first + circle.count)
    result = np.zeros((len(phi), values.shape[2]))
    result[own] = _in_cells(circle, values, cells[own], fractions[own], parts[own])
    return circle.ranks.sum(result)
