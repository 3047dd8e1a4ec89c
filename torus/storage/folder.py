"""The folder of a run: which files are ours, and how one run replaces another. Not collective.

A run that is to replace another begins in a hidden folder, as its successor. From its first row on
it is the folder's run. It stays whole there until all its files are in place, so a kill at any
moment leaves one of the two runs.
"""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError

from torus.formats import files
from torus.formats.files import DamagedError
from torus.storage.owner import Owner
from torus.storage.table import Row, append_row, read_table, write_table

RUN_FORMAT = "torus run"
# Schedulers and shells make these before the job starts.
LOG_SUFFIXES = (".log", ".out", ".err")
FINISHED = ("done", "stopped")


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
        self.arrays = path / "arrays.h5"
        self.report = path / "report.html"
        self.owner = Owner(path, self.shown)
        self._made: list[Path] = []

    @cached_property
    def successor(self) -> "Folder":
        folder = Folder(self.path / ".torus.next")
        folder.shown, folder.owner = self.shown, self.owner
        return folder

    def current(self) -> "Folder":
        """Where the results are to be read."""
        with contextlib.suppress(InputError, OSError):
            if self.successor.info.exists() and self.successor.branch.read_rows():
                return self.successor
        return self

    def latest(self) -> "Folder":
        """Where the job is that a resume goes on with."""
        with contextlib.suppress(InputError):
            if self.successor.read_info()["status"] not in FINISHED:
                return self.successor
        return self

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
        paths = [*self.checkpoints, self.start, self.arrays, self.report]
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
        if own and self.holds_nothing_to_lose():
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

    def holds_results(self) -> bool:
        return bool({*self.current()._own_files()} - {self.info, self.report, self.arrays})

    def holds_nothing_to_lose(self) -> bool:
        """A run that ended before its first point must not keep the mended job out."""
        with contextlib.suppress(InputError):
            return self.read_info()["status"] in ("stopped", "failed") and not self.holds_results()
        return False

    def _holds_run(self) -> bool:
        try:
            self.read_info()
        except InputError:
            return self.owner.lock.exists() and self.owner.lock not in self._made
        return True

    def claim(self) -> None:
        places = (self.owner.lock, self.path, *self.path.parents)
        self._made = [path for path in places if not path.exists()]
        self.owner.claim()

    def open_successor(self) -> None:
        """An empty one."""
        self.drop_successor()
        with files.writing(self.path):
            self.successor.path.mkdir()

    def adopt_successor(self) -> None:
        """Replace the run by its successor. If this is cut short, it can be repeated."""
        self.clear(keep=(self.info,))
        for path in self.successor._own_files():
            files.duplicate(path, self.path / path.relative_to(self.successor.path))
        self.drop_successor()

    def drop_successor(self) -> None:
        if self.successor.path.exists():
            with files.writing(self.path):
                self.successor.info.unlink(missing_ok=True)
                files.sync_folder(self.successor.path)
                self.successor.clear()
            shutil.rmtree(self.successor.path, ignore_errors=True)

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
        """Remove what `claim` made, after a job has been refused."""
        self.owner.release()
        with contextlib.suppress(OSError):
            for path in self._made:
                path.unlink() if path == self.owner.lock else path.rmdir()
