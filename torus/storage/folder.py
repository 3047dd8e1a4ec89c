"""The folder of a run: which files are ours, and who may write to it. Not collective."""

import contextlib
import fcntl
import json
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError

from torus.storage import files
from torus.storage.files import DamagedError
from torus.storage.table import Row, append_row, read_table, write_table

RUN_FORMAT = "torus run"
# Schedulers and shells make these before the job starts.
LOG_SUFFIXES = (".log", ".out", ".err")
# A killed job takes a moment to die, and a reader holds the lock for an instant.
LOCK_PATIENCE = 2.0


class PointSeries:
    """A table, and the HDF5 files of those of its rows that are stored.

    Users save the table from spreadsheets, which round, sort and add cells. So rows are read
    from a copy that lies among the points.
    """

    def __init__(self, table: Path, points: Path) -> None:
        self.table, self.points, self.copy = table, points, points / "rows.csv"

    def read_rows(self) -> list[Row]:
        return read_table(self.copy if self.copy.exists() else self.table)

    def write_rows(self, rows: Sequence[Row]) -> None:
        write_table(self.copy, rows)
        write_table(self.table, rows)

    def append_row(self, earlier: Sequence[Row], row: Row) -> None:
        try:
            untouched = self.table.stat().st_size == self.copy.stat().st_size
        except OSError:
            untouched = False
        if not untouched:
            return self.write_rows([*earlier, row])
        append_row(self.table, earlier, row)
        append_row(self.copy, earlier, row)

    def point(self, step: int) -> Path:
        return self.points / f"{step:06d}.h5"

    def stored_steps(self) -> list[int]:
        names = (path.name for path in self.points.glob("*.h5"))
        return sorted(int(name[:-3]) for name in names if re.fullmatch(r"[0-9]{6,}\.h5", name))


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.shown = os.fspath(path)
        self.path = path = Path(os.path.expanduser(path)).absolute()
        self.info = path / "run.json"
        self.branch = PointSeries(path / "branch.csv", path / "points")
        self.ladder = PointSeries(path / "ladder.csv", path / "ladder")
        self.checkpoints = (path / "checkpoint.h5", path / "checkpoint.previous.h5")
        self.start = path / "start.h5"
        self.report = path / "report.html"
        self._lock = path / ".torus.lock"
        self._descriptor: int | None = None
        self._made: list[Path] = []

    def read_info(self) -> dict[str, Any]:
        try:
            info = json.loads(self.info.read_text(encoding="utf-8-sig"))
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"There is no run in {self.shown}: it has no run.json. "
                "Name the folder that `torus run` was given as --out."
            ) from None
        except (OSError, ValueError, RecursionError) as error:
            raise DamagedError(f"{self.info} cannot be read: {error}.") from None
        if not isinstance(info, dict) or info.get("format") != RUN_FORMAT:
            raise DamagedError(f"{self.info} was not written by torus.")
        files.require_format(info.get("format_version"), self.info)
        if missing := {"status", "reason", "job", "warnings", "timings"} - info.keys():
            raise DamagedError(f"{self.info} is damaged: it has no '{min(missing)}'.")
        return info

    def _own_files(self) -> list[Path]:
        """With run.json last, so that a removal that is cut short can be repeated."""
        paths = [*self.checkpoints, self.start, self.report]
        for series in (self.ladder, self.branch):
            paths += [series.table, series.copy, *map(series.point, series.stored_steps())]
        return [path for path in (*paths, self.info) if os.path.lexists(path)]

    def require_usable(self, overwrite: bool) -> None:
        """Refuse a folder where a new run would replace or mingle with something else."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.shown} is not a folder. Choose another --out.")
        with files.writing(self.path):
            own = self._own_files()
            names = os.listdir(self.path) if self.path.exists() else []
        if own and not self._holds_run():
            raise InputError(
                f"{self.shown} has a {own[0].relative_to(self.path)} that is not part of a run, "
                "and that a run would replace. Move it, or choose another --out."
            )
        if own and self._holds_nothing_to_lose():
            own, names = [], [name for name in names if self.path / name not in own]
        if own and not overwrite:
            raise InputError(
                f"The folder {self.shown} already holds a run. Choose another --out, replace the "
                f"run with --overwrite, or go on with `torus resume {self.shown}`."
            )
        others = [name for name in names if name[0] != "." and not name.endswith(LOG_SUFFIXES)]
        if others and not overwrite:
            raise InputError(
                f"The folder {self.shown} already exists and is not empty. Choose another --out, "
                "or pass --overwrite to write there and leave the other files alone."
            )

    def _holds_nothing_to_lose(self) -> bool:
        """A run that ended before its first point must not keep the mended job out."""
        with contextlib.suppress(InputError):
            ended = self.read_info()["status"] in ("stopped", "failed")
            return ended and {path.name for path in self._own_files()} <= {
                self.info.name,
                self.report.name,
            }
        return False

    def _holds_run(self) -> bool:
        try:
            self.read_info()
        except InputError:
            return self._lock.exists() and self._lock not in self._made
        return True

    def lock(self) -> bool:
        """Become the one writer, until `unlock` or death. False if the file system has no locks."""
        self._made = [
            path for path in (self._lock, self.path, *self.path.parents) if not path.exists()
        ]
        with files.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o666)
        deadline = time.monotonic() + LOCK_PATIENCE
        while True:
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # A holder that gave up may have removed the file that this process waited for.
                if os.fstat(self._descriptor).st_nlink:
                    return True
                self.unlock()
                return self.lock()
            except BlockingIOError:
                if time.monotonic() > deadline:
                    self.unlock()
                    raise self.busy() from None
                time.sleep(0.05)
            except OSError:
                return False

    def busy(self) -> InputError:
        return InputError(
            f"Another job is writing to {self.shown}. Wait for it to end, or choose another --out."
        )

    def unlock(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def has_writer(self) -> bool | None:
        """None if that cannot be known."""
        try:
            with open(self._lock, "rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            return False
        except OSError:
            return None
        return False

    def remove_drafts(self) -> None:
        for place in (self.path, self.branch.points, self.ladder.points):
            for draft in place.glob(f".*{files.DRAFT_SUFFIX}"):
                files.discard(draft)

    def clear(self, keep: tuple[Path, ...] = ()) -> None:
        """Remove the files of a run, and no others."""
        self.remove_drafts()
        with files.writing(self.path):
            for path in self._own_files():
                if path not in keep:
                    path.unlink()
        for series in (self.branch, self.ladder):
            with contextlib.suppress(OSError):
                series.points.rmdir()

    def withdraw(self) -> None:
        """Remove what `lock` made, after a job has been refused."""
        with contextlib.suppress(OSError):
            for path in self._made:
                path.unlink() if path == self._lock else path.rmdir()
