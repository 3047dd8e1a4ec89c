"""Compiled sweeps along one stretch of a chain, V_k x_k + F_k x_{k+1} = r_k for k < L.

Householder reflections on pairs of blocks fold the stretch into one equation E x_0 + F x_L = z_0.
Step k joins the equation so far to link k, and leaves x_k behind:

    ⎡ T₁₁ T₁₂ ⎤ ⎡ F    E  0   ⎤   ⎡ I  A_k  T₁₂F_k ⎤      on (x_k, x_0, x_{k+1})
    ⎣ T₂₁ T₂₂ ⎦ ⎣ V_k  0  F_k ⎦ = ⎣ 0  E'   F'     ⎦

T is Qᵀ of [F; V_k] = QR with its upper rows divided by R. No V_k is inverted or multiplied by
another. `following` holds the F_k, or is None where they are all −I. `size` is an `extent`.
The numbers may be lanes, as in piece_kernels.py.
"""

import math
from typing import Any

import numpy as np

from torus_solvers.jit.lanes import if_greater

from ..arrays import Array
from ..jit.kernels import kernel, scratch

# Decaying entries are cut off before they turn into slow subnormal numbers.
NEGLIGIBLE = 1e-140


@kernel
def multiply_blocks(size: Any, blocks: Array, x: Array, result: Array, transposed: bool) -> None:
    n = len(size)
    for k in range(len(x)):
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += (blocks[k, j, i] if transposed else blocks[k, i, j]) * x[k, j]
            result[k, i] = total


@kernel
def factor(
    size: Any, blocks: Array, following: Any, steps: Array, anchors: Array, folded: Array
) -> None:
    """Fill T (L−1, 2n, 2n), A (L−1, n, n) and [E F] (n, 2n)."""
    n = len(size)
    pair, turn, ends = scratch(size, steps), scratch(size, steps), scratch(size, steps)
    for i in range(n):
        for j in range(n):
            ends[i, j] = blocks[0, i, j]
            ends[i, n + j] = -1.0 * (i == j) if following is None else following[0, i, j]
    for k in range(1, len(blocks)):
        for i in range(n):
            for j in range(n):
                pair[i, j], pair[n + i, j] = ends[i, n + j], blocks[k, i, j]
                ends[n + i, j] = ends[i, j]
        for i in range(2 * n):
            for j in range(2 * n):
                turn[i, j] = 1.0 * (i == j)
        for c in range(n):
            square = 0.0
            for i in range(2 * n):
                if i >= c:
                    square += pair[i, c] * pair[i, c]
            pivot = math.copysign(math.sqrt(square), pair[c, c])
            pair[c, c] += pivot
            weight = 1.0 / (pivot * pair[c, c])
            for j in range(n):
                if j > c:
                    along = 0.0
                    for i in range(2 * n):
                        if i >= c:
                            along += pair[i, c] * pair[i, j]
                    for i in range(2 * n):
                        if i >= c:
                            pair[i, j] -= weight * along * pair[i, c]
            for j in range(2 * n):
                along = 0.0
                for i in range(2 * n):
                    if i >= c:
                        along += pair[i, c] * turn[i, j]
                for i in range(2 * n):
                    if i >= c:
                        turn[i, j] -= weight * along * pair[i, c]
            pair[c, c] = -weight * pair[c, c]  # the reciprocal of R's diagonal entry
        for back in range(n):
            i = n - 1 - back
            for j in range(2 * n):
                total = turn[i, j]
                for c in range(n):
                    if c > i:
                        total -= pair[i, c] * turn[c, j]
                turn[i, j] = total * pair[i, i]
        for i in range(2 * n):
            for j in range(2 * n):
                steps[k - 1, i, j] = turn[i, j]
        for i in range(n):
            for j in range(n):
                anchor, start, end = 0.0, 0.0, 0.0
                for c in range(n):
                    anchor += turn[i, c] * ends[n + c, j]
                    start += turn[n + i, c] * ends[n + c, j]
                    if following is not None:
                        end += turn[n + i, n + c] * following[k, c, j]
                if following is None:
                    end = -turn[n + i, n + j]
                anchors[k - 1, i, j] = anchor
                ends[i, j] = if_greater(NEGLIGIBLE, abs(start), 0.0, start)
                ends[i, n + j] = if_greater(NEGLIGIBLE, abs(end), 0.0, end)
    for i in range(n):
        for j in range(2 * n):
            folded[i, j] = ends[i, j]


@kernel
def factor_large(
    blocks: Array, following: Any, steps: Array, anchors: Array, folded: Array
) -> None:
    """`factor` on LAPACK and BLAS, for large blocks."""
    n = blocks.shape[1]
    start = blocks[0].copy()
    end = -np.eye(n) if following is None else following[0].copy()
    # Zero columns cost LAPACK no reflections, and make it return the whole of Q.
    pair = np.zeros((2 * n, 2 * n))
    for k in range(1, len(blocks)):
        for i in range(n):
            for j in range(n):
                pair[i, j], pair[n + i, j] = end[i, j], blocks[k, i, j]
        orthogonal, triangle = np.linalg.qr(pair)
        turn = orthogonal.T.copy()
        upper = np.linalg.solve(triangle[:n, :n].copy(), turn[:n])
        moved, end = turn[n:, :n].copy() @ start, turn[n:, n:].copy()
        end = -end if following is None else end @ following[k]
        anchor = upper[:, :n].copy() @ start
        for i in range(n):
            for j in range(2 * n):
                steps[k - 1, i, j], steps[k - 1, n + i, j] = upper[i, j], turn[n + i, j]
            for j in range(n):
                anchors[k - 1, i, j] = anchor[i, j]
                start[i, j] = 0.0 if abs(moved[i, j]) < NEGLIGIBLE else moved[i, j]
                end[i, j] = 0.0 if abs(end[i, j]) < NEGLIGIBLE else end[i, j]
    for i in range(n):
        for j in range(n):
            folded[i, j], folded[i, n + j] = start[i, j], end[i, j]


@kernel
def eliminate(size: Any, steps: Array, r: Array, z: Array) -> None:
    """z = the right-hand side r after all steps. z may be r."""
    n = len(size)
    work = scratch(size, steps)
    for i in range(n):
        work[0, i] = r[0, i]
    for k in range(1, len(r)):
        for i in range(2 * n):
            total = 0.0
            for j in range(n):
                total += steps[k - 1, i, n + j] * r[k, j]
            for j in range(n):
                total += steps[k - 1, i, j] * work[0, j]
            work[1, i] = total
        for i in range(n):
            z[k, i], work[0, i] = work[1, i], work[1, n + i]
    for i in range(n):
        z[0, i] = work[0, i]


@kernel
def eliminate_transposed(size: Any, steps: Array, z: Array) -> None:
    """The transpose of `eliminate`, in place."""
    n = len(size)
    work = scratch(size, steps)
    for i in range(n):
        work[0, i] = z[0, i]
    for k in range(len(z) - 1, 0, -1):
        for j in range(2 * n):
            work[1, j] = 0.0
        for i in range(n):
            for j in range(2 * n):
                work[1, j] += steps[k - 1, i, j] * z[k, i]
        for i in range(n):
            for j in range(2 * n):
                work[1, j] += steps[k - 1, n + i, j] * work[0, i]
        for i in range(n):
            work[0, i], z[k, i] = work[1, i], work[1, n + i]
    for i in range(n):
        z[0, i] = work[0, i]


@kernel
def substitute(
    size: Any, steps: Array, anchors: Array, following: Any, z: Array, ends: Array
) -> None:
    """Turn z into x, given ends = (x_0, x_L)."""
    n = len(size)
    work = scratch(size, steps)
    for i in range(n):
        z[0, i] = work[0, i] = ends[0, i]
        work[0, n + i] = ends[1, i]
    for k in range(len(z) - 1, 0, -1):
        for i in range(n):
            if following is None:
                work[1, i] = work[0, n + i]
            else:
                work[1, i] = 0.0
                for j in range(n):
                    work[1, i] -= following[k, i, j] * work[0, n + j]
        for i in range(n):
            total = z[k, i]
            for j in range(n):
                total -= anchors[k - 1, i, j] * work[0, j]
            for j in range(n):
                total += steps[k - 1, i, n + j] * work[1, j]
            z[k, i] = work[0, n + i] = total


@kernel
def substitute_transposed(
    size: Any, steps: Array, anchors: Array, following: Any, x: Array, z: Array, ends: Array
) -> None:
    """The transpose of `substitute`: fill z[1:] and the ends (2, n). z may be x."""
    n = len(size)
    work = scratch(size, steps)
    for i in range(n):
        work[0, i], work[0, n + i] = x[0, i], 0.0
    for k in range(1, len(x)):
        for i in range(n):
            z[k, i] = work[1, n + i] = x[k, i] + work[0, n + i]
            work[1, i] = 0.0
        for i in range(n):
            for j in range(n):
                work[0, j] -= anchors[k - 1, i, j] * work[1, n + i]
                work[1, j] += steps[k - 1, i, n + j] * work[1, n + i]
        for j in range(n):
            if following is None:
                work[0, n + j] = work[1, j]
            else:
                work[0, n + j] = 0.0
                for i in range(n):
                    work[0, n + j] -= following[k, i, j] * work[1, i]
    for i in range(n):
        ends[0, i], ends[1, i] = work[0, i], work[0, n + i]
