"""From a job to the problem that it describes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine

from torus.builders.invariant import PROBLEMS, InvariantProblem
from torus.builders.switching import chosen_step, may_be_elliptic
from torus.formats.hdf5 import StoredFile
from torus.results.solution import Solution
from torus.settings.readers import write_table
from torus.settings.tables import Job
from torus.storage.code import Code
from torus.storage.folder import Folder
from torus.storage.points import POINT, load_point
from torus.storage.runs import open_run, read_contents


def problem_of(
    job: Job,
    engine: Engine,
    guess: Solution | None = None,
    warn: Callable[[str], None] = lambda message: None,
) -> InvariantProblem:
    """A `guess` takes the place of the job's own start. `warn` hears how the start was made."""
    settings = write_table(job.solve)
    start: dict[str, Any] = _start(job, engine) if guess is None else {"guess": guess}
    # A run that goes on from a later point does not switch again.
    start["type"] = job.start.type if guess is None or guess.type == job.start.type else None
    return PROBLEMS[settings.pop("object")](
        job.model, **settings, **start, at=job.start.at, engine=engine, warn=warn
    )


def _start(job: Job, engine: Engine) -> dict[str, Any]:
    start, file = job.start, job.start.file
    if start.run is not None:
        return {"guess": starting_point(starting_file(job, engine), job, engine)}
    if file is not None:
        return {"samples": file}
    return {"guess": start.guess, "simulate": start.simulate, "state": start.state}


def starting_file(job: Job, engine: Engine) -> Path:
    """The file of the point that start.run and start.step name."""
    assert job.start.run is not None
    folder, step = Folder(job.start.run).current(), job.start.step
    try:
        run = open_run(
            folder, engine.ranks.on_root(lambda: read_contents(folder)), lambda: engine, Code()
        )
        if step is None:
            step = run.points.require_stored(max(run.stored_steps, default=-1))
            stored = StoredFile(folder.branch.point(step), engine.ranks, POINT).description
            found = stored.get("subject", {}).get("object")
            types, kind = [row["point.type"] for row in run.rows], job.start.type or job.solve.locus
            if (
                "locus" not in stored.get("stages", {})
                or job.start.type
                or found != job.solve.object
            ):
                step = chosen_step(
                    types,
                    run.stored_steps,
                    (found, job.solve.object),
                    kind,
                    may_be_elliptic(run.rows),
                )
        return folder.branch.point(run.points.require_stored(step))
    except InputError as error:
        raise InputError(f"start.run: {error}") from None


def starting_point(path: Path, job: Job, engine: Engine) -> Solution:
    try:
        stored = StoredFile(path, engine.ranks, POINT).description
        if "model" not in stored:
            raise InputError(f"{path} is not an invariant object of a model.")
        is_text = isinstance(stored["model"]["model"]["equations"], list)
        return load_point(path, engine, Code(None if is_text else job.model, exact=False))
    except InputError as error:
        raise InputError(f"start.run: {error}") from None
