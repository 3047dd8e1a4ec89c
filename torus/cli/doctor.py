"""`torus doctor`: checks of the set-up, each with its remedy.

What loads NumPy is imported inside the checks, after the threads have been limited.
"""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

from torus_solvers.errors import InputError
from torus_solvers.parallel import processes
from torus_solvers.parallel.launchers import launch

from torus.cli.findings import FAULT, NOTE, OK, Finding
from torus.cli.output import count_of
from torus.cli.trial_launch import check_launcher

if TYPE_CHECKING:
    from torus_solvers.linear.engines.base import Engine


def check_set_up() -> int:
    """Print all findings. Return the exit status, which is 2 if any is a fault. Collective."""
    findings = list(_findings())
    faults = [finding for finding in findings if finding.verdict == FAULT]
    if processes.is_speaker():
        conclusion = f"{len(faults)} to mend." if faults else "The set-up is healthy."
        print(*findings, conclusion, sep="\n", flush=True)
    return 2 if faults else 0


def _findings() -> Iterator[Finding]:
    """Run every check that the installation allows, in the order in which they are printed."""
    is_launched = launch().launcher is not None
    # Once MPI has started, children would inherit its variables and take themselves for its ranks.
    environment_before_mpi = dict(os.environ)
    processes.limit_threads()
    from torus_solvers.linear.engines.choice import choose_engine

    yield Finding(OK, "python", f"{sys.version.split()[0]} at {sys.executable}")
    try:
        # Asking for PETSc by name turns a broken one into an error, and not into a fall-back.
        engine = choose_engine("petsc" if _petsc_is_installed() else None)
    except InputError as error:
        yield Finding(FAULT, "engine", str(error))
        yield _check_threads(engine=None)
        yield _check_cache()
        return
    if engine.name == "petsc":
        yield from _check_petsc(engine)
        if is_launched or engine.ranks.size > 1:
            yield _describe_this_launch(engine)
        else:
            yield check_launcher(environment_before_mpi)
    else:
        remedy = "For several ranks, run scripts/setup.sh --petsc."
        yield Finding(OK, "engine", "SciPy, in one process. PETSc is not installed.", remedy)
    yield _check_threads(engine)
    yield _check_cache()
    yield from _check_memory(engine)


def _petsc_is_installed() -> bool:
    with suppress(ImportError, ValueError):
        return find_spec("petsc4py") is not None
    return False


def _check_petsc(engine: "Engine") -> Iterator[Finding]:
    """Yield PETSc's version, its MPI library and the width of its indices."""
    from torus_solvers.linear.engines.petsc_start import load_petsc, mpi_library_of
    from torus_solvers.linear.limits import LARGEST_INT32

    versions = engine.versions()
    yield Finding(OK, "PETSc", f"{versions['petsc']}, with petsc4py {versions['petsc4py']}")
    if library := mpi_library_of(load_petsc()):
        yield Finding(OK, "MPI", library)
    else:
        remedy = "If the launcher fails too, use a PETSc that is built with MPI."
        yield Finding(NOTE, "MPI", "PETSc links to no shared MPI library.", remedy)
    if engine.largest_index > LARGEST_INT32:
        yield Finding(OK, "indices", "64 bits")
    else:
        text = f"32 bits, for up to {engine.largest_index:,} unknowns"
        remedy = "For more, use a PETSc configured with --with-64-bit-indices."
        yield Finding(OK, "indices", text, remedy)


def _describe_this_launch(engine: "Engine") -> Finding:
    """Count the ranks and nodes on which the doctor itself was started. Collective."""
    hosts = engine.ranks.gather(socket.gethostname())
    nodes = count_of(len(set(hosts)), "node")
    launcher = launch().launcher or "the launcher"
    return Finding(OK, "launcher", f"{len(hosts)} ranks on {nodes}, by {launcher}")


class _ThreadUse(NamedTuple):
    """Where one rank runs, and with how many BLAS threads."""

    host: str
    threads: int
    cores: set[int]


def _check_threads(engine: "Engine | None") -> Finding:
    """Check that the ranks of no node run more threads than they have cores. Collective."""
    here = _ThreadUse(socket.gethostname(), _blas_threads(), _usable_cores())
    all_ranks = [here] if engine is None else engine.ranks.gather(here)
    if len(all_ranks) == 1:
        text = (
            f"BLAS uses {here.threads} here. "
            "Under a launcher each rank takes one, unless you choose."
        )
        return Finding(OK, "threads", text)
    for host in sorted({rank.host for rank in all_ranks}):
        on_host = [rank for rank in all_ranks if rank.host == host]
        threads = sum(rank.threads for rank in on_host)
        cores = {core for rank in on_host for core in rank.cores}
        if threads > len(cores):
            text = f"{len(on_host)} ranks run {threads} threads on {len(cores)} cores of {host}."
            remedy = "Start one rank a core at most, and unset OMP_NUM_THREADS and its kin."
            return Finding(NOTE, "threads", text, remedy)
    return Finding(OK, "threads", f"{here.threads} a rank, and no more than there are cores")


def _blas_threads() -> int:
    """Return the size of this process's largest pool of threads."""
    import numpy  # noqa: F401  (loads the BLAS that is to be asked)
    from threadpoolctl import threadpool_info

    return max((pool["num_threads"] for pool in threadpool_info()), default=1)


def _usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _check_cache() -> Finding:
    """Check that compiled kernels can be kept, and in the preferred folder."""
    from torus_solvers.jit.cache import cache_folders

    readable, writable = cache_folders()
    remedy = "Set TORUS_CACHE_DIR to a folder that you alone can write, and that all nodes see."
    if writable is None:
        return Finding(NOTE, "cache", "No folder can be written, so every run compiles.", remedy)
    preferred = readable[0]
    if writable != preferred:
        text = f"{preferred} cannot be written, so new kernels go to {writable}."
        return Finding(NOTE, "cache", text, remedy)
    kernels = list(writable.glob("*.bin"))
    return Finding(OK, "cache", f"{len(kernels)} kernels in {writable}")


def _check_memory(engine: "Engine") -> Iterator[Finding]:
    """Yield the free memory, where the system tells it. Collective."""
    from torus_solvers.linear.limits import format_bytes, tightest_memory_limit

    if memory := tightest_memory_limit(engine.ranks):
        yield Finding(OK, "memory", f"{format_bytes(memory.free)} free {memory.name}")
