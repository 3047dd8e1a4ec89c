"""The scripts in cluster/, among stand-ins for the schedulers' commands."""

import os
import sys
from pathlib import Path

import pytest
from conftest import run_process
from locations import ROOT
from stored_checks import SHORT, interrupted

import torus
from torus.cli import main
from torus.cli.arguments import parse

CLUSTER = ROOT / "cluster"
GOLDEN = Path(torus.__file__).parent / "jobs" / "examples" / "golden-curve.toml"
PBS = {"PBS_O_WORKDIR": ".", "PBS_NODEFILE": "nodes", "JOB": "job.toml", "OUT": "out"}
ARRAY = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3", "CASES": str(CLUSTER / "cases.txt")}
# With STATUS, a launcher only records its command.
LAUNCHER = f"""
while [ "$1" != torus ]; do shift; done; shift
if [ -n "$STATUS" ]; then echo "$@" >>launched; exit "$STATUS"; fi
exec {sys.executable} -m torus "$@" --engine scipy
"""
COMMANDS = {name: f'echo {name} "$@"' for name in ("scontrol", "qsub")}
COMMANDS |= dict.fromkeys(("srun", "mpiexec", "mpirun"), LAUNCHER)
COMMANDS |= {"squeue": "echo 7 $(($(date +%s) + 86400))", "python": f'exec {sys.executable} "$@"'}


@pytest.fixture
def batch(tmp_path):
    for name, text in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "nodes").write_text("a\nb\n")
    branch = '[continuation]\nvary = "r2"\nto = -0.2\n'
    (tmp_path / "job.toml").write_text(GOLDEN.read_text().split("[continuation]")[0] + branch)

    def run(name, *arguments, **variables):
        env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", **variables}
        return run_process([CLUSTER / name, *arguments], env=env, cwd=tmp_path, check=False)

    return run


def launched(folder):
    return parse((folder / "launched").read_text().splitlines()[-1].split())


@pytest.mark.parametrize(("variables", "name"), [({}, "7"), (ARRAY, "7_3")])
def test_slurm_requeues_only_the_task_that_stopped(batch, variables, name):
    job = ("slurm.sh", "out", "run", "job.toml")
    stopped = batch(*job, STATUS="75", **variables)
    assert stopped.returncode == 75 and stopped.stdout.endswith(f"scontrol requeue {name}\n")
    assert batch(*job, STATUS="3", **variables).stdout == ""
    assert batch(*job, STATUS="75", SLURM_RESTART_COUNT="20", **variables).stdout == ""


def test_slurm_overwrites_only_once(batch, tmp_path):
    for restarts, first in (("0", True), ("1", False)):
        job = ("out", "run", "job.toml", "--overwrite")
        batch("slurm.sh", *job, STATUS="0", SLURM_RESTART_COUNT=restarts)
        assert (launched(tmp_path).overwrite, launched(tmp_path).resume) == (first, not first)


@pytest.mark.parametrize(
    ("call", "out", "last"),
    [
        (("slurm.sh", "out", "run"), "out/3", "solve.q=610"),
        (("ladder.sh", "2", "out", "--max-q", "89"), "out", "solve.q=55"),
        (("scaling.sh", "out", "2:89"), "out/ranks-2-q-89", "solve.q=89"),
    ],
)
def test_petsc_options_leave_the_flags_of_a_script_alone(batch, tmp_path, call, out, last):
    job = ("job.toml", "--set", "solve.q=55", "--", "-ksp_rtol", "1e-9")
    assert batch(*call, *job, STATUS="0", **ARRAY).returncode == 0
    args = launched(tmp_path)
    assert (args.out, args.overrides[-1], args.petsc_options) == (out, last, ["-ksp_rtol", "1e-9"])
    assert (args.wall_time is not None) == (call[0] == "slurm.sh")


def test_a_flag_among_the_options_of_petsc_is_refused(capsys):
    assert main(["run", "job.toml", "--", "-ksp_monitor", "--out", "there"]) == 2
    assert "--out is an option of torus" in capsys.readouterr().err


def test_pbs_submits_its_continuation(batch, tmp_path):
    assert "MAX_Q=89,RESTARTS=1" in batch("pbs.sh", STATUS="75", MAX_Q="89", **PBS).stdout
    assert (launched(tmp_path).command, launched(tmp_path).max_q) == ("ladder", 89)
    assert batch("pbs.sh", STATUS="0", RESTARTS="1", **PBS).stdout == ""


@pytest.mark.slow
def test_a_first_job_that_pbs_reruns_resumes(batch, tmp_path):
    interrupted(tmp_path / "job.toml", tmp_path / "out", 2)
    assert batch("pbs.sh", **PBS).returncode == 0
    run = torus.load(tmp_path / "out")
    assert (run.status, run["r2"][-1], len(run.info["attempts"])) == ("done", -0.2, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        ("slurm.sh", "out", "run", "job.toml"),
        ("ladder.sh", "1", "out", "job.toml", "--max-q", "89"),
        ("pbs.sh",),
    ],
)
def test_a_run_of_another_job_is_not_resumed(batch, tmp_path, call):
    before = interrupted("golden-curve", tmp_path / "out", 1, SHORT).info
    refused = batch(*call, SLURM_RESTART_COUNT="1", RESTARTS="1", **PBS)
    assert refused.returncode == 2 and "differs in 'continuation'" in refused.stderr
    assert torus.load(tmp_path / "out").info == before


def test_a_large_job_is_sized_then_run_then_reported(batch, tmp_path):
    assert batch("large.sh", "out", "2", "30", STATUS="0").returncode == 0
    lines = (tmp_path / "launched").read_text().splitlines()
    sized, run, report = (parse(line.split()) for line in lines)
    assert sized.dry_run and run.resume and report.command == "report"
    assert "arrays.Lap=example:square-30" in lines[1]
