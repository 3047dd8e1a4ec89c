"""What the launcher of this process, such as mpirun or srun, says about it.

All of it comes from environment variables and from /proc. So it is known before MPI starts, and
also if MPI cannot start.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

OPEN_MPI = "Open MPI's mpirun"
_SRUN = "srun"


class _Launcher(NamedTuple):
    """A launcher's name in messages, and the environment variables that it sets."""

    name: str
    rank_variable: str
    size_variable: str | None = None


# The innermost launcher comes first: mpirun inside a Slurm job passes on Slurm's variables too.
_LAUNCHERS = (
    _Launcher(OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    _Launcher(
        "a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)", "PMI_RANK", "PMI_SIZE"
    ),
    _Launcher("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    _Launcher(_SRUN, "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    _Launcher("a PMIx launcher", "PMIX_RANK"),
    _Launcher("Cray's mpiexec", "PALS_RANKID"),
)
# Slurm numbers its batch, extern and interactive steps from here up.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0

# In /proc/PID/stat, counted from the end of the command's name: the field of the state,
_STATE_FIELD = 0
# that of the controlling terminal, which is 0 if there is none,
_TERMINAL_FIELD = 4
# and that of the time at which the process started.
_START_TIME_FIELD = 19
_ENDED_STATES = (b"Z", b"X")


@dataclass(frozen=True)
class Launch:
    """This process's place among those that a launcher started. By default it is alone."""

    launcher: str | None = None
    rank: int = 0
    size: int = 1
    """A lower bound where the launcher names only the rank."""


class Process(NamedTuple):
    """What Linux says about a running process."""

    has_terminal: bool
    started: int
    """In clock ticks since boot. It tells the process from a later one with the same number."""


def launch() -> Launch:
    """Return what the innermost launcher says about this process."""
    for launcher in _LAUNCHERS:
        rank = _integer_variable(launcher.rank_variable)
        if rank is None:
            continue
        if launcher.size_variable is None:
            return Launch(launcher.name, rank, rank + 1)
        size = _integer_variable(launcher.size_variable)
        if size and not (launcher.name == _SRUN and _in_slurm_shell()):
            return Launch(launcher.name, rank, size)
    return Launch()


def batch_job() -> tuple[str | None, int | None]:
    """Return the scheduler's name for this job and how often it was requeued, or None for either.

    The schedulers are Slurm, PBS and LSF. The count is known only under Slurm.
    """
    if slurm_job := os.environ.get("SLURM_JOB_ID"):
        return slurm_job, _integer_variable("SLURM_RESTART_COUNT") or 0
    other_job = os.environ.get("PBS_JOBID") or os.environ.get("LSB_JOBID")
    return other_job or None, None


def living_process(pid: int | None) -> Process | None:
    """Return the process with this number, or None if it has ended or the system is not Linux."""
    with suppress(OSError, ValueError, IndexError):
        # The command's name is in parentheses, and may itself hold spaces and parentheses.
        _, _, after_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")
        fields = after_name.split()
        if fields[_STATE_FIELD] not in _ENDED_STATES:
            has_terminal = int(fields[_TERMINAL_FIELD]) != 0
            return Process(has_terminal, started=int(fields[_START_TIME_FIELD]))
    return None


def _integer_variable(name: str) -> int | None:
    """Return the value of an environment variable, or None unless that is all digits."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else None


def _in_slurm_shell() -> bool:
    """Return whether this runs in a batch script, or in the shell of salloc or of srun --pty.

    Such a shell is one process, whatever number of tasks its variables name.
    """
    if (_integer_variable("SLURM_STEP_ID") or 0) >= _FIRST_SPECIAL_STEP:
        return True
    if "SLURM_PTY_PORT" not in os.environ or _integer_variable("SLURM_PROCID") != 0:
        return False
    # An srun from that shell passes the variable on, but gives its tasks no terminal.
    task = living_process(_integer_variable("SLURM_TASK_PID"))
    return task is None or task.has_terminal
