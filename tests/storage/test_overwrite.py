"""A run is replaced only by one that has a point."""

import os
import shutil
import signal

import pytest
from stored_checks import assert_same_branch, interrupted

import torus
from torus.branches.watching import Watcher
from torus.cli import main

OLD = ["continuation.to=-0.03", "continuation.marks=[-0.01]", "continuation.step=0.25"]
NEW = ["parameters.r2=-0.05", "continuation.to=-0.06", "continuation.marks=[]"]
DIVERGING = 'start.guess=["5*cos(2*pi*phi)", "0.01"]'


def run_job(out, overrides, **options):
    return torus.run("golden-curve", out, overrides=overrides, engine="scipy", **options)


def command(out, overrides, *flags):
    settings = [word for setting in overrides for word in ("--set", setting)]
    return ["run", "--example", "golden-curve", *settings, "--out", str(out), *flags]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return [run_job(tmp_path_factory.mktemp("run"), overrides) for overrides in (OLD, NEW)]


@pytest.fixture
def out(runs, tmp_path):
    return shutil.copytree(runs[0].folder, tmp_path / "out")


@pytest.mark.parametrize("start", [DIVERGING, "start={simulate=[0, 0]}"])
def test_a_start_that_fails_changes_nothing(out, start):
    before = contents(out)
    with pytest.raises(torus.StoppedShort, match="earlier run is kept") as stop:
        run_job(out, [start], overwrite=True)
    assert len(stop.value.branch) == 0 and contents(out) == before


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_job_that_runs_out_of_time_replaces_the_run_once_resumed(runs, out, cli, ranks):
    before = contents(out)
    late = cli(*command(out, NEW, "--overwrite", "--wall-time", 1e-9), ranks=ranks, check=False)
    assert late.returncode == 75 and "earlier run is kept" in late.stderr
    assert before.items() <= contents(out).items() and torus.load(out).status == "done"
    cli(*(command(out, NEW, "--resume") if ranks == 2 else ["resume", out]), ranks=ranks)
    assert_same_branch(torus.load(out), runs[1])
    assert sorted(os.listdir(out)) == sorted(os.listdir(runs[1].folder))


def test_the_earlier_job_can_still_be_resumed_by_name(runs, tmp_path):
    interrupted("golden-curve", tmp_path, 1, OLD)
    interrupted("golden-curve", tmp_path, 0, NEW, overwrite=True)
    assert_same_branch(run_job(tmp_path, OLD, resume=True), runs[0])
    assert sorted(os.listdir(tmp_path)) == sorted(os.listdir(runs[0].folder))


def test_ctrl_c_takes_an_overwrite_back(out, monkeypatch):
    before = contents(out)
    monkeypatch.setattr(Watcher, "iterate", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run_job(out, NEW, overwrite=True)
    assert contents(out) == before


def test_a_kill_at_any_moment_leaves_one_of_the_runs(runs, out, tmp_path, monkeypatch):
    """What a kill would leave is copied before each change of a name."""
    moments = []

    def copying(change):
        def changed(*args, **options):
            moments.append(shutil.copytree(out, tmp_path / str(len(moments))))
            return change(*args, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, copying(getattr(os, name)))
        interrupted("golden-curve", out, 1, NEW, overwrite=True)
    found = [torus.load(moment, engine="scipy") for moment in moments]
    old = [run for run in found if run.info == runs[0].info]
    assert 2 < len(old) < len(found) - 5 and found[: len(old)] == old
    for run in old:
        assert [point["b"] for point in run] == [point["b"] for point in runs[0]]
    for run in found[len(old) :]:
        assert (run.status, len(run), run[0]["b"]) == ("interrupted", 1, runs[1][0]["b"])
    for moment in moments[len(old) - 1 :: 3]:
        assert main(["resume", str(moment), "--engine", "scipy"]) == 0
        assert_same_branch(torus.load(moment), runs[1])
        assert sorted(os.listdir(moment)) == sorted(os.listdir(runs[1].folder))


def test_a_file_system_without_hard_links(runs, out, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    assert_same_branch(run_job(out, NEW, overwrite=True), runs[1])


def test_resuming_by_name_replaces_a_run_that_has_no_point(tmp_path, capsys):
    flags = ("--resume", "--engine", "scipy")
    assert main(command(tmp_path, [DIVERGING], *flags)) == 3
    assert main(command(tmp_path, NEW, *flags)) == 0
    assert "already ended" not in capsys.readouterr().err
    assert main(command(tmp_path, NEW, *flags)) == 0
    assert "already ended" in capsys.readouterr().err


def test_a_resume_that_finishes_the_run_does_not_say_that_it_had_ended(tmp_path, capsys):
    flags = ("--resume", "--engine", "scipy")
    assert main(command(tmp_path, NEW, *flags, "--wall-time", "1e-6")) == 75
    assert main(command(tmp_path, NEW, *flags)) == 0
    assert "already ended" not in capsys.readouterr().err
