"""Interpolation in φ, of periodic data that the ranks hold in orbit order on a `Circle`.

It is local Lagrange interpolation on the evenly spaced grid φ = j/q, in two forms.

A *stencil* serves where every grid point needs the value, or the slope, at the same distance from
itself. It is a list of offsets along the orbit and their weights, for `Circle.combine`. With the
*half-width* h it uses the 2h + 1 grid points nearest to that place.

Arbitrary places each use the 2 WIDE grid points around their *cell*, the interval between two grid
points. For the fraction t of the way through cell j, the barycentric formula is

    x = Σ_i w_i x_{j+i} / (t − i)  /  Σ_i w_i / (t − i),    1 − WIDE ≤ i ≤ WIDE,

whose weights w_i are binomial coefficients of alternating sign.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from math import comb, prod
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel, unsigned
from .circle import Circle

# The half-width in the invariance equation. It can be small, since it only bridges the gap between
# ρ and p/q, and its error has that gap as a factor.
OPERATOR_HALF_WIDTH = 4
# The half-width there on a mesh that is far finer than its solution needs.
NARROW = 1
# The half-width for slopes in φ, whose error has no such small factor.
DERIVATIVE_HALF_WIDTH = 8
# The half-width where the error must lie well below that of the other stencils.
WIDE = 16
# In place of a half-width: all q points, with trigonometric polynomials in place of Lagrange's.
WHOLE = -1
# In place of a half-width: a grid point and the next, as in a first-order forward difference.
FORWARD_PAIR = 0

# A place between grid points, in mesh widths. It is irrational, (3 − √5)/2, so that no mode takes
# the same values there as on the mesh.
BETWEEN = 0.3819660112501051

# The barycentric formula divides by t. This is too near to 0 to change a value beyond rounding.
_SMALLEST_FRACTION = 1e-30
# It also divides by t − 1. This is the last double below 1.
_LARGEST_FRACTION = 1 - 1e-16
# Narrower rows are summed column by column, in registers. Wider ones repay vector instructions.
_FEWEST_FOR_ROW_SUMS = 4


class Stencil(NamedTuple):
    """The terms of the sum Σ_i weights[i] · values[k + offsets[i]] along the orbit."""

    offsets: tuple[int, ...]
    weights: Array


def value_stencil(circle: Circle, place: float, half: int, turns: int = 0) -> Stencil:
    """Return the stencil of half-width `half` for the value at φ + turns · p/q + place/q."""
    shared = _cached_stencil(circle.p, circle.q, float(place), half, turns, derivative=0)
    return Stencil(shared.offsets, shared.weights.copy())


def slope_stencil(circle: Circle, place: float, half: int, turns: int = 0) -> Stencil:
    """Return the stencil of half-width `half` for d/dφ at φ + turns · p/q + place/q."""
    shared = _cached_stencil(circle.p, circle.q, float(place), half, turns, derivative=1)
    return Stencil(shared.offsets, shared.weights.copy())


@lru_cache(maxsize=256)
def _cached_stencil(
    p: int, q: int, place: float, half: int, turns: int, derivative: int
) -> Stencil:
    """Return the stencil for the derivative of order 0 or 1. Its weights must not be changed."""
    if half == WHOLE:
        return _trigonometric_stencil(p, q, place, turns, derivative)
    nodes = np.arange(2) if half == FORWARD_PAIR else round(place) + np.arange(-half, half + 1)
    weights = q * _lagrange_slopes(nodes, place) if derivative else _lagrange_values(nodes, place)
    is_used = weights != 0
    neighbour = pow(p, -1, q)
    offsets = tuple(turns + node * neighbour for node in nodes[is_used].tolist())
    return Stencil(offsets, weights[is_used])


def _lagrange_factors(nodes: Array, place: float) -> tuple[Array, Array]:
    """Return the linear factors of the Lagrange polynomials at `place`, and the factors' slopes.

    Entry [i, j] is (place − node_j) / (node_i − node_j), and 1 for j = i.
    """
    is_diagonal = np.eye(len(nodes), dtype=bool)
    gaps = np.where(is_diagonal, 1, nodes[:, None] - nodes)
    slopes = np.where(is_diagonal, 0.0, 1 / gaps)
    factors = np.where(is_diagonal, 1.0, (place - nodes) * slopes)
    return factors, slopes


def _lagrange_values(nodes: Array, place: float) -> Array:
    """Return the value of each node's Lagrange polynomial at `place`."""
    factors, _ = _lagrange_factors(nodes, place)
    return np.asarray(factors.prod(axis=1))


def _lagrange_slopes(nodes: Array, place: float) -> Array:
    """Return the derivative of each node's Lagrange polynomial at `place`, by the product rule."""
    factors, slopes = _lagrange_factors(nodes, place)
    is_left_out = np.eye(len(nodes), dtype=bool)
    other_factors = np.where(is_left_out, 1.0, factors[:, None, :]).prod(axis=2)
    return np.asarray((other_factors * slopes).sum(axis=1))


def _trigonometric_stencil(p: int, q: int, place: float, turns: int, derivative: int) -> Stencil:
    """Return the stencil of trigonometric interpolation, which has a term for each grid point."""
    k = np.arange(q // 2 + 1)
    spectrum = (-2j * np.pi * k) ** derivative * np.exp(-2j * np.pi * (k * (place / q) % 1))
    weights_in_grid_order = np.fft.irfft(spectrum, q)
    grid_offsets = (np.arange(q) - turns) * (p % q) % q
    return Stencil(tuple(range(q)), weights_in_grid_order[grid_offsets])


@cache
def _alternating_binomials(order: int) -> Array:
    """Return the coefficients of (1 − z)^order. They are shared, and must not be changed."""
    return np.array([(-1) ** i * comb(order, i) for i in range(order + 1)], float)


def highest_modes(circle: Circle, values: Array, stride: int = 1) -> Array:
    """Return the part of the values (L, ...) that the mesh barely resolves. Collective.

    It is the central difference of order 2 WIDE over every `stride`-th grid point, scaled so that
    mode k is multiplied by sin³²(π k stride/q).
    """
    step = stride * circle.neighbour
    offsets = [node * step for node in range(-WIDE, WIDE + 1)]
    weights = _alternating_binomials(2 * WIDE) / 4.0**WIDE
    return circle.combine(values, offsets, weights)


def tail(circle: Circle, values: Array) -> float:
    """Return the largest entry of `highest_modes`, relative to the largest value. Collective."""
    local_tail = np.abs(highest_modes(circle, values)).max(initial=0.0)
    local_size = np.abs(values).max(initial=0.0)
    tail_size, size = circle.ranks.max([local_tail, local_size])
    return float(tail_size / size) if size else 0.0


def resampled(
    circle: Circle, values: Array, target: Circle, slip: Callable[[Array], Array] | None = None
) -> Array:
    """Return the values (L, ...) interpolated to the points of another circle. Collective.

    The result is in the orbit order of `target`. With `slip`, its point φ gets the value at
    φ + slip(φ).
    """
    target_points = np.arange(target.first, target.first + target.count, dtype=np.int64)
    cells, remainders = np.divmod(target_points * circle.q, target.q)
    fractions = remainders / target.q
    if slip is not None:
        slipped_cells, fractions = np.divmod(fractions + circle.q * slip(target.grid_phases()), 1.0)
        cells += slipped_cells.astype(np.int64)
    single_part = values.reshape(len(values), 1, prod(values.shape[1:]))
    in_grid_order = _in_cells(circle, single_part, cells, fractions, np.zeros_like(cells))
    return target.to_orbit_order(in_grid_order.reshape(len(cells), *values.shape[1:]))


def sampled(circle: Circle, values: Array, phi: Array, parts: Array) -> Array:
    """Return the interpolant of values[:, parts[k]] at phi[k], for each k. Collective.

    `values` is (L, N, width), with N parts at each point. `phi` and `parts` are (K,), and must be
    the same on all ranks. So is the result (K, width).
    """
    if circle.q == 1:
        # One rank holds the single point. On the others, the sum over no points is zero.
        return circle.ranks.sum(values.sum(axis=0)[parts])
    cells, fractions = np.divmod(phi % 1.0 * circle.q, 1.0)
    cells = cells.astype(np.int64) % circle.q
    if circle.ranks.size == 1:
        return _in_cells(circle, values, cells, fractions, parts)
    is_local = (cells >= circle.first) & (cells < circle.first + circle.count)
    result = np.zeros((len(phi), values.shape[2]))
    result[is_local] = _in_cells(
        circle, values, cells[is_local], fractions[is_local], parts[is_local]
    )
    return circle.ranks.sum(result)


def in_window(window: Array, places: Array, parts: Array) -> Array:
    """Return the interpolant (K, width) of window[:, parts[k]] at places[k], on this rank alone.

    `window` (rows, N, width) holds consecutive grid points. The places (K,) count its rows, and
    must keep WIDE rows from either end, which is not checked.
    """
    cells, fractions = np.divmod(places, 1.0)
    return _barycentric(window, cells.astype(np.int64), fractions, parts)


def _in_cells(circle: Circle, values: Array, cells: Array, fractions: Array, parts: Array) -> Array:
    """Return the interpolant of values[:, parts[k]] at φ = (cells + fractions)[k]/q. Collective.

    Each rank has its own places. It fetches all the grid points that they span, so they should lie
    close together.
    """
    low = high = 0
    if len(cells):
        low = int(cells.min()) - WIDE
        high = int(cells.max()) + WIDE + 1
    window = circle.window(circle.to_grid_order(values), low, high)
    return _barycentric(window, cells - low, fractions, parts)


def _barycentric(window: Array, cells: Array, fractions: Array, parts: Array) -> Array:
    """Return what `in_window` does, at the places cells + fractions."""
    _, part_count, width = window.shape
    result = np.empty((len(cells), width))
    weights = _alternating_binomials(2 * WIDE - 1)
    starts = ((cells + (1 - WIDE)) * part_count + parts) * width
    flat = np.ascontiguousarray(window).reshape(-1)
    terms = np.empty(2 * WIDE)
    _barycentric_sums(flat, starts, part_count * width, fractions, weights, terms, result)
    return result


@kernel
def _barycentric_sums(
    flat: Array,
    starts: Array,
    stride: int,
    fractions: Array,
    weights: Array,
    terms: Array,
    result: Array,
) -> None:
    """Fill each row k of `result` with the barycentric formula at t = fractions[k].

    Its 2 WIDE rows of data begin at flat[starts[k]], and are `stride` entries apart. `terms` is
    work space for the w_i / (t − i).
    """
    width = unsigned(result.shape[1])
    step = unsigned(stride)
    for k in range(len(starts)):
        fraction = fractions[k]
        if fraction < _SMALLEST_FRACTION:
            fraction = _SMALLEST_FRACTION
        elif fraction > _LARGEST_FRACTION:
            fraction = _LARGEST_FRACTION
        for i in range(2 * WIDE):
            terms[i] = weights[i] / (fraction - (i - WIDE + 1))
        denominator = 0.0
        for i in range(0, 2 * WIDE, 4):
            denominator += (terms[i] + terms[i + 1]) + (terms[i + 2] + terms[i + 3])

        if width < _FEWEST_FOR_ROW_SUMS:
            for j in range(result.shape[1]):
                start = starts[k] + j
                even = odd = 0.0
                for i in range(0, 2 * WIDE, 2):
                    even += terms[i] * flat[unsigned(start + i * stride)]
                    odd += terms[i + 1] * flat[unsigned(start + (i + 1) * stride)]
                result[k, j] = (even + odd) / denominator
            continue

        for j in range(width):
            result[k, j] = 0.0
        # Four rows are added at a time, which spares most of the traffic to the result.
        for i in range(0, 2 * WIDE, 4):
            term_0 = terms[i]
            term_1 = terms[i + 1]
            term_2 = terms[i + 2]
            term_3 = terms[i + 3]
            row_0 = unsigned(starts[k] + i * stride)
            row_1 = row_0 + step
            row_2 = row_1 + step
            row_3 = row_2 + step
            for j in range(width):
                first_pair = term_0 * flat[row_0 + j] + term_1 * flat[row_1 + j]
                second_pair = term_2 * flat[row_2 + j] + term_3 * flat[row_3 + j]
                result[k, j] += first_pair + second_pair
        for j in range(width):
            result[k, j] /= denominator
