"""How one process behaves among many: how many threads it takes, who prints, and how all end.

The *speaker* is the one process of a launch that prints what all of them know. An exception on only
some ranks would leave the others waiting for ever, so it aborts the job with one message. One on
all ranks is an ordinary exception. lockstep.py tells the two apart.

Nothing heavy is imported here, since threads are best limited before NumPy loads.
"""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any, NoReturn

from ..errors import NumericalError, TorusError
from .launchers import launch

if TYPE_CHECKING:
    from .ranks import Ranks

BLAS_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# The seconds that a failed rank waits for ranks that neither fail too nor wait in `Ranks`.
# It is short, since an unexpected exception is seldom raised on all ranks.
PATIENCE = 10.0
# A TorusError is normally raised on all ranks, so slower ones get much longer to reach it.
PATIENCE_WITH_TORUS_ERRORS = 300.0

# The tag of a claim to report an abort. It is the highest that every MPI allows, away from users'.
_CLAIM_TAG = 32767
# Ranks that abort within so many seconds of each other give one message.
_CLAIM_SECONDS = 0.5
# The pause between two looks for a claim, which keeps that wait from taking a core.
_CLAIM_POLL_SECONDS = 0.01
# The pause before an abort, since some launchers drop the output that they have not yet passed on.
_OUTPUT_SECONDS = 0.2
# The time that the speaker gets to print a refusal, before another process exits.
_SPEAKER_SECONDS = 2.0

# The exit status for wrong input and for any other error, as argparse has it.
_ERROR_STATUS = 2
# A failed computation has its own status, so that scripts can tell it from wrong input.
_NUMERICAL_STATUS = 3
# Shells report an interrupt as 128 + SIGINT.
_INTERRUPT_STATUS = 130

# No rank receives a claim, so its request is never waited for. It is kept until the abort.
_pending_claims: list[Any] = []


def started_world() -> Any:
    """Return MPI's world communicator, or None if MPI is not running. This never starts it."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized():
        return None
    return mpi.COMM_WORLD


def _mpi_has_several_ranks() -> bool:
    world = started_world()
    return world is not None and world.size > 1


def limit_threads() -> None:
    """Give each of several processes one thread, unless the user has chosen a number."""
    if launch().size == 1 and not _mpi_has_several_ranks():
        return
    # Numba refuses a change of this variable once it has started its threads.
    if "numba" not in sys.modules:
        os.environ.setdefault("NUMBA_NUM_THREADS", os.environ.get("OMP_NUM_THREADS") or "1")
    if any(os.environ.get(name) for name in BLAS_THREADS):
        return
    os.environ.update(dict.fromkeys(BLAS_THREADS, "1"))
    # A BLAS that is already loaded has read its variables.
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def is_speaker() -> bool:
    """Return True on exactly one process of a launch, whether or not MPI has started, or can."""
    rank: int = started_world().rank if _mpi_has_several_ranks() else launch().rank
    return rank == 0


def let_speaker_finish() -> None:
    """Delay every process but the speaker, before a refusal that MPI cannot coordinate.

    Launchers end all processes at the first failed exit, which could cut off the message.
    """
    if not is_speaker() and not _mpi_has_several_ranks():
        time.sleep(_SPEAKER_SECONDS)


def exit_status(error: BaseException) -> int:
    """Return the status with which a process exits after this error."""
    if isinstance(error, KeyboardInterrupt):
        return _INTERRUPT_STATUS
    if isinstance(error, NumericalError):
        return _NUMERICAL_STATUS
    return _ERROR_STATUS


@contextmanager
def ending_together(ranks: "Ranks", patience: float | None = None) -> Iterator[None]:
    """Run a block so that no rank is left waiting for one that has failed. Collective.

    An exception on all ranks propagates. One on only some aborts the job, with one message.
    `patience` is the seconds to wait for ranks that show no sign either way, and by default
    depends on the exception.
    """
    try:
        yield
    except GeneratorExit:
        raise
    except BaseException as error:
        if patience is None:
            patience = PATIENCE_WITH_TORUS_ERRORS if isinstance(error, TorusError) else PATIENCE
        if ranks.size > 1 and not ranks.lockstep.all_failed(type(error).__name__, patience):
            _abort_job(error, _description_of(error))
        raise
    ranks.meet()


def end_on_uncaught_exceptions(ranks: "Ranks | None" = None) -> None:
    """Make an uncaught exception on any rank end the whole job, if MPI has several ranks.

    If `ranks` are all there are, an exception on all of them needs no abort, and is printed once.
    """
    if not _mpi_has_several_ranks():
        return
    hook = sys.excepthook if isinstance(sys.excepthook, _AbortingHook) else _AbortingHook()
    if ranks is not None and ranks.size > 1 and ranks.comm == started_world():
        hook.world_ranks = ranks
    sys.excepthook = hook


class _AbortingHook:
    """A `sys.excepthook` that aborts the job, unless it is known that all ranks have failed alike.

    Without it, a rank would wait in MPI_Finalize for ranks that wait for it.
    """

    def __init__(self) -> None:
        self._previous_hook = sys.excepthook
        self.world_ranks: Ranks | None = None

    def __call__(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if started_world() is not None:
            ranks = self.world_ranks
            if ranks is None or not ranks.lockstep.all_failed(kind.__name__, PATIENCE):
                _abort_job(error, "\n" + _traceback_of(error).rstrip())
        if is_speaker():
            self._previous_hook(kind, error, trace)


def _traceback_of(error: BaseException) -> str:
    return "".join(traceback.format_exception(error))


def _description_of(error: BaseException) -> str:
    """Return the message for an abort. Only an unexpected error gets its traceback."""
    if isinstance(error, TorusError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}). Use more nodes or a smaller mesh."
    return f"{type(error).__name__}: {error}\n{_traceback_of(error)}"


def _abort_job(error: BaseException, description: str) -> NoReturn:
    """Print the description and abort all ranks. Of those that do so at once, the lowest prints."""
    world = started_world()
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    if _lower_rank_is_aborting(world):
        # Its abort normally ends this process during the wait.
        time.sleep(PATIENCE)
    with suppress(OSError, ValueError):
        sys.stderr.write(f"torus: rank {world.rank} of {world.size} failed: {description}\n")
        sys.stderr.flush()
    time.sleep(_OUTPUT_SECONDS)
    world.Abort(exit_status(error))
    os._exit(exit_status(error))


def _lower_rank_is_aborting(world: Any) -> bool:
    """Claim the right to report an abort, and return whether a lower rank claims it too.

    Claims go only to higher ranks, so any that arrives is from a lower one.
    """
    if world.Iprobe(tag=_CLAIM_TAG):
        return True
    for rank in range(world.rank + 1, world.size):
        _pending_claims.append(world.Isend(b"", rank, _CLAIM_TAG))
    deadline = time.monotonic() + _CLAIM_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_CLAIM_POLL_SECONDS)
        if world.Iprobe(tag=_CLAIM_TAG):
            return True
    return False
