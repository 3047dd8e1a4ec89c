"""What a task does with the folder that it finds: start, resume, replace a run, or refuse.

A *task* is a job or a problem from Python, ready to run. A run that replaces another begins in a
hidden subfolder, as its *successor*: see storage/folder.py. Nothing here is collective, and rank 0
alone calls it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torus_solvers.errors import InputError

from torus.formats import files
from torus.jobs.tasks import Task
from torus.storage.folder import FINISHED, Folder


class FolderPlan(NamedTuple):
    """How a task begins in its folder."""

    resumed_info: dict[str, Any] | None
    """The run.json of the run to go on with, or None for a new run."""
    as_successor: bool = False
    """Whether the task writes to the successor of a run that is in the folder."""

    @property
    def is_finished(self) -> bool:
        """Whether the run to go on with has ended, so that nothing is left to compute."""
        return self.resumed_info is not None and self.resumed_info["status"] in FINISHED


def claim_folder(task: Task, folder: Folder, overwrite: bool, resume: bool) -> FolderPlan:
    """Become the folder's writer and prepare it, unless the task has already finished there.

    Raises InputError if another job writes there, or if the folder holds what must not be replaced.
    """
    if not resume:
        folder.owner.require_free()
    # Planning before the claim lets a refusal leave no trace.
    plan = _plan(task, folder, overwrite, resume)
    if plan.is_finished:
        return plan
    folder.claim()
    was_killed_while_replacing = folder.current() is not folder
    if was_killed_while_replacing:
        folder.adopt_successor()
    # Another job may have written between the first plan and the claim.
    plan = _plan(task, folder, overwrite, resume)
    resumes_successor = plan.as_successor and plan.resumed_info is not None
    if not resumes_successor:
        folder.drop_successor()
    if plan.as_successor:
        with files.writing(folder.path):
            folder.successor.path.mkdir(exist_ok=True)
    elif plan.resumed_info is None:
        folder.clear()
    return plan


def _plan(task: Task, folder: Folder, overwrite: bool, resume: bool) -> FolderPlan:
    """Decide how the task begins, without changing any file."""
    if resume:
        plan = _plan_resume(task, folder)
        if plan is not None:
            return plan
    folder.require_usable(overwrite)
    return FolderPlan(resumed_info=None, as_successor=folder.holds_results())


def _plan_resume(task: Task, folder: Folder) -> FolderPlan | None:
    """Return the plan for a resume, or None if the folder has no run.

    Raises InputError if its run is of another task and has something to lose.
    """
    latest = folder.latest()
    current = folder.current()
    has_successor_without_rows = latest is not current
    if has_successor_without_rows:
        successor_info = latest.read_info()
        if not _first_difference(task, successor_info):
            return FolderPlan(successor_info, as_successor=True)
    if not current.info.exists():
        return None
    info = current.read_info()
    if current.holds_nothing_to_lose():
        return FolderPlan(resumed_info=None)
    if table := _first_difference(task, info):
        raise InputError(
            f"The run in {folder.shown} is of another problem: it differs in '{table}'. "
            "Choose another folder, or overwrite this one."
        )
    return FolderPlan(info)


def _first_difference(task: Task, info: Mapping[str, Any]) -> str | None:
    """Return the name of the first table in which a task differs from a stored run, or None."""
    stored = _defining_tables(info["job"], info.get("ladder", {}).get("max_q"))
    wanted = _defining_tables(task.tables, task.max_q)
    for name in stored | wanted:
        if stored.get(name) != wanted.get(name):
            return name
    return None


def _defining_tables(tables: Mapping[str, Any], max_q: int | None) -> dict[str, Any]:
    """Return all that determines a run's results. solve.operator does not, so it may change."""
    solve = {key: value for key, value in tables.get("solve", {}).items() if key != "operator"}
    return {**tables, "max_q": max_q, "solve": solve}
