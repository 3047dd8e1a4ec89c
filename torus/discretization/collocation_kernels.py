"""The small dense systems of Gauss collocation, for many intervals at once.

Arrays have the stage first and the interval second. a (s, s) is the Runge–Kutta matrix.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel

SMALLEST_FOR_LAPACK = 64
# Intervals are eliminated side by side, so that the innermost loops fill vector registers.
LANES = 64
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
                stages[i, k, u] = x[k, u] + widths[k] * changes[np.uint64(k * n + u)]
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
def _solve_small(jacobians: Array, spans: Array, a: Array, rhs: Array, transposed: bool) -> None:
    count, s, links, n = rhs.shape
    size = s * n
    work, own = np.empty((size, size + count, LANES)), np.empty(LANES)
    pivot_row = np.empty((size + count, LANES))
    for first in range(0, links, LANES):
        lanes = min(LANES, links - first)
        for i in range(s):
            for u in range(n):
                for v in range(n):
                    for k in range(lanes):
                        own[k] = -spans[first + k] * jacobians[i, first + k, u, v]
                    for j in range(s):
                        row, column = i * n + u, j * n + v
                        if transposed:
                            row, column = column, row
                        factor, unit = a[i, j], 1.0 * (row == column)
                        for k in range(lanes):
                            work[row, column, k] = factor * own[k] + unit
                for r in range(count):
                    for k in range(lanes):
                        work[i * n + u, size + r, k] = rhs[r, i, first + k, u]
        for c in range(size):
            for k in range(lanes):
                own[k] = 0.0
            for i in range(c + 1, size):
                for k in range(lanes):
                    entry = abs(work[i, c, k])
                    own[k] = entry if entry > own[k] else own[k]
            for k in range(lanes):
                if abs(work[c, c, k]) < PIVOT_THRESHOLD * own[k]:
                    best = c
                    for i in range(c + 1, size):
                        best = i if abs(work[i, c, k]) == own[k] else best
                    for j in range(c, size + count):
                        work[c, j, k], work[best, j, k] = work[best, j, k], work[c, j, k]
            for k in range(lanes):
                own[k] = 1.0 / work[c, c, k]
            for j in range(c + 1, size + count):
                for k in range(lanes):
                    pivot_row[j, k] = work[c, j, k] * own[k]
                    work[c, j, k] = pivot_row[j, k]
            for i in range(c + 1, size):
                for k in range(lanes):
                    own[k] = work[i, c, k]
                for j in range(c + 1, size + count):
                    for k in range(lanes):
                        work[i, j, k] -= own[k] * pivot_row[j, k]
        for c in range(size - 1, 0, -1):
            for j in range(size, size + count):
                for k in range(lanes):
                    own[k] = work[c, j, k]
                for i in range(c):
                    for k in range(lanes):
                        work[i, j, k] -= work[i, c, k] * own[k]
        for r in range(count):
            for i in range(s):
                for k in range(lanes):
                    for u in range(n):
                        rhs[r, i, first + k, u] = work[i * n + u, size + r, k]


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
        _solve_small(jacobians, spans, a, rhs, transposed)
        return rhs
    blocks = np.einsum("ij,ikuv->kiujv", -a, jacobians[..., :n] * spans[:, None, None], order="C")
    matrices = blocks.reshape(links, s * n, s * n) + np.eye(s * n)
    columns = rhs.transpose(2, 1, 3, 0).reshape(links, s * n, count)
    try:
        solved = np.linalg.solve(matrices.transpose(0, 2, 1) if transposed else matrices, columns)
    except np.linalg.LinAlgError:
        solved = np.full(columns.shape, np.nan)
    return solved.reshape(links, s, n, count).transpose(3, 1, 0, 2)
