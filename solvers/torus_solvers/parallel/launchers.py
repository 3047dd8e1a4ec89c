"""What the launcher of this process says about it. Known before MPI starts, and if it cannot."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

OPEN_MPI = "Open MPI's mpirun"
# The innermost launcher comes first: mpirun inside a Slurm job passes on Slurm's variables too.
_VARIABLES = (
    (OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)", "PMI_RANK", "PMI_SIZE"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANK_ONLY = (("a PMIx launcher", "PMIX_RANK"), ("Cray's mpiexec", "PALS_RANKID"))
# Slurm numbers its batch, extern and interactive steps from here up.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0


@dataclass(frozen=True)
class Launch:
    launcher: str | None = None
    rank: int = 0
    size: int = 1
    """A lower bound where the launcher names only the rank."""


def _number(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else None


class Process(NamedTuple):
    has_terminal: bool
    started: int
    """In clock ticks since boot. It tells the process from a later one with the same number."""


def living_process(pid: int | None) -> Process | None:
    """None if it has ended, or if the system is not Linux."""
    with suppress(OSError, ValueError, IndexError):
        fields = Path(f"/proc/{pid}/stat").read_bytes().rsplit(b")")[-1].split()
        if fields[0] not in b"ZX":
            return Process(int(fields[4]) != 0, int(fields[19]))
    return None


def batch_job() -> tuple[str | None, int | None]:
    """The scheduler's name for this job, and how often it was requeued, if the scheduler says."""
    if job := os.environ.get("SLURM_JOB_ID"):
        return job, _number("SLURM_RESTART_COUNT") or 0
    return os.environ.get("PBS_JOBID") or os.environ.get("LSB_JOBID") or None, None


def _in_slurm_shell() -> bool:
    """The shell of salloc or of srun --pty is one process, whatever the number of tasks."""
    if (_number("SLURM_STEP_ID") or 0) >= _FIRST_SPECIAL_STEP:
        return True
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID") != 0:
        return False
    # An srun from that shell passes the variable on, but gives its tasks no terminal.
    task = living_process(_number("SLURM_TASK_PID"))
    return task is None or task.has_terminal


def launch() -> Launch:
    for launcher, rank_name, size_name in _VARIABLES:
        rank, size = _number(rank_name), _number(size_name)
        if rank is not None and size and not (launcher == "srun" and _in_slurm_shell()):
            return Launch(launcher, rank, size)
    for launcher, rank_name in _RANK_ONLY:
        if (rank := _number(rank_name)) is not None:
            return Launch(launcher, rank, rank + 1)
    return Launch()
