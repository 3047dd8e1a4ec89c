"""`torus doctor`: checks of the set-up, each with its remedy."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torus_solvers.errors import InputError
from torus_solvers.parallel import processes
from torus_solvers.parallel.launchers import launch

if TYPE_CHECKING:
    from torus_solvers.linear.engines.base import Engine

LAUNCH_SECONDS = 45
OK, NOTE, FAULT = "ok", "note", "FAULT"
_MARK = "torus-probe "
_PROBE = f"""
import json
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.errors import InputError
try:
    ranks = choose_engine("petsc").ranks
    found = int(ranks.sum(1.0))
except InputError as error:
    found = str(error)
print({_MARK!r} + json.dumps(found) + "\\n", end="", flush=True)
"""


@dataclass(frozen=True)
class Finding:
    verdict: str
    topic: str
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        lines = textwrap.wrap(self.text, 80, break_long_words=False, break_on_hyphens=False)
        if self.remedy:
            lines += textwrap.wrap(f"-> {self.remedy}", 80, break_on_hyphens=False)
        return f"{self.verdict:<6}{self.topic:<10}" + ("\n" + " " * 16).join(lines)


def main(args: Any = None) -> int:
    """Status 0 unless something that is installed does not work."""
    findings = list(_findings())
    faults = sum(finding.verdict == FAULT for finding in findings)
    if processes.is_speaker():
        verdict = f"{faults} to mend." if faults else "The set-up is healthy."
        print(*findings, verdict, sep="\n", flush=True)
    return 2 if faults else 0


def _findings() -> Iterator[Finding]:
    # Once MPI has started, children would inherit its variables and take themselves for its ranks.
    launched, environment = launch().launcher is not None, dict(os.environ)
    processes.limit_threads()
    from torus_solvers.linear.engines.choice import choose_engine

    yield Finding(OK, "python", f"{sys.version.split()[0]} at {sys.executable}")
    try:
        engine = choose_engine("petsc" if _petsc_is_installed() else None)
    except InputError as error:
        yield Finding(FAULT, "engine", str(error))
        engine = None
    if engine is not None and engine.name == "petsc":
        yield from _petsc(engine)
        yield _this_launch(engine) if launched or engine.ranks.size > 1 else _trial(environment)
    elif engine is not None:
        yield Finding(
            OK,
            "engine",
            "SciPy, in one process. PETSc is not installed.",
            "For several ranks, run scripts/setup.sh --petsc.",
        )
    yield _threads(engine)
    yield _cache()
    if engine is not None:
        from torus_solvers.linear.limits import readable, room

        if found := room(engine.ranks):
            yield Finding(OK, "memory", f"{readable(found.free)} free {found.name}")


def _petsc_is_installed() -> bool:
    with suppress(ImportError, ValueError):
        return find_spec("petsc4py") is not None
    return False


def _petsc(engine: "Engine") -> Iterator[Finding]:
    from torus_solvers.linear.engines.petsc_start import load_petsc, mpi_library_of
    from torus_solvers.linear.limits import LARGEST_INT32

    versions, petsc = engine.versions(), load_petsc()
    yield Finding(OK, "PETSc", f"{versions['petsc']}, with petsc4py {versions['petsc4py']}")
    if library := mpi_library_of(petsc):
        yield Finding(OK, "MPI", library)
    else:
        remedy = "If the launcher fails too, use a PETSc that is built with MPI."
        yield Finding(NOTE, "MPI", "PETSc links to no shared MPI library.", remedy)
    most = engine.largest_index
    if most > LARGEST_INT32:
        yield Finding(OK, "indices", "64 bits")
    else:
        remedy = "For more, use a PETSc configured with --with-64-bit-indices."
        yield Finding(OK, "indices", f"32 bits, for up to {most:,} unknowns", remedy)


def _this_launch(engine: "Engine") -> Finding:
    hosts = engine.ranks.gather(socket.gethostname())
    launcher = launch().launcher or "the launcher"
    nodes = f"{len(set(hosts))} node" + "s" * (len(set(hosts)) > 1)
    return Finding(OK, "launcher", f"{len(hosts)} ranks on {nodes}, by {launcher}")


def _trial(environment: dict[str, str]) -> Finding:
    """Start two ranks with the launcher that the user's shell would find, and add across them."""
    search = os.pathsep.join([environment.get("PATH", ""), str(Path(sys.executable).parent)])
    found = (shutil.which(name, path=search) for name in ("mpirun", "mpiexec"))
    batch = "Where only the batch system may start ranks, run `srun -n 2 torus doctor` in a job."
    if (launcher := next(filter(None, found), None)) is None:
        remedy = f"Load the MPI module that PETSc was built with. {batch}"
        return Finding(NOTE, "launcher", "There is no mpirun or mpiexec on the path.", remedy)
    output = _output_of([launcher, "-n", "2", sys.executable, "-c", _PROBE], environment)
    if output is None:
        text = f"{launcher} did not finish two ranks in {LAUNCH_SECONDS} s."
        return Finding(FAULT, "launcher", text, f"Check that the host's name resolves. {batch}")
    lines = output.splitlines()
    answers = [json.loads(line[len(_MARK) :]) for line in lines if line.startswith(_MARK)]
    if answers == [2, 2]:
        return Finding(OK, "launcher", f"{launcher} starts two ranks that reach each other.")
    if refusal := next((answer for answer in answers if isinstance(answer, str)), None):
        return Finding(FAULT, "launcher", f"With {launcher}: {refusal}")
    remedy = f"Put the mpirun of PETSc's own MPI first on the path. {batch}"
    if "as root" in output:
        remedy = "Activate .venv, or export OMPI_ALLOW_RUN_AS_ROOT{,_CONFIRM}=1."
    elif "not enough slots" in output:
        remedy = "Ask for at least two cores, or give mpirun --oversubscribe."
    said = " ".join(" ".join(line for line in lines if line.strip("- ")).split())[:400]
    return Finding(
        FAULT, "launcher", f"{launcher} did not run two ranks as one job: {said}", remedy
    )


def _output_of(command: list[str], environment: dict[str, str]) -> str | None:
    """None if the command runs out of time."""
    try:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,
        )
    except OSError as error:
        return str(error)
    with process:
        try:
            return process.communicate(timeout=LAUNCH_SECONDS)[0]
        except subprocess.TimeoutExpired:
            return None
        finally:
            # A launcher needs the gentler signal first, to end its ranks.
            for number in (signal.SIGTERM, signal.SIGKILL):
                if process.poll() is None:
                    with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                        os.killpg(process.pid, number)
                        process.wait(5)


def _threads(engine: "Engine | None") -> Finding:
    import numpy  # noqa: F401  (loads the BLAS that is to be asked)
    from threadpoolctl import threadpool_info

    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    own = (socket.gethostname(), threads, set(affinity(0)))
    everyone = [own] if engine is None else engine.ranks.gather(own)
    if len(everyone) == 1:
        text = f"BLAS uses {threads} here. Under a launcher each rank takes one, unless you choose."
        return Finding(OK, "threads", text)
    for host in sorted({host for host, _, _ in everyone}):
        here = [(count, cores) for name, count, cores in everyone if name == host]
        busy, cores = sum(count for count, _ in here), len(set().union(*(c for _, c in here)))
        if busy > cores:
            text = f"{len(here)} ranks run {busy} threads on {cores} cores of {host}."
            remedy = "Start one rank a core at most, and unset OMP_NUM_THREADS and its kin."
            return Finding(NOTE, "threads", text, remedy)
    return Finding(OK, "threads", f"{threads} a rank, and no more than there are cores")


def _cache() -> Finding:
    from torus_solvers.jit.cache import cache_folders

    readable, writable = cache_folders()
    remedy = "Set TORUS_CACHE_DIR to a folder that you alone can write, and that all nodes see."
    if writable is None:
        return Finding(NOTE, "cache", "No folder can be written, so every run compiles.", remedy)
    if writable != readable[0]:
        text = f"{readable[0]} cannot be written, so new kernels go to {writable}."
        return Finding(NOTE, "cache", text, remedy)
    return Finding(OK, "cache", f"{len(list(writable.glob('*.bin')))} kernels in {writable}")
