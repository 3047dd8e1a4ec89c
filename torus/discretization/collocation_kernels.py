"""The small dense systems of Gauss collocation, for many intervals at once.

Arrays have the stage first and the interval second. a (s, s) is the Runge–Kutta matrix.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel, unsigned
from torus_solvers.jit.lanes import LANES, set_larger, set_product, subtract_product

SMALLEST_FOR_LAPACK = 64
# Rows are exchanged only where growth threatens, since an exchange is not vectorized.
PIVOT_THRESHOLD = 0.25


@kernel
def advance(
    stages: Array,
    slopes: Array,
    update: Array,
    weight: float,
    kept: float,
    x: Array,
    widths: Array,
    a: Array,
    reach: Array,
    changes: Array,
) -> float:
    """slopes = kept·slopes + weight·update, and stages[i, :, :n] = x + widths Σ_j a_ij slopes[j].

    `slopes` and `update` are (s, L·n). Fills `changes` (L·n,) with the largest change of a slope
    times `reach` (L·n,), and returns the largest of those. NaN counts as no change.
    """
    size, n, largest = len(changes), x.shape[1], 0.0
    for i in range(len(a)):
        for k in range(size):
            changes[k] = 0.0
        for j in range(len(a)):
            factor = a[i, j]
            for k in range(size):
                changes[k] += factor * (kept * slopes[j, k] + weight * update[j, k])
        for u in range(n):
            for k in range(len(x)):
                stages[i, k, u] = x[k, u] + widths[k] * changes[unsigned(k * n + u)]
    for k in range(size):
        changes[k] = 0.0
    for j in range(len(a)):
        for k in range(size):
            change = abs((kept - 1.0) * slopes[j, k] + weight * update[j, k]) * reach[k]
            changes[k] = change if change > changes[k] else changes[k]
            slopes[j, k] = kept * slopes[j, k] + weight * update[j, k]
    for k in range(size):
        largest = changes[k] if changes[k] > largest else largest
    return largest


@kernel
def _solve_small(
    jacobians: Array, spans: Array, a: Array, rhs: Array, transposed: bool, work: Array
) -> None:
    """Intervals are eliminated side by side, one in each lane of a vector register.

    `work` holds the rows of the matrix with their right-hand sides, then a, then a spare entry.
    """
    count, s, links, n = rhs.shape
    # A vector that straddles two lines of the cache is slow to load.
    work, size = work[LANES - (np.intp(work.ctypes.data) >> 3) % LANES :], s * n
    row = (size + count) * LANES
    factors, own = size * row, size * row + s * s * LANES
    down, across = (LANES, row) if transposed else (row, LANES)
    for k in range(s * s * LANES):
        work[factors + k] = a[k // LANES // s, k // LANES % s]
    for first in range(0, links, LANES):
        lanes = LANES if first + LANES <= links else links - first
        for i in range(s):
            for u in range(n):
                for v in range(n):
                    for k in range(LANES):
                        link = unsigned(first + k if k < lanes else first)
                        work[unsigned(own + k)] = -spans[link] * jacobians[i, link, u, v]
                    for j in range(s):
                        entry = (i * n + u) * down + (j * n + v) * across
                        set_product(work, entry, own, factors + (i * s + j) * LANES)
                for r in range(count):
                    entry = (i * n + u) * row + (size + r) * LANES
                    for k in range(LANES):
                        link = unsigned(first + k if k < lanes else first)
                        work[unsigned(entry + k)] = rhs[r, i, link, u]
        for c in range(size):
            for k in range(LANES):
                work[unsigned(c * (row + LANES) + k)] += 1.0
        for c in range(size):
            pivot, rest = c * (row + LANES), row - c * LANES
            for k in range(LANES):
                work[unsigned(own + k)] = 0.0
            for i in range(1, size - c):
                set_larger(work, own, own, pivot + i * row)
            for k in range(LANES):
                here, largest = pivot + k, work[unsigned(own + k)]
                if abs(work[unsigned(here)]) < PIVOT_THRESHOLD * largest:
                    best = here
                    for i in range(1, size - c):
                        best = here + i * row if abs(work[here + i * row]) == largest else best
                    for j in range(0, rest, LANES):
                        work[here + j], work[best + j] = work[best + j], work[here + j]
                work[unsigned(own + k)] = 1.0 / work[unsigned(here)]
            for j in range(LANES, rest, LANES):
                set_product(work, pivot + j, pivot + j, own)
            for below in range(pivot + row, pivot + (size - c) * row, row):
                for j in range(LANES, rest, LANES):
                    subtract_product(work, below + j, below, pivot + j)
        for c in range(size - 1, 0, -1):
            for i in range(c):
                for j in range(size * LANES, row, LANES):
                    subtract_product(work, i * row + j, i * row + c * LANES, c * row + j)
        for r in range(count):
            for i in range(s):
                for u in range(n):
                    entry = (i * n + u) * row + (size + r) * LANES
                    for k in range(lanes):
                        rhs[r, i, unsigned(first + k), u] = work[unsigned(entry + k)]


def solve_stages(
    jacobians: Array, spans: Array, a: Array, rhs: Array, units: Array | None, transposed: bool
) -> Array:
    """Solve (δ_ij − span·a_ij J_i) z_j = rhs_i on each link, for rhs of shape (count, s, L, n)."""
    if units is None:
        return _solve(jacobians, spans, a, rhs, transposed)
    # Pivots chosen among states of unlike size would drown the small ones in rounding.
    balanced = jacobians[..., : len(units)] * (units / units[:, None])
    factors = 1 / units if transposed else units
    return factors * _solve(balanced, spans, a, rhs / factors, transposed)


def _solve(jacobians: Array, spans: Array, a: Array, rhs: Array, transposed: bool) -> Array:
    count, s, links, n = rhs.shape
    if s * n < SMALLEST_FOR_LAPACK:
        rhs = np.ascontiguousarray(rhs)
        work = np.empty(LANES * (s * n * (s * n + count) + s * s + 2))
        _solve_small(jacobians, spans, a, rhs, transposed, work)
        return rhs
    blocks = np.einsum("ij,ikuv->kiujv", -a, jacobians[..., :n] * spans[:, None, None], order="C")
    matrices = blocks.reshape(links, s * n, s * n) + np.eye(s * n)
    columns = rhs.transpose(2, 1, 3, 0).reshape(links, s * n, count)
    try:
        solved = np.linalg.solve(matrices.transpose(0, 2, 1) if transposed else matrices, columns)
    except np.linalg.LinAlgError:
        solved = np.full(columns.shape, np.nan)
    return solved.reshape(links, s, n, count).transpose(3, 1, 0, 2)
