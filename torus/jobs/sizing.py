"""What a job will need, worked out without solving or simulating anything."""

from torus_solvers.engines.base import Engine

from torus.jobs.schema import Job


def dry_run(job: Job, engine: Engine) -> str:
    return f"{len(job.model.state)} states on {engine.ranks.size} ranks"
