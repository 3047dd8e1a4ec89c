"""A task from its start, or from its checkpoint, to its end, written to a folder as it goes."""

import contextlib
import signal
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torus_solvers.errors import InputError, NumericalError
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.parallel.processes import ending_together
from torus_solvers.parallel.stopping import stopping_by

from torus.branches import ladder
from torus.branches.driver import solutions
from torus.branches.ways import is_turn
from torus.builders.problem import posed
from torus.formats import files
from torus.formats.files import WriteError
from torus.jobs import building, provenance
from torus.jobs.claiming import Claim, claim
from torus.jobs.interrupts import Interruption, Interrupts
from torus.jobs.tasks import Task
from torus.results.solution import Solution
from torus.settings.tables import ContinuationSettings
from torus.storage.arrays import save_arrays
from torus.storage.folder import FINISHED, Folder
from torus.storage.recorder import Recorder
from torus.storage.runs import Run, open_run, read_contents
from torus.storage.table import Row

KEPT = "The new job has no point, so the earlier run is kept."


class Listener:
    """Hears of a run's progress, on every rank."""

    def iterate(self, steps: int, residual: float) -> None:
        pass

    def point(self, solution: Solution) -> None:
        pass

    def turn(self, start: Solution) -> None:
        """The points so far are now in reverse order, and the other way begins."""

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

    try:
        with ending_together(ranks):
            found = ranks.on_root(lambda: claim(task, folder, overwrite, resume))
            finished = found.info is not None and found.info["status"] in FINISHED
            ending, place = None, folder
            if not finished:
                attempt = _Attempt(task, folder, interrupts, listener, found)
                ending, place = attempt.run(), attempt.recorder.folder
            contents = ranks.on_root(lambda: read_contents(place))
            if place is not folder and not awaits_resume(ending):
                ranks.on_root(folder.drop_successor)
            folder.owner.release()
    finally:
        folder.owner.release()
    run = open_run(folder, contents, lambda: task.engine, task.code)
    if finished:
        if run.stored_steps and task.job and "python" in task.tables["model"]:
            run[run.stored_steps[-1]]  # Refuses a model whose file has changed.
        listener.warning(f"The run in {folder.shown} has already ended, so nothing is computed.")
    return run if place is folder else replace(run, reason=f"{run.reason} {KEPT}"), ending


def awaits_resume(ending: Exception | None) -> bool:
    """Whether a successor with no point stays. Ctrl-C takes back a mistaken overwrite."""
    return isinstance(ending, Interruption) and ending.signal != signal.SIGINT


def _ends(way: ContinuationSettings, rows: Sequence[Row]) -> str:
    def place(row: Row) -> str:
        found = f"{way.vary} = {row[way.vary]:.10g}"
        if row[way.vary] in way.ends or not (until := way.until):
            return found
        name = min(until, key=lambda k: abs(row[k] - until[k]) / (abs(until[k]) or 1.0))
        return f"{name} = {until[name]:.10g} at {found}"

    ends = [rows[0]] * (len(way.ends) == 2 and rows[0]["point.type"] == "end") + [rows[-1]]
    return " and ".join(map(place, ends))


class _Attempt:
    """From a start or a resume until the run ends or is interrupted."""

    def __init__(
        self, task: Task, folder: Folder, interrupts: Interrupts, listener: Listener, found: Claim
    ) -> None:
        self.task, self.folder, self.interrupts, self.listener = task, folder, interrupts, listener
        self.ranks, self.resumed = task.engine.ranks, found.info is not None
        self.recorder = Recorder(
            folder.successor if found.replacing else folder,
            task.engine,
            found.info or provenance.first_info(task),
            bool(task.continuation and task.continuation.store == "all"),
        )
        self.begun = False

    def run(self) -> Exception | None:
        try:
            with stopping_by(self.interrupts.check):
                return self._to_the_end()
        except Exception as error:
            # Anything but a refusal may have struck this rank alone, which rules out talking.
            if self.ranks.rank == 0:
                with contextlib.suppress(InputError):
                    self._give_up(error)
            raise

    def _give_up(self, error: Exception) -> None:
        folder, recorder = self.folder, self.recorder
        folder.owner.confirm()
        refused = isinstance(error, InputError) and not isinstance(error, WriteError)
        if recorder.folder is not folder:
            if not (recorder.rows or isinstance(error, WriteError)):
                folder.drop_successor()
        elif self.begun and (self.resumed or recorder.rows or not refused):
            reason = str(error) if isinstance(error, InputError) else repr(error)
            changes = {"status": "failed", "reason": reason, "points": len(recorder.rows)}
            files.write_json(folder.info, recorder.info | changes)
        elif not self.resumed:
            # The mended job should not be met with "the folder already holds a run".
            folder.clear()
            folder.withdraw()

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
            recorder.charge("solve")
            recorder.checkpoint()
            recorder.write_info({"status": "interrupted", "reason": str(interruption)})
            return interruption
        except NumericalError as stop:
            recorder.charge("solve")
            details = getattr(stop, "details", {})
            self._close({**details, "status": "stopped", "reason": str(stop), "cause": stop.cause})
            return stop
        way = task.continuation
        reason = "The solve converged."
        if task.max_q is not None:
            reason = f"The ladder reached q = {recorder.rungs[-1]['mesh.q']}."
        elif way is not None:
            reason = f"The branch reached {_ends(way, recorder.rows)}."
        self._close({"status": "done", "reason": reason})
        return None

    def _close(self, changes: dict[str, Any]) -> None:
        recorder = self.recorder
        if recorder.rungs:
            recorder.info["ladder"]["limits"] = self._limits()
        recorder.close_branch(changes)
        self.ranks.on_root(lambda: files.discard(recorder.folder.start))

    def _begin(self) -> None:
        changes: dict[str, Any] = {}
        if self.resumed:
            now = provenance.attempt(self.task.engine)
            attempts = [*self.recorder.info.get("attempts", ()), now]
            changes = {key: now[key] for key in ("engine", "ranks", "versions")}
            changes |= {"status": "running", "reason": "", "attempts": attempts}
            changes["format_version"] = files.FORMAT_VERSION  # That of the points to come.
        elif self.task.job is not None:
            save_arrays(self.recorder.folder.arrays, self.task.job.model, self.ranks)
        self.begun = True
        self.recorder.write_info(changes)

    def _observe(self, steps: int, residual: float) -> None:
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
        start = self.recorder.folder.start
        if not self.ranks.on_root(start.exists):
            source = building.starting_file(job, engine)
            self.ranks.on_root(lambda: files.duplicate(source, start))
        return building.starting_point(start, job, engine)

    def _follow(self) -> None:
        task, recorder = self.task, self.recorder
        state: BranchState | None = None
        if self.resumed:
            state = recorder.reopen_branch(task.code, self._warn)
        self._begin()
        way = task.continuation
        problem = posed(task.problem(self._guess(), self._warn), way.vary if way else None)
        recorder.charge("start")
        start = partial(recorder.point, 0, task.code)
        points = solutions(problem, way, self._observe, state, tuple(recorder.rows), start)
        first = len(recorder.rows)
        del state
        for solution, onward in points:
            if is_turn(solution, recorder.rows):
                recorder.turn(solution, onward, task.code)
                self.listener.turn(solution)
                continue
            fresh = [text for text in solution.warnings if recorder.note(text, step=solution.step)]
            recorder.add_point(solution, onward)
            if recorder.folder is not self.folder:
                recorder.replace_run_in(self.folder)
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
