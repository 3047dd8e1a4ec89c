"""A task from its start, or from its checkpoint, to its end, written to a folder as it goes."""

import contextlib
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError, NumericalError
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.parallel.processes import ending_together
from torus_solvers.parallel.stopping import stopping_by

from torus.builders.problem import posed
from torus.jobs import building, provenance
from torus.jobs.interrupts import Interruption, Interrupts
from torus.jobs.tasks import Task
from torus.results import ladder
from torus.results.driver import solutions
from torus.results.solution import Solution
from torus.storage import files
from torus.storage.files import WriteError
from torus.storage.folder import Folder
from torus.storage.recorder import Recorder
from torus.storage.runs import Run, open_run, read_contents

FINISHED = ("done", "stopped")
NO_LOCKS = "This file system has no locks, so nothing keeps a second job out of the folder."


class Listener:
    """Hears of a run's progress, on every rank."""

    def iterate(self, steps: int, residual: float) -> None:
        pass

    def point(self, solution: Solution) -> None:
        pass

    def rung(self, solution: Solution) -> None:
        pass

    def warning(self, message: str) -> None:
        pass

    def remarks(self) -> list[str]:
        """Warnings of its own, for which it is asked once the first point is solved."""
        return []


def execute(
    task: Task,
    folder: Folder,
    interrupts: Interrupts,
    listener: Listener,
    *,
    overwrite: bool = False,
    resume: bool = False,
) -> tuple[Run, Exception | None]:
    """The run as it ends, and the NumericalError or Interruption that ended it, if any.

    With `resume`, a run in the folder goes on, and one that has finished is left as it is.
    """
    ranks = task.engine.ranks
    interrupts.listen()

    def claim() -> tuple[bool, dict[str, Any] | None]:
        if resume and folder.info.exists() and folder.read_info()["status"] in FINISHED:
            return True, folder.read_info()
        if folder.has_writer() and not resume:
            raise folder.busy()
        if not (resume and folder.info.exists()):
            folder.require_usable(overwrite)
        locked = folder.lock()
        if resume and folder.info.exists():
            return locked, folder.read_info()
        folder.require_usable(overwrite)
        return locked, None

    try:
        with ending_together(ranks):
            locked, info = ranks.on_root(claim)
            ending = None
            if info is not None:
                _require_same(task, info, folder)
            if info is None or info["status"] not in FINISHED:
                ending = _Attempt(task, folder, interrupts, listener, info).run(locked)
            contents = ranks.on_root(lambda: read_contents(folder))
            folder.unlock()
    finally:
        folder.unlock()
    return open_run(folder, contents, lambda: task.engine, task.code), ending


def _require_same(task: Task, info: Mapping[str, Any], folder: Folder) -> None:
    stored = {**info["job"], "max_q": info.get("ladder", {}).get("max_q")}
    given = {**task.tables, "max_q": task.max_q}
    for tables in (stored, given):  # The operator changes no result.
        tables["solve"] = {
            key: x for key, x in tables.get("solve", {}).items() if key != "operator"
        }
    for name in {**stored, **given}:
        if stored.get(name) != given.get(name):
            raise InputError(
                f"The run in {folder.shown} is of another problem: it differs in '{name}'. "
                "Choose another folder, or overwrite this one."
            )


class _Attempt:
    """One sitting: from a start or a resume until the run ends or is interrupted."""

    def __init__(
        self,
        task: Task,
        folder: Folder,
        interrupts: Interrupts,
        listener: Listener,
        stored: dict[str, Any] | None,
    ) -> None:
        self.task, self.folder, self.interrupts, self.listener = task, folder, interrupts, listener
        self.ranks, self.resumed = task.engine.ranks, stored is not None
        self.recorder = Recorder(
            folder,
            task.engine,
            stored or provenance.first_info(task),
            bool(task.continuation and task.continuation.store == "all"),
        )
        self.begun = False
        self.own_start: Path | None = None
        """The file to start from, if it belongs to the run that this one replaces."""

    def run(self, locked: bool) -> Exception | None:
        try:
            if not locked:
                self._warn(NO_LOCKS)
            with stopping_by(self.interrupts.check):
                return self._to_the_end()
        except Exception as error:
            # Anything but a refusal may have struck this rank alone, which rules out talking.
            if self.ranks.rank == 0:
                with contextlib.suppress(InputError):
                    self._give_up(error)
            raise

    def _give_up(self, error: Exception) -> None:
        refused = isinstance(error, InputError) and not isinstance(error, WriteError)
        if self.begun and (self.resumed or self.recorder.rows or self.own_start or not refused):
            reason = str(error) if isinstance(error, InputError) else repr(error)
            changes = {"status": "failed", "reason": reason, "points": len(self.recorder.rows)}
            files.write_json(self.folder.info, self.recorder.info | changes)
        elif not self.resumed:
            # The mended job should not be met with "the folder already holds a run".
            if self.begun:
                self.folder.clear()
            self.folder.withdraw()

    def _to_the_end(self) -> Exception | None:
        recorder, task = self.recorder, self.task
        try:
            highest = None
            if recorder.info.get("ladder", {}).get("branch_done"):
                highest = recorder.reopen_ladder(task.code, self._warn)
                self._begin()
            else:
                self._follow()
            if task.max_q is not None:
                self._climb(task.max_q, highest)
        except Interruption as interruption:
            self._begin()
            recorder.charge("solve")
            recorder.checkpoint()
            recorder.write_info({"status": "interrupted", "reason": str(interruption)})
            return interruption
        except NumericalError as stop:
            self._begin()
            recorder.charge("solve")
            details = getattr(stop, "details", {})
            self._close({**details, "status": "stopped", "reason": str(stop), "cause": stop.cause})
            return stop
        way = task.continuation
        reason = "The solve converged."
        if task.max_q is not None:
            reason = f"The ladder reached q = {recorder.rungs[-1]['mesh.q']}."
        elif way is not None:
            reason = f"The branch reached {way.vary} = {way.to:.10g}."
        self._close({"status": "done", "reason": reason})
        return None

    def _close(self, changes: dict[str, Any]) -> None:
        recorder = self.recorder
        if recorder.rungs:
            recorder.info["ladder"]["limits"] = self._limits()
        recorder.close_branch(changes)
        self.ranks.on_root(lambda: files.discard(self.folder.start))

    def _begin(self) -> None:
        """Write run.json. An earlier run is removed only now."""
        if self.begun:
            return
        changes: dict[str, Any] = {}
        if self.resumed:
            now = provenance.attempt(self.task.engine)
            attempts = [*self.recorder.info.get("attempts", ()), now]
            changes = {key: now[key] for key in ("engine", "ranks", "versions")}
            changes |= {"status": "running", "reason": "", "attempts": attempts}
        else:
            self.ranks.on_root(self._clear)
        self.begun = True
        self.recorder.write_info(changes)

    def _clear(self) -> None:
        if self.own_start is not None:
            with files.writing(self.folder.start):
                shutil.copyfile(self.own_start, self.folder.start)
        self.folder.clear(keep=(self.folder.start,) if self.own_start else ())

    def _observe(self, steps: int, residual: float) -> None:
        # One Newton step proves the model and PETSc's options, so an earlier run can go.
        if steps:
            self._begin()
        self.listener.iterate(steps, residual)
        self.interrupts.check(self.ranks)

    def _warn(self, message: str, step: int | None = None) -> None:
        if self.recorder.note(message, "steps", step):
            self.listener.warning(message)

    def _guess(self) -> Solution | None:
        """What stands in for the job's start, where that is not needed or is about to go."""
        job, folder, engine = self.task.job, self.folder, self.task.engine
        if self.recorder.last is not None or job is None or job.start.run != folder.path.resolve():
            return self.recorder.last
        self.own_start = folder.start if self.resumed else building.starting_file(job, engine)
        return building.starting_point(self.own_start, job, engine)

    def _follow(self) -> None:
        task, recorder = self.task, self.recorder
        state: BranchState | None = None
        if self.resumed:
            state = recorder.reopen_branch(task.code, self._warn)
        if self.resumed or not self.ranks.on_root(self.folder.info.exists):
            self._begin()
        way = task.continuation
        problem = posed(task.problem(self._guess(), self._warn), way.vary if way else None)
        recorder.charge("start")
        points = solutions(problem, way, self._observe, state, tuple(recorder.rows))
        first = len(recorder.rows)
        del state
        for solution, onward in points:
            self._begin()
            fresh = [text for text in solution.warnings if recorder.note(text, step=solution.step)]
            recorder.add_point(solution, onward)
            self.listener.point(solution)
            for message in fresh:
                self.listener.warning(message)
            if solution.step == first:
                for message in self.listener.remarks():
                    self._warn(message)

    def _climb(self, max_q: int, highest: Solution | None) -> None:
        recorder = self.recorder
        assert recorder.last is not None
        recorder.close_branch({"ladder": recorder.info["ladder"] | {"branch_done": True}})
        vary = [self.task.continuation.vary] if self.task.continuation else []
        for rung in ladder.climb(recorder.last, vary, max_q, self._observe, highest):
            for message in rung.warnings:
                recorder.note(message, "rungs", rung.step)
            recorder.add_rung(rung)
            recorder.info["ladder"]["limits"] = self._limits()
            self.listener.rung(rung)
            highest = rung
        assert highest is not None
        for message in highest.warnings:
            self.listener.warning(message)
        if (shortfall := ladder.shortfall(highest, max_q)) is not None:
            self._warn(shortfall)

    def _limits(self) -> dict[str, Any]:
        assert self.recorder.last is not None
        system, way = self.recorder.last.discrete.system, self.task.continuation
        held = [*system.stages.held, *([way.vary] if way else [])]
        found = ladder.limits(self.recorder.rungs, held, system.tolerance)
        return {
            k: {"value": v.value, "uncertainty": v.uncertainty, "method": v.method}
            for k, v in found.items()
        }
