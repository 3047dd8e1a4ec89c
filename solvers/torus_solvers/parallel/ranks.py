"""The group of processes that share a computation, and the small values that they share."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from torus_solvers.jit.uncompiled import always_compile

from ..arrays import Array
from .stopping import check_with, polling

Item = TypeVar("Item")


class Ranks:
    """An mpi4py communicator, or a single process if there is none.

    Every method is collective, and begins with a wait that notices a failed rank (see lockstep.py).
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        if self.size > 1:
            from .lockstep import lockstep_of

            always_compile()
            self.lockstep = lockstep_of(comm)
            self._private = self.lockstep.comm

    def __reduce__(self) -> tuple[Any, ...]:
        if self.size > 1:
            raise TypeError(
                f"This is spread over {self.size} ranks, and cannot be pickled. Store it with "
                "torus.run, or make it with comm=MPI.COMM_SELF."
            )
        return Ranks, ()

    def __deepcopy__(self, memo: Any) -> "Ranks":
        return self

    def meet(self) -> None:
        """A barrier. It must precede a library's own collective calls, which notice no failure."""
        if self.size > 1:
            self.lockstep.step([self._private.Ibarrier()])

    def prepare_petsc(self) -> None:
        """Before a PETSc object is made: meet, and free the objects that all ranks have dropped."""
        if self.size > 1:
            self.meet()
            from petsc4py import PETSc

            PETSc.garbage_cleanup(self.comm)  # type: ignore[attr-defined, unused-ignore]

    def sum(self, values: Any) -> Array:
        """The elementwise sum over ranks of a small real array."""
        return np.array(values, float, order="C") if self.size == 1 else self._reduce(values, "SUM")

    def total(self, value: Any) -> float:
        """The sum over ranks of one number."""
        return float(value if self.size == 1 else self._reduce(value, "SUM"))

    def max(self, values: Any) -> Array:
        """The elementwise maximum over ranks. NaN counts as infinity, since MPI may drop it."""
        own = np.fmin(values, np.inf, dtype=float)
        return np.asarray(own, order="C") if self.size == 1 else self._reduce(own, "MAX")

    def _reduce(self, values: Any, operation: str) -> Array:
        result = np.array(values, dtype=float, order="C")
        if self.size > 1:
            from mpi4py import MPI

            request = self._private.Iallreduce(MPI.IN_PLACE, result, getattr(MPI, operation))
            self.lockstep.step([request])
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
        return [pickle.loads(part.data) for part in np.split(packed, np.cumsum(lengths)[:-1])]

    def on_root(self, task: Callable[[], Item]) -> Item:
        """Run `task` on rank 0. All ranks get its result, or raise its exception.

        A task that can be long should call `may_stop` (see stopping.py).
        """

        def wake_and_check() -> None:
            self.max(True)
            check_with(self)

        def run() -> Item:
            with polling(wake_and_check):
                return task()

        if self.size == 1:
            return run()
        packed, raised = b"", None
        if self.rank == 0:
            try:
                packed = pickle.dumps((run(), None), pickle.HIGHEST_PROTOCOL)
            except Exception as error:
                packed, raised = _packed_failure(error), error
        while self.max(False):
            with suppress(Exception):  # Rank 0 raises it too, and sends it as the task's failure.
                check_with(self)
        packed = self._private.bcast(packed)
        result, failure = pickle.loads(packed)
        if failure is not None:
            raise raised if type(raised) is type(failure) and raised else failure
        return result


def _packed_failure(error: Exception) -> bytes:
    """Not every exception survives pickling; those that do not are sent as their text."""
    try:
        packed = pickle.dumps((None, error))
        pickle.loads(packed)
    except Exception:
        return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
    return packed
