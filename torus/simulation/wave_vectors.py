"""Wave vectors: the integer vectors k that name the modes e^{2πi k·φ} on a torus.

The *order* of k is its 1-norm |k|₁.
"""

import math
from functools import lru_cache

import numpy as np
from torus_solvers.arrays import Array

# A search among wave vectors tries about this many at most, which bounds its cost.
MOST_WAVE_VECTORS = 8000


@lru_cache(maxsize=64)
def wave_vectors(dimension: int, order: int) -> Array:
    """Return all integer vectors (K, dimension) with |k|₁ ≤ `order`, the lowest orders first.

    The first is the zero vector, and both k and −k are included. The array is shared among
    callers, and so is read-only.
    """
    entries = np.arange(-order, order + 1)
    vectors = np.zeros((1, 0), np.int64)
    for _ in range(dimension):
        leading_entries = np.repeat(vectors, len(entries), 0)
        last_entry = np.tile(entries, len(vectors))
        vectors = np.column_stack([leading_entries, last_entry])
        vectors = vectors[np.abs(vectors).sum(axis=1) <= order]
    vectors = vectors[np.argsort(np.abs(vectors).sum(axis=1), kind="stable")]
    vectors.flags.writeable = False
    return vectors


def highest_order(dimension: int, count: float) -> int:
    """Return the order up to which there are about `count` wave vectors, and at least 2.

    The ball |k|₁ ≤ r in d dimensions has the volume (2r)^d / d!.
    """
    return max(int((count * math.factorial(dimension)) ** (1 / dimension) / 2), 2)
