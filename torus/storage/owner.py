"""The one job that may write to a folder. The method is a lease, renewed by a heartbeat.

On a shared file system `flock` can be missing, or local to a node, so it says nothing of other
hosts. A writer therefore makes a *record*, a small file that says who it is, by an exclusive
create. It touches the record as its heartbeat. Records are numbered, so that of two jobs that find
the same dead one, only one makes the next.

On the writer's own host, its process or its lock tells at once whether it lives, if either can be
seen. Otherwise it counts as dead after a long silence, or when the scheduler has requeued its job.

Nothing here is collective.
"""

import contextlib
import fcntl
import json
import os
import re
import socket
import threading
import time
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from torus_solvers.errors import InputError
from torus_solvers.parallel.launchers import batch_job, living_process

from torus.formats import files

RECORD_PREFIX = ".torus.owner."
# Many beats fit into the silence below, so that a few may be missed.
HEARTBEAT_SECONDS = 10.0
# A writer that is silent for longer is dead. This allows for clocks that differ between hosts,
# and for compiled code that holds up the heartbeat's thread.
SILENCE_SECONDS = 300.0
# A claim waits this long, since a killed job takes a moment to die, a reader holds the lock for an
# instant, and a new record is empty for one.
PATIENCE_SECONDS = 2.0
# The pause between the tries of a claim, so that waiting does not flood the file server.
RETRY_SECONDS = 0.05


@dataclass(frozen=True)
class Record:
    """Who writes to a folder. The names of the fields are the keys of the record's JSON."""

    host: str
    job: str | None
    """The scheduler's name for the batch job, if there is one."""
    restarts: int | None
    """How often the job was requeued, if the scheduler says."""
    pid: int
    started: int | None
    """When the process started, which tells it from a later one with the same `pid`."""
    namespace: str | None
    """The boot and the container in which `pid` has a meaning."""
    locked: bool
    """Whether the writer holds the folder's lock, as it does wherever there are locks."""
    inode: int
    """The inode of the record's own file, by which its host knows that a copy has no owner."""


def _record_of_this_process(locked: bool, inode: int) -> Record:
    """Return the record with which this process claims a folder."""
    job, restarts = batch_job()
    pid = os.getpid()
    return Record(
        host=socket.gethostname(),
        job=job,
        restarts=restarts,
        pid=pid,
        started=_start_time(pid),
        namespace=_pid_namespace(),
        locked=locked,
        inode=inode,
    )


def _pid_namespace() -> str | None:
    """Return a name for this boot and container, or None if the system is not Linux."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return None


def _start_time(pid: int) -> int | None:
    process = living_process(pid)
    return process.started if process else None


def _read_record(path: Path) -> tuple[Record | None, os.stat_result]:
    """Return a record, or None if its file is empty or malformed, and the status of the file."""
    # Opening the file makes NFS fetch its times anew.
    with open(path, "rb") as file:
        try:
            stored = json.load(file)
            record = Record(**{field.name: stored[field.name] for field in fields(Record)})
        except (ValueError, TypeError, KeyError):
            record = None
        return record, os.fstat(file.fileno())


def _is_from_before_a_requeue(record: Record, claiming: bool) -> bool:
    """Return whether the record is of an earlier run of the batch job that this process is in."""
    job, restarts = batch_job()
    if not job or job != record.job:
        return False
    if restarts is None:
        # PBS does not tell a rerun that it is one, so a claim by the same job is taken for that.
        return claiming
    return restarts != record.restarts


class Owner:
    """The right to write to one folder, whether this process holds it or not.

    `shown` is the folder's path as messages give it.
    """

    def __init__(self, folder: Path, shown: str) -> None:
        self.folder = folder
        self.shown = shown
        self.lock = folder / ".torus.lock"
        self._lock_descriptor: int | None = None
        self._held: tuple[Path, Record] | None = None
        self._released = threading.Event()

    # Finding out who writes.

    def is_alive(self) -> bool:
        """Return whether any job is writing to the folder."""
        return self._living_writer(self._records(), claiming=False) is not None

    def require_free(self) -> None:
        """Raise InputError if a job is writing to the folder."""
        writer = self._living_writer(self._records(), claiming=True)
        if writer is not None:
            raise self._busy_error(writer)

    def _records(self) -> dict[int, Path]:
        """Return the paths of the folder's records, by their numbers."""
        records = {}
        for path in self.folder.glob(f"{RECORD_PREFIX}*"):
            number = path.name.removeprefix(RECORD_PREFIX)
            if re.fullmatch("[0-9]+", number):
                records[int(number)] = path
        return records

    def _is_locked(self) -> bool:
        """Return whether a writer holds the lock. False if the file system has no locks."""
        try:
            with open(self.lock, "rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _living_writer(self, records: dict[int, Path], claiming: bool) -> str | None:
        """Return sentences that describe the folder's writer, or None if there is none.

        The text is empty for a writer of which nothing is known. `claiming` says that this process
        wants to write, and not only to read.
        """
        if not records:
            # Earlier releases take the lock and make no record.
            return "" if self._is_locked() else None
        for path in records.values():
            writer = self._writer_of_record(path, claiming)
            if writer is not None:
                return writer
        return None

    def _writer_of_record(self, path: Path, claiming: bool) -> str | None:
        """Return sentences that describe the writer of one record, or None if it is dead."""
        try:
            record, status = _read_record(path)
        except FileNotFoundError:
            return None
        except OSError:
            return f"Its record {path} cannot be read. "
        silence = time.time() - status.st_mtime
        if record is None:
            may_be_unfinished = silence < PATIENCE_SECONDS
            return "" if may_be_unfinished else None

        who = f"It is process {record.pid} on {record.host}"
        if record.job:
            who += f", of job {record.job}"
        alive = self._lives_on_this_host(record, status.st_ino)
        if alive is not None:
            return f"{who}. " if alive else None
        if _is_from_before_a_requeue(record, claiming) or silence > SILENCE_SECONDS:
            return None
        return (
            f"{who}, last heard of {max(silence, 0):.0f} s ago. If it has died, the folder is free "
            f"after {SILENCE_SECONDS:.0f} s of silence, or once you remove {path}. "
        )

    def _lives_on_this_host(self, record: Record, inode: int) -> bool | None:
        """Return whether a record's writer lives, or None if its process and lock cannot tell.

        `inode` is that of the file from which the record was read.
        """
        if record.host != socket.gethostname():
            return None
        is_visible = record.started is not None and record.namespace == _pid_namespace()
        if not (is_visible or record.locked):
            return None
        is_running = is_visible and _start_time(record.pid) == record.started
        is_original = record.inode == inode
        return (is_running and is_original) or self._is_locked()

    def _busy_error(self, writer: str) -> InputError:
        return InputError(
            f"Another job is writing to {self.shown}. {writer}"
            "Wait for it to end, or choose another --out."
        )

    # Being the writer.

    def claim(self) -> None:
        """Become the one writer, until `release` or death. The folder is made if need be.

        Raises InputError if another job still writes after a short wait.
        """
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            records = self._records()
            writer = self._living_writer(records, claiming=True)
            with files.writing(self.folder):
                if writer is None and self._take_over(records):
                    break
            self.release()
            if time.monotonic() > deadline:
                raise self._busy_error(writer or "")
            time.sleep(RETRY_SECONDS)
        self._released = threading.Event()
        threading.Thread(target=self._beat_until, args=(self._released,), daemon=True).start()

    def _take_over(self, dead_records: dict[int, Path]) -> bool:
        """Make the next record and remove the dead ones. Return False if a rival was quicker."""
        number = max(dead_records, default=-1) + 1
        path = self.folder / f"{RECORD_PREFIX}{number}"
        self.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as undo:
            try:
                file = undo.enter_context(open(path, "x", encoding="utf-8"))
                undo.callback(files.discard, path)
                # A rival that saw other dead records has made one with another number.
                new_numbers = self._records().keys() - dead_records.keys()
                if new_numbers != {number}:
                    return False
                locked = self._take_lock(replace_file=bool(dead_records))
            except (FileExistsError, BlockingIOError):
                return False
            record = _record_of_this_process(locked, os.fstat(file.fileno()).st_ino)
            json.dump(asdict(record), file)
            file.close()
            undo.pop_all()
        self._held = (path, record)
        files.discard(*dead_records.values())
        return True

    def _take_lock(self, replace_file: bool) -> bool:
        """Lock the folder, or return False if the file system has no locks.

        Raises BlockingIOError if another process holds the lock.
        """
        if replace_file:
            # A file server can keep the lock of a failed node.
            files.discard(self.lock)
        self._lock_descriptor = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._lock_descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            return False
        return True

    def _beat_until(self, released: threading.Event) -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError, InputError):
                os.utime(self.confirm())

    def confirm(self) -> Path:
        """Return the path of this writer's record, or raise InputError if the folder is lost.

        Call this before writing, since a job that was held up for long can lose the folder.
        """
        # Read once, since the heartbeat's thread calls this while `release` may run.
        held = self._held
        if held is not None:
            path, written = held
            with files.writing(self.folder), contextlib.suppress(FileNotFoundError):
                stored, _ = _read_record(path)
                if stored == written:
                    return path
        raise InputError(
            f"This job has lost {self.shown}, and writes no more: another job has taken the "
            "folder over, or it was removed."
        )

    def release(self) -> None:
        """Give the folder up. This does nothing if it is not held."""
        self._released.set()
        if self._lock_descriptor is not None:
            os.close(self._lock_descriptor)
        with contextlib.suppress(InputError):
            files.discard(self.confirm())
        self._lock_descriptor = None
        self._held = None
