"""The group of processes that share a computation, and all the ways in which they talk."""

import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array

Item = TypeVar("Item")


class Ranks:
    """An mpi4py communicator, or a single process if there is none.

    Every method is collective, and begins with a wait that notices a failed rank (see lockstep.py).
    `calls` and `volume` count this rank's operations, and the bytes that they deliver, by kind.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.calls: Counter[str] = Counter()
        self.volume: Counter[str] = Counter()
        if self.size > 1:
            from .lockstep import lockstep_of

            self.lockstep = lockstep_of(comm)
            self._private = self.lockstep.comm

    def _count(self, kind: str, volume: int, calls: int = 1) -> None:
        self.calls[kind] += calls
        self.volume[kind] += volume

    def meet(self) -> None:
        """A barrier. It must precede a library's own collective calls, which notice no failure."""
        if self.size > 1:
            self.lockstep.step([self._private.Ibarrier()])
            self._count("barrier", 0)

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

            request = self._private.Iallreduce(MPI.IN_PLACE, result, getattr(MPI, operation))
            self.lockstep.step([request])
            self._count("reduce", result.nbytes)
        return result

    def gather(self, item: Item) -> list[Item]:
        """Every rank's small item, in rank order, on every rank."""
        if self.size == 1:
            return [item]
        own = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        length, lengths = np.array([len(own)], np.int64), np.empty(self.size, np.int64)
        self.lockstep.step([self._private.Iallgather(length, lengths)])
        packed = np.empty(lengths.sum(), np.uint8)
        self._private.Allgatherv(np.frombuffer(own, np.uint8), [packed, lengths])
        self._count("gather", packed.nbytes)
        return [pickle.loads(part.data) for part in np.split(packed, np.cumsum(lengths)[:-1])]

    def on_root(self, task: Callable[[], Item]) -> Item:
        """Run `task` on rank 0. All ranks get its result, or raise its exception."""
        if self.size == 1:
            return task()
        packed, raised = b"", None
        if self.rank == 0:
            try:
                packed = pickle.dumps((task(), None), pickle.HIGHEST_PROTOCOL)
            except Exception as error:
                packed, raised = _packed_failure(error), error
        self.meet()
        packed = self._private.bcast(packed)
        self._count("broadcast", len(packed))
        result, failure = pickle.loads(packed)
        if failure is not None:
            raise raised if type(raised) is type(failure) and raised else failure
        return result

    def exchange(
        self, sends: Sequence[tuple[int, Array]], receives: Sequence[tuple[int, Array]]
    ) -> None:
        """Send and fill contiguous buffers, given as (rank, buffer). Messages match in order."""
        if self.size > 1:
            requests = [self._private.Irecv(buffer, source) for source, buffer in receives]
            requests += [self._private.Isend(buffer, target) for target, buffer in sends]
            self.lockstep.step(requests)
            self._count("message", sum(buffer.nbytes for _, buffer in receives), len(receives))

    def all_to_all(self, rows: Array, counts: Array) -> tuple[Array, Array]:
        """Send the next counts[r] rows to each rank r. Returns the rows and counts received."""
        if self.size == 1:
            return rows, counts
        sent = np.ascontiguousarray(counts, dtype=np.int64)
        received = np.empty_like(sent)
        self.lockstep.step([self._private.Ialltoall(sent, received)])
        rows = np.ascontiguousarray(rows)
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        request = self._private.Ialltoallv([rows, sent * width], [result, received * width])
        self.lockstep.step([request])
        self._count("all-to-all", result.nbytes)
        return result, received


def _packed_failure(error: Exception) -> bytes:
    """Not every exception survives pickling; those that do not are sent as their text."""
    try:
        packed = pickle.dumps((None, error))
        pickle.loads(packed)
    except Exception:
        return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
    return packed
