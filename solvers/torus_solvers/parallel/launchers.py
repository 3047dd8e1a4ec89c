"""What the launcher of this process says about it. Known before MPI starts, and if it cannot."""

import os
from dataclasses import dataclass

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


def _in_slurm_shell() -> bool:
    """The shell of salloc or of srun --pty is one process, whatever the number of tasks."""
    special = (_number("SLURM_STEP_ID") or 0) >= _FIRST_SPECIAL_STEP
    return special or ("SLURM_PTY_PORT" in os.environ and _number("SLURM_STEP_ID") == 0)


def launch() -> Launch:
    for launcher, rank_name, size_name in _VARIABLES:
        rank, size = _number(rank_name), _number(size_name)
        if rank is not None and size and not (launcher == "srun" and _in_slurm_shell()):
            return Launch(launcher, rank, size)
    for launcher, rank_name in _RANK_ONLY:
        if (rank := _number(rank_name)) is not None:
            return Launch(launcher, rank, rank + 1)
    return Launch()
