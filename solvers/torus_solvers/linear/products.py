"""Sparse matrices times many vectors, which are the rows of an array."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel


@kernel
def _gathered(pointers: Array, columns: Array, values: Array, x: Array) -> Array:
    result = np.empty((len(x), len(pointers) - 1))
    for k in range(len(x)):
        own, source = values[k % len(values)], x[k]
        for i in range(len(pointers) - 1):
            total = 0.0
            for j in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                total += own[j] * source[np.uint64(columns[j])]
            result[k, i] = total
    return result


@kernel
def _scattered(pointers: Array, columns: Array, values: Array, x: Array, width: int) -> Array:
    result = np.zeros((len(x), width))
    for k in range(len(x)):
        own, target = values[k % len(values)], result[k]
        for i in range(len(pointers) - 1):
            for j in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                target[np.uint64(columns[j])] += own[j] * x[k, i]
    return result


def products(matrix: Any, x: Array, transposed: bool = False, values: Array | None = None) -> Array:
    """A x, or Aᵀx, for each row of x. A is dense or CSR. `values` (K, nnz) gives each its own."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(x @ (matrix if transposed else matrix.T))
    parts = matrix.indptr, matrix.indices, matrix.data[None] if values is None else values
    x = np.require(x, float, ["C", "W"])
    return np.asarray(
        _scattered(*parts, x, matrix.shape[1]) if transposed else _gathered(*parts, x)
    )
