"""Products of a sparse matrix with many vectors, which are the rows of an array.

SciPy wants the vectors as columns, and one matrix for all of them. These kernels need no transposed
copy, and let each vector have its own values on a shared pattern.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel


@kernel
def _multiply(pointers: Array, columns: Array, values: Array, x: Array) -> Array:
    """Return A_k x_k for each row k, where A_k is in CSR form with `values[k % len(values)]`."""
    result = np.empty((len(x), len(pointers) - 1))
    for k in range(len(x)):
        entries = values[k % len(values)]
        source = x[k]
        for i in range(len(pointers) - 1):
            total = 0.0
            # An unsigned index is not tested for counting from the end.
            for j in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                total += entries[j] * source[np.uint64(columns[j])]
            result[k, i] = total
    return result


@kernel
def _multiply_transposed(
    pointers: Array, columns: Array, values: Array, x: Array, width: int
) -> Array:
    """Return A_kᵀx_k for each row k, with A_k as in `_multiply` and of `width` columns."""
    result = np.zeros((len(x), width))
    for k in range(len(x)):
        entries = values[k % len(values)]
        target = result[k]
        for i in range(len(pointers) - 1):
            for j in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                target[np.uint64(columns[j])] += entries[j] * x[k, i]
    return result


def products(matrix: Any, x: Array, transposed: bool = False, values: Array | None = None) -> Array:
    """Return A x, or Aᵀx, for each of the K real rows of x, again as rows.

    The matrix A is a NumPy array or is in CSR format. In the second case, `values` (K, nnz) may
    replace its entries with other ones for each row of x.
    """
    if isinstance(matrix, np.ndarray):
        return np.asarray(x @ (matrix if transposed else matrix.T))
    if values is None:
        values = matrix.data[None]
    # Each other layout of x would have the kernels compiled anew.
    x = np.require(x, float, ["C", "W"])
    pointers, columns = matrix.indptr, matrix.indices
    if transposed:
        return np.asarray(_multiply_transposed(pointers, columns, values, x, matrix.shape[1]))
    return np.asarray(_multiply(pointers, columns, values, x))
