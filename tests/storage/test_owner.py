"""One job writes to a folder, also where locks are missing or local to a node."""

import contextlib
import errno
import fcntl
import os
import shutil
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import run_process
from stored_checks import SHORT, interrupted

import torus
from torus import InputError
from torus.branches.watching import Watcher
from torus.formats import files
from torus.storage import owner
from torus.storage.folder import Folder

SLURM, PBS = {"SLURM_JOB_ID": "7"}, {"PBS_JOBID": "7.server"}


def resume(out):
    return torus.run("golden-curve", out, overrides=SHORT, engine="scipy", resume=True)


def no_locks(*_):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


@pytest.fixture
def out(tmp_path, monkeypatch):
    """A run that says it is running."""
    monkeypatch.setattr(owner, "PATIENCE_SECONDS", 0.0)
    info = interrupted("golden-curve", tmp_path / "out", 1, SHORT).info
    files.write_json(tmp_path / "out" / "run.json", info | {"status": "running"})
    return tmp_path / "out"


@pytest.fixture
def node(monkeypatch):
    """Moves this process to a host and a job, on a file system whose locks exclude nobody."""
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)

    def move(host, job=()):
        monkeypatch.setattr(socket, "gethostname", lambda: host)
        for name in ("SLURM_JOB_ID", "SLURM_RESTART_COUNT", "PBS_JOBID", "LSB_JOBID"):
            monkeypatch.delenv(name, raising=False)
        for name, value in dict(job).items():
            monkeypatch.setenv(name, value)

    return move


@pytest.fixture
def claimed():
    held = []

    def claim(out):
        held.append(Folder(out).owner)
        held[-1].claim()
        return held[-1]

    yield claim
    for writer in held:
        writer.release()


def age(path):
    then = time.time() - owner.SILENCE_SECONDS - 1
    os.utime(path, (then, then))


@pytest.mark.parametrize("host", ["a", "b"])
@pytest.mark.parametrize("missing", [False, True])
def test_a_live_run_keeps_its_folder(tmp_path, node, monkeypatch, host, missing):
    monkeypatch.setattr(owner, "PATIENCE_SECONDS", 0.0)
    if missing:
        monkeypatch.setattr(fcntl, "flock", no_locks)
    statuses = []

    def intrude(_listener, solution):
        if solution.step == 0 and not statuses:
            node(host, {"SLURM_JOB_ID": "8"})
            statuses.append(torus.load(tmp_path).status)
            for mode in ("resume", "overwrite"):
                with pytest.raises(InputError, match="Another job .* on a, of job 7"):
                    torus.run("golden-curve", tmp_path, overrides=SHORT, **{mode: True})

    node("a", SLURM)
    monkeypatch.setattr(Watcher, "point", intrude)
    assert resume(tmp_path).status == "done" and statuses == ["running"]
    assert not list(tmp_path.glob(".torus.owner*"))


@pytest.mark.parametrize(
    ("first", "second"), [(SLURM, SLURM | {"SLURM_RESTART_COUNT": "1"}), (PBS, PBS)]
)
def test_a_requeued_job_resumes_at_once_past_the_lock_of_a_failed_node(
    out, claimed, monkeypatch, first, second
):
    for host, job in (("a", first), ("b", second)):
        monkeypatch.setattr(socket, "gethostname", lambda host=host: host)
        for name, value in job.items():
            monkeypatch.setenv(name, value)
        if host == "a":
            claimed(out)
    assert resume(out).status == "done"


def test_another_step_of_the_same_slurm_job_is_no_requeue(out, node, claimed):
    node("a", SLURM)
    claimed(out)
    node("b", SLURM)
    with pytest.raises(InputError, match="Another job"):
        resume(out)


def test_a_silent_host_loses_the_folder(out, node, claimed):
    node("a")
    record = claimed(out).confirm()
    node("b")
    assert torus.load(out).status == "running"
    age(record)
    assert torus.load(out).status == "interrupted" and resume(out).status == "done"


def test_the_heartbeat_goes_on_while_a_job_computes(out, node, claimed, monkeypatch):
    monkeypatch.setattr(owner, "HEARTBEAT_SECONDS", 0.001)
    node("a")
    age(claimed(out).confirm())
    node("b")
    beats, touch = threading.Event(), os.utime
    monkeypatch.setattr(os, "utime", lambda path: (touch(path), beats.set()))
    assert beats.wait(120) and torus.load(out).status == "running"


def test_a_job_that_lost_its_folder_writes_no_more(out, node, claimed, monkeypatch):
    after = {}

    def take_over(*_):
        node("b", PBS)
        claimed(out)
        after.update({path: path.read_bytes() for path in out.rglob("*") if path.is_file()})

    node("a", PBS)
    monkeypatch.setattr(Watcher, "point", take_over)
    with pytest.raises(InputError, match="has lost"):
        resume(out)
    assert after == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


def test_a_killed_run_resumes_at_once_on_its_host_without_locks(out, monkeypatch):
    dying = f"Folder({str(out)!r}).claim(); os.kill(os.getpid(), 9)"
    program = f"import os; from torus.storage.folder import Folder; {dying}"
    assert run_process([sys.executable, "-c", program], check=False).returncode == -9
    monkeypatch.setattr(fcntl, "flock", no_locks)
    assert list(out.glob(".torus.owner*")) and torus.load(out).status == "interrupted"
    assert resume(out).status == "done"


def test_in_another_container_of_the_host_the_lock_decides(out, claimed, monkeypatch, tmp_path):
    claimed(out)
    monkeypatch.setattr(owner, "_pid_namespace", lambda: "another")
    assert torus.load(out).status == "running"
    assert torus.load(shutil.copytree(out, tmp_path / "unlocked")).status == "interrupted"


def test_a_copy_of_a_live_run_is_free(out, claimed, tmp_path):
    claimed(out)
    assert resume(shutil.copytree(out, tmp_path / "copy")).status == "done"


def test_the_bare_lock_of_an_earlier_release_counts(out):
    with open(out / ".torus.lock") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert torus.load(out).status == "running"
        with pytest.raises(InputError, match="Another job"):
            resume(out)


def test_of_many_that_find_a_dead_record_one_wins(tmp_path, node, monkeypatch):
    monkeypatch.setattr(owner, "PATIENCE_SECONDS", 0.5)
    (tmp_path / ".torus.owner.3").write_text("{")
    age(tmp_path / ".torus.owner.3")
    rivals, together = [Folder(tmp_path).owner for _ in range(8)], threading.Barrier(8)

    def claim(rival):
        together.wait()
        with contextlib.suppress(InputError):
            rival.claim()

    def holds(rival):
        with contextlib.suppress(InputError):
            return rival.confirm()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(claim, rivals))
    assert list(filter(None, map(holds, rivals))) == list(tmp_path.glob(".torus.owner*")) != []
    for rival in rivals:
        rival.release()
