"""Lyapunov exponents along a trajectory that never closes, by weighted Birkhoff averages.

Benettin's method carries an orthonormal frame through the blocks V_k, and orthonormalizes it again
after each by Gram–Schmidt. The exponents are the means of the logarithms of its vectors' growth.
On a smooth quasiperiodic trajectory, means with the weights

    w(t) ∝ exp(−1 / (t (1 − t))),    0 < t < 1,

converge faster than any power of their length.
"""

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel

# Beyond so many states, a library's product is faster than a loop.
MOST_LOOPED_STATES = 16


def birkhoff_weights(count: int) -> Array:
    """Return the weights w (count,) at the midpoints of equal cells, scaled to sum to 1."""
    t = (np.arange(count) + 0.5) / count
    weights = np.exp(-1 / (t * (1 - t)))
    return np.asarray(weights / weights.sum())


@kernel
def weighted_growth(blocks: Array, weights: Array, frame: Array) -> Array:
    """Carry the orthonormal rows `frame` (m, n) through blocks (K, N, n, n), in place.

    Returns Σ_k weights[k] · (the logarithm of each row's growth across blocks[k]), of shape (m,).
    """
    m, n = frame.shape
    looped = n <= MOST_LOOPED_STATES
    sums = np.zeros(m)
    image = np.empty(n)
    for k in range(len(blocks)):
        for step in range(blocks.shape[1]):
            images = frame if looped else frame @ blocks[k, step].T
            for i in range(m):
                for a in range(n):
                    if looped:
                        total = 0.0
                        for b in range(n):
                            total += blocks[k, step, a, b] * frame[i, b]
                        image[a] = total
                    else:
                        image[a] = images[i, a]
                growth = _orthogonalize(image, frame, i)
                if weights[k] > 0:
                    sums[i] += weights[k] * np.log(growth)
                if growth == 0:
                    # The row has died. Any other direction will do, and a poor one dies as well.
                    for a in range(n):
                        image[a] = np.sin(1.0 + k + a * (2.0 + i))
                    growth = _orthogonalize(image, frame, i)
                for a in range(n):
                    frame[i, a] = image[a] / growth
    return sums


@kernel
def _orthogonalize(row: Array, frame: Array, count: int) -> float:
    """Remove from `row` its parts along the first `count` rows of `frame`. Returns its length.

    It makes two passes, since one leaves too much where the rates lie far apart.
    """
    for j in range(2 * count):
        overlap = 0.0
        for a in range(len(row)):
            overlap += row[a] * frame[j % count, a]
        for a in range(len(row)):
            row[a] -= overlap * frame[j % count, a]
    square = 0.0
    for a in range(len(row)):
        square += row[a] * row[a]
    return np.sqrt(square)
