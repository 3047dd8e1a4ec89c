"""From a job to the problem and the route that it describes."""

from dataclasses import asdict
from typing import Any

from torus_solvers.engines.base import Engine

from torus.invariant.problem import InvariantProblem
from torus.jobs.schema import Job
from torus.samples import read_samples
from torus.stages.solving import Route


def problem_of(job: Job, engine: Engine) -> InvariantProblem:
    settings = {key: value for key, value in asdict(job.solve).items() if value is not None}
    return InvariantProblem(job.model, **settings, **_start(job, engine), engine=engine)


def _start(job: Job, engine: Engine) -> dict[str, Any]:
    start, file = job.start, job.start.file
    if file is not None:
        points, times = engine.ranks.on_root(lambda: read_samples(file, job.model.state))
        return {"samples": points, "times": times}
    return {"guess": start.guess, "simulate": start.simulate}


def route_of(job: Job) -> Route | None:
    if (given := job.continuation) is None:
        return None
    return Route(
        given.vary, given.to, given.marks, (), given.step, given.max_step, given.max_points
    )
