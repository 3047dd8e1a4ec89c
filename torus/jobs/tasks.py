"""What a stored run computes: a job, or a problem that was built in Python."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.parallel.ranks import Ranks

from torus.builders.problem import Problem, problem_record
from torus.formats.hdf5 import StoredFile
from torus.formats.json_values import json_compatible
from torus.invariants.kinds import LARGEST_Q
from torus.jobs.building import build_job_problem
from torus.jobs.reading import job_from_tables
from torus.results.solution import Solution
from torus.settings.tables import BRANCH_KEYS, ContinuationSettings, Job
from torus.storage.arrays import ARRAYS, read_arrays
from torus.storage.code import Code
from torus.storage.folder import Folder


@dataclass(frozen=True)
class Task:
    """A problem to solve or to follow, and perhaps a ladder to climb from its last point.

    Constructing it raises InputError if the ladder is impossible.
    """

    engine: Engine
    tables: Mapping[str, Any]
    """What run.json records as the job."""
    job: Job | None
    """None for a problem that was built in Python."""
    code: Code
    """The user's functions, which stored points cannot hold."""
    build_problem: Callable[[Solution | None, Callable[[str], None]], Problem]
    """Takes a stored point to use in place of the start, or None, and a receiver of warnings."""
    continuation: ContinuationSettings | None
    """None for a single solve."""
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

    @property
    def varied(self) -> str | None:
        """The name of the quantity that the continuation varies, if there is one."""
        return self.continuation.vary if self.continuation else None


def job_task(job: Job, engine: Engine, max_q: int | None = None) -> Task:
    """Return the task of a job. Its problem is built only once the task runs."""
    return Task(
        engine=engine,
        tables=json_compatible(job.resolved(), strict=True),
        job=job,
        code=Code(job.model),
        build_problem=lambda guess, warn: build_job_problem(job, engine, guess, warn),
        continuation=job.continuation,
        max_q=max_q,
    )


def problem_task(
    problem: Problem, continuation: ContinuationSettings | None, max_q: int | None
) -> Task:
    """Return the task of a problem that was built in Python."""
    engine, tables, code = problem_record(problem)
    if continuation is not None:
        settings = {key: getattr(continuation, key) for key in (*BRANCH_KEYS, "store")}
        tables["continuation"] = {
            key: value for key, value in settings.items() if value is not None
        }
    return Task(
        engine=engine,
        tables=json_compatible(tables, strict=True),
        job=None,
        code=code,
        build_problem=lambda guess, warn: problem,
        continuation=continuation,
        max_q=max_q,
    )


def stored_job(info: Mapping[str, Any], folder: Path) -> Job:
    """Return the job of the run in `folder`, whose run.json is `info`. Not collective.

    This runs the job's `model.python`, so only a command of the user's may ask for it. Raises
    InputError if the run was made from a problem in Python, or if its job is no longer valid.
    """
    if info.get("source") != "job":
        raise InputError(
            f"The run in {folder} was made by a Python script, and only that script has its "
            "problem. Run it again with resume=True in torus.run or torus.ladder."
        )
    try:
        tables = dict(info["job"])
        if "arrays" in tables and "python" not in tables["model"]:
            file = StoredFile(Folder(folder).latest().arrays, Ranks(), ARRAYS)
            tables["arrays"] = read_arrays(file, tables["arrays"])
        return job_from_tables(tables, folder)
    except InputError as error:
        raise InputError(f"The job in {Folder(folder).info}: {error}") from None
