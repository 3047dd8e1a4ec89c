"""The propagators of δ' = A(t) δ, by the commutator-free Magnus method of order 4.

With A₁ and A₂ at the two Gauss points of a step h, the propagator is

    exp(h (β A₁ + α A₂)) · exp(h (α A₁ + β A₂)),    α, β = 1/4 ± √3/6.

It is exact for a constant A, so it neither damps a fast oscillation nor minds stiffness.
"""

import math

import numpy as np

from ..arrays import TINY, Array

# The Gauss points of a step, on [0, 1].
GAUSS_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
# [[α, β], [β, α]]
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
# Matrices are taken in chunks of so many entries, whose powers stay in the processor's cache.
CHUNK_ENTRIES = 1 << 13
# Up to this norm, nine terms of the series leave less than 1e-11.
TAYLOR_RADIUS = 0.35
# The degrees 1 to 9 and their coefficients 1/k!, in three groups of three.
_DEGREES = np.arange(1, 10.0).reshape(3, 3)
_COEFFICIENTS = np.array([1 / math.factorial(k) for k in range(1, 10)]).reshape(3, 3)


def exponentials(A: Array) -> Array:
    """Return exp(A) for matrices (..., n, n), by scaling and squaring. All are NaN if one is.

    The Taylor polynomial is evaluated by Paterson and Stockmeyer's scheme in A³. It is exp − I
    that is squared, which keeps the slow modes exact beside stiff ones.
    """
    square = A @ A
    # Powers of a badly scaled matrix are far smaller than its own norm says.
    norm = np.abs(square).sum(axis=-1).max(initial=0.0) ** 0.5
    if not np.isfinite(norm):
        return np.nan * A
    halvings = max(math.ceil(math.log2(norm / TAYLOR_RADIUS + TINY)), 0)

    powers = np.empty((3, *A.shape))
    powers[0] = A
    powers[1] = square
    cube = np.matmul(A, square, out=powers[2])
    coefficients = _COEFFICIENTS * 0.5 ** (halvings * _DEGREES)
    low, middle, high = (coefficients @ powers.reshape(3, -1)).reshape(powers.shape)
    middle += cube @ high
    low += cube @ middle

    excess = low  # E = exp − I, for which exp² − I = 2E + E².
    for _ in range(halvings):
        square = excess @ excess
        excess += excess
        excess += square
    return np.asarray(excess + np.eye(A.shape[-1]))


def propagators(early: Array, late: Array, step: float) -> Array:
    """Return the propagators (..., n, n) of steps of this length, from A at their Gauss nodes."""
    n = early.shape[-1]
    result = np.empty(early.shape)
    flat = result.reshape(-1, n, n)
    early = early.reshape(flat.shape)
    late = late.reshape(flat.shape)
    chunk_length = max(1, CHUNK_ENTRIES // (n * n))
    for start in range(0, len(flat), chunk_length):
        chunk = slice(start, start + chunk_length)
        pair = np.stack([early[chunk], late[chunk]])
        exponents = (step * _WEIGHTS @ pair.reshape(2, -1)).reshape(pair.shape)
        first, second = exponentials(exponents)
        np.matmul(second, first, out=flat[chunk])
    return result
