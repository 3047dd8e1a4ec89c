"""How ranks find out whether an exception was raised on all of them or only on some.

Ranks number their collective steps. One that fails tells the rank before it, in a ring, how many
steps it took. If that rank is waiting in a later step, it will wait for ever, and says so. Thus
slow ranks are never mistaken for stuck ones, and a healthy run sends no message for the purpose.
"""

import os
import time
from collections.abc import Iterable
from functools import cache
from typing import Any

from mpi4py import MPI

_FAILED, _ALONE = 1, 2
_SPINS = 200
_NAP = 0.002


class Lockstep:
    """Private copies of a communicator, so that no message of the user's can match one of ours."""

    def __init__(self, comm: Any) -> None:
        self.comm, self._side = comm.Dup(), comm.Dup()
        rank, size = comm.Get_rank(), comm.Get_size()
        self._before, self._after = (rank - 1) % size, (rank + 1) % size
        self._steps = 0
        self._failed_at: int | None = None

    def step(self, requests: Iterable[Any]) -> None:
        """Wait for the requests that make up this rank's part in one collective step."""
        self._steps += 1
        for request in requests:
            spins = 0
            while not request.Test():
                spins += 1
                if spins > _SPINS:
                    os.sched_yield()
                    if self._next_is_behind():
                        self._side.send(None, self._after, _ALONE)
                        self._failed_at = None

    def _next_is_behind(self) -> bool:
        """Whether the next rank has failed before a step that this one has begun."""
        if self._failed_at is None and self._side.Iprobe(self._after, _FAILED):
            self._failed_at = self._side.recv(None, self._after, _FAILED)
        return self._failed_at is not None and self._failed_at < self._steps

    def all_failed(self, kind: str, patience: float) -> bool:
        """Whether every rank fails here with this kind of error. If not, the job cannot go on.

        `patience` is how many seconds to wait for ranks that show no sign either way.
        """
        told = self._side.isend(self._steps, self._before, _FAILED)
        everyone, deadline = self._side.Ibarrier(), time.monotonic() + patience
        while not everyone.Test():
            if self._next_is_behind():
                self._side.send(None, self._after, _ALONE)
                self._failed_at = None
            if self._side.Iprobe(self._before, _ALONE) or time.monotonic() > deadline:
                return False
            time.sleep(_NAP)
        if len(set(self._side.allgather((self._steps, kind)))) > 1:
            return False
        if self._failed_at is None:
            self._side.recv(None, self._after, _FAILED)
        told.wait()
        self._failed_at = None
        return True

    def free(self) -> None:
        self.comm.Free()
        self._side.Free()


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, lockstep: lockstep.free())


def lockstep_of(comm: Any) -> Lockstep:
    """One for each communicator, since MPI has few to give. Collective the first time."""
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), Lockstep(comm))
    return comm.Get_attr(_key())
