"""Which engine a computation runs on."""

import os
from collections.abc import Sequence
from typing import Any

from ..errors import InputError
from .base import Engine

LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_processes() -> int:
    """How many copies of this program a launcher says that it started."""
    sizes = (os.environ.get(name, "") for name in LAUNCHER_SIZES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


def choose_engine(name: str | None = None, comm: Any = None, options: Sequence[str] = ()) -> Engine:
    """The engine `name`, by default PETSc where it imports. `options` are PETSc's."""
    if name not in (None, "petsc", "scipy"):
        raise InputError(f"There is no engine '{name}'. Choose petsc or scipy.")
    processes = launched_processes() if comm is None else comm.Get_size()
    if name != "scipy":
        try:
            import petsc4py

            petsc4py.init(["torus", *options])
            from .petsc_engine import PetscEngine
        except ImportError as error:
            if name == "petsc" or processes > 1:
                raise InputError(
                    f"PETSc is needed here, but petsc4py does not import ({error}). "
                    "Run scripts/setup.sh --petsc, or use one process and the engine 'scipy'."
                ) from None
        else:
            return PetscEngine(comm)
    if processes > 1:
        raise InputError(
            f"The engine 'scipy' runs in one process, and would run as {processes} separate "
            "copies. Use the engine 'petsc', or leave out the launcher."
        )
    if options:
        raise InputError(f"The PETSc options {' '.join(options)} need the engine 'petsc'.")
    from .scipy_engine import ScipyEngine

    return ScipyEngine()
