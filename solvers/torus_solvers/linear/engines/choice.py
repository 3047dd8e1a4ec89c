"""The choice of the engine on which a computation runs, and its start.

An engine holds communicators and the state of a library, which mean nothing in another process. So
it is pickled as its name alone, and whoever loads the pickle starts an engine of that name here.
"""

import copyreg
import sys
from collections.abc import Callable, Sequence
from typing import Any

from ...errors import InputError
from ...parallel.launchers import launch
from ...parallel.processes import (
    end_on_uncaught_exceptions,
    let_speaker_finish,
    limit_threads,
    started_world,
)
from . import petsc_start
from .base import Engine


def choose_engine(
    name: str | Engine | None = None, comm: Any = None, options: Sequence[str] = ()
) -> Engine:
    """Start the engine `name`, by default PETSc if that imports, or else SciPy. Collective.

    `comm` is an mpi4py communicator, by default that of all ranks. `options` join PETSc's database,
    where they stay for the life of the process. An `Engine` in the place of a name is returned as
    it is. Raises InputError if the engine cannot run here.
    """
    if isinstance(name, Engine):
        return name
    end_on_uncaught_exceptions()
    try:
        engine = _start_engine(name, _checked_communicator(comm), options)
    except InputError:
        let_speaker_finish()
        raise
    limit_threads()
    end_on_uncaught_exceptions(engine.ranks)
    copyreg.pickle(type(engine), _pickle_by_name)
    return engine


def single_rank_engine(engine: Engine) -> Engine:
    """Return an engine on this rank only, for a small problem that every rank solves in full."""
    if engine.ranks.size == 1:
        return engine
    return choose_engine("petsc", sys.modules["mpi4py.MPI"].COMM_SELF)


def _pickle_by_name(engine: Engine) -> tuple[Callable[[str], Engine], tuple[str]]:
    """Return the call that rebuilds an engine. Raises TypeError if it spans several ranks."""
    engine.ranks.__reduce__()  # It words the refusal.
    return _restart, (engine.name,)


def _restart(name: str) -> Engine:
    """Start the engine of a pickle. It ran on one rank, and so does under a running MPI job too."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        return choose_engine(name, mpi.COMM_SELF)
    return choose_engine(name)


def _checked_communicator(comm: Any) -> Any:
    """Return a user's communicator as mpi4py's, or None for None. Raises InputError if unusable."""
    if comm is None:
        return None
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    mpi = sys.modules.get("mpi4py.MPI")
    world = started_world()
    if mpi is None or world is None or not isinstance(comm, mpi.Intracomm) or not comm:
        raise InputError(
            f"comm: expected an mpi4py communicator that holds this rank, not {comm!r}. "
            "Ranks that a split leaves out must not make a problem."
        )
    # Whoever names COMM_SELF wants separate copies, and so needs no launcher that matches.
    if comm != mpi.COMM_SELF:
        petsc_start.require_matching_launcher(world.size, petsc_start.mpi_library_of(mpi))
    return comm


def _process_count(comm: Any) -> int:
    """Return the number of processes that are to work together, even before MPI has started."""
    if comm is not None:
        return int(comm.size)
    world = started_world()
    return max(launch().size, world.size if world else 1)


def _start_engine(name: str | None, comm: Any, options: Sequence[str]) -> Engine:
    """Return a new engine. Only its own module is imported, since PETSc's starts MPI."""
    if name not in (None, "petsc", "scipy"):
        raise InputError(f"There is no engine '{name}'. Choose petsc or scipy.")
    processes = _process_count(comm)
    petsc = None if name == "scipy" else _import_petsc(name == "petsc", processes)
    if petsc is not None:
        comm = petsc_start.start(petsc, comm, options)
        from .petsc_engine import PetscEngine

        return PetscEngine(comm)
    if processes > 1:
        raise InputError(
            f"The engine 'scipy' runs in one process, and would run as {processes} separate "
            "copies. Use the engine 'petsc', or leave out the launcher. A script that wants "
            "separate copies passes comm=MPI.COMM_SELF."
        )
    if options:
        raise InputError(f"The PETSc options {' '.join(options)} need the engine 'petsc'.")
    from .scipy_engine import ScipyEngine

    return ScipyEngine()


def _import_petsc(is_requested: bool, processes: int) -> Any:
    """Return PETSc's module, or None if it is absent and can be done without.

    Raises InputError if it is broken, or absent though requested or needed for several processes.
    """
    try:
        return petsc_start.load_petsc()
    except ImportError as error:
        if not is_requested and processes == 1:
            return None
        need = "The engine 'petsc' needs" if is_requested else f"{processes} processes need"
        raise InputError(
            f"{need} PETSc, but petsc4py does not import ({error}). "
            "Run scripts/setup.sh --petsc, or use one process and the engine 'scipy'."
        ) from None
    except Exception as error:
        raise InputError(
            f"petsc4py is installed but broken ({type(error).__name__}: {error}). It may be built "
            "for another NumPy or another PETSc. Run scripts/setup.sh --petsc, or use one process "
            "and the engine 'scipy'."
        ) from None
