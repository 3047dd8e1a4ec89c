"""What a task does with the folder that it finds: start, resume, replace a run, or refuse."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torus_solvers.errors import InputError

from torus.formats import files
from torus.jobs.tasks import Task
from torus.storage.folder import FINISHED, Folder


class Claim(NamedTuple):
    info: dict[str, Any] | None
    """Of the run to go on with."""
    replacing: bool = False
    """Whether the task begins as the successor of a run that is in the folder."""


def claim(task: Task, folder: Folder, overwrite: bool, resume: bool) -> Claim:
    """Take the folder, unless the task has finished there. Not collective."""
    if not resume:
        folder.owner.require_free()
    found = _plan(task, folder, overwrite, resume)
    if found.info is not None and found.info["status"] in FINISHED:
        return found
    folder.claim()
    if folder.current() is not folder:  # A job was killed as it replaced a run.
        folder.adopt_successor()
    # Another job may have written in the meantime.
    found = _plan(task, folder, overwrite, resume)
    if not (found.replacing and found.info):
        folder.drop_successor()
    if found.replacing:
        with files.writing(folder.path):
            folder.successor.path.mkdir(exist_ok=True)
    elif found.info is None:
        folder.clear()
    return found


def _plan(task: Task, folder: Folder, overwrite: bool, resume: bool) -> Claim:
    if resume:
        latest, current = folder.latest(), folder.current()
        if latest is not current and not _difference(task, info := latest.read_info()):
            return Claim(info, replacing=True)
        if current.info.exists():
            info = current.read_info()
            if current.holds_nothing_to_lose():
                return Claim(None)
            if name := _difference(task, info):
                raise InputError(
                    f"The run in {folder.shown} is of another problem: it differs in '{name}'. "
                    "Choose another folder, or overwrite this one."
                )
            return Claim(info)
    folder.require_usable(overwrite)
    return Claim(None, replacing=folder.holds_results())


def _difference(task: Task, info: Mapping[str, Any]) -> str | None:
    """The first table in which the task is not the stored one."""
    stored = {**info["job"], "max_q": info.get("ladder", {}).get("max_q")}
    given = {**task.tables, "max_q": task.max_q}
    for tables in (stored, given):  # The operator changes no result.
        tables["solve"] = {
            key: x for key, x in tables.get("solve", {}).items() if key != "operator"
        }
    return next((name for name in stored | given if stored.get(name) != given.get(name)), None)
