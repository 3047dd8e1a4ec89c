"""What a stored run computes: a job, or a problem that was built in Python."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.parallel.ranks import Ranks

from torus.builders.problem import Problem, recorded
from torus.formats.hdf5 import StoredFile
from torus.formats.text import plain
from torus.invariants.kinds import LARGEST_Q
from torus.jobs import building
from torus.jobs.reading import job_from_tables
from torus.results.solution import Solution
from torus.settings.tables import WAY_KEYS, ContinuationSettings, Job
from torus.storage.arrays import ARRAYS, stored_arrays
from torus.storage.code import Code
from torus.storage.folder import Folder


@dataclass(frozen=True)
class Task:
    engine: Engine
    tables: Mapping[str, Any]
    """What run.json records as the job."""
    job: Job | None
    code: Code
    problem: Callable[[Solution | None, Callable[[str], None]], Problem]
    """Given a stored point of the branch, it need not make its start again. It may warn."""
    continuation: ContinuationSettings | None
    max_q: int | None = None
    """The top of the ladder, if there is one."""

    def __post_init__(self) -> None:
        if self.max_q is None:
            return
        if self.tables["solve"].get("object") not in ("curve", "torus"):
            raise InputError(
                "A ladder climbs the approximants of rho, so it needs a curve or a torus."
            )
        if isinstance(self.max_q, bool) or not 2 <= self.max_q <= LARGEST_Q:
            raise InputError(
                f"max-q: expected a whole number from 2 to {LARGEST_Q:,}, not {self.max_q!r}."
            )


def job_task(job: Job, engine: Engine, max_q: int | None = None) -> Task:
    return Task(
        engine,
        plain(job.resolved(), strict=True),
        job,
        Code(job.model),
        lambda guess, warn: building.problem_of(job, engine, guess, warn),
        job.continuation,
        max_q,
    )


def problem_task(problem: Problem, way: ContinuationSettings | None, max_q: int | None) -> Task:
    engine, tables, code = recorded(problem)
    if way is not None:
        given = {key: getattr(way, key) for key in WAY_KEYS}
        tables["continuation"] = {k: x for k, x in given.items() if x is not None} | {
            "store": way.store
        }
    return Task(engine, plain(tables, True), None, code, lambda *_: problem, way, max_q)


def stored_job(info: Mapping[str, Any], folder: Path) -> Job:
    """The job of a run. This runs its `model.python`, so only a command of the user's may ask."""
    if info.get("source") != "job":
        raise InputError(
            f"The run in {folder} was made by a Python script, and only that script has its "
            "problem. Run it again with resume=True in torus.run or torus.ladder."
        )
    try:
        tables = dict(info["job"])
        if "arrays" in tables and "python" not in tables["model"]:
            file = StoredFile(Folder(folder).latest().arrays, Ranks(), ARRAYS)
            tables["arrays"] = stored_arrays(file, tables["arrays"])
        return job_from_tables(tables, folder)
    except InputError as error:
        raise InputError(f"The job in {Folder(folder).info}: {error}") from None
