"""The propagators of δ' = A(t) δ, by the commutator-free exponential method of order 4.

It is exact for a constant A, so it neither damps a fast oscillation nor minds stiffness.
"""

import math

import numpy as np

from ..arrays import Array

NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
CACHED_ENTRIES = 1 << 13
# Up to this norm, nine terms of the series leave less than 1e-11.
RADIUS = 0.35
_TERMS = np.array([1 / math.factorial(k) for k in range(1, 10)]).reshape(3, 3)


def exponentials(A: Array) -> Array:
    """Of matrices (..., n, n). Squaring exp − I keeps the slow modes exact beside stiff ones."""
    square = A @ A
    # Powers of a badly scaled matrix are far smaller than its own norm says.
    size = np.abs(square).sum(axis=-1).max(initial=0.0) ** 0.5
    if not np.isfinite(size):
        return np.nan * A
    halvings = max(math.ceil(math.log2(size / RADIUS + 1e-300)), 0)
    powers = np.empty((3, *A.shape))
    powers[0], powers[1] = A, square
    np.matmul(A, square, out=powers[2])
    weights = _TERMS * 0.5 ** (halvings * np.arange(1, 10.0)).reshape(3, 3)
    total, middle, last = (weights @ powers.reshape(3, -1)).reshape(powers.shape)
    middle += powers[2] @ last
    total += powers[2] @ middle
    for _ in range(halvings):
        square = total @ total
        total += total
        total += square
    return np.asarray(total + np.eye(A.shape[-1]))


def propagators(early: Array, late: Array, step: float) -> Array:
    """Over steps of this length, from A (..., n, n) at their two `NODES`."""
    n, found = early.shape[-1], np.empty(early.shape)
    flat, length = found.reshape(-1, n, n), max(1, CACHED_ENTRIES // (n * n))
    early, late = early.reshape(flat.shape), late.reshape(flat.shape)
    for first in range(0, len(flat), length):
        some = slice(first, first + length)
        pair = np.stack([early[some], late[some]])
        before, after = exponentials((step * _WEIGHTS @ pair.reshape(2, -1)).reshape(pair.shape))
        np.matmul(after, before, out=flat[some])
    return found
