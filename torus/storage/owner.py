"""The one job that may write to a folder. Not collective.

On a shared file system `flock` can be missing, or local to a node, so it says nothing of other
hosts. A writer therefore makes a record by an exclusive create, and touches it as a heartbeat.
Records are numbered, so that of two jobs that find the same dead one, only one makes the next.
"""

import contextlib
import fcntl
import json
import os
import re
import socket
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from torus_solvers.errors import InputError
from torus_solvers.parallel.launchers import batch_job, living_process

from torus.formats import files

RECORD = ".torus.owner."
# Seconds. The silence allows for clocks that differ, and for compiled code that holds up threads.
HEARTBEAT, SILENCE = 10.0, 300.0
# A killed job takes a moment to die, a reader holds the lock for an instant, and a record is
# empty for one.
PATIENCE = 2.0


@dataclass(frozen=True)
class Record:
    host: str
    job: str | None
    restarts: int | None
    pid: int
    started: int | None
    namespace: str | None
    """The boot and the container in which `pid` has a meaning."""
    locked: bool
    inode: int
    """Of the record's own file, so that a copy of the folder has no owner."""


def _namespace() -> str | None:
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return None


def _start_of(pid: int) -> int | None:
    process = living_process(pid)
    return process.started if process else None


def _read(path: Path) -> tuple[Record | None, os.stat_result]:
    # Opening the file makes NFS fetch its times anew.
    with open(path, "rb") as file:
        try:
            stored = json.load(file)
            record = Record(**{key: stored[key] for key in Record.__dataclass_fields__})
        except (ValueError, TypeError, KeyError):
            record = None
        return record, os.fstat(file.fileno())


class Owner:
    def __init__(self, folder: Path, shown: str) -> None:
        self.folder, self.shown, self.lock = folder, shown, folder / ".torus.lock"
        self._descriptor: int | None = None
        self._record: tuple[Path, Record] | None = None
        self._released = threading.Event()

    def _records(self) -> dict[int, Path]:
        names = (path.name.removeprefix(RECORD) for path in self.folder.glob(f"{RECORD}*"))
        return {int(n): self.folder / f"{RECORD}{n}" for n in names if re.fullmatch("[0-9]+", n)}

    def _is_locked(self) -> bool:
        try:
            with open(self.lock, "rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _sign_of_life(self, path: Path, claiming: bool) -> str | None:
        """What is known of the record's writer, for a message. None if it is dead."""
        try:
            record, status = _read(path)
        except FileNotFoundError:
            return None
        except OSError:
            return f"Its record {path} cannot be read. "
        silent = time.time() - status.st_mtime
        if record is None:
            return "" if silent < PATIENCE else None
        who = f"It is process {record.pid} on {record.host}"
        who += f", of job {record.job}" if record.job else ""
        job, restarts = batch_job()
        if record.host == socket.gethostname():
            visible = record.started is not None and record.namespace == _namespace()
            if visible or record.locked:
                running = visible and _start_of(record.pid) == record.started
                alive = (running and record.inode == status.st_ino) or self._is_locked()
                return f"{who}. " if alive else None
        # PBS does not tell a rerun that it is one, so a claim by the same job is taken for that.
        if (
            job
            and job == record.job
            and (claiming if restarts is None else restarts != record.restarts)
        ):
            return None
        if silent > SILENCE:
            return None
        return (
            f"{who}, last heard of {max(silent, 0):.0f} s ago. If it has died, the folder is free "
            f"after {SILENCE:.0f} s of silence, or once you remove {path}. "
        )

    def _writer(self, records: dict[int, Path], claiming: bool) -> str | None:
        if not records:  # Earlier releases have only the lock.
            return "" if self._is_locked() else None
        signs = (self._sign_of_life(path, claiming) for path in records.values())
        return next((sign for sign in signs if sign is not None), None)

    def is_alive(self) -> bool:
        """Whether any job is writing to the folder."""
        return self._writer(self._records(), False) is not None

    def require_free(self) -> None:
        if (writer := self._writer(self._records(), True)) is not None:
            raise self._busy(writer)

    def _busy(self, writer: str) -> InputError:
        return InputError(
            f"Another job is writing to {self.shown}. {writer}"
            "Wait for it to end, or choose another --out."
        )

    def claim(self) -> None:
        """Become the one writer, until `release` or death."""
        deadline = time.monotonic() + PATIENCE
        while True:
            records = self._records()
            writer = self._writer(records, True)
            with files.writing(self.folder):
                if writer is None and self._succeed(records):
                    break
            self.release()
            if time.monotonic() > deadline:
                raise self._busy(writer or "")
            time.sleep(0.05)
        self._released = threading.Event()
        threading.Thread(target=self._beat, args=(self._released,), daemon=True).start()

    def _succeed(self, dead: dict[int, Path]) -> bool:
        """False if another job was quicker."""
        path = self.folder / f"{RECORD}{max(dead, default=-1) + 1}"
        self.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as undo:
            try:
                file = undo.enter_context(open(path, "x", encoding="utf-8"))
                undo.callback(files.discard, path)
                if self._records().keys() - dead.keys() != {max(dead, default=-1) + 1}:
                    return False
                locked = self._take_lock(anew=bool(dead))
            except (FileExistsError, BlockingIOError):
                return False
            pid, inode = os.getpid(), os.fstat(file.fileno()).st_ino
            record = Record(
                socket.gethostname(), *batch_job(), pid, _start_of(pid), _namespace(), locked, inode
            )
            json.dump(asdict(record), file)
            file.close()
            undo.pop_all()
        self._record = path, record
        files.discard(*dead.values())
        return True

    def _take_lock(self, anew: bool) -> bool:
        """False if the file system has no locks."""
        if anew:  # A file server can keep the lock of a failed node.
            files.discard(self.lock)
        self._descriptor = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            return False
        return True

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(HEARTBEAT):
            with contextlib.suppress(OSError, InputError):
                os.utime(self.confirm())

    def confirm(self) -> Path:
        """Call this before writing, since a job that was held up for long can lose the folder."""
        if own := self._record:
            with files.writing(self.folder), contextlib.suppress(FileNotFoundError):
                if _read(own[0])[0] == own[1]:
                    return own[0]
        raise InputError(
            f"This job has lost {self.shown}, and writes no more: another job has taken the "
            "folder over, or it was removed."
        )

    def release(self) -> None:
        self._released.set()
        if self._descriptor is not None:
            os.close(self._descriptor)
        with contextlib.suppress(InputError):
            files.discard(self.confirm())
        self._descriptor = self._record = None
