"""The one way in which mesh data crosses ranks outside a matrix: a PETSc star forest (SF)."""

import math
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array
from .ranks import Ranks


@cache
def _unit(doubles: int) -> Any:
    from mpi4py import MPI

    return MPI.DOUBLE.Create_contiguous(doubles).Commit()


def _rows(array: Array) -> Array:
    """NumPy moves whole rows several times faster when each is a single item."""
    return array.reshape(-1).view(f"V{array[0].size * array.itemsize}")


class Gather:
    """The rows `indices` of arrays of which rank r holds starts[r]:starts[r + 1]. Collective.

    It is set up once, and then serves real or complex rows of any shape.
    """

    def __init__(self, ranks: Ranks, starts: Array, indices: Array) -> None:
        self._ranks, self._count = ranks, len(indices)
        if ranks.size == 1:
            self._indices = indices
            return
        ranks.prepare_petsc()
        from petsc4py import PETSc

        petsc: Any = PETSc
        remote = np.empty((len(indices), 2), petsc.IntType)
        remote[:, 0] = np.searchsorted(starts, indices, side="right") - 1
        remote[:, 1] = indices - starts[remote[:, 0]]
        self._forest = petsc.SF().create(ranks.comm)
        self._forest.setGraph(int(np.diff(starts)[ranks.rank]), None, remote.ravel())

    def __call__(self, values: Array) -> Array:
        return self._moved(values, False)

    def inverse(self, values: Array) -> Array:
        """Of a permutation, after which each rank has as many rows as before."""
        return self._moved(values, True)

    def _moved(self, values: Array, back: bool) -> Array:
        values = np.ascontiguousarray(values)
        result = np.empty((self._count, *values.shape[1:]), values.dtype)
        doubles = math.prod(values.shape[1:]) * values.itemsize // 8
        if self._ranks.size > 1 and doubles:
            from mpi4py import MPI

            forest, arguments = self._forest, (_unit(doubles), values, result, MPI.REPLACE)
            self._ranks.meet()
            (forest.reduceBegin if back else forest.bcastBegin)(*arguments)
            (forest.reduceEnd if back else forest.bcastEnd)(*arguments)
        elif result.size and back:
            _rows(result)[self._indices] = _rows(values)
        elif result.size:
            np.take(_rows(values), self._indices, out=_rows(result), mode="clip")
        return result
