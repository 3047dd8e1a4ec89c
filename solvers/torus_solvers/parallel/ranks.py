"""The group of processes that share a computation, and the small values that they exchange.

With one process nothing here imports MPI, so the same code runs where none is installed.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..jit.uncompiled import always_compile
from .stopping import polling, run_check

Item = TypeVar("Item")


class Ranks:
    """The processes of an mpi4py communicator, or a single process if `comm` is None.

    Making one is collective, and so is every public method. Each waits for the other ranks in a
    *step*: a call that does not block, and so can notice a failed rank (see lockstep.py).
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        if self.size > 1:
            from .lockstep import lockstep_of

            # Plain Python rounds differently from compiled kernels, and all ranks must agree.
            always_compile()
            self.lockstep = lockstep_of(comm)
            self._private_comm = self.lockstep.comm

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a single process without its communicator. Raises TypeError for several."""
        if self.size > 1:
            raise TypeError(
                f"This is spread over {self.size} ranks, and cannot be pickled. Store it with "
                "torus.run, or make it with comm=MPI.COMM_SELF."
            )
        return Ranks, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    def meet(self) -> None:
        """Wait for all ranks.

        This must precede a library's own collective calls, which notice no failure.
        """
        if self.size > 1:
            self.lockstep.step([self._private_comm.Ibarrier()])

    def prepare_petsc(self) -> None:
        """Meet, and free the PETSc objects that all ranks have dropped, before another is made."""
        if self.size > 1:
            self.meet()
            from petsc4py import PETSc

            PETSc.garbage_cleanup(self.comm)  # type: ignore[attr-defined, unused-ignore]

    def sum(self, values: Any) -> Array:
        """Return the elementwise sum over ranks of a small real array, as a new array."""
        if self.size == 1:
            return np.array(values, float, order="C")
        return self._all_reduce(values, "SUM")

    def total(self, value: Any) -> float:
        """Return the sum over ranks of one number."""
        if self.size == 1:
            return float(value)
        return float(self._all_reduce(value, "SUM"))

    def max(self, values: Any) -> Array:
        """Return the elementwise maximum over ranks of a small real array, or of flags.

        NaN counts as infinity, since MPI may drop it.
        """
        without_nan = np.fmin(values, np.inf, dtype=float)
        if self.size == 1:
            return np.asarray(without_nan, order="C")
        return self._all_reduce(without_nan, "MAX")

    def _all_reduce(self, values: Any, operation: str) -> Array:
        """Return the values combined over several ranks by MPI's operation of this name."""
        from mpi4py import MPI

        result = np.array(values, dtype=float, order="C")
        request = self._private_comm.Iallreduce(MPI.IN_PLACE, result, getattr(MPI, operation))
        self.lockstep.step([request])
        return result

    def gather(self, item: Item) -> list[Item]:
        """Return every rank's small, picklable item, in rank order, on every rank."""
        if self.size == 1:
            return [item]
        pickled = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        length = np.array([len(pickled)], np.int64)
        lengths = np.empty(self.size, np.int64)
        self.lockstep.step([self._private_comm.Iallgather(length, lengths)])
        # All ranks have just taken that step, so a blocking call is safe.
        received = np.empty(lengths.sum(), np.uint8)
        self._private_comm.Allgatherv(np.frombuffer(pickled, np.uint8), [received, lengths])
        parts = np.split(received, np.cumsum(lengths)[:-1])
        return [pickle.loads(part.data) for part in parts]

    def on_root(self, task: Callable[[], Item]) -> Item:
        """Run `task` on rank 0. All ranks return its picklable result, or raise its exception.

        A task that can be long should call `may_stop` (see stopping.py).
        """
        if self.size == 1:
            return self._run_stoppably(task)
        outcome = b""
        original_error = None
        if self.rank == 0:
            try:
                outcome = pickle.dumps((self._run_stoppably(task), None), pickle.HIGHEST_PROTOCOL)
            except Exception as error:
                outcome = _pickled_failure(error)
                original_error = error
        self._check_until_root_is_done()
        outcome = self._private_comm.bcast(outcome)
        result, failure = pickle.loads(outcome)
        if failure is None:
            return result
        # Unlike its copy, the original has its traceback. But all ranks must raise the same type.
        if original_error is not None and type(original_error) is type(failure):
            raise original_error
        raise failure

    def _run_stoppably(self, task: Callable[[], Item]) -> Item:
        """Run the task on rank 0, so that `may_stop` makes the other ranks join in its check."""

        def wake_others_and_check() -> None:
            self.max(True)
            run_check(self)

        with polling(wake_others_and_check):
            return task()

    def _check_until_root_is_done(self) -> None:
        """Join in each check that rank 0 asks for, until rank 0 itself comes here.

        Rank 0 puts True into the maximum to ask for a check, and False once its task has ended.
        """
        while self.max(False):
            with suppress(Exception):  # Rank 0 raises it too, and sends it as the task's failure.
                run_check(self)


def _pickled_failure(error: Exception) -> bytes:
    """Return the pickled pair (None, error).

    An exception that does not survive pickling is replaced by a RuntimeError with its text.
    """
    try:
        pickled = pickle.dumps((None, error))
        pickle.loads(pickled)
    except Exception:
        return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
    return pickled
