"""LU factorization of small dense matrices, which refuses those that are singular up to rounding.

Each entry of such a matrix is a sum, and its rounding is proportional to the moduli of the terms,
not to the sum. So a matrix A comes with `terms`, which holds those sizes. It is *equilibrated* to

    R A C,    with diagonal R and C such that each row and column of R·terms·C has the maximum 1.

A counts as singular if the inverse of R A C is as large as the reciprocal of rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array
from ..errors import singular_system
from ..jit.kernels import kernel

# With an inverse this large, some tens of roundings in the terms could make the matrix singular.
SINGULAR_CONDITION = 1e14
# Above this size, factors are much cheaper than an inverse.
LARGEST_INVERTED = 24


class _EquilibratedLu(NamedTuple):
    """LAPACK's factors and pivots of (R A C)ᵀ, with the diagonals of R and C."""

    factors: Array
    pivots: Array
    row_scaling: Array
    column_scaling: Array

    def solve(self, rhs: Array, transposed: bool) -> Array:
        """Return A⁻¹ rhs, or A⁻ᵀ rhs, for one vector."""
        before, after = self.row_scaling, self.column_scaling
        if transposed:
            before, after = after, before
        # The factors are those of the transpose, so LAPACK's flag is the opposite of ours.
        solution, _ = lapack.dgetrs(self.factors, self.pivots, before * rhs, int(not transposed))
        return np.asarray(solution * after)


@kernel
def _equilibrate(
    matrix: Array, terms: Array, scaled: Array, row_scaling: Array, column_scaling: Array
) -> bool:
    """Fill `scaled` with R A C, and the scalings with R and C. Return whether all is finite."""
    n = len(matrix)
    for j in range(n):
        column_scaling[j] = 0.0
    for i in range(n):
        largest = 0.0
        for j in range(n):
            largest = terms[i, j] if terms[i, j] > largest else largest
        # Python's own float would raise on a row of zeros.
        reciprocal = 1 / np.float64(largest)
        row_scaling[i] = reciprocal
        for j in range(n):
            term = terms[i, j] * reciprocal
            column_scaling[j] = term if term > column_scaling[j] else column_scaling[j]
    for j in range(n):
        column_scaling[j] = 1 / column_scaling[j]
    faults = 0
    for i in range(n):
        for j in range(n):
            scaled[i, j] = matrix[i, j] * (row_scaling[i] * column_scaling[j])
            is_finite = abs(scaled[i, j]) + terms[i, j] < np.inf
            faults += 0 if is_finite else 1
    return faults == 0


def _factor(matrix: Array, terms: Array) -> _EquilibratedLu:
    """Equilibrate and factor. Raises NumericalError on a zero pivot or an entry not finite."""
    matrix = np.ascontiguousarray(matrix)
    terms = np.ascontiguousarray(terms)
    scaled = np.empty(matrix.shape)
    row_scaling = np.empty(len(matrix))
    column_scaling = np.empty(len(matrix))
    if not _equilibrate(matrix, terms, scaled, row_scaling, column_scaling):
        raise singular_system()
    # The transpose is in Fortran's order, so that LAPACK needs no copy.
    factors, pivots, zero_pivot = lapack.dgetrf(scaled.T, overwrite_a=True)
    if zero_pivot:
        raise singular_system()
    return _EquilibratedLu(factors, pivots, row_scaling, column_scaling)


def checked_inverse(matrix: Array, terms: Array) -> Array:
    """Return the inverse of a square matrix, whose entries are sums of terms of the sizes `terms`.

    Raises NumericalError if changes of the size of rounding in the terms could make it singular.
    """
    if matrix.size == 0:
        return matrix
    lu = _factor(matrix, terms)
    inverse, _ = lapack.dgetri(lu.factors, lu.pivots, overwrite_lu=True)
    largest_entry = lapack.dlange("M", inverse)
    if not largest_entry < SINGULAR_CONDITION:
        raise singular_system()
    return np.asarray(inverse.T * lu.row_scaling * lu.column_scaling[:, None])


def checked_solver(matrix: Array, terms: Array) -> Callable[[Array, bool], Array]:
    """Return the function (rhs, transposed) ↦ solution. Raises as `checked_inverse` does."""
    if len(matrix) <= LARGEST_INVERTED:
        inverse = checked_inverse(matrix, terms)
        return lambda rhs, transposed: (inverse.T if transposed else inverse).dot(rhs)
    lu = _factor(matrix, terms)
    # Told that the matrix has the norm 1, LAPACK estimates the reciprocal of its inverse's norm.
    reciprocal_norm, _ = lapack.dgecon(lu.factors, 1.0)
    if not reciprocal_norm * SINGULAR_CONDITION > 1:
        raise singular_system()
    return lu.solve
