"""Starting PETSc and MPI, and refusing combinations of them that cannot work."""

import ctypes
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from ...errors import InputError
from ...parallel.launchers import OPEN_MPI, launch
from ...parallel.processes import started_world
from ...parallel.ranks import Ranks

_PETSC_WORLD: list[Any] = []


class _SymbolInfo(ctypes.Structure):
    _fields_ = [(name, ctypes.c_char_p) for name in ("file", "base", "symbol", "address")]


def mpi_library_of(extension: Any) -> str | None:
    """The file of the MPI library that a loaded extension module calls, if that can be told."""
    with suppress(OSError, AttributeError, TypeError):
        info = _SymbolInfo()
        if ctypes.CDLL(None).dladdr(ctypes.CDLL(extension.__file__).PMPI_Init, ctypes.byref(info)):
            return os.path.realpath(os.fsdecode(info.file))
    return None


def _is_mpich_without_pmix(extension: Any) -> bool:
    """MPI answers this question before it starts. MPICH's answer lists its build options."""
    with suppress(OSError, AttributeError, TypeError):
        text, length = ctypes.create_string_buffer(1 << 16), ctypes.c_int()
        ctypes.CDLL(extension.__file__).MPI_Get_library_version(text, ctypes.byref(length))
        return text.value.startswith(b"MPICH") and b"pmix" not in text.value.lower()
    return False


def load_petsc() -> Any:
    """The module petsc4py.PETSc, loaded but not started."""
    return sys.modules.get("petsc4py.PETSc") or import_module("petsc4py.lib").ImportPETSc()


def _load_mpi4py(petsc: Any) -> Any:
    """mpi4py's MPI module, on the library that PETSc uses. Loading it does not start MPI."""
    try:
        if "mpi4py.MPI" not in sys.modules:
            import_module("mpi4py").rc.initialize = False
        mpi = import_module("mpi4py.MPI")
    except Exception as error:
        raise InputError(
            f"Several ranks need mpi4py, which does not import ({error}). "
            "Run scripts/setup.sh --petsc, or use one process."
        ) from None
    ours, theirs = mpi_library_of(petsc), mpi_library_of(mpi)
    if ours and theirs and ours != theirs:
        raise InputError(
            f"petsc4py uses the MPI library {ours}, but mpi4py uses {theirs}. Build mpi4py with "
            "PETSc's compiler: MPICC=/path/to/mpicc pip install --force-reinstall --no-cache-dir "
            "--no-binary mpi4py mpi4py"
        )
    return mpi


def require_matching_launcher(world_size: int, library: str | None) -> None:
    launched = launch()
    if world_size == 1 and launched.size > 1:
        raise InputError(
            f"This program was started {launched.size} times by {launched.launcher}, but the MPI "
            f"library ({library or 'none'}) does not understand that launcher, so the copies "
            "cannot work together. Use the mpiexec that belongs to the library, or give srun the "
            "right --mpi (see srun --mpi=list). `torus doctor` tries the launcher."
        )


def _initialize(petsc: Any, comm: Any, options: Sequence[str]) -> None:
    """PETSc's start is collective, so it must not involve ranks that may never come here."""
    started = petsc.Sys.isInitialized()
    world = started_world()
    group = world if comm is None else comm
    # Every rank takes part in this, whether or not its PETSc has started.
    if group is not None and Ranks(group).max(float(started)):
        group = sys.modules["mpi4py.MPI"].COMM_SELF
    if not started:
        if group is not None and group != world:
            _PETSC_WORLD.append(group.Dup())  # The user may free the original before PETSc ends.
        # PETSc's own handlers would turn a closed pipe, as after `| head`, into a crash report.
        arguments = ["torus", *options, "-no_signal_handler"]
        import_module("petsc4py").init(arguments, comm=next(iter(_PETSC_WORLD), None))
    elif options:
        words = (f'"{word}"' if " " in word else word for word in options)
        petsc.Options().insertString(" ".join(words))
        if "-log_view" in options:
            petsc.Log.begin()


def start(petsc: Any, comm: Any, options: Sequence[str]) -> Any:
    """Start PETSc if need be. Returns the communicator to work on, or None for a lone process."""
    if "mpi4py.MPI" in sys.modules:
        _load_mpi4py(petsc)
    elif launch().launcher == OPEN_MPI and _is_mpich_without_pmix(petsc):
        # This pair would abort inside MPI_Init, once on every rank.
        require_matching_launcher(1, mpi_library_of(petsc))
    try:
        _initialize(petsc, comm, options)
    except petsc.Error as error:
        given = " ".join([*options, os.environ.get("PETSC_OPTIONS", "")]).strip()
        detail = " ".join(str(error).splitlines()[-2:])
        raise InputError(
            f"PETSc does not start with the options '{given}' ({detail}). Check them, and any "
            "file that they name."
        ) from None
    if comm is not None:
        return comm
    world = _load_mpi4py(petsc).COMM_WORLD if petsc.COMM_WORLD.getSize() > 1 else started_world()
    require_matching_launcher(1 if world is None else world.size, mpi_library_of(petsc))
    return world
