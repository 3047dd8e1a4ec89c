"""How ranks find out whether an exception was raised on all of them or only on some.

Ranks count their *steps*: the collective calls that they make through `Ranks`. They form a ring.

1. A rank that fails sends FAILED, with its count of steps, to the previous rank.
2. If that rank has begun a later step, the step can never end. It answers ALONE.
3. The failed rank waits for that answer, or for all ranks to fail too.

Thus slow ranks are not mistaken for stuck ones, unless they outlast the failed rank's patience. A
healthy run sends no message for the purpose.
"""

import os
import time
from collections.abc import Iterable
from functools import cache

from mpi4py import MPI

# The tag of the message "I failed after so many steps".
_FAILED_TAG = 1
# The tag of the answer "I have gone further, so your failure is not shared".
_ALONE_TAG = 2
# Most steps end within so many tests. Only a longer wait yields the core and looks for a failure.
_BUSY_TESTS = 200
# A failed rank sleeps so long between tests, which leaves its core to ranks that are still at work.
_POLL_SECONDS = 0.002


class Lockstep:
    """One rank's count of the steps on a communicator. Making one is collective.

    Steps are taken on `comm`, a private copy of the communicator, and failures are reported on
    another. So no message of the user's can match one of these.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        self._failure_comm = comm.Dup()
        self._previous_rank = (comm.Get_rank() - 1) % comm.Get_size()
        self._next_rank = (comm.Get_rank() + 1) % comm.Get_size()
        self._steps = 0
        # The count in a FAILED message from the next rank, until that is answered or settled.
        self._next_failed_after: int | None = None

    def step(self, requests: Iterable[MPI.Request]) -> None:
        """Count one collective step, and wait for the requests that make up this rank's part."""
        self._steps += 1
        for request in requests:
            tests = 0
            while not request.Test():
                tests += 1
                if tests > _BUSY_TESTS:
                    os.sched_yield()
                    self._answer_if_next_is_behind()

    def _answer_if_next_is_behind(self) -> None:
        """Send ALONE to the next rank if it has failed before a step that this one has begun."""
        comm = self._failure_comm
        if self._next_failed_after is None and comm.Iprobe(self._next_rank, _FAILED_TAG):
            self._next_failed_after = comm.recv(None, self._next_rank, _FAILED_TAG)
        if self._next_failed_after is not None and self._next_failed_after < self._steps:
            comm.send(None, self._next_rank, _ALONE_TAG)
            self._next_failed_after = None

    def all_failed(self, kind: str, patience: float) -> bool:
        """Report a failure, and return whether every rank has one of this kind at the same step.

        If so, the ranks may go on together. If not, the job cannot go on. `patience` is how many
        seconds to wait for ranks that show no sign either way.
        """
        comm = self._failure_comm
        report = comm.isend(self._steps, self._previous_rank, _FAILED_TAG)
        everyone_failed = comm.Ibarrier()
        deadline = time.monotonic() + patience
        while not everyone_failed.Test():
            self._answer_if_next_is_behind()
            if comm.Iprobe(self._previous_rank, _ALONE_TAG) or time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
        distinct_failures = set(comm.allgather((self._steps, kind)))
        if len(distinct_failures) > 1:
            return False
        # A report that was left unread would be taken for that of a later failure.
        if self._next_failed_after is None:
            comm.recv(None, self._next_rank, _FAILED_TAG)
        report.wait()
        self._next_failed_after = None
        return True

    def free(self) -> None:
        """Give the private communicators back to MPI. Collective."""
        self.comm.Free()
        self._failure_comm.Free()


@cache
def _attribute_key() -> int:
    """Return the key under which a communicator holds its Lockstep, which is freed with it."""
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, lockstep: lockstep.free())


def lockstep_of(comm: MPI.Comm) -> Lockstep:
    """Return the Lockstep of a communicator. Collective the first time.

    There is only one for each, since MPI has few communicators to give.
    """
    lockstep = comm.Get_attr(_attribute_key())
    if not isinstance(lockstep, Lockstep):
        lockstep = Lockstep(comm)
        comm.Set_attr(_attribute_key(), lockstep)
    return lockstep
