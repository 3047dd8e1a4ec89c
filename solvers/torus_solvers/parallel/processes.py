"""The conduct of one process among many: its threads, its voice and its end.

Nothing heavy is imported here, since threads are best limited before NumPy loads.
"""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
# Seconds to wait for ranks that neither fail too nor wait in a step of ours. A TorusError is
# normally on its way on all ranks, and any other exception seldom is.
PATIENCE = 10.0
PATIENCE_WITH_TORUS_ERRORS = 300.0
_CLAIM_TAG = 32767
_CLAIM_SECONDS = 0.5
_SPEAKER_SECONDS = 2.0


def started_world() -> Any:
    """MPI's world communicator if MPI is running, without starting it."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _among_many() -> bool:
    world = started_world()
    return launch().size > 1 or bool(world and world.size > 1)


def limit_threads() -> None:
    """Give each of several processes one thread, unless the user has chosen a number."""
    if not _among_many():
        return
    # Numba refuses a change of this variable once it has started its threads.
    if "numba" not in sys.modules:
        os.environ.setdefault("NUMBA_NUM_THREADS", os.environ.get("OMP_NUM_THREADS") or "1")
    if any(os.environ.get(name) for name in BLAS_THREADS):
        return
    os.environ.update(dict.fromkeys(BLAS_THREADS, "1"))
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def is_speaker() -> bool:
    """True on exactly one process of a launch, whether or not MPI has started, or can."""
    world = started_world()
    return world.rank == 0 if world and world.size > 1 else launch().rank == 0


def let_speaker_finish() -> None:
    """Before a refusal that MPI cannot coordinate: launchers end all at the first failed exit."""
    world = started_world()
    if not is_speaker() and (world is None or world.size == 1):
        time.sleep(_SPEAKER_SECONDS)


def exit_status(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return 130
    return 3 if isinstance(error, NumericalError) else 2


def _described(error: BaseException) -> str:
    if isinstance(error, TorusError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}). Use more nodes or a smaller mesh."
    return f"{type(error).__name__}: {error}\n" + "".join(traceback.format_exception(error))


def _end_all(error: BaseException, description: str) -> NoReturn:
    """Abort the whole job. Of the ranks that come here at once, the lowest speaks."""
    world = started_world()
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    # Claims go only to higher ranks, so any that arrives outranks this one.
    claims, outranked = [], world.Iprobe(tag=_CLAIM_TAG)
    if not outranked:
        claims += [world.Isend(b"", rank, _CLAIM_TAG) for rank in range(world.rank + 1, world.size)]
    deadline = time.monotonic() + _CLAIM_SECONDS
    while not outranked and time.monotonic() < deadline:
        time.sleep(0.01)
        outranked = world.Iprobe(tag=_CLAIM_TAG)
    if outranked:
        time.sleep(PATIENCE)
    with suppress(OSError, ValueError):
        sys.stderr.write(f"torus: rank {world.rank} of {world.size} failed: {description}\n")
        sys.stderr.flush()
    # Some launchers drop the output that they have not yet passed on.
    time.sleep(0.2)
    world.Abort(exit_status(error))
    os._exit(exit_status(error))


def _end_unless_shared(ranks: "Ranks", error: BaseException, patience: float | None) -> None:
    """Return if all `ranks` are handling this error, and otherwise end the job."""
    if patience is None:
        patience = PATIENCE_WITH_TORUS_ERRORS if isinstance(error, TorusError) else PATIENCE
    if ranks.size > 1 and not ranks.lockstep.all_failed(type(error).__name__, patience):
        _end_all(error, _described(error))


@contextmanager
def ending_together(ranks: "Ranks", patience: float | None = None) -> Iterator[None]:
    """An exception on all ranks propagates. One on only some ends the job, with one message."""
    try:
        yield
    except GeneratorExit:
        raise
    except BaseException as error:
        _end_unless_shared(ranks, error, patience)
        raise
    ranks.meet()


class _LastResort:
    """An excepthook. Without it, a rank would wait in MPI_Finalize for ranks that wait for it."""

    def __init__(self) -> None:
        self.previous = sys.excepthook
        self.everyone: Ranks | None = None

    def __call__(self, kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if started_world() is not None:
            ranks = self.everyone
            if ranks is None or not ranks.lockstep.all_failed(kind.__name__, PATIENCE):
                _end_all(error, "\n" + "".join(traceback.format_exception(error)).rstrip())
        if is_speaker():
            self.previous(kind, error, trace)


def end_on_uncaught_exceptions(ranks: "Ranks | None" = None) -> None:
    """If `ranks` are all there are, an exception on all of them needs no abort."""
    world = started_world()
    if world is None or world.size == 1:
        return
    hook = sys.excepthook if isinstance(sys.excepthook, _LastResort) else _LastResort()
    if ranks is not None and ranks.size > 1 and ranks.comm == world:
        hook.everyone = ranks
    sys.excepthook = hook
