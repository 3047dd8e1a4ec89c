"""Writes a run as it goes, in an order that leaves it resumable wherever it is killed.

A point's file precedes its row, and a checkpoint follows the rows that it counts. A resume drops
what lies beyond the checkpoint, and computes it again. Every method is collective.
"""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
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

# The share of a run's time that checkpoints may take.
CHECKPOINT_SHARE = 0.1

Item = TypeVar("Item")


class Recorder:
    def __init__(
        self, folder: Folder, engine: Engine, info: dict[str, Any], store_all: bool
    ) -> None:
        self.folder, self.engine, self.info = folder, engine, info
        self.rows: list[Row] = []
        self.rungs: list[Row] = []
        self.last: Solution | None = None
        self._store_all = store_all
        self._unsaved_point = False
        self._unsaved_state: BranchState | None = None
        self._checkpointed: list[int] = []
        self._due, self._clock = 0.0, time.monotonic()

    def _on_root(self, task: Callable[[], Item]) -> Item:
        def as_owner() -> Item:
            self.folder.owner.confirm()
            return task()

        return self.engine.ranks.on_root(as_owner)

    def _save(self, series: PointSeries, solution: Solution) -> None:
        self.engine.ranks.on_root(self.folder.owner.confirm)
        points.save_point(series.point(solution.step), solution, self.engine.ranks)

    def charge(self, activity: str) -> None:
        """Book the time since the last call in run.json's timings."""
        now, timings = time.monotonic(), self.info["timings"]
        for name in (activity, "total"):
            timings[name] = round(timings.get(name, 0.0) + now - self._clock, 4)
        self._clock = now

    def note(self, message: str, list_name: str = "steps", step: int | None = None) -> bool:
        """Keep a warning for run.json. True if it is new."""
        warnings = self.info["warnings"]
        known = next((entry for entry in warnings if entry["message"] == message), None)
        entry = known or {"message": message, "steps": []}
        if known is None:
            warnings.append(entry)
        if step is not None and step not in entry.setdefault(list_name, []):
            entry[list_name].append(step)
        return known is None

    def write_info(self, changes: Mapping[str, Any]) -> None:
        self.info.update(changes, points=len(self.rows))
        self._on_root(lambda: files.write_json(self.folder.info, self.info))

    def add_point(self, solution: Solution, state: BranchState | None) -> None:
        kept = self._store_all or bool(solution.type)
        self._add(self.folder.branch, self.rows, solution, kept)
        self.last, self._unsaved_point = solution, not kept
        self._unsaved_state = state
        if self._on_root(lambda: time.monotonic() >= self._due):
            self.checkpoint()
        self.charge("storage")

    def point(self, step: int, code: Code) -> Solution:
        return points.load_point(self.folder.branch.point(step), self.engine, code)

    def turn(self, start: Solution, state: BranchState | None, code: Code) -> None:
        """Reverse the points, so that they end with the start, from which `state` goes on.

        The reversed run is made as the folder's successor. Its run.json comes last, since a
        resume goes on with a successor that has one.
        """
        self._unsaved_state = None
        self.checkpoint()
        folder, series, last = self.folder, self.folder.successor.branch, len(self.rows) - 1
        self._on_root(folder.open_successor)
        if self._on_root(folder.arrays.exists):
            self._on_root(lambda: files.duplicate(folder.arrays, folder.successor.arrays))
        for step in self._on_root(folder.branch.stored_steps):
            if step == last or self._store_all or self.rows[step]["point.type"]:
                self._save(
                    series, replace(self.point(step, code), step=last - step) if step else start
                )
        rows: list[Row] = [{**row, "point.step": i} for i, row in enumerate(self.rows[:0:-1])]
        for entry in self.info["warnings"]:
            entry["steps"] = [last - step for step in reversed(entry["steps"])]
        self.folder, self.rows, self.last = folder.successor, [*rows, start.row], start
        try:
            self._checkpointed = []
            if state is not None:
                self._save_state(state)
            self._on_root(lambda: series.write_rows(self.rows))
            self.write_info({})
        finally:
            self.folder = folder
        self._on_root(folder.adopt_successor)
        self.charge("storage")

    def replace_run_in(self, folder: Folder) -> None:
        """Move from the folder's successor into the folder."""
        self._on_root(folder.adopt_successor)
        self.folder = folder

    def add_rung(self, solution: Solution) -> None:
        self.write_info({})
        self._add(self.folder.ladder, self.rungs, solution, True)
        self.charge("storage")

    def _add(self, series: PointSeries, rows: list[Row], solution: Solution, kept: bool) -> None:
        self.charge("solve")
        row = solution.row
        if kept:
            self._save(series, solution)
        self._on_root(lambda: series.append_row(rows, row))
        rows.append(row)

    def checkpoint(self) -> None:
        """Store the last point, and the way on from it."""
        started = time.monotonic()
        if self.last is not None and self._unsaved_point:
            self._save(self.folder.branch, self.last)
            self._unsaved_point = False
        if self._unsaved_state is not None:
            self.write_info({})
            self._save_state(self._unsaved_state)
            self._unsaved_state = None
        self._due = started + (time.monotonic() - started) / CHECKPOINT_SHARE

    def _save_state(self, state: BranchState) -> None:
        newest, previous = self.folder.checkpoints
        points.save_checkpoint(newest, state, previous, self.engine.ranks)
        self._checkpointed = [*self._checkpointed[-1:], len(self.rows) - 1]
        self._prune(self._checkpointed)

    def close_branch(self, changes: Mapping[str, Any]) -> None:
        """The branch has ended, so its last point stays and its checkpoints are of no use."""
        self._unsaved_state = None
        self.checkpoint()
        self.write_info(changes)
        self._on_root(lambda: files.discard(*self.folder.checkpoints))
        self._prune([len(self.rows) - 1])

    def _prune(self, needed: Collection[int]) -> None:
        def remove() -> None:
            for step in self.folder.branch.stored_steps():
                typed = step < len(self.rows) and self.rows[step]["point.type"]
                if not (typed or self._store_all or step in (0, *needed)):
                    files.discard(self.folder.branch.point(step))

        self._on_root(remove)

    def _rewind(self, series: PointSeries, rows: list[Row]) -> list[Row]:
        def rewind() -> None:
            self.folder.remove_drafts()
            series.write_rows(rows)
            for step in series.stored_steps():
                if step >= len(rows):
                    files.discard(series.point(step))

        self._on_root(rewind)
        name = "steps" if series is self.folder.branch else "rungs"
        for entry in self.info["warnings"][:]:
            if entry.get(name):
                entry[name] = [step for step in entry[name] if step < len(rows)]
                if not (entry["steps"] or entry.get("rungs")):
                    self.info["warnings"].remove(entry)
        return rows

    def reopen_branch(self, code: Code, notify: Callable[[str], None]) -> BranchState | None:
        """Go back to the newest sound checkpoint. Without any, the run starts anew."""
        folder, damage = self.folder, []
        rows = self._on_root(folder.branch.read_rows)
        present = self._on_root(lambda: [path for path in folder.checkpoints if path.exists()])
        for path in present:
            try:
                state = points.load_checkpoint(path, self.engine, code)
                if state.count > len(rows):
                    raise DamagedError(f"{folder.branch.table} lacks rows that {path.name} counts.")
                last = self.point(state.count - 1, code)
            except DamagedError as error:
                damage.append(str(error))
                continue
            if damage:
                notify(f"{damage[0]} The run goes on from the checkpoint before.")
                self._on_root(lambda: files.discard(present[0]))
            self.last, self._checkpointed = last, [last.step]
            self.rows = self._rewind(folder.branch, rows[: state.count])
            return state
        if damage:
            raise DamagedError(
                f"{' '.join(damage)} No sound checkpoint is left. The rows and the other stored "
                "points can still be read. Start a new run from one of them with start.run, or "
                "remove the checkpoint files to have a resume compute the branch again."
            )
        self.rows = self._rewind(folder.branch, [])
        return None

    def reopen_ladder(self, code: Code, notify: Callable[[str], None]) -> Solution | None:
        """For a branch that has ended. Go back to the highest sound rung, if there is one."""
        folder = self.folder
        self.rows, rungs = self._on_root(
            lambda: [series.read_rows() for series in (folder.branch, folder.ladder)]
        )
        self.last = self.point(len(self.rows) - 1, code)
        highest = None
        while rungs and highest is None:
            try:
                highest = points.load_point(folder.ladder.point(len(rungs) - 1), self.engine, code)
            except DamagedError as error:
                notify(f"{error} The ladder goes on from the rung before.")
                rungs.pop()
        self.rungs = self._rewind(folder.ladder, rungs)
        return highest
