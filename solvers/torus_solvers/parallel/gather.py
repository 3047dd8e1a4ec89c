"""The fetching of chosen rows of mesh data from other ranks, by a PETSc star forest (SF).

A *distributed array* is split along its first axis, so that rank r holds the rows
starts[r]:starts[r + 1]. A star forest records which rank and row each wanted row comes from.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array
from .ranks import Ranks

# Rows travel as so many doubles, whether they are real or complex.
_DOUBLE_BYTES = 8


def even_starts(count: int, ranks: Ranks) -> Array:
    """Return the starts (ranks + 1,) that share `count` rows as evenly as possible."""
    return np.arange(ranks.size + 1, dtype=np.int64) * count // ranks.size


class Gather:
    """The selection of the rows `indices` from distributed arrays with these `starts`.

    Each rank has its own global `indices`. It is set up once, and then serves real or complex rows
    of any shape. Making one and using it are collective. On one rank it needs no PETSc.
    """

    def __init__(self, ranks: Ranks, starts: Array, indices: Array) -> None:
        self._ranks = ranks
        self._count = len(indices)
        if ranks.size == 1:
            self._indices = indices
        else:
            self._forest = _star_forest(ranks, starts, indices)

    def __call__(self, values: Array) -> Array:
        """Return the selected rows of the distributed array whose local part is `values`."""
        return self._move(values, backward=False)

    def inverse(self, values: Array) -> Array:
        """Return each row to the place that it was selected from.

        The selection must be a permutation that leaves each rank as many rows as it had.
        """
        return self._move(values, backward=True)

    def _move(self, values: Array, backward: bool) -> Array:
        """Return a new array with the rows moved along the selection, or against it."""
        values = np.ascontiguousarray(values)
        result = np.empty((self._count, *values.shape[1:]), values.dtype)
        row_doubles = math.prod(values.shape[1:]) * values.itemsize // _DOUBLE_BYTES
        if self._ranks.size > 1 and row_doubles:
            self._communicate(values, result, row_doubles, backward)
        elif result.size and backward:
            _as_items(result)[self._indices] = _as_items(values)
        elif result.size:
            # In its default mode, `take` would write to a buffer first.
            np.take(_as_items(values), self._indices, out=_as_items(result), mode="clip")
        return result

    def _communicate(self, values: Array, result: Array, row_doubles: int, backward: bool) -> None:
        """Fill `result` through the star forest."""
        from mpi4py import MPI

        arguments = (_row_datatype(row_doubles), values, result, MPI.REPLACE)
        self._ranks.meet()
        if backward:
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)
        else:
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)


def _star_forest(ranks: Ranks, starts: Array, indices: Array) -> Any:
    """Return the PETSc SF whose roots are the rows, and whose leaves are `indices`. Collective."""
    ranks.prepare_petsc()
    from petsc4py import PETSc

    petsc: Any = PETSc
    roots = np.empty((len(indices), 2), petsc.IntType)
    owners, local_rows = roots.T
    owners[:] = np.searchsorted(starts, indices, side="right") - 1
    local_rows[:] = indices - starts[owners]
    root_count = int(starts[ranks.rank + 1] - starts[ranks.rank])
    forest = petsc.SF().create(ranks.comm)
    forest.setGraph(root_count, None, roots.ravel())
    return forest


@cache
def _row_datatype(doubles: int) -> Any:
    """Return the MPI datatype of so many consecutive doubles."""
    from mpi4py import MPI

    return MPI.DOUBLE.Create_contiguous(doubles).Commit()


def _as_items(array: Array) -> Array:
    """Return a view in which each row is a single item, which NumPy moves several times faster."""
    row_bytes = array[0].size * array.itemsize
    return array.reshape(-1).view(f"V{row_bytes}")
