"""The folder of a run: which files belong to the run, and how one run replaces another.

A run that is to replace another begins in a hidden subfolder, as its *successor*. From its first
row on, the successor is the folder's *current* run, and is then *adopted*: its files are put in
the place of the earlier run's. It stays whole in the subfolder until all of them are in place, so a
kill at any moment leaves one of the two runs.

Nothing here is collective.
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
# Every version has written these keys of run.json.
REQUIRED_KEYS = frozenset({"status", "reason", "job", "warnings", "timings"})
# Schedulers and shells make such files before the job starts, so they leave a folder "empty".
LOG_SUFFIXES = (".log", ".out", ".err")
# The statuses of a run that a resume cannot take further.
FINISHED = ("done", "stopped")


class PointSeries:
    """The files of a branch or of a ladder: its table, and an HDF5 file for each stored point.

    A point's *step* is the number of its row in the table.

    Users save the table from spreadsheets, which round, sort and add cells. So rows are read
    from a copy that lies among the points.
    """

    def __init__(self, table: Path, points_folder: Path) -> None:
        self.table = table
        self.points_folder = points_folder
        self.table_copy = points_folder / "rows.csv"

    def point(self, step: int) -> Path:
        """Return the path of a point's file, whether or not it exists."""
        return self.points_folder / f"{step:06d}.h5"

    def stored_steps(self) -> list[int]:
        """Return the steps that have a file, in increasing order."""
        stems = (path.stem for path in self.points_folder.glob("*.h5"))
        return sorted(int(stem) for stem in stems if re.fullmatch(r"[0-9]{6,}", stem))

    def read_rows(self) -> list[Row]:
        """Read the rows from the copy, or from the table itself if there is no copy."""
        return read_table(self.table_copy if self.table_copy.exists() else self.table)

    def write_rows(self, rows: Sequence[Row]) -> None:
        """Replace the table and its copy."""
        write_table(self.table_copy, rows)
        write_table(self.table, rows)

    def append_row(self, earlier: Sequence[Row], row: Row) -> None:
        """Add a row to the table and its copy, or write both anew if their sizes differ."""
        try:
            untouched = self.table.stat().st_size == self.table_copy.stat().st_size
        except OSError:
            untouched = False
        if untouched:
            append_row(self.table, earlier, row)
            append_row(self.table_copy, earlier, row)
        else:
            self.write_rows([*earlier, row])


class Folder:
    """The paths of a run's files, and the operations on all of them together.

    Constructing it touches no file. `shown` is the path as the user gave it, for messages.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.shown = os.fspath(path)
        self.path = Path(os.path.expanduser(path)).absolute()
        self.info = self.path / "run.json"
        self.branch = PointSeries(self.path / "branch.csv", self.path / "points")
        self.ladder = PointSeries(self.path / "ladder.csv", self.path / "ladder")
        self.checkpoints = (self.path / "checkpoint.h5", self.path / "checkpoint.previous.h5")
        self.start = self.path / "start.h5"
        self.arrays = self.path / "arrays.h5"
        self.report = self.path / "report.html"
        self.owner = Owner(self.path, self.shown)
        self._made_by_claim: list[Path] = []

    # Finding and reading the run.

    @cached_property
    def successor(self) -> "Folder":
        """The hidden subfolder in which a replacement begins. It shares this folder's owner."""
        successor = Folder(self.path / ".torus.next")
        successor.shown = self.shown
        successor.owner = self.owner
        return successor

    def current(self) -> "Folder":
        """Return the folder to read results from: the successor if it has a row, else this one."""
        with contextlib.suppress(InputError, OSError):
            if self.successor.info.exists() and self.successor.branch.read_rows():
                return self.successor
        return self

    def latest(self) -> "Folder":
        """Return the folder whose job a resume goes on with.

        That is the successor if it is unfinished, even before its first row, and else this one.
        """
        with contextlib.suppress(InputError):
            if self.successor.read_info()["status"] not in FINISHED:
                return self.successor
        return self

    def read_info(self) -> dict[str, Any]:
        """Read run.json. Raises InputError if it is missing, damaged or of an unknown format."""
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
        if missing := REQUIRED_KEYS - info.keys():
            raise DamagedError(f"{self.info} is damaged: it has no '{min(missing)}'.")
        return info

    def _run_files(self) -> list[Path]:
        """Return the existing files whose names a run uses.

        run.json is last, so that a removal in this order can be repeated if it is cut short.
        """
        paths = [*self.checkpoints, self.start, self.arrays, self.report]
        for series in (self.ladder, self.branch):
            paths += [series.table, series.table_copy]
            paths += map(series.point, series.stored_steps())
        paths.append(self.info)
        return [path for path in paths if os.path.lexists(path)]

    # Taking the folder for a new run.

    def require_usable(self, overwrite: bool) -> None:
        """Raise InputError if a new run would replace or mingle with something else.

        With `overwrite` it may replace any run, and lie beside other files. Without, it may replace
        only a run that stopped or failed before its first point. It may never replace a file that
        merely has the name of a run's file.
        """
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.shown} is not a folder. Choose another --out.")
        with files.writing(self.path):
            run_files = self._run_files()
            names = os.listdir(self.path) if self.path.exists() else []
        if run_files and not self._holds_run():
            in_the_way = run_files[0].relative_to(self.path)
            raise InputError(
                f"{self.shown} has a {in_the_way} that is not part of a run, "
                "and that a run would replace. Move it, or choose another --out."
            )
        if overwrite:
            return
        if run_files and not self.holds_nothing_to_lose():
            raise InputError(
                f"The folder {self.shown} already holds a run. Choose another --out, replace the "
                f"run with --overwrite, or go on with `torus resume {self.shown}`."
            )
        other_names = [name for name in names if self.path / name not in run_files]
        if not all(name.startswith(".") or name.endswith(LOG_SUFFIXES) for name in other_names):
            raise InputError(
                f"The folder {self.shown} already exists and is not empty. Choose another --out, "
                "or pass --overwrite to write there and leave the other files alone."
            )

    def holds_results(self) -> bool:
        """Return whether the current run has a table, a point, a checkpoint or a start."""
        not_results = {self.info, self.report, self.arrays}
        return any(path not in not_results for path in self.current()._run_files())

    def holds_nothing_to_lose(self) -> bool:
        """Return whether the run stopped or failed before its first point.

        Such a run must not keep the mended job out.
        """
        with contextlib.suppress(InputError):
            return self.read_info()["status"] in ("stopped", "failed") and not self.holds_results()
        return False

    def _holds_run(self) -> bool:
        """Return whether a run wrote here: run.json is sound, or an earlier job left its lock."""
        try:
            self.read_info()
        except InputError:
            return self.owner.lock.exists() and self.owner.lock not in self._made_by_claim
        return True

    def claim(self) -> None:
        """Become the folder's one writer, and make the folder if need be. See `Owner.claim`."""
        innermost_first = (self.owner.lock, self.path, *self.path.parents)
        self._made_by_claim = [path for path in innermost_first if not path.exists()]
        self.owner.claim()

    def withdraw(self) -> None:
        """Release the folder and remove what `claim` made, after a job has been refused."""
        self.owner.release()
        with contextlib.suppress(OSError):
            for path in self._made_by_claim:
                if path == self.owner.lock:
                    path.unlink()
                else:
                    path.rmdir()

    # Replacing and removing a run.

    def open_successor(self) -> None:
        """Make an empty successor, in the place of any that there is."""
        self.drop_successor()
        with files.writing(self.path):
            self.successor.path.mkdir()

    def adopt_successor(self) -> None:
        """Replace the run by its successor. If this is cut short, it can be repeated."""
        self.clear(keep=(self.info,))
        for path in self.successor._run_files():
            files.duplicate(path, self.path / path.relative_to(self.successor.path))
        self.drop_successor()

    def drop_successor(self) -> None:
        """Remove the successor, if there is one."""
        if not self.successor.path.exists():
            return
        with files.writing(self.path):
            # Without its run.json, a half-removed successor is not taken for the current run.
            self.successor.info.unlink(missing_ok=True)
            files.sync_folder(self.successor.path)
            self.successor.clear()
        shutil.rmtree(self.successor.path, ignore_errors=True)

    def remove_drafts(self) -> None:
        """Remove the temporary files of atomic writes that were cut short."""
        for folder in (self.path, self.branch.points_folder, self.ladder.points_folder):
            for draft in folder.glob(f".*{files.DRAFT_SUFFIX}"):
                files.discard(draft)

    def clear(self, keep: tuple[Path, ...] = ()) -> None:
        """Remove the files of the run except those to `keep`. The user's other files stay."""
        self.remove_drafts()
        with files.writing(self.path):
            for path in self._run_files():
                if path not in keep:
                    path.unlink()
        for series in (self.branch, self.ladder):
            with contextlib.suppress(OSError):
                series.points_folder.rmdir()
