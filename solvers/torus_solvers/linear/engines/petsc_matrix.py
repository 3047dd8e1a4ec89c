"""PETSc's distributed sparse matrices (AIJ), from rows in SciPy's CSR form.

PETSc stores a rank's rows as two CSR matrices. The *diagonal* part has the columns that the rank
owns too, counted from its first one. The *off-diagonal* part has all the others:

    [ off-diagonal │ diagonal │ off-diagonal ]
                   first      first + rows

Importing this module starts PETSc and MPI.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc as _PETSc

from ...arrays import Array
from .base import SparseMatrix

# Only some builds of petsc4py come with types.
PETSc: Any = _PETSc


def borrowing_vectors(template: Array, size: int, comm: Any) -> list[Any]:
    """Return two Vecs of `size` entries in all, which are lent an array for each call. Collective.

    `template` gives this rank's length. It only spares PETSc an allocation, and is never touched.
    """
    sizes = (len(template), size)
    return [PETSc.Vec().createWithArray(template, sizes, comm=comm) for _ in range(2)]


class AijMatrix(SparseMatrix):
    """An AIJ matrix on arrays of ours, so that a refill is a copy and sends no message.

    `pointers` and `columns` are the CSR pattern of this rank's rows, with sorted global columns.
    Those rows start at the row `first`, of `size` in all.
    """

    def __init__(self, pointers: Array, columns: Array, first: int, size: int, comm: Any) -> None:
        rows = len(pointers) - 1
        index = PETSc.IntType
        is_diagonal = (columns >= first) & (columns < first + rows)
        pointers = pointers.astype(index, copy=False)
        columns = columns.astype(index, copy=False)
        # The pattern is as large as the matrix, so it is neither copied nor masked without need.
        self._is_diagonal = None if is_diagonal.all() else is_diagonal
        if self._is_diagonal is None:
            diagonal_pointers = pointers
            diagonal_columns = columns - index(first) if first else columns
            off_columns = columns[:0].copy()
        else:
            diagonal_pointers = _masked_pointers(pointers, is_diagonal)
            diagonal_columns = columns[is_diagonal] - index(first)
            off_columns = columns[~is_diagonal]
        self._diagonal_values = np.zeros(len(diagonal_columns))
        self._off_values = np.zeros(len(off_columns))
        diagonal = (diagonal_pointers, diagonal_columns, self._diagonal_values)
        off_diagonal = (pointers - diagonal_pointers, off_columns, self._off_values)
        sizes = [(rows, size), (rows, size)]
        self._matrix = PETSc.Mat().createAIJWithArrays(sizes, (diagonal, off_diagonal), comm=comm)
        self._source, self._target = borrowing_vectors(np.empty(rows), size, comm)

    def refill(self, values: Array) -> None:
        if self._is_diagonal is None:
            self._diagonal_values[:] = values
        else:
            self._diagonal_values[:] = values[self._is_diagonal]
            self._off_values[:] = values[~self._is_diagonal]

    def multiply(self, x: Array, result: Array, transposed: bool, add: bool) -> None:
        matrix = self._matrix
        source, target = self._source, self._target
        source.placeArray(x)
        target.placeArray(result)
        if add:
            multiply_and_add = matrix.multTransposeAdd if transposed else matrix.multAdd
            multiply_and_add(source, target, target)
        else:
            multiply = matrix.multTranspose if transposed else matrix.mult
            multiply(source, target)
        source.resetArray()
        target.resetArray()


def _masked_pointers(pointers: Array, mask: Array) -> Array:
    """Return the row pointers of the CSR pattern that keeps only the entries in `mask`."""
    kept_before = np.zeros(len(mask) + 1, pointers.dtype)
    np.cumsum(mask, out=kept_before[1:])
    return np.asarray(kept_before[pointers])


def summed_matrix(part: Any, local_size: int, comm: Any) -> Any:
    """Return the square AIJ Mat that is the sum of all ranks' parts. Collective.

    `part` is a SciPy CSR matrix of the whole shape, and may have entries in any rank's rows. This
    rank is to own `local_size` rows. `comm` is PETSc's communicator.
    """
    size = part.shape[0]
    row_lengths = np.diff(part.indptr).astype(PETSc.IntType)
    first = 0
    if comm.getSize() > 1:
        row_lengths = comm.tompi4py().allreduce(row_lengths)
        first = comm.tompi4py().exscan(local_size) or 0  # It is None on the first rank.
    local_lengths = row_lengths[first : first + local_size]
    most_diagonal = np.minimum(local_lengths, local_size)
    most_off_diagonal = np.minimum(local_lengths, size - local_size)
    sizes = [(local_size, size), (local_size, size)]
    matrix = PETSc.Mat().createAIJ(sizes, nnz=(most_diagonal, most_off_diagonal), comm=comm)

    filled_rows = np.flatnonzero(np.diff(part.indptr)).astype(PETSc.IntType)
    pointers = np.append(part.indptr[filled_rows], part.nnz).astype(PETSc.IntType)
    columns = part.indices.astype(PETSc.IntType)
    matrix.setValuesIJV(pointers, columns, part.data, addv=True, rowmap=filled_rows)
    matrix.assemble()
    return matrix
