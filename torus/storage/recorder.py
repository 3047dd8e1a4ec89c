"""Writing a run as it goes, in an order that leaves it resumable wherever it is killed.

A point's file precedes its row, and a checkpoint follows the rows that it counts. A *checkpoint*
is the state from which the continuation goes on. The newest two are kept, in case one is damaged.
A resume drops what lies beyond the checkpoint, and computes it again.

Every point gets a row, whose number is its *step*. Unless all points are to be stored, the files
that remain are those of the first point, of the *typed* points (such as folds and marks), and of
the points at the checkpoints or at the end. A rung of a ladder is always stored.

A run that replaces another is made in a hidden subfolder, the *successor*: see folder.py.
"""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from torus_solvers.linear.engines.base import Engine
from torus_solvers.nonlinear.branch import BranchState

from torus.formats import files
from torus.formats.files import DamagedError
from torus.results.solution import Solution
from torus.storage import points
from torus.storage.code import Code
from torus.storage.folder import Folder, PointSeries
from torus.storage.table import Row

# The share of a run's time that checkpoints may take. Where points are quick to compute, a
# checkpoint after each of them would be most of the work.
CHECKPOINT_SHARE = 0.1

Result = TypeVar("Result")


class Recorder:
    """The writer of one run's files, in a folder that rank 0 has claimed.

    `info` is the content of run.json, `rows` and `rungs` are the tables of the branch and of the
    ladder, and `last` is the branch's newest point. All ranks hold them. Every method but
    `charge_time` and `note_warning` is collective.
    """

    def __init__(
        self, folder: Folder, engine: Engine, info: dict[str, Any], store_all: bool
    ) -> None:
        self.folder = folder
        self.engine = engine
        self.info = info
        self.rows: list[Row] = []
        self.rungs: list[Row] = []
        self.last: Solution | None = None
        self._store_all = store_all
        self._last_is_unsaved = False
        self._unsaved_state: BranchState | None = None
        self._checkpointed_steps: list[int] = []
        self._next_checkpoint_time = 0.0
        self._charged_until = time.monotonic()

    def _as_owner(self, action: Callable[[], Result]) -> Result:
        """Run `action` on rank 0 if the folder is still ours, and give all ranks its result."""

        def confirm_and_act() -> Result:
            self.folder.owner.confirm()
            return action()

        return self.engine.ranks.on_root(confirm_and_act)

    # run.json.

    def charge_time(self, activity: str) -> None:
        """Add the time since the last call to the timings of `activity` and of the total."""
        now = time.monotonic()
        timings = self.info["timings"]
        for name in (activity, "total"):
            timings[name] = round(timings.get(name, 0.0) + now - self._charged_until, 4)
        self._charged_until = now

    def note_warning(self, message: str, step: int | None = None, key: str = "steps") -> bool:
        """Keep a warning for run.json, and return whether it is new.

        A warning is listed once, with the points that gave it. `step` joins that list, whose `key`
        is "steps" for the branch and "rungs" for the ladder.
        """
        warnings = self.info["warnings"]
        entry = next((entry for entry in warnings if entry["message"] == message), None)
        is_new = entry is None
        if entry is None:
            entry = {"message": message, "steps": []}
            warnings.append(entry)
        if step is not None:
            steps = entry.setdefault(key, [])
            if step not in steps:
                steps.append(step)
        return is_new

    def write_info(self, changes: Mapping[str, Any]) -> None:
        """Write run.json, with these changes and the present number of points."""
        self.info.update(changes, points=len(self.rows))
        self._as_owner(lambda: files.write_json(self.folder.info, self.info))

    # Points and rungs.

    def add_point(self, solution: Solution, state: BranchState | None) -> None:
        """Append a point to the branch, and write a checkpoint if one is due.

        `state` is that from which the following points are computed, if there are any.
        """
        store = self._store_all or bool(solution.type)
        self._append(self.folder.branch, self.rows, solution, store)
        self.last = solution
        self._last_is_unsaved = not store
        self._unsaved_state = state
        # The ranks' clocks differ, so rank 0 decides for all.
        if self._as_owner(lambda: time.monotonic() >= self._next_checkpoint_time):
            self.checkpoint()
        self.charge_time("storage")

    def add_rung(self, solution: Solution) -> None:
        """Append a rung to the ladder. A resume can go on from any rung, so none needs a state."""
        self.write_info(changes={})
        self._append(self.folder.ladder, self.rungs, solution, store=True)
        self.charge_time("storage")

    def load_point(self, step: int, code: Code) -> Solution:
        """Read a stored point of the branch."""
        return points.load_point(self.folder.branch.point(step), self.engine, code)

    def _append(
        self, series: PointSeries, rows: list[Row], solution: Solution, store: bool
    ) -> None:
        """Write a point's file if it is to be stored, and then add its row to disk and `rows`."""
        self.charge_time("solve")
        row = solution.row
        if store:
            self._save_point(series, solution)
        self._as_owner(lambda: series.append_row(rows, row))
        rows.append(row)

    def _save_point(self, series: PointSeries, solution: Solution) -> None:
        self.engine.ranks.on_root(self.folder.owner.confirm)
        points.save_point(series.point(solution.step), solution, self.engine.ranks)

    # Checkpoints.

    def checkpoint(self) -> None:
        """Store the last point and the state that follows it, unless they are stored already."""
        started = time.monotonic()
        if self.last is not None and self._last_is_unsaved:
            self._save_point(self.folder.branch, self.last)
            self._last_is_unsaved = False
        if self._unsaved_state is not None:
            self.write_info(changes={})
            self._save_state(self._unsaved_state)
            self._unsaved_state = None
        duration = time.monotonic() - started
        self._next_checkpoint_time = started + duration / CHECKPOINT_SHARE

    def close_branch(self, changes: Mapping[str, Any]) -> None:
        """End the branch: store its last point, change run.json, and remove the checkpoints."""
        self._unsaved_state = None
        self.checkpoint()
        self.write_info(changes)
        self._as_owner(lambda: files.discard(*self.folder.checkpoints))
        self._prune_points(needed_steps=[len(self.rows) - 1])

    def _save_state(self, state: BranchState) -> None:
        """Write the newest checkpoint, and keep the one before it as the previous one."""
        newest, previous = self.folder.checkpoints
        points.save_checkpoint(newest, state, previous, self.engine.ranks)
        self._checkpointed_steps = [*self._checkpointed_steps[-1:], len(self.rows) - 1]
        self._prune_points(needed_steps=self._checkpointed_steps)

    def _prune_points(self, needed_steps: Collection[int]) -> None:
        """Remove the files of points that were stored only for a checkpoint that has gone."""

        def remove() -> None:
            for step in self.folder.branch.stored_steps():
                is_typed = step < len(self.rows) and self.rows[step]["point.type"]
                if not (is_typed or self._store_all or step == 0 or step in needed_steps):
                    files.discard(self.folder.branch.point(step))

        self._as_owner(remove)

    # Replacing the folder's run by its successor.

    def replace_run_in(self, folder: Folder) -> None:
        """Move this run from the successor of `folder` into `folder`, and go on writing there."""
        self._as_owner(folder.adopt_successor)
        self.folder = folder

    def turn(self, start: Solution, state: BranchState | None, code: Code) -> None:
        """Reverse the points so far, for a branch that now goes the other way from its start.

        `start` takes the place of the first point, and has the last step. `state` goes on from it.
        The reversed run is made as the folder's successor. Its run.json comes last, since a
        resume goes on with a successor that has one.
        """
        self._unsaved_state = None
        self.checkpoint()
        folder = self.folder
        successor = folder.successor
        self._as_owner(folder.open_successor)
        if self._as_owner(folder.arrays.exists):
            self._as_owner(lambda: files.duplicate(folder.arrays, successor.arrays))
        self._copy_points_reversed(successor.branch, start, code)
        self._reverse_rows(start)
        self.folder = successor
        try:
            self._checkpointed_steps = []
            if state is not None:
                self._save_state(state)
            self._as_owner(lambda: successor.branch.write_rows(self.rows))
            self.write_info(changes={})
        finally:
            self.folder = folder
        self._as_owner(folder.adopt_successor)
        self.charge_time("storage")

    def _copy_points_reversed(self, target: PointSeries, start: Solution, code: Code) -> None:
        """Save the points that are to stay in `target`, with their steps counted from the end."""
        last_step = len(self.rows) - 1
        for step in self._as_owner(self.folder.branch.stored_steps):
            stays = step == last_step or self._store_all or self.rows[step]["point.type"]
            if not stays:
                continue
            if step == 0:
                self._save_point(target, start)
            else:
                # It gets no name, so that it is freed before the next point is read.
                self._save_point(
                    target, replace(self.load_point(step, code), step=last_step - step)
                )

    def _reverse_rows(self, start: Solution) -> None:
        """Reverse the rows and the steps of the warnings in memory, so that `start` comes last."""
        last_step = len(self.rows) - 1
        for entry in self.info["warnings"]:
            entry["steps"] = [last_step - step for step in reversed(entry["steps"])]
        before_start = reversed(self.rows[1:])
        self.rows = [{**row, "point.step": step} for step, row in enumerate(before_start)]
        self.rows.append(start.row)
        self.last = start

    # Resuming.

    def reopen_branch(self, code: Code, warn: Callable[[str], None]) -> BranchState | None:
        """Go back to the newest sound checkpoint, and return its state.

        If there is no checkpoint, the branch is emptied and None is returned. If all are damaged,
        DamagedError is raised.
        """
        folder = self.folder
        rows = self._as_owner(folder.branch.read_rows)
        checkpoints = self._as_owner(lambda: [path for path in folder.checkpoints if path.exists()])
        damages: list[str] = []
        for path in checkpoints:
            try:
                state, last = self._load_checkpoint(path, len(rows), code)
            except DamagedError as error:
                damages.append(str(error))
                continue
            if damages:
                warn(f"{damages[0]} The run goes on from the checkpoint before.")
                self._as_owner(lambda: files.discard(checkpoints[0]))
            self.last = last
            self._checkpointed_steps = [last.step]
            self.rows = self._rewind(folder.branch, rows[: state.count])
            return state
        if damages:
            raise DamagedError(
                f"{' '.join(damages)} No sound checkpoint is left. The rows and the other stored "
                "points can still be read. Start a new run from one of them with start.run, or "
                "remove the checkpoint files to have a resume compute the branch again."
            )
        self.rows = self._rewind(folder.branch, [])
        return None

    def _load_checkpoint(
        self, path: Path, row_count: int, code: Code
    ) -> tuple[BranchState, Solution]:
        """Return a checkpoint's state and its last point. Raises DamagedError if it is unusable."""
        state = points.load_checkpoint(path, self.engine, code)
        if state.count > row_count:
            raise DamagedError(f"{self.folder.branch.table} lacks rows that {path.name} counts.")
        return state, self.load_point(state.count - 1, code)

    def reopen_ladder(self, code: Code, warn: Callable[[str], None]) -> Solution | None:
        """Go back to the highest sound rung above an ended branch, and return it, or None."""
        folder = self.folder
        self.rows, rungs = self._as_owner(
            lambda: (folder.branch.read_rows(), folder.ladder.read_rows())
        )
        self.last = self.load_point(len(self.rows) - 1, code)
        highest = None
        while rungs and highest is None:
            try:
                highest = points.load_point(folder.ladder.point(len(rungs) - 1), self.engine, code)
            except DamagedError as error:
                warn(f"{error} The ladder goes on from the rung before.")
                rungs.pop()
        self.rungs = self._rewind(folder.ladder, rungs)
        return highest

    def _rewind(self, series: PointSeries, rows: list[Row]) -> list[Row]:
        """Cut a series back to these first rows, with its files and warnings, and return them."""

        def rewind_files() -> None:
            self.folder.remove_drafts()
            series.write_rows(rows)
            for step in series.stored_steps():
                if step >= len(rows):
                    files.discard(series.point(step))

        self._as_owner(rewind_files)
        key = "steps" if series is self.folder.branch else "rungs"
        warnings = self.info["warnings"]
        for entry in list(warnings):
            if entry.get(key):
                entry[key] = [step for step in entry[key] if step < len(rows)]
                if not (entry["steps"] or entry.get("rungs")):
                    warnings.remove(entry)
        return rows
