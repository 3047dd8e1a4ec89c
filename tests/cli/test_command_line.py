"""Exit statuses, messages and terminal output of the commands."""

import json
import os
import pty
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import torus
from torus.cli import main

SHORT = ["--example", "golden-curve", "--set", "continuation.to=-0.2"]


def run(*args):
    return main(["run", *map(str, args), "--engine", "scipy"])


def test_help_imports_nothing_heavy(mpirun):
    code = "import sys, torus.cli; torus.cli.main(['--help']); assert 'numpy' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=mpirun.env
    )
    assert done.returncode == 0 and "resume" in done.stdout


def test_a_printed_example_runs_into_the_default_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example"]) == 0 and "paper-table" in capsys.readouterr().out
    assert main(["example", "paper-table"]) == 0
    text = capsys.readouterr().out
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    assert run("mine.toml") == 0
    printed, stored = capsys.readouterr(), torus.load("results/mine")
    assert stored["r2"][-1] == tomllib.loads(text)["continuation"]["to"]
    assert "\x1b" not in printed.out and printed.err.count("too coarse") == 1
    assert stored.info["warnings"][0]["steps"][-2:] == [len(stored) - 2, len(stored) - 1]
    assert {"status", "reason", "engine", "ranks", "versions", "job", "timings"} <= set(stored.info)
    before = (stored.folder / "run.json").read_text()
    assert main(["resume", "results/mine", "--engine", "scipy"]) == 0
    assert (stored.folder / "run.json").read_text() == before


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--example", "golden-curv"], "golden-curve"),
        (["missing.toml"], "missing.toml"),
        ([*SHORT, "--set", "solve.qq=3"], "solve.q"),
        ([*SHORT, "--set", 'start.guess=["cos(phi)", "phi"]'], "period 1"),
        ([*SHORT, "--wall-time", "soon"], "HH:MM:SS"),
        ([*SHORT, "-ksp_monitor"], "lone --"),
        ([], "JOB.toml"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(tmp_path, capsys, args, message):
    assert run(*args, "--out", tmp_path / "a" / "b") == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_unsuitable_folders(tmp_path, capsys):
    (tmp_path / "file").touch()
    for out in (tmp_path, tmp_path / "file", tmp_path / "file" / "below"):
        assert run(*SHORT, "--out", out) == 2 and str(out) in capsys.readouterr().err
    assert main(["resume", str(tmp_path), "--engine", "scipy"]) == 2
    assert "no run" in capsys.readouterr().err


def test_a_failed_first_solve_has_a_reason_and_no_row(tmp_path, capsys):
    guess = 'start.guess=["1e200*cos(2*pi*phi)", "sin(2*pi*phi)"]'
    assert run(*SHORT, "--set", guess, "--out", tmp_path) == 3
    info = json.loads((tmp_path / "run.json").read_text())
    assert info["status"] == "stopped" and info["reason"] in capsys.readouterr().err
    assert len(torus.load(tmp_path)) == 0
    assert main(["resume", str(tmp_path), "--engine", "scipy"]) == 3


def test_the_dry_run_of_an_equilibrium_names_no_grid(capsys):
    rest = ["solve={object='equilibrium'}", "start.guess=[0, 0]"]
    settings = [word for setting in rest for word in ("--set", setting)]
    assert main(["run", "--example", "van-der-pol-orbit", *settings, "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert "has 3 unknowns" in printed and "grid" not in printed


def test_wall_time_and_dry_run(tmp_path, capsys):
    assert run(*SHORT, "--out", tmp_path, "--dry-run") == 0 and not list(tmp_path.iterdir())
    assert run(*SHORT, "--out", tmp_path, "--wall-time", "1e-9") == 75
    assert f"torus resume {tmp_path}" in capsys.readouterr().err


def test_three_ranks_speak_once_and_take_petsc_options(tmp_path, cli):
    options = ["-ksp_type", "fgmres", "-ksp_monitor", "-log_view", "-ksp_monitr"]
    done = cli("run", *SHORT, "--out", tmp_path / "many", "--", *options, ranks=3)
    assert done.stdout.count("Results are in") == 1 and "\x1b" not in done.stdout
    assert "KSP Residual norm" in done.stdout and "KSPSolve" in done.stdout
    assert done.stderr.count("has not used") == done.stderr.count("-ksp_monitr") == 1
    assert run(*SHORT, "--out", tmp_path / "one") == 0
    many, one = (torus.load(tmp_path / name, engine="scipy")[-1] for name in ("many", "one"))
    phi = np.linspace(0, 1, 9)
    np.testing.assert_allclose(many(phi), one(phi), atol=1e-8)
    np.testing.assert_allclose(many.adjoint("rho", phi), one.adjoint("rho", phi), atol=1e-8)


def test_a_terminal_gets_a_live_line(tmp_path, mpirun):
    ours, theirs = pty.openpty()
    argv = [sys.executable, "-m", "torus", "run", *SHORT, "--engine", "scipy", "--out", tmp_path]
    subprocess.run(argv, stdout=theirs, env=mpirun.env | {"TERM": "xterm"}, check=True, timeout=300)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours), os.close(theirs)
    assert "\r\x1b[KStarting" in shown and "newton" in shown
