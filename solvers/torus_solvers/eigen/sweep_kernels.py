"""Compiled passes along a stretch of blocks V_k, for its multipliers and invariant subspaces.

A sweep factors W_k Q_k = Q_{k+1} R_k by Givens rotations, and may accumulate the product of the
R_k in the graded form diag(e^logs) · right (Stewart's method for long products).

Its helpers share two scratch matrices (2m, 2m), which live in registers when m is small. `size`
is the `extent` of m: a value whose length it is.

    work   = ⎡ W Q, which becomes R    I, which becomes Q_{k+1}ᵀ ⎤
             ⎣ Q_k                     right                     ⎦

    scales = ⎡ logs                    their rounding errors     ⎤   (only two rows are used)
             ⎣ e^(logs_j − logs_i)                               ⎦   for the pivot column i
"""

import math
from collections.abc import Sized

import numpy as np

from ..arrays import Array
from ..jit.kernels import inlined, kernel, scratch

# A column takes over as pivot once it outweighs the present one by this factor.
_PIVOT_RATIO = 16.0
# A difference this small beside its terms is rounding. Zeroing it keeps singular blocks singular.
_CANCELLED = 2.0**-51
# The exponential of more than about this overflows.
_LARGEST_EXPONENT = 700.0
# A sum of squares below this may have lost digits to underflow, and needs the slower hypot.
_LEAST_SQUARE = 1e-280
# One above this is near overflow, and needs it too.
_LARGEST_SQUARE = 1e280


@kernel
def largest_block_entries(blocks: Array) -> Array:
    """Return max_k |V_k| entry by entry, (n, n), with infinity where some entry is not finite."""
    length, n, _ = blocks.shape
    entries = blocks.reshape(length, n * n)
    largest = np.zeros(n * n)
    for k in range(length):
        for i in range(n * n):
            size = abs(entries[k, i])
            if not size <= largest[i]:
                largest[i] = np.inf if math.isnan(size) else size
    return largest.reshape(n, n)


@kernel
def sweep(
    size: Sized,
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
    work = scratch(size, blocks)
    scales = scratch(size, blocks)
    accumulate = len(right) > 0
    for i in range(m):
        scales[0, i] = logs[i] if accumulate else 0.0
        scales[0, m + i] = 0.0
        for j in range(m):
            work[m + i, j] = frame[i, j]
            work[m + i, m + j] = right[i, j] if accumulate else 0.0

    for step in range(len(blocks)):
        k = len(blocks) - 1 - step if transposed else step
        _multiply_frame(size, work, blocks, k, states, weights, transposed)
        for i in range(m):
            if accumulate and i < m - 1 and _weigh_columns(size, work, scales, i):
                _pivot(size, work, scales, i)
                _weigh_columns(size, work, scales, i)
            _eliminate(size, work, i)
            if accumulate:
                _absorb_row(size, work, scales, i)
        if len(frames):
            # Going backwards, it is the new frame that lies where V_k acts.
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
            logs[i] = scales[0, i] + scales[0, m + i]
            for j in range(m):
                right[i, j] = work[m + i, m + j]


@inlined
def _multiply_frame(
    size: Sized, work: Array, blocks: Array, k: int, states: Array, weights: Array, transposed: bool
) -> None:
    """Fill the upper half of `work` with W_k Q_k, or W_kᵀ Q_k, and the identity."""
    m = len(size)
    for i in range(m):
        for j in range(m):
            work[i, j] = 0.0
            work[i, m + j] = 1.0 if i == j else 0.0
        for inner in range(m):
            row, column = (inner, i) if transposed else (i, inner)
            entry = blocks[k, states[row], states[column]] * weights[row, column]
            for j in range(m):
                work[i, j] += entry * work[m + inner, j]


@inlined
def _column_size(size: Sized, work: Array, top: int, column: int) -> float:
    """Return the 1-norm of a column of W Q, from the row `top` down."""
    total = 0.0
    for row in range(top, len(size)):
        total += abs(work[row, column])
    return total


@inlined
def _weigh_columns(size: Sized, work: Array, scales: Array, i: int) -> bool:
    """Store the later columns' scales relative to column i. Returns whether it is a poor pivot."""
    m = len(size)
    limit = _PIVOT_RATIO * _column_size(size, work, i, i)
    is_poor = limit == 0.0
    for j in range(i + 1, m):
        gap = (scales[0, j] - scales[0, i]) + (scales[0, m + j] - scales[0, m + i])
        scales[1, j] = math.exp(min(gap, _LARGEST_EXPONENT)) if gap > -_LARGEST_EXPONENT else 0.0
        is_poor |= _column_size(size, work, i, j) * scales[1, j] > limit
    return is_poor


@inlined
def _pivot(size: Sized, work: Array, scales: Array, i: int) -> None:
    """Bring the heaviest remaining column to place i, with its scale and its row of `right`."""
    m = len(size)
    best = i
    heaviest = -np.inf
    for j in range(i, m):
        weight = np.log(_column_size(size, work, i, j)) + scales[0, j]
        if weight > heaviest:
            best = j
            heaviest = weight
    for j in range(m):
        work[j, i], work[j, best] = work[j, best], work[j, i]
        work[m + i, m + j], work[m + best, m + j] = work[m + best, m + j], work[m + i, m + j]
    scales[0, i], scales[0, best] = scales[0, best], scales[0, i]
    scales[0, m + i], scales[0, m + best] = scales[0, m + best], scales[0, m + i]


@inlined
def _eliminate(size: Sized, work: Array, i: int) -> None:
    """Clear column i below a non-negative diagonal. Rotations keep small rows accurate."""
    m = len(size)
    for row in range(i + 1, m):
        a, b = work[i, i], work[row, i]
        if b != 0.0:
            square = a * a + b * b
            is_safe = _LEAST_SQUARE < square < _LARGEST_SQUARE
            radius = math.sqrt(square) if is_safe else math.hypot(a, b)
            cosine, sine = a / radius, b / radius
            for j in range(2 * m):
                x, y = work[i, j], work[row, j]
                work[i, j] = cosine * x + sine * y
                lower = cosine * y - sine * x
                work[row, j] = 0.0 if abs(lower) < _CANCELLED * abs(sine * x) else lower
            work[row, i] = 0.0
    sign = math.copysign(1.0, work[i, i])
    for j in range(2 * m):
        work[i, j] *= sign


@inlined
def _absorb_row(size: Sized, work: Array, scales: Array, i: int) -> None:
    """Form row i of R · diag(e^logs) · right, as a logarithm and a row of order one."""
    m = len(size)
    diagonal = work[i, i]
    old_log = scales[0, i]
    if diagonal == 0.0 or old_log == -np.inf:
        scales[0, i] = -np.inf
        scales[0, m + i] = 0.0
    else:
        for row in range(i + 1, m):
            factor = work[i, row] * scales[1, row] / diagonal
            for j in range(m):
                work[m + i, m + j] += factor * work[m + row, m + j]
        # Knuth's two-sum keeps the rounding error, since the total may be 10⁷ times a term.
        term = np.log(diagonal)
        total = old_log + term
        absorbed = total - old_log
        scales[0, i] = total
        scales[0, m + i] += (old_log - (total - absorbed)) + (term - absorbed)


@kernel
def running_products(steps: Array, rate: float, logs: Array) -> None:
    """Overwrite the matrices W_k in `steps` (L, m, m) with their normalized partial products.

    It fills `logs` (L,) so that e^{logs_k} steps_k = e^{−(k+1) rate} W_k ⋯ W_0.
    """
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
