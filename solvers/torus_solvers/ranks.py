"""The group of processes that share a computation, and all the ways in which they talk."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .arrays import Array

Item = TypeVar("Item")


class Ranks:
    """An mpi4py communicator, or a single process if there is none. Every method is collective."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def sum(self, values: Any) -> Array:
        """The elementwise sum over ranks of a small real array."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Array:
        """The elementwise maximum over ranks. NaN counts as infinity, since MPI may drop it."""
        return self._reduce(np.where(np.isnan(values), np.inf, values), "MAX")

    def _reduce(self, values: Any, operation: str) -> Array:
        result = np.array(values, dtype=float, order="C")
        if self.size > 1:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, result, getattr(MPI, operation))
        return result

    def gather(self, item: Item) -> list[Item]:
        """Every rank's small item, in rank order, on every rank."""
        return [item] if self.size == 1 else self.comm.allgather(item)

    def on_root(self, task: Callable[[], Item]) -> Item:
        """Run `task` on rank 0. All ranks get its result, or raise its exception."""
        if self.size == 1:
            return task()
        outcome: tuple[Any, Exception | None] = (None, None)
        if self.rank == 0:
            try:
                outcome = (task(), None)
            except Exception as error:
                outcome = (None, error)
        result, failure = self.comm.bcast(outcome)
        if failure is not None:
            raise outcome[1] or failure
        return result

    def exchange(
        self, sends: Sequence[tuple[int, Array]], receives: Sequence[tuple[int, Array]]
    ) -> None:
        """Send and fill contiguous buffers, given as (rank, buffer). Messages match in order."""
        if sends or receives:
            requests = [self.comm.Irecv(buffer, source) for source, buffer in receives]
            requests += [self.comm.Isend(buffer, target) for target, buffer in sends]
            for request in requests:
                request.Wait()

    def all_to_all(self, rows: Array, counts: Array) -> tuple[Array, Array]:
        """Send the next counts[r] rows to each rank r. Returns the rows and counts received."""
        if self.size == 1:
            return rows, counts
        sent = np.ascontiguousarray(counts, dtype=np.int64)
        received = np.empty_like(sent)
        self.comm.Alltoall(sent, received)
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result, received
