"""Compiled sweeps along one stretch of a chain, V_k x_k + F_k x_{k+1} = r_k for k < L.

The method is the structured QR factorization of a block bidiagonal matrix (S. J. Wright, 1992).
Householder reflections on pairs of blocks *fold* the stretch into one equation E x_0 + F x_L = z_0.
Step k joins the equation so far to link k, and leaves x_k behind:

    ⎡ T₁₁ T₁₂ ⎤ ⎡ F    E  0   ⎤   ⎡ I  A_k  T₁₂F_k ⎤      on (x_k, x_0, x_{k+1})
    ⎣ T₂₁ T₂₂ ⎦ ⎣ V_k  0  F_k ⎦ = ⎣ 0  E'   F'     ⎦

T is Qᵀ of [F; V_k] = QR with its upper rows divided by R. No V_k is inverted or multiplied by
another, so that growing and decaying directions do no harm.

| argument | shape | holds |
|---|---|---|
| size | | An `extent`, whose length is n |
| blocks | (L, n, n) | The V_k |
| following | (L, n, n) | The F_k, or None where they are all −I |
| transforms | (L − 1, 2n, 2n) | The T of step k, at k − 1 |
| spikes | (L − 1, n, n) | The A_k, at k − 1: the column of fill-in under x_0 |
| folded | (n, 2n) | [E F] |
| ends | (2, n) | x_0 and x_L |

The numbers may be *lanes*, which hold one double for each of several stretches. Inner loops run
over their whole range and test the index, since the compiler then unrolls them for a small n.
"""

import math
from collections.abc import Sized
from typing import Any

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel, scratch
from ..jit.lanes import if_greater

# Decaying entries are cut off here, before their products turn into slow subnormal numbers.
NEGLIGIBLE = 1e-140
# From this size of the blocks on, LAPACK and BLAS are quicker than plain loops.
SMALLEST_FOR_BLAS = 16


@kernel
def multiply_blocks(size: Sized, blocks: Array, x: Array, result: Array, transposed: bool) -> None:
    """Put V_k x_k, or V_kᵀx_k, into each row k of `result` (L, n)."""
    n = len(size)
    for k in range(len(x)):
        for i in range(n):
            total = 0.0
            for j in range(n):
                entry = blocks[k, j, i] if transposed else blocks[k, i, j]
                total += entry * x[k, j]
            result[k, i] = total


@kernel
def factor(
    size: Sized, blocks: Array, following: Any, transforms: Array, spikes: Array, folded: Array
) -> None:
    """Fold the stretch, and fill `transforms`, `spikes` and `folded`.

    A singular step leaves NaN or infinity. The steps are written out in one function, so that the
    small work arrays can stay in registers.
    """
    n = len(size)
    # [F; V_k], which becomes R above the diagonal, and the Householder vectors below it.
    panel = scratch(size, transforms)
    transform = scratch(size, transforms)
    # [E F] in its upper rows. The lower ones keep the old E while the new one is written.
    equation = scratch(size, transforms)
    for i in range(n):
        for j in range(n):
            equation[i, j] = blocks[0, i, j]
            if following is None:
                equation[i, n + j] = -(1.0 if i == j else 0.0)
            else:
                equation[i, n + j] = following[0, i, j]
    for k in range(1, len(blocks)):
        for i in range(n):
            for j in range(n):
                panel[i, j] = equation[i, n + j]
                panel[n + i, j] = blocks[k, i, j]
                equation[n + i, j] = equation[i, j]
        for i in range(2 * n):
            for j in range(2 * n):
                transform[i, j] = 1.0 if i == j else 0.0

        # Qᵀ is the product of one reflection I − weight · v vᵀ for each column c.
        for c in range(n):
            squared_norm = 0.0
            for i in range(2 * n):
                if i >= c:
                    squared_norm += panel[i, c] * panel[i, c]
            # This sign avoids cancellation in v.
            signed_norm = math.copysign(math.sqrt(squared_norm), panel[c, c])
            panel[c, c] += signed_norm
            weight = 1.0 / (signed_norm * panel[c, c])
            for j in range(n):
                if j > c:
                    projection = 0.0
                    for i in range(2 * n):
                        if i >= c:
                            projection += panel[i, c] * panel[i, j]
                    for i in range(2 * n):
                        if i >= c:
                            panel[i, j] -= weight * projection * panel[i, c]
            for j in range(2 * n):
                projection = 0.0
                for i in range(2 * n):
                    if i >= c:
                        projection += panel[i, c] * transform[i, j]
                for i in range(2 * n):
                    if i >= c:
                        transform[i, j] -= weight * projection * panel[i, c]
            # This is the reciprocal of R's diagonal entry, had without a second division.
            panel[c, c] = -weight * panel[c, c]

        # Back substitution with R turns Qᵀ into T.
        for from_last in range(n):
            i = n - 1 - from_last
            for j in range(2 * n):
                total = transform[i, j]
                for c in range(n):
                    if c > i:
                        total -= panel[i, c] * transform[c, j]
                transform[i, j] = total * panel[i, i]
        for i in range(2 * n):
            for j in range(2 * n):
                transforms[k - 1, i, j] = transform[i, j]

        # A_k = T₁₁E,  E' = T₂₁E  and  F' = T₂₂F_k.
        for i in range(n):
            for j in range(n):
                spike = new_E = new_F = 0.0
                for c in range(n):
                    spike += transform[i, c] * equation[n + c, j]
                    new_E += transform[n + i, c] * equation[n + c, j]
                    if following is not None:
                        new_F += transform[n + i, n + c] * following[k, c, j]
                if following is None:
                    new_F = -transform[n + i, n + j]
                spikes[k - 1, i, j] = spike
                equation[i, j] = if_greater(NEGLIGIBLE, abs(new_E), 0.0, new_E)
                equation[i, n + j] = if_greater(NEGLIGIBLE, abs(new_F), 0.0, new_F)
    for i in range(n):
        for j in range(2 * n):
            folded[i, j] = equation[i, j]


@kernel
def factor_large(
    blocks: Array, following: Any, transforms: Array, spikes: Array, folded: Array
) -> None:
    """Do `factor` with LAPACK and BLAS. Raises LinAlgError at a singular step.

    The copies give BLAS the contiguous arrays that it needs.
    """
    n = blocks.shape[1]
    E = blocks[0].copy()
    F = -np.eye(n) if following is None else following[0].copy()
    # Zero columns cost LAPACK no reflections, and make it return the whole of Q.
    panel = np.zeros((2 * n, 2 * n))
    for k in range(1, len(blocks)):
        for i in range(n):
            for j in range(n):
                panel[i, j] = F[i, j]
                panel[n + i, j] = blocks[k, i, j]
        Q, R = np.linalg.qr(panel)
        reflections = Q.T.copy()
        upper_rows = np.linalg.solve(R[:n, :n].copy(), reflections[:n])
        new_E = reflections[n:, :n].copy() @ E
        lower_right = reflections[n:, n:].copy()
        F = -lower_right if following is None else lower_right @ following[k]
        spike = upper_rows[:, :n].copy() @ E
        for i in range(n):
            for j in range(2 * n):
                transforms[k - 1, i, j] = upper_rows[i, j]
                transforms[k - 1, n + i, j] = reflections[n + i, j]
            for j in range(n):
                spikes[k - 1, i, j] = spike[i, j]
                E[i, j] = 0.0 if abs(new_E[i, j]) < NEGLIGIBLE else new_E[i, j]
                F[i, j] = 0.0 if abs(F[i, j]) < NEGLIGIBLE else F[i, j]
    for i in range(n):
        for j in range(n):
            folded[i, j] = E[i, j]
            folded[i, n + j] = F[i, j]


@kernel
def eliminate(size: Sized, transforms: Array, r: Array, z: Array) -> None:
    """Apply all the steps T to the right-hand side r (L, n), and put it into z, which may be r.

    z[0] then belongs to the folded equation, and z[k] to the row that gives x_k.
    """
    n = len(size)
    # Row 0 has the right-hand side of the equation so far, and row 1 the result of a step.
    work = scratch(size, transforms)
    for i in range(n):
        work[0, i] = r[0, i]
    for k in range(1, len(r)):
        for i in range(2 * n):
            total = 0.0
            for j in range(n):
                total += transforms[k - 1, i, n + j] * r[k, j]
            for j in range(n):
                total += transforms[k - 1, i, j] * work[0, j]
            work[1, i] = total
        for i in range(n):
            z[k, i] = work[1, i]
            work[0, i] = work[1, n + i]
    for i in range(n):
        z[0, i] = work[0, i]


@kernel
def eliminate_transposed(size: Sized, transforms: Array, z: Array) -> None:
    """Apply the transpose of `eliminate` to z (L, n), in place."""
    n = len(size)
    # Row 0 has what is carried from step to step, and row 1 the result of a step.
    work = scratch(size, transforms)
    for i in range(n):
        work[0, i] = z[0, i]
    for k in range(len(z) - 1, 0, -1):
        for j in range(2 * n):
            work[1, j] = 0.0
        for i in range(n):
            for j in range(2 * n):
                work[1, j] += transforms[k - 1, i, j] * z[k, i]
        for i in range(n):
            for j in range(2 * n):
                work[1, j] += transforms[k - 1, n + i, j] * work[0, i]
        for i in range(n):
            work[0, i] = work[1, i]
            z[k, i] = work[1, n + i]
    for i in range(n):
        z[0, i] = work[0, i]


@kernel
def substitute(
    size: Sized, transforms: Array, spikes: Array, following: Any, z: Array, ends: Array
) -> None:
    """Turn z (L, n) into x in place, by x_k = z_k − A_k x_0 − T₁₂F_k x_{k+1} from the last k."""
    n = len(size)
    # Row 0 has x_0 and x_{k+1}, and row 1 has −F_k x_{k+1}.
    work = scratch(size, transforms)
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
                total -= spikes[k - 1, i, j] * work[0, j]
            for j in range(n):
                total += transforms[k - 1, i, n + j] * work[1, j]
            z[k, i] = work[0, n + i] = total


@kernel
def substitute_transposed(
    size: Sized, transforms: Array, spikes: Array, following: Any, x: Array, z: Array, ends: Array
) -> None:
    """Apply the transpose of `substitute` to x (L, n): fill z[1:] and `ends`. z may be x."""
    n = len(size)
    # Row 0 has the sums for x_0 and for the next link. Row 1 has T₁₂ᵀz_k and z_k.
    work = scratch(size, transforms)
    for i in range(n):
        work[0, i] = x[0, i]
        work[0, n + i] = 0.0
    for k in range(1, len(x)):
        for i in range(n):
            z[k, i] = work[1, n + i] = x[k, i] + work[0, n + i]
            work[1, i] = 0.0
        for i in range(n):
            for j in range(n):
                work[0, j] -= spikes[k - 1, i, j] * work[1, n + i]
                work[1, j] += transforms[k - 1, i, n + j] * work[1, n + i]
        for j in range(n):
            if following is None:
                work[0, n + j] = work[1, j]
            else:
                work[0, n + j] = 0.0
                for i in range(n):
                    work[0, n + j] -= following[k, i, j] * work[1, i]
    for i in range(n):
        ends[0, i] = work[0, i]
        ends[1, i] = work[0, n + i]
