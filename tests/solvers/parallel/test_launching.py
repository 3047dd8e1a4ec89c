"""Launchers, broken installations, threads, the doctor and the sweep."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ENVIRONMENT_BEFORE_MPI, run_process
from locations import ROOT, SUPPORT
from torus_solvers.errors import InputError
from torus_solvers.linear.engines import petsc_start
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel import launchers

CLUSTER = ROOT / "cluster"
CHECKS = (sys.executable, SUPPORT / "mpi_checks.py")
ACTIVE = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
CHOOSE = (
    "from torus_solvers.linear.engines.choice import choose_engine; print(choose_engine().name)"
)
ALLOCATION = {"SLURM_NTASKS": "64", "SLURM_PROCID": "0"}
STEP = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "3", "SLURM_STEP_ID": "0"}


@pytest.mark.parametrize(
    ("variables", "rank", "size"),
    [
        ({}, 0, 1),
        (ALLOCATION, 0, 1),
        (STEP, 3, 8),
        (STEP | {"SLURM_PROCID": "0", "SLURM_STEP_ID": "4294967290"}, 0, 1),
        (STEP | {"SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}, 0, 1),
        (STEP | {"SLURM_PROCID": "0", "SLURM_PTY_PORT": "1", "SLURM_STEP_ID": "4"}, 0, 1),
        (STEP | {"SLURM_PTY_PORT": "1"}, 3, 8),
        (STEP | {"OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_SIZE": "6"}, 5, 6),
        (ALLOCATION | {"PMI_RANK": "1", "PMI_SIZE": "2"}, 1, 2),
        ({"PMIX_RANK": "2"}, 2, 3),
        ({"PMI_RANK": "", "PMI_SIZE": "many"}, 0, 1),
    ],
)
def test_the_innermost_launcher_is_believed(monkeypatch, variables, rank, size):
    monkeypatch.setattr(launchers.os, "environ", variables)
    launch = launchers.launch()
    assert (launch.rank, launch.size) == (rank, size)


@pytest.mark.parametrize("step", ["0", "4"])
def test_a_slurm_shell_differs_from_an_srun_within_it_by_its_terminal(step):
    env = STEP | {"SLURM_PROCID": "0", "SLURM_PTY_PORT": "1", "SLURM_STEP_ID": step}
    code = "from torus_solvers.parallel.launchers import launch; print(launch().size)"
    task = ["sh", "-c", f'SLURM_TASK_PID=$$ {sys.executable} -c "{code}" | cat']
    assert run_process(task, env=env).stdout.strip() == "8"
    terminal = [sys.executable, "-c", "import pty, sys; pty.spawn(sys.argv[1:])"]
    assert run_process([*terminal, *task], env=env).stdout.strip() == "1"


def test_a_launcher_that_mpi_does_not_know_is_refused():
    foreign = {"MV2_COMM_WORLD_RANK": "0", "MV2_COMM_WORLD_SIZE": "4"}
    result = run_process([sys.executable, "-c", CHOOSE], env=foreign, check=False)
    assert "started 4 times" in result.stderr and result.stdout == ""


def hidden_petsc(folder, error):
    (folder / "petsc4py").mkdir()
    (folder / "petsc4py" / "__init__.py").write_text(f"raise {error}('spoilt')")
    paths = [str(folder), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def test_without_petsc_one_process_runs_and_two_are_refused_once(tmp_path, cli):
    env = hidden_petsc(tmp_path, "ImportError")
    assert run_process([sys.executable, "-c", CHOOSE], env=env | ALLOCATION).stdout == "scipy\n"
    arguments = ("run", "--example", "paper-table", "--out", tmp_path / "out")
    result = cli(*arguments, ranks=2, env=env, check=False)
    assert (result.returncode, result.stderr.count("2 processes need PETSc")) == (2, 1)


def test_the_doctor_finds_a_broken_petsc(tmp_path, cli):
    result = cli("doctor", env=hidden_petsc(tmp_path, "ValueError"), check=False)
    assert result.returncode == 2 and "broken (ValueError: spoilt)" in result.stdout


def test_the_doctor_passes_a_plain_install():
    program = "import sys; sys.modules['petsc4py'] = None; from torus.cli import main; main()"
    output = run_process([sys.executable, "-c", program, "doctor"]).stdout
    assert "SciPy, in one process" in output and "healthy" in output


def test_the_doctor_tries_the_launcher(tmp_path, cli):
    assert "starts two ranks that reach each other" in cli("doctor", env=ACTIVE).stdout
    assert cli("doctor", ranks=2).stdout.count("2 ranks on 1 node") == 1
    copier = script(tmp_path / "mpirun", 'shift 2; "$@"; "$@"')
    result = cli("doctor", env={"PATH": f"{tmp_path}:{ACTIVE['PATH']}"}, check=False)
    assert result.returncode == 2 and f"FAULT launcher  {copier}" in result.stdout


def test_two_mpi_libraries_are_refused(monkeypatch):
    choose_engine("petsc")
    petsc = petsc_start.load_petsc()
    mpi = petsc_start._load_mpi4py(petsc)
    assert "mpi" in Path(petsc_start.mpi_library_of(petsc)).name
    assert petsc_start.mpi_library_of(petsc) == petsc_start.mpi_library_of(mpi)
    monkeypatch.setattr(petsc_start, "mpi_library_of", lambda module: module.__name__)
    with pytest.raises(InputError, match="but mpi4py uses"):
        choose_engine("petsc")


def test_a_wrong_communicator_is_refused():
    with pytest.raises(InputError, match="mpi4py communicator"):
        choose_engine("scipy", comm=4)


@pytest.mark.parametrize("chosen", ["", "2"])
def test_ranks_take_one_thread_unless_the_user_chooses(mpirun, chosen):
    env = {"OMP_NUM_THREADS": chosen, "OPENBLAS_NUM_THREADS": "", "MKL_NUM_THREADS": ""}
    for variable, threads in json.loads(mpirun(2, *CHECKS, "threads", env=env).stdout):
        assert variable == (chosen or "1")
        assert threads == min(int(variable), len(os.sched_getaffinity(0)))


def test_limiting_threads_loads_nothing_heavy():
    program = (
        "import os, sys; from torus_solvers.parallel.processes import *; limit_threads();"
        "print(os.environ['OPENBLAS_NUM_THREADS'], is_speaker(), 'numpy' in sys.modules)"
    )
    env = {name: v for name, v in ENVIRONMENT_BEFORE_MPI.items() if "_NUM_THREADS" not in name}
    output = subprocess.check_output([sys.executable, "-c", program], env=env | STEP, text=True)
    assert output.split() == ["1", "False", "False"]


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def test_the_sweep_does_not_depend_on_its_groups(mpirun):
    tables = [mpirun(3, sys.executable, CLUSTER / "sweep.py", size).stdout for size in (1, 3)]
    alone, together = (
        [float(entry) for line in table.splitlines()[1:] for entry in line.split(",")[:3]]
        for table in tables
    )
    assert len(alone) == 18 and alone == pytest.approx(together, rel=1e-8)
