"""The compiled loops of shifted.py: triangular solves with many vectors, and small inverses."""

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel


@kernel
def solve_triangular(
    pointers: Array, rows: Array, values: Array, x: Array, lower: bool, adjoint: bool
) -> None:
    """Solve in place with a complex triangular matrix, or with its conjugate transpose.

    The matrix is in CSC form with sorted rows. x (n, 2, K) holds K vectors with their real and
    imaginary parts apart, so that the innermost loops fill vector registers.
    """
    n = len(x)
    vectors = x.shape[2]
    real = np.empty(vectors)
    imag = np.empty(vectors)
    is_forwards = lower != adjoint
    for step in range(n):
        j = step if is_forwards else n - 1 - step
        # Column j has its diagonal entry at one end, and the others from `first` up to `last`.
        if lower:
            diagonal = pointers[j]
            first, last = diagonal + 1, pointers[j + 1]
        else:
            diagonal = pointers[j + 1] - 1
            first, last = pointers[j], diagonal
        inverse = 1 / values[diagonal]
        for k in range(vectors):
            real[k] = x[j, 0, k]
            imag[k] = x[j, 1, k]
        if adjoint:
            inverse = inverse.conjugate()
            for entry in range(first, last):
                a, b = values[entry].real, values[entry].imag
                known = x[rows[entry]]
                for k in range(vectors):
                    real[k] -= a * known[0, k] + b * known[1, k]
                    imag[k] -= a * known[1, k] - b * known[0, k]
        for k in range(vectors):
            solved = complex(real[k], imag[k]) * inverse
            x[j, 0, k] = real[k] = solved.real
            x[j, 1, k] = imag[k] = solved.imag
        if not adjoint:
            for entry in range(first, last):
                a, b = values[entry].real, values[entry].imag
                pending = x[rows[entry]]
                for k in range(vectors):
                    pending[0, k] -= a * real[k] - b * imag[k]
                for k in range(vectors):
                    pending[1, k] -= a * imag[k] + b * real[k]


@kernel
def invert_combinations(matrices: Array, weights: Array) -> Array:
    """Return the inverses (K, n, n) of Σ_j weights[k, j] · matrices[j], with NaN if singular.

    The method is Gauss–Jordan elimination with partial pivoting, which turns [A I] into [I A⁻¹].
    """
    n = matrices.shape[1]
    inverses = np.empty((len(weights), n, n), np.complex128)
    tableau = np.empty((n, 2 * n), np.complex128)
    for k in range(len(weights)):
        for a in range(n):
            for b in range(n):
                tableau[a, b] = 0.0
                tableau[a, n + b] = 1.0 if a == b else 0.0
                for j in range(len(matrices)):
                    tableau[a, b] += weights[k, j] * matrices[j, a, b]
        for column in range(n):
            pivot_row, pivot_size = column, 0.0
            for a in range(column, n):
                size = abs(tableau[a, column].real) + abs(tableau[a, column].imag)
                if size > pivot_size:
                    pivot_row, pivot_size = a, size
            reciprocal = 1 / tableau[pivot_row, column] if pivot_size else complex(np.nan)
            for b in range(2 * n):
                entry = tableau[pivot_row, b] * reciprocal
                tableau[pivot_row, b] = tableau[column, b]
                tableau[column, b] = entry
            for a in range(n):
                multiplier = tableau[a, column] * (0.0 if a == column else 1.0)
                for b in range(2 * n):
                    tableau[a, b] -= multiplier * tableau[column, b]
        for a in range(n):
            for b in range(n):
                inverses[k, a, b] = tableau[a, n + b]
    return inverses


@kernel
def multiply_each(matrices: Array, x: Array, adjoint: bool) -> Array:
    """Return A_k x_k, or A_kᴴx_k, for complex matrices (K, n, n) and rows x (K, n)."""
    result = np.empty_like(x)
    for k in range(len(x)):
        for a in range(x.shape[1]):
            total = 0j
            for b in range(x.shape[1]):
                entry = matrices[k, b, a].conjugate() if adjoint else matrices[k, a, b]
                total += entry * x[k, b]
            result[k, a] = total
    return result
