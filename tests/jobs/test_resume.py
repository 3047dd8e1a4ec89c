"""However a run is cut short, a resume gives the branch that it would have given."""

import errno
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import pytest
from stored_checks import SHORT, assert_same_branch, interrupted

import torus
from torus import InputError
from torus.cli import main
from torus.storage import recorder
from torus.storage.folder import Folder

LONG = ["continuation.to=-0.3", "continuation.max_step=0.03", "continuation.step=0.03"]
TINY = ["continuation.to=-0.02", "continuation.step=0.25", "continuation.marks=[-0.01]"]


def run_job(job, out, overrides, **options):
    return torus.run(job, out, overrides=overrides, engine="scipy", **options)


def resume(out):
    return main(["resume", str(out), "--engine", "scipy"])


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    return run_job("golden-curve", tmp_path_factory.mktemp("long"), LONG)


@pytest.fixture
def start(mpirun):
    """Starts the long job, and returns its process once it has written some rows."""
    started = []

    def begin(out, rows, ranks=None):
        launcher = mpirun.command(ranks) if ranks else []
        settings = [word for setting in LONG for word in ("--set", setting)]
        job = ["run", "--example", "golden-curve", *settings, "--out", str(out)]
        argv = [*launcher, sys.executable, "-m", "torus", *job]
        process = subprocess.Popen(argv, env=mpirun.env, stdin=subprocess.DEVNULL)
        started.append(process)
        while not ((out / "run.json").exists() and len(torus.load(out)) >= rows):
            assert process.poll() is None
            time.sleep(0.001)
        return process

    yield begin
    for process in started:
        process.terminate()
        process.send_signal(signal.SIGCONT)
        process.wait()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "overrides"),
    [
        ("golden-curve", ["continuation.to=-0.6"]),
        ("paper-table", SHORT),
        ("dissipative-standard-map", []),
        ("van-der-pol-orbit", []),
    ],
)
def test_stopping_after_every_point_changes_nothing(tmp_path, job, overrides):
    whole = run_job(job, tmp_path / "whole", overrides)
    for count in [0] + [1] * (len(whole) - 1):
        interrupted(job, tmp_path / "out", count, overrides, resume=True)
    run = run_job(job, tmp_path / "out", overrides, resume=True)
    assert_same_branch(run, whole, 1e-11)
    assert run.info["warnings"] == whole.info["warnings"]
    assert sorted(os.listdir(run.folder)) == sorted(os.listdir(whole.folder))


def test_a_simulation_is_not_repeated(tmp_path, monkeypatch):
    overrides = ["start={simulate=[1, 0.1]}", *TINY]
    interrupted("golden-curve", tmp_path, 1, overrides)
    monkeypatch.setattr("torus.starts.simulation.guess_from_simulation", pytest.fail)
    assert resume(tmp_path) == 0 and torus.load(tmp_path)["r2"][-1] == -0.02


@pytest.mark.slow
def test_a_disk_that_fills_at_any_write(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "CHECKPOINT_SHARE", 1.0)
    pwrite, calls, room = os.pwrite, 0, float("inf")

    def limited(descriptor, data, offset):
        nonlocal calls
        calls += 1
        if calls > room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return pwrite(descriptor, data[: len(data) // 2] if calls == room else data, offset)

    monkeypatch.setattr(os, "pwrite", limited)
    whole = run_job("golden-curve", tmp_path / "whole", TINY)
    for limit in random.Random(0).sample(range(2, calls - 1), 10):
        out, calls, room = tmp_path / str(limit), 0, limit
        with pytest.raises(InputError, match="disk or the quota is full"):
            run_job("golden-curve", out, TINY)
        room, partial = float("inf"), torus.load(out, engine="scipy")
        assert partial.status == "interrupted" and not list(out.glob("**/*draft"))
        assert all(point["b"] == whole["b"][point.step] for point in partial)
        assert_same_branch(run_job("golden-curve", out, TINY, resume=True), whole)


@pytest.mark.slow
def test_damaged_checkpoints(tmp_path, long_run, capsys):
    for out, damaged in ((tmp_path / "one", 1), (tmp_path / "both", 2)):
        count = len(interrupted("golden-curve", out, 4, LONG))
        for path in Folder(out).checkpoints[:damaged]:
            path.write_bytes(path.read_bytes()[:-100])
    assert resume(tmp_path / "one") == 0
    assert "checkpoint.h5 is damaged" in capsys.readouterr().err
    assert_same_branch(torus.load(tmp_path / "one"), long_run)
    assert resume(out) == 2 and "No sound checkpoint" in capsys.readouterr().err
    assert torus.load(out, engine="scipy")[count - 1]["b"] == long_run["b"][count - 1]


def test_kills_at_random_moments(tmp_path, long_run, start, cli):
    chance = random.Random(7)
    for trial, ranks in enumerate((2, None, 3)):
        out = tmp_path / str(trial)
        process = start(out, chance.randrange(len(long_run) // 2) if trial else 0)
        for _ in itertools.repeat(None, 1000 * trial):
            if any(out.glob("**/*.h5.*draft")):
                break
        process.kill()
        process.wait()
        assert torus.load(out).status == "interrupted"
        assert (cli("resume", out, ranks=ranks).returncode if ranks else resume(out)) == 0
        assert_same_branch(torus.load(out), long_run)
        assert not list(out.glob("**/*draft"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, None), (signal.SIGINT, None), (signal.SIGUSR1, 2)]
)
def test_a_signal_ends_in_a_checkpoint(tmp_path, long_run, start, number, ranks):
    process = start(tmp_path, 2, ranks)
    process.send_signal(number)
    assert process.wait(120) == 75
    run = torus.load(tmp_path)
    assert run.status == "interrupted" and number.name in run.reason
    assert run.stored_steps[-1] == len(run) - 1 and (tmp_path / "checkpoint.h5").exists()
    assert resume(tmp_path) == 0
    assert_same_branch(torus.load(tmp_path), long_run)


@pytest.mark.slow
def test_two_jobs_cannot_write_one_folder(tmp_path, start, capsys):
    start(tmp_path, 1).send_signal(signal.SIGSTOP)
    assert torus.load(tmp_path).status == "running"
    with pytest.raises(InputError, match="Another job"):
        run_job("golden-curve", tmp_path, LONG, overwrite=True)
    assert resume(tmp_path) == 2 and "Another job" in capsys.readouterr().err


BOTH_WAYS = """
[arrays]
K = [[2, -1], [-1, 2]]
[model]
kind = "flow"
state = ["x"]
sizes = { x = 2 }
equations = ["a - K @ x"]
[parameters]
a = 1
[solve]
object = "equilibrium"
[start]
guess = [1]
[continuation]
vary = "a"
to = [0.5, 1.5]
step = 0.25
"""


def test_a_kill_at_any_moment_of_the_turn_to_the_other_way(tmp_path, monkeypatch):
    """What a kill would leave is copied before each change of a name."""
    job, out, moments, turn = tmp_path / "job.toml", tmp_path / "out", [], recorder.Recorder.turn
    job.write_text(BOTH_WAYS)

    def copy():
        moments.append(shutil.copytree(out, tmp_path / str(len(moments))))

    def watched(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", lambda *paths, move=os.replace: (copy(), move(*paths)))
            turn(*arguments)
        copy()

    with monkeypatch.context() as patch:
        patch.setattr(recorder.Recorder, "turn", watched)
        whole = run_job(job, out, [])
    assert len(moments) > 10
    assert whole["max.x"][[0, -1]] == pytest.approx([0.5, 1.5])
    for moment in moments:
        assert resume(moment) == 0
        assert_same_branch(torus.load(moment), whole)
