"""Wave vectors: the integer vectors k that name the modes e^{2πi k·φ} on a torus.

The *order* of k is its 1-norm |k|₁.
"""

import math

import numpy as np
from torus_solvers.arrays import Array


def wave_vectors(dimension: int, order: int) -> Array:
    """Return all integer vectors (K, dimension) with |k|₁ ≤ `order`, the lowest orders first.

    The first is the zero vector, and both k and −k are included.
    """
    entries = np.arange(-order, order + 1)
    vectors = np.zeros((1, 0), np.int64)
    for _ in range(dimension):
        leading_entries = np.repeat(vectors, len(entries), 0)
        last_entry = np.tile(entries, len(vectors))
        vectors = np.column_stack([leading_entries, last_entry])
        vectors = vectors[np.abs(vectors).sum(axis=1) <= order]
    return vectors[np.argsort(np.abs(vectors).sum(axis=1), kind="stable")]


def highest_order(dimension: int, count: int) -> int:
    """Return the order up to which there are about `count` wave vectors, and at least 2.

    The ball |k|₁ ≤ r in d dimensions has the volume (2r)^d / d!.
    """
    return max(int((count * math.factorial(dimension)) ** (1 / dimension) / 2), 2)
