"""From a job to the problem that it describes, with the start that it names."""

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
from torus.storage.code import Code, is_text_model
from torus.storage.folder import Folder
from torus.storage.points import POINT, load_point
from torus.storage.runs import Run, open_run, read_contents


def build_job_problem(
    job: Job,
    engine: Engine,
    guess: Solution | None = None,
    warn: Callable[[str], None] = lambda message: None,
) -> InvariantProblem:
    """Build the problem of a job, as `torus.curve` and its kin would. Collective.

    A `guess` takes the place of the job's own start. `warn` is given the warnings that arise while
    the start is made.
    """
    settings = write_table(job.solve)
    start: dict[str, Any] = _start_arguments(job, engine) if guess is None else {"guess": guess}
    # start.type asks for a switch at a bifurcation. A resume from a later point must not repeat it.
    has_switched = guess is not None and guess.type != job.start.type
    start["type"] = None if has_switched else job.start.type
    build = PROBLEMS[settings.pop("object")]
    return build(job.model, **settings, **start, at=job.start.at, engine=engine, warn=warn)


def _start_arguments(job: Job, engine: Engine) -> dict[str, Any]:
    """Return the job's [start] table as arguments of a builder."""
    start = job.start
    if start.run is not None:
        path = find_starting_file(job, engine)
        return {"guess": load_starting_point(path, job, engine)}
    if start.file is not None:
        return {"samples": start.file}
    return {"guess": start.guess, "simulate": start.simulate, "state": start.state}


def find_starting_file(job: Job, engine: Engine) -> Path:
    """Return the file of the stored point that start.run and start.step name. Collective.

    Raises InputError if that run has no such point.
    """
    assert job.start.run is not None
    folder = Folder(job.start.run).current()
    try:
        contents = engine.ranks.on_root(lambda: read_contents(folder))
        run = open_run(folder, contents, lambda: engine, Code())
        step = job.start.step
        if step is None:
            step = _default_step(job, run, folder, engine)
        return folder.branch.point(run.points.require_stored(step))
    except InputError as error:
        raise InputError(f"start.run: {error}") from None


def _default_step(job: Job, run: Run, folder: Folder, engine: Engine) -> int:
    """Return the step of `run` to start from, for a job that names none. Collective.

    A locus of the job's own kind of object goes on from its last stored point, unless the job names
    a type. Otherwise `chosen_step` picks the point by its type.
    """
    # With no stored point, the index −1 makes the run say why there is none.
    last_step = run.points.require_stored(max(run.stored_steps, default=-1))
    description = StoredFile(folder.branch.point(last_step), engine.ranks, POINT).description
    stored_object = description.get("subject", {}).get("object")
    is_locus = "locus" in description.get("stages", {})
    if is_locus and stored_object == job.solve.object and not job.start.type:
        return last_step
    types = [row["point.type"] for row in run.rows]
    objects = (stored_object, job.solve.object)
    wanted_type = job.start.type or job.solve.locus
    return chosen_step(types, run.stored_steps, objects, wanted_type, may_be_elliptic(run.rows))


def load_starting_point(path: Path, job: Job, engine: Engine) -> Solution:
    """Read a stored point as the guess of a job, whose model may differ from its own. Collective.

    Equations that are text are stored with the point. Python functions are not, so the job's model
    stands in for them.
    """
    try:
        description = StoredFile(path, engine.ranks, POINT).description
        if "model" not in description:
            raise InputError(f"{path} is not an invariant object of a model.")
        has_text_equations = is_text_model(description["model"])
        stand_in = None if has_text_equations else job.model
        return load_point(path, engine, Code(stand_in, exact=False))
    except InputError as error:
        raise InputError(f"start.run: {error}") from None
