"""Compiled passes along a stretch of blocks V_k, for its multipliers and invariant subspaces."""

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..jit.kernels import inlined, kernel, scratch

# A column takes over as pivot once it outweighs the present one by this factor.
_PIVOT_RATIO = 16.0
# A difference this small beside its terms is rounding. Zeroing it keeps singular blocks singular.
_CANCELLED = 2.0**-51


@kernel
def largest_block_entries(blocks: Array) -> Array:
    """max_k |V_k| entry by entry, (n, n), with infinity where some entry is not finite."""
    length, n, _ = blocks.shape
    entries = blocks.reshape(length, n * n)
    largest = np.zeros(n * n)
    for k in range(length):
        for i in range(n * n):
            size = abs(entries[k, i])
            if not size <= largest[i]:
                largest[i] = size if size == size else np.inf
    return largest.reshape(n, n)


@kernel
def sweep(
    size: Any,
    blocks: Array,
    states: Array,
    weights: Array,
    transposed: bool,
    frame: Array,
    logs: Array,
    right: Array,
    frames: Array,
) -> None:
    """Carry an orthonormal `frame` (m, m) along the stretch by W_k Q_k = Q_{k+1} R_k, in place.

    W_k is V_k[states, states] times `weights` (m, m), entry by entry. If `transposed`, the sweep
    runs backwards through the W_kᵀ. Each output is skipped if it is empty:

    - `right` (m, m) and `logs` (m,): frame · diag(e^logs) · right is multiplied by all the W_k.
      Columns are then pivoted where that is needed to keep `right` well conditioned.
    - `frames` (L, m, m): the frame in the space on which V_k acts.
    """
    m = len(size)
    work = scratch(size, blocks)  # [[W Q → R, I → Q_{k+1}ᵀ], [Q, right]]
    scale = scratch(size, blocks)  # Row 0: logs and their rounding errors. Row 1: ratios of scales.
    accumulate = len(right) > 0
    for i in range(m):
        scale[0, i] = logs[i] if accumulate else 0.0
        scale[0, m + i] = 0.0
        for j in range(m):
            work[m + i, j] = frame[i, j]
            work[m + i, m + j] = right[i, j] if accumulate else 0.0

    for step in range(len(blocks)):
        k = len(blocks) - 1 - step if transposed else step
        for i in range(m):
            for j in range(m):
                work[i, j] = 0.0
                work[i, m + j] = 1.0 if i == j else 0.0
            for inner in range(m):
                row, column = (inner, i) if transposed else (i, inner)
                entry = blocks[k, states[row], states[column]] * weights[row, column]
                for j in range(m):
                    work[i, j] += entry * work[m + inner, j]

        for i in range(m):
            if accumulate and i < m - 1 and _outweighed(size, work, scale, i):
                _pivot(size, work, scale, i)
                _outweighed(size, work, scale, i)
            _eliminate(size, work, i)
            if accumulate:
                _absorb_row(size, work, scale, i)

        if len(frames):
            for i in range(m):
                for j in range(m):
                    frames[k, i, j] = work[j, m + i] if transposed else work[m + i, j]
        for i in range(m):
            for j in range(m):
                work[m + i, j] = work[j, m + i]

    for i in range(m):
        for j in range(m):
            frame[i, j] = work[m + i, j]
        if accumulate:
            logs[i] = scale[0, i] + scale[0, m + i]
            for j in range(m):
                right[i, j] = work[m + i, m + j]


@inlined
def _column_size(size: Any, work: Array, top: int, column: int) -> float:
    total = 0.0
    for row in range(top, len(size)):
        total += abs(work[row, column])
    return total


@inlined
def _outweighed(size: Any, work: Array, scale: Array, i: int) -> bool:
    """Store the later columns' scales relative to column i, and say if it is a poor pivot."""
    m = len(size)
    limit = _PIVOT_RATIO * _column_size(size, work, i, i)
    poor = limit == 0.0
    for j in range(i + 1, m):
        gap = (scale[0, j] - scale[0, i]) + (scale[0, m + j] - scale[0, m + i])
        scale[1, j] = math.exp(min(gap, 700.0)) if gap > -700.0 else 0.0
        poor |= _column_size(size, work, i, j) * scale[1, j] > limit
    return poor


@inlined
def _pivot(size: Any, work: Array, scale: Array, i: int) -> None:
    """Bring the heaviest remaining column to place i."""
    m = len(size)
    best, heaviest = i, -np.inf
    for j in range(i, m):
        weight = np.log(_column_size(size, work, i, j)) + scale[0, j]
        if weight > heaviest:
            best, heaviest = j, weight
    for j in range(m):
        work[j, i], work[j, best] = work[j, best], work[j, i]
        work[m + i, m + j], work[m + best, m + j] = work[m + best, m + j], work[m + i, m + j]
    scale[0, i], scale[0, best] = scale[0, best], scale[0, i]
    scale[0, m + i], scale[0, m + best] = scale[0, m + best], scale[0, m + i]


@inlined
def _eliminate(size: Any, work: Array, i: int) -> None:
    """Clear column i below a non-negative diagonal. Rotations keep small rows accurate."""
    m = len(size)
    for row in range(i + 1, m):
        a, b = work[i, i], work[row, i]
        if b != 0.0:
            square = a * a + b * b
            radius = math.sqrt(square) if 1e-280 < square < 1e280 else math.hypot(a, b)
            cosine, sine = a / radius, b / radius
            for j in range(2 * m):
                x, y = work[i, j], work[row, j]
                work[i, j] = cosine * x + sine * y
                rest = cosine * y - sine * x
                work[row, j] = 0.0 if abs(rest) < _CANCELLED * abs(sine * x) else rest
            work[row, i] = 0.0
    sign = math.copysign(1.0, work[i, i])
    for j in range(2 * m):
        work[i, j] *= sign


@inlined
def _absorb_row(size: Any, work: Array, scale: Array, i: int) -> None:
    """Row i of R · diag(e^logs) · right, split again into a logarithm and a row of order one."""
    m = len(size)
    diagonal, old = work[i, i], scale[0, i]
    if diagonal == 0.0 or old == -np.inf:
        scale[0, i], scale[0, m + i] = -np.inf, 0.0
    else:
        for row in range(i + 1, m):
            factor = work[i, row] * scale[1, row] / diagonal
            for j in range(m):
                work[m + i, m + j] += factor * work[m + row, m + j]
        # A compensated sum, since the total may be 10⁷ times a term.
        term = np.log(diagonal)
        total = old + term
        taken = total - old
        scale[0, i] = total
        scale[0, m + i] += (old - (total - taken)) + (term - taken)


@kernel
def running_products(steps: Array, rate: float, logs: Array) -> None:
    """Overwrite `steps` (L, m, m) so that e^{logs_k} steps_k = e^{−(k+1) rate} W_k ⋯ W_0."""
    length, m, _ = steps.shape
    product = np.empty((m, m))
    total = 0.0
    for k in range(length):
        largest = 0.0
        for i in range(m):
            for j in range(m):
                entry = steps[k, i, j]
                if k > 0:
                    entry = 0.0
                    for inner in range(m):
                        entry += steps[k, i, inner] * steps[k - 1, inner, j]
                product[i, j] = entry
                largest = max(largest, abs(entry))
        for i in range(m):
            for j in range(m):
                steps[k, i, j] = product[i, j] / largest
        total += np.log(largest) - rate
        logs[k] = total
