"""The start of PETSc and MPI, and the refusal of combinations of them that cannot work.

Three things must belong to one MPI library: the launcher (such as mpiexec), petsc4py and mpi4py.
A mismatch would show as a crash, or as copies of the program that each believe they are alone.

Importing this module starts nothing. Its argument `petsc` is always the module petsc4py.PETSc.
"""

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

# MPI writes up to MPI_MAX_LIBRARY_VERSION_STRING bytes, which only its C header states.
VERSION_TEXT_BYTES = 1 << 16

# The communicator on which PETSc has started, unless that is MPI's world. It must outlive PETSc.
_PETSC_WORLD: list[Any] = []


class _SymbolInfo(ctypes.Structure):
    """The C structure Dl_info, which `dladdr` fills."""

    _fields_ = [(name, ctypes.c_char_p) for name in ("file", "base", "symbol", "address")]


def mpi_library_of(extension: Any) -> str | None:
    """Return the file of the MPI library that a loaded extension module calls, if that is known."""
    with suppress(OSError, AttributeError, TypeError):
        mpi_function = ctypes.CDLL(extension.__file__).PMPI_Init
        info = _SymbolInfo()
        if ctypes.CDLL(None).dladdr(mpi_function, ctypes.byref(info)):
            return os.path.realpath(os.fsdecode(info.file))
    return None


def _is_mpich_without_pmix(extension: Any) -> bool:
    """Return whether an extension module calls an MPICH that cannot talk to Open MPI's launcher."""
    with suppress(OSError, AttributeError, TypeError):
        text = ctypes.create_string_buffer(VERSION_TEXT_BYTES)
        length = ctypes.c_int()
        # MPI answers this question before it starts. MPICH's answer lists its build options.
        ctypes.CDLL(extension.__file__).MPI_Get_library_version(text, ctypes.byref(length))
        return text.value.startswith(b"MPICH") and b"pmix" not in text.value.lower()
    return False


def error_detail(error: Exception) -> str:
    """Return the last two lines of a PETSc error, which follow its traceback, as one line."""
    return " ".join(str(error).splitlines()[-2:])


def load_petsc() -> Any:
    """Return the module petsc4py.PETSc, without starting PETSc as a plain import would."""
    return sys.modules.get("petsc4py.PETSc") or import_module("petsc4py.lib").ImportPETSc()


def _load_mpi4py(petsc: Any) -> Any:
    """Return the module mpi4py.MPI, without starting MPI.

    Raises InputError if it does not import, or uses another MPI library than PETSc does.
    """
    try:
        if "mpi4py.MPI" not in sys.modules:
            import_module("mpi4py").rc.initialize = False
        mpi = import_module("mpi4py.MPI")
    except Exception as error:
        raise InputError(
            f"Several ranks need mpi4py, which does not import ({error}). "
            "Run scripts/setup.sh --petsc, or use one process."
        ) from None
    of_petsc = mpi_library_of(petsc)
    of_mpi4py = mpi_library_of(mpi)
    if of_petsc and of_mpi4py and of_petsc != of_mpi4py:
        raise InputError(
            f"petsc4py uses the MPI library {of_petsc}, but mpi4py uses {of_mpi4py}. Build mpi4py "
            "with PETSc's compiler: MPICC=/path/to/mpicc pip install --force-reinstall "
            "--no-cache-dir --no-binary mpi4py mpi4py"
        )
    return mpi


def require_matching_launcher(world_size: int, library: str | None) -> None:
    """Raise InputError if a launcher started several processes, but MPI's world has only one."""
    launched = launch()
    if world_size == 1 and launched.size > 1:
        raise InputError(
            f"This program was started {launched.size} times by {launched.launcher}, but the MPI "
            f"library ({library or 'none'}) does not understand that launcher, so the copies "
            "cannot work together. Use the mpiexec that belongs to the library, or give srun the "
            "right --mpi (see srun --mpi=list). `torus doctor` tries the launcher."
        )


def _initialize(petsc: Any, comm: Any, options: Sequence[str]) -> None:
    """Start PETSc with the options, or add them if it has started. Collective on `comm`.

    PETSc's start is collective, so it must not involve ranks that may never come to it: those
    outside `comm`, and those on which it has already started.
    """
    has_started = petsc.Sys.isInitialized()
    world = started_world()
    group = world if comm is None else comm
    # Every rank takes part in this, whether or not its PETSc has started.
    if group is not None and Ranks(group).max(float(has_started)):
        group = sys.modules["mpi4py.MPI"].COMM_SELF
    if has_started:
        _add_options(petsc, options)
        return
    if group is not None and group != world:
        _PETSC_WORLD.append(group.Dup())  # The user may free the original before PETSc ends.
    # PETSc's own handlers would turn a closed pipe, as after `| head`, into a crash report.
    arguments = ["torus", *options, "-no_signal_handler"]
    import_module("petsc4py").init(arguments, comm=_PETSC_WORLD[0] if _PETSC_WORLD else None)


def _add_options(petsc: Any, options: Sequence[str]) -> None:
    """Put options into the database of a PETSc that has already started."""
    if not options:
        return
    words = (f'"{word}"' if " " in word else word for word in options)
    petsc.Options().insertString(" ".join(words))
    # PETSc turns its log on only at its start.
    if "-log_view" in options:
        petsc.Log.begin()


def start(petsc: Any, comm: Any, options: Sequence[str]) -> Any:
    """Start PETSc if need be, and return the mpi4py communicator to work on. Collective on `comm`.

    That is `comm` if one is given, or else MPI's world, or None for a lone process that has not
    loaded mpi4py. Raises InputError for a mismatch of MPI libraries, or for bad options.
    """
    if "mpi4py.MPI" in sys.modules:
        _load_mpi4py(petsc)  # This only checks that both use the same MPI library.
    elif launch().launcher == OPEN_MPI and _is_mpich_without_pmix(petsc):
        # This pair would abort inside MPI_Init, once on every rank.
        require_matching_launcher(world_size=1, library=mpi_library_of(petsc))
    try:
        _initialize(petsc, comm, options)
    except petsc.Error as error:
        all_options = " ".join([*options, os.environ.get("PETSC_OPTIONS", "")]).strip()
        raise InputError(
            f"PETSc does not start with the options '{all_options}' ({error_detail(error)}). "
            "Check them, and any file that they name."
        ) from None
    if comm is not None:
        return comm
    world = _load_mpi4py(petsc).COMM_WORLD if petsc.COMM_WORLD.getSize() > 1 else started_world()
    require_matching_launcher(1 if world is None else world.size, mpi_library_of(petsc))
    return world
