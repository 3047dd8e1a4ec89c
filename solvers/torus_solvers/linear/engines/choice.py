"""Which engine a computation runs on."""

import sys
from collections.abc import Sequence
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
    """The engine `name`, by default PETSc where it imports. Collective on `comm`.

    `comm` is an mpi4py communicator, by default all ranks. `options` join PETSc's database, where
    they stay for the life of the process.
    """
    if isinstance(name, Engine):
        return name
    end_on_uncaught_exceptions()
    try:
        engine = _engine(name, _checked(comm), options)
    except InputError:
        let_speaker_finish()
        raise
    limit_threads()
    end_on_uncaught_exceptions(engine.ranks)
    return engine


def alone(engine: Engine) -> Engine:
    """For a small problem, which every rank solves in full."""
    if engine.ranks.size == 1:
        return engine
    return choose_engine("petsc", sys.modules["mpi4py.MPI"].COMM_SELF)


def _checked(comm: Any) -> Any:
    if comm is None:
        return None
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    mpi, world = sys.modules.get("mpi4py.MPI"), started_world()
    if mpi is None or world is None or not isinstance(comm, mpi.Intracomm) or not comm:
        raise InputError(
            f"comm: expected an mpi4py communicator that holds this rank, not {comm!r}. "
            "Ranks that a split leaves out must not make a problem."
        )
    # Whoever names COMM_SELF wants separate copies, and so needs no launcher that matches.
    if comm != mpi.COMM_SELF:
        petsc_start.require_matching_launcher(world.size, petsc_start.mpi_library_of(mpi))
    return comm


def _engine(name: str | None, comm: Any, options: Sequence[str]) -> Engine:
    if name not in (None, "petsc", "scipy"):
        raise InputError(f"There is no engine '{name}'. Choose petsc or scipy.")
    world = started_world()
    processes = max(launch().size, world.size if world else 1) if comm is None else comm.size
    if name != "scipy" and (petsc := _petsc(name == "petsc", processes)):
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


def _petsc(named: bool, processes: int) -> Any:
    """PETSc's module, or None if it is absent and can be done without."""
    try:
        return petsc_start.load_petsc()
    except ImportError as error:
        if not named and processes == 1:
            return None
        need = "The engine 'petsc' needs" if named else f"{processes} processes need"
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
