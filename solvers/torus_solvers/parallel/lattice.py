"""Interpolation in φ, of periodic data that the ranks hold in orbit order."""

from collections.abc import Callable
from functools import cache, lru_cache
from math import comb

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel, unsigned
from .circle import Circle

# Half-widths. The operator's stencil is narrow since its error carries the small factor s.
OPERATOR = 4
# On a mesh that is far finer than its solution needs.
NARROW = 1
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


def _stencil(neighbour: int, nodes: Array, weights: Array, turns: int) -> Stencil:
    used = weights != 0
    return tuple(turns + node * neighbour for node in nodes[used].tolist()), weights[used]


def _trigonometric(p: int, q: int, place: float, turns: int, derivatives: int) -> Stencil:
    k = np.arange(q // 2 + 1)
    factors = (-2j * np.pi * k) ** derivatives * np.exp(-2j * np.pi * (k * (place / q) % 1))
    return tuple(range(q)), np.fft.irfft(factors, q)[(np.arange(q) - turns) * (p % q) % q]


@lru_cache(maxsize=256)
def _interpolating(p: int, q: int, place: float, half: int, turns: int, slope: bool) -> Stencil:
    if half == WHOLE:
        return _trigonometric(p, q, place, turns, slope)
    nodes = _nodes(place, half)
    factors, slopes = _factors(nodes, place)
    if not slope:
        return _stencil(pow(p, -1, q), nodes, factors.prod(axis=1), turns)
    others = np.where(np.eye(len(nodes), dtype=bool), 1.0, factors[:, None, :]).prod(axis=2)
    return _stencil(pow(p, -1, q), nodes, q * (others * slopes).sum(axis=1), turns)


def value_stencil(circle: Circle, place: float, half: int, turns: int = 0) -> Stencil:
    """For the value at φ + turns·p/q + place/q."""
    offsets, weights = _interpolating(circle.p, circle.q, float(place), half, turns, False)
    return offsets, weights.copy()


def slope_stencil(circle: Circle, place: float, half: int, turns: int = 0) -> Stencil:
    """For the derivative by φ there."""
    offsets, weights = _interpolating(circle.p, circle.q, float(place), half, turns, True)
    return offsets, weights.copy()


def highest_modes(circle: Circle, values: Array, stride: int = 1) -> Array:
    """The data with mode k multiplied by sin³²(π k stride/q): what the mesh barely resolves."""
    step, weights = stride * circle.neighbour, _alternating_binomials(2 * WIDE) / 4.0**WIDE
    return circle.combine(values, [node * step for node in range(-WIDE, WIDE + 1)], weights)


def tail(circle: Circle, values: Array) -> float:
    """The size of the highest modes, relative to the largest value."""
    parts = (highest_modes(circle, values), values)
    modes, size = circle.ranks.max([np.abs(part).max(initial=0.0) for part in parts])
    return float(modes / size) if size else 0.0


@cache
def _alternating_binomials(order: int) -> Array:
    return np.array([(-1) ** i * comb(order, i) for i in range(order + 1)], float)


def _barycentric(window: Array, cells: Array, fractions: Array, parts: Array) -> Array:
    """Part parts[k] of the rows of `window` (W, parts, width), at the place cells + fractions."""
    result, weights = np.empty((len(cells), window.shape[2])), _alternating_binomials(2 * WIDE - 1)
    starts = ((cells + (1 - WIDE)) * window.shape[1] + parts) * window.shape[2]
    stride, flat = window.shape[1] * window.shape[2], np.ascontiguousarray(window).reshape(-1)
    _fill_between(flat, starts, stride, fractions, weights, np.empty(2 * WIDE), result)
    return result


@kernel
def _fill_between(
    flat: Array,
    starts: Array,
    stride: int,
    fractions: Array,
    weights: Array,
    terms: Array,
    result: Array,
) -> None:
    """Four rows are added at a time, which spares most of the traffic to the result."""
    width, step = unsigned(result.shape[1]), unsigned(stride)
    for k in range(len(starts)):
        fraction, total = fractions[k], 0.0
        fraction = 1e-30 if fraction < 1e-30 else 1 - 1e-16 if fraction > 1 - 1e-16 else fraction
        for i in range(2 * WIDE):
            terms[i] = weights[i] / (fraction - (i - WIDE + 1))
        for i in range(0, 2 * WIDE, 4):
            total += (terms[i] + terms[i + 1]) + (terms[i + 2] + terms[i + 3])
        if width < 4:  # Sums stay in registers.
            for j in range(result.shape[1]):
                even, odd, start = 0.0, 0.0, starts[k] + j
                for i in range(0, 2 * WIDE, 2):
                    even += terms[i] * flat[unsigned(start + i * stride)]
                    odd += terms[i + 1] * flat[unsigned(start + (i + 1) * stride)]
                result[k, j] = (even + odd) / total
            continue
        for j in range(width):
            result[k, j] = 0.0
        for i in range(0, 2 * WIDE, 4):
            a, b, c, d = terms[i], terms[i + 1], terms[i + 2], terms[i + 3]
            first = unsigned(starts[k] + i * stride)
            second, third, fourth = first + step, first + step + step, first + step + step + step
            for j in range(width):
                result[k, j] += (a * flat[first + j] + b * flat[second + j]) + (
                    c * flat[third + j] + d * flat[fourth + j]
                )
        for j in range(width):
            result[k, j] /= total


def in_window(window: Array, places: Array, parts: Array) -> Array:
    """The same (K, width) at places that count rows, and keep WIDE rows from either end."""
    cells, fractions = np.divmod(places, 1.0)
    return _barycentric(window, cells.astype(np.int64), fractions, parts)


def _in_cells(circle: Circle, values: Array, cells: Array, fractions: Array, parts: Array) -> Array:
    """Each rank's own points, which must lie close together for the window to stay small."""
    low, high = (int(cells.min()) - WIDE, int(cells.max()) + WIDE + 1) if len(cells) else (0, 0)
    window = circle.window(circle.to_grid_order(values), low, high)
    return _barycentric(window, cells - low, fractions, parts)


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
    if circle.q == 1:
        return circle.ranks.sum(values.sum(axis=0)[parts])
    cells, fractions = np.divmod(phi % 1.0 * circle.q, 1.0)
    cells = cells.astype(np.int64) % circle.q
    if circle.ranks.size == 1:
        return _in_cells(circle, values, cells, fractions, parts)
    own = (cells >= circle.first) & (cells < circle.first + circle.count)
    result = np.zeros((len(phi), values.shape[2]))
    result[own] = _in_cells(circle, values, cells[own], fractions[own], parts[own])
    return circle.ranks.sum(result)
