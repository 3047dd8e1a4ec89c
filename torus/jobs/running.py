"""A task from its start, or from its checkpoint, to its end, written to a folder as it goes.

A *task* is a job or a problem from Python, ready to run. It first follows its branch, or solves
once, and then climbs its ladder if it has one. An *attempt* is the part of this that one launch of
the program does. Unless it is killed, or refused before its first point, it leaves a status:

    done          the end was reached
    stopped       a NumericalError ended it short of that
    interrupted   a signal or the wall time ended the attempt, and a resume goes on
    failed        any other exception ended it

A run that replaces another is written to a hidden subfolder, the *successor*, until it has its
first point: see storage/folder.py.
"""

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
from torus.builders.problem import pose_problem
from torus.formats import files
from torus.formats.files import WriteError
from torus.jobs import building, provenance
from torus.jobs.claiming import FolderPlan, claim_folder
from torus.jobs.interrupts import Interruption, Interrupts
from torus.jobs.tasks import Task
from torus.results.solution import Solution
from torus.settings.tables import ContinuationSettings
from torus.storage.arrays import save_arrays
from torus.storage.folder import Folder
from torus.storage.recorder import Recorder
from torus.storage.runs import Run, open_run, read_contents
from torus.storage.table import Row

EARLIER_RUN_KEPT = "The new job has no point, so the earlier run is kept."


class Listener:
    """What is told of a run's progress, on every rank. This base class ignores it all."""

    def iterate(self, steps: int, residual: float) -> None:
        """Hear that Newton's method has this residual after so many steps."""

    def point(self, solution: Solution) -> None:
        """Hear of a point of the branch, once its row is written."""

    def turn(self, start: Solution) -> None:
        """Hear that the points so far are now in reverse order, and that the other way begins."""

    def rung(self, solution: Solution) -> None:
        """Hear of a rung of the ladder, once it is stored."""

    def warning(self, message: str) -> None:
        """Hear a warning. One that many points share is told once."""

    def remarks(self) -> list[str]:
        """Return warnings to add to the run. They are asked for after an attempt's first point."""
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
    """Run a task into a folder. Collective.

    Returns the run as it ends, and the NumericalError or Interruption that ended it, if any. Other
    exceptions are raised. With `resume`, a run in the folder goes on, and one that has finished is
    left as it is. With `overwrite`, it is replaced once the new run has a point.
    """
    ranks = task.engine.ranks
    interrupts.listen()
    ending = None
    written_folder = folder
    try:
        with ending_together(ranks):
            plan = ranks.on_root(lambda: claim_folder(task, folder, overwrite, resume))
            # The attempt goes on to change the plan's record of the run.
            had_finished = plan.is_finished
            if not had_finished:
                attempt = _Attempt(task, folder, interrupts, listener, plan)
                ending = attempt.run()
                written_folder = attempt.recorder.folder
            contents = ranks.on_root(lambda: read_contents(written_folder))
            earlier_run_kept = written_folder is not folder
            if earlier_run_kept and not awaits_resume(ending):
                ranks.on_root(folder.drop_successor)
            # Before the ranks meet at the end of this block, so that all find the folder free.
            folder.owner.release()
    finally:
        folder.owner.release()

    run = open_run(folder, contents, lambda: task.engine, task.code)
    if had_finished:
        _require_same_python_model(task, run)
        listener.warning(f"The run in {folder.shown} has already ended, so nothing is computed.")
    if earlier_run_kept:
        run = replace(run, reason=f"{run.reason} {EARLIER_RUN_KEPT}")
    return run, ending


def awaits_resume(ending: Exception | None) -> bool:
    """Return whether a successor that ended so before its first point is kept for a resume.

    It is after an interruption, except by Ctrl-C, which takes back a mistaken overwrite.
    """
    return isinstance(ending, Interruption) and ending.signal != signal.SIGINT


def _require_same_python_model(task: Task, run: Run) -> None:
    """Raise InputError if the job's `model.python` no longer fits the finished run. Collective."""
    if run.stored_steps and task.job and "python" in task.tables["model"]:
        # Loading a point checks that it solves the model's equations.
        run[run.stored_steps[-1]]


def _describe_ends(continuation: ContinuationSettings, rows: Sequence[Row]) -> str:
    """Return words for the end that a branch reached, or for both if it went both ways."""
    last_end = _describe_end(continuation, rows[-1])
    if len(continuation.ends) == 2 and rows[0]["point.type"] == "end":
        return f"{_describe_end(continuation, rows[0])} and {last_end}"
    return last_end


def _describe_end(continuation: ContinuationSettings, row: Row) -> str:
    """Return words such as "a = 1", or "T = 20 at a = 0.7" for an end that `until` set."""
    value = row[continuation.vary]
    place = f"{continuation.vary} = {value:.10g}"
    targets = continuation.until
    if value in continuation.ends or not targets:
        return place

    def relative_miss(name: str) -> float:
        return abs(row[name] - targets[name]) / (abs(targets[name]) or 1.0)

    reached = min(targets, key=relative_miss)
    return f"{reached} = {targets[reached]:.10g} at {place}"


class _Attempt:
    """The work on a task from a start or a resume, until the run ends or is interrupted.

    `folder` is where the run is to end up. `recorder.folder` is where it is being written.
    """

    def __init__(
        self,
        task: Task,
        folder: Folder,
        interrupts: Interrupts,
        listener: Listener,
        plan: FolderPlan,
    ) -> None:
        self.task = task
        self.folder = folder
        self.interrupts = interrupts
        self.listener = listener
        self.ranks = task.engine.ranks
        self.is_resumed = plan.resumed_info is not None
        self.has_begun = False
        self.recorder = Recorder(
            folder.successor if plan.as_successor else folder,
            task.engine,
            plan.resumed_info or provenance.initial_info(task),
            store_all=task.continuation is not None and task.continuation.store == "all",
        )

    @property
    def _writes_to_successor(self) -> bool:
        return self.recorder.folder is not self.folder

    def run(self) -> Exception | None:
        """Compute the run. Return the NumericalError or Interruption that ended it, or None."""
        try:
            with stopping_by(self.interrupts.check):
                return self._compute_and_close()
        except Exception as error:
            # Anything but a refusal may have struck this rank alone, so nothing collective is safe.
            if self.ranks.rank == 0:
                with contextlib.suppress(InputError):
                    self._clean_up_after(error)
            raise

    def _compute_and_close(self) -> Exception | None:
        """Do what is left of the task, and write the status with which it ends."""
        recorder = self.recorder
        try:
            highest_rung = None
            if recorder.info.get("ladder", {}).get("branch_done"):
                highest_rung = recorder.reopen_ladder(self.task.code, self._warn)
                self._begin()
            else:
                self._follow_branch()
            if self.task.max_q is not None:
                self._climb_ladder(self.task.max_q, highest_rung)
        except Interruption as interruption:
            recorder.charge_time("solve")
            recorder.checkpoint()
            recorder.write_info({"status": "interrupted", "reason": str(interruption)})
            return interruption
        except NumericalError as stop:
            recorder.charge_time("solve")
            details = getattr(stop, "details", {})
            self._close({**details, "status": "stopped", "reason": str(stop), "cause": stop.cause})
            return stop
        self._close({"status": "done", "reason": self._describe_success()})
        return None

    # Beginning and ending.

    def _begin(self) -> None:
        """Write a run.json that says "running", and for a new job the arrays of its model."""
        changes = {}
        if self.is_resumed:
            changes = provenance.changes_on_resume(self.recorder.info, self.task.engine)
        elif self.task.job is not None:
            save_arrays(self.recorder.folder.arrays, self.task.job.model, self.ranks)
        self.has_begun = True
        self.recorder.write_info(changes)

    def _describe_success(self) -> str:
        if self.task.max_q is not None:
            return f"The ladder reached q = {self.recorder.rungs[-1]['mesh.q']}."
        if self.task.continuation is not None:
            ends = _describe_ends(self.task.continuation, self.recorder.rows)
            return f"The branch reached {ends}."
        return "The solve converged."

    def _close(self, changes: dict[str, Any]) -> None:
        """Finish the run with these changes to run.json, and remove what only a resume needs."""
        recorder = self.recorder
        if recorder.rungs:
            self._update_limits()
        recorder.close_branch(changes)
        self.ranks.on_root(lambda: files.discard(recorder.folder.start))

    def _clean_up_after(self, error: Exception) -> None:
        """Mark the run as failed, or remove it if it never came about. For rank 0 alone."""
        folder, recorder = self.folder, self.recorder
        folder.owner.confirm()
        is_write_error = isinstance(error, WriteError)
        if self._writes_to_successor:
            if not recorder.rows and not is_write_error:
                folder.drop_successor()
            return
        is_refusal = isinstance(error, InputError) and not is_write_error
        refused_at_start = is_refusal and not self.is_resumed and not recorder.rows
        if self.has_begun and not refused_at_start:
            reason = str(error) if isinstance(error, InputError) else repr(error)
            changes = {"status": "failed", "reason": reason, "points": len(recorder.rows)}
            files.write_json(folder.info, recorder.info | changes)
        elif not self.is_resumed:
            # The mended job should not be met with "the folder already holds a run".
            folder.clear()
            folder.withdraw()

    # What the solvers call back.

    def _observe_iterate(self, steps: int, residual: float) -> None:
        self.listener.iterate(steps, residual)
        self.interrupts.check(self.ranks)

    def _warn(self, message: str) -> None:
        if self.recorder.note_warning(message):
            self.listener.warning(message)

    # The branch.

    def _follow_branch(self) -> None:
        """Compute and record the points that the branch still lacks."""
        task, recorder = self.task, self.recorder
        state = recorder.reopen_branch(task.code, self._warn) if self.is_resumed else None
        self._begin()
        problem = pose_problem(task.build_problem(self._stored_guess(), self._warn), task.varied)
        recorder.charge_time("start")
        load_start = partial(recorder.load_point, 0, task.code)
        history = tuple(recorder.rows)
        points = solutions(
            problem, task.continuation, self._observe_iterate, state, history, load_start
        )
        # The state holds large arrays, which this name would keep alive along the whole branch.
        del state
        for solution, next_state in points:
            if is_turn(solution, recorder.rows):
                recorder.turn(solution, next_state, task.code)
                self.listener.turn(solution)
                continue
            self._record_point(solution, next_state)
            is_first_of_attempt = solution.step == len(history)
            if is_first_of_attempt:
                for message in self.listener.remarks():
                    self._warn(message)

    def _stored_guess(self) -> Solution | None:
        """Return a stored point that stands in for the task's start, or None if none is needed.

        A resumed branch has its last point. A job that starts from the very run that it overwrites
        gets a copy of that point, since a resume may need it after that run has gone.
        """
        if self.recorder.last is not None:
            return self.recorder.last
        job = self.task.job
        if job is None or job.start.run != self.folder.path.resolve():
            return None
        copy = self.recorder.folder.start
        if not self.ranks.on_root(copy.exists):
            original = building.find_starting_file(job, self.task.engine)
            self.ranks.on_root(lambda: files.duplicate(original, copy))
        return building.load_starting_point(copy, job, self.task.engine)

    def _record_point(self, solution: Solution, next_state: BranchState | None) -> None:
        """Write a point with its warnings, and then tell the listener."""
        recorder = self.recorder
        new_warnings = []
        for message in solution.warnings:
            if recorder.note_warning(message, solution.step):
                new_warnings.append(message)
        recorder.add_point(solution, next_state)
        if self._writes_to_successor:
            recorder.replace_run_in(self.folder)
        self.listener.point(solution)
        for message in new_warnings:
            self.listener.warning(message)

    # The ladder.

    def _climb_ladder(self, max_q: int, highest: Solution | None) -> None:
        """Solve the branch's last point on finer meshes, above the `highest` rung so far."""
        recorder = self.recorder
        assert recorder.last is not None
        recorder.close_branch({"ladder": recorder.info["ladder"] | {"branch_done": True}})
        held = self._varied_names()
        for rung in ladder.climb(recorder.last, held, max_q, self._observe_iterate, highest):
            for message in rung.warnings:
                recorder.note_warning(message, rung.step, key="rungs")
            recorder.add_rung(rung)
            self._update_limits()
            self.listener.rung(rung)
            highest = rung
        assert highest is not None
        # The lower rungs are coarse on purpose, so the listener hears only the top one's warnings.
        for message in highest.warnings:
            self.listener.warning(message)
        shortfall = ladder.shortfall(highest, max_q)
        if shortfall is not None:
            self._warn(shortfall)

    def _varied_names(self) -> list[str]:
        """Return what the branch varied. The ladder holds it at its last value."""
        return [] if self.task.varied is None else [self.task.varied]

    def _update_limits(self) -> None:
        """Estimate the limits as q → ∞ from the rungs so far, for the next run.json."""
        recorder = self.recorder
        assert recorder.last is not None
        system = recorder.last.discrete.system
        held = [*system.stages.held, *self._varied_names()]
        limits = ladder.column_limits(recorder.rungs, held, system.tolerance)
        recorder.info["ladder"]["limits"] = {
            name: {"value": limit.value, "uncertainty": limit.uncertainty, "method": limit.method}
            for name, limit in limits.items()
        }
