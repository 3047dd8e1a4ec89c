"""Growth rates along a trajectory of blocks that never closes, by weighted Birkhoff averages."""

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel

# Beyond so many states, a library's product is faster than a loop.
FEW = 16


def bump(count: int) -> Array:
    """Weights that sum to 1, with which quasiperiodic means converge faster than any power."""
    t = (np.arange(count) + 0.5) / count
    weights = np.exp(-1 / (t * (1 - t)))
    return np.asarray(weights / weights.sum())


@kernel
def weighted_growth(blocks: Array, weights: Array, frame: Array) -> Array:
    """Carry the orthonormal rows `frame` (m, n) through blocks (K, N, n, n), in place.

    Returns Σ_k weights[k] · (the logarithm of each row's growth across blocks[k]), of shape (m,).
    """
    m, n = frame.shape
    sums, image = np.zeros(m), np.empty(n)
    for k in range(len(blocks)):
        for step in range(blocks.shape[1]):
            images = frame if n <= FEW else frame @ blocks[k, step].T
            for i in range(m):
                for a in range(n):
                    total = 0.0
                    for b in range(n * (n <= FEW)):
                        total += blocks[k, step, a, b] * frame[i, b]
                    image[a] = total if n <= FEW else images[i, a]
                size = _orthogonalized(image, frame, i)
                if weights[k] > 0:
                    sums[i] += weights[k] * np.log(size)
                if size == 0:  # Any other direction will do, and a poor one dies as well.
                    for a in range(n):
                        image[a] = np.sin(1.0 + k + a * (2.0 + i))
                    size = _orthogonalized(image, frame, i)
                for a in range(n):
                    frame[i, a] = image[a] / size
    return sums


@kernel
def _orthogonalized(row: Array, frame: Array, count: int) -> float:
    """Twice, since one pass leaves too much where the rates lie far apart. Returns the length."""
    for j in range(2 * count):
        along = 0.0
        for a in range(len(row)):
            along += row[a] * frame[j % count, a]
        for a in range(len(row)):
            row[a] -= along * frame[j % count, a]
    square = 0.0
    for a in range(len(row)):
        square += row[a] * row[a]
    return np.sqrt(square)
