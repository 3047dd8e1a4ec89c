"""Runs that are written to a folder as they go, and read back from it."""

import os
import signal
from collections.abc import Iterable
from functools import cache
from numbers import Real
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.processes import ending_together

from torus.builders.problem import Problem, one_of, route
from torus.jobs.interrupts import INTERRUPTED, Interruption, Interrupts
from torus.jobs.provenance import OWN_KEYS
from torus.jobs.reading import read_job
from torus.jobs.running import Listener, execute
from torus.jobs.tasks import job_task, problem_task
from torus.models import Model
from torus.results.solution import StoppedShort
from torus.storage.codecs import Code
from torus.storage.folder import Folder
from torus.storage.runs import Run, open_run, read_contents

__all__ = ["Run", "ladder", "load", "run"]

PathLike = str | os.PathLike[str]


def run(
    problem: Problem | PathLike,
    out: PathLike,
    *,
    vary: str | None = None,
    to: float | str | None = None,
    marks: Iterable[float | str] = (),
    folds: str | Iterable[str] = (),
    step: float | None = None,
    max_step: float | None = None,
    max_points: int | None = None,
    store: str = "typed",
    overrides: Iterable[str] = (),
    engine: str | Engine | None = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | str | None = None,
) -> Run:
    """Solve a problem, a job file or a built-in example, and write the results to the folder `out`.

    A problem is followed as by `Problem.follow`, or solved once without `vary`. A job takes
    `overrides` such as "solve.q=610", `engine` and `comm`. With `resume`, a run that is already
    in `out` goes on from its checkpoint.

    Raises StoppedShort, whose `branch` is the run, if the end is not reached. At `wall_time` the
    run is returned with the status "interrupted". SIGTERM and SIGUSR1 write a checkpoint and
    raise SystemExit(75); Ctrl-C writes one and raises KeyboardInterrupt.
    """
    return _stored(None, **locals())


def ladder(problem: Problem | PathLike, out: PathLike, max_q: int, **options: Any) -> Run:
    """`run`, then solve the last point again on successive approximants of ρ, up to `max_q`.

    The rows are in `ladder` of the result, and the limits in `info["ladder"]["limits"]`.
    """
    if not (isinstance(max_q, Real) and float(max_q).is_integer()):
        raise InputError(f"max_q: expected a whole number, not {max_q!r}.")
    return _stored(int(max_q), problem, out, **options)


def load(
    folder: PathLike,
    model: Model | Problem | None = None,
    comm: Any = None,
    engine: str | Engine | None = None,
) -> Run:
    """Open a stored run, on any number of ranks. No code is run.

    `model` is the model or the problem that made the run. It is needed only where that has Python
    functions or added stages, and only for what evaluates them.
    """
    place = Folder(folder)
    return open_run(
        place, read_contents(place), cache(lambda: _engine(engine, comm)), Code.of(model)
    )


def _engine(engine: str | Engine | None, comm: Any) -> Engine:
    return engine if isinstance(engine, Engine) else choose_engine(engine, comm)


def _stored(
    max_q: int | None,
    problem: Problem | PathLike,
    out: PathLike,
    *,
    store: str = "typed",
    overrides: Iterable[str] = (),
    engine: str | Engine | None = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | str | None = None,
    **way: Any,
) -> Run:
    way = {
        name: value
        for name, value in way.items()
        if value is not None and not (isinstance(value, tuple) and not value)
    }
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    one_of(store, ("typed", "all"), "store")
    if overwrite and resume:
        raise InputError("Choose one of overwrite and resume.")
    if isinstance(problem, Problem):
        if overrides or engine is not None or comm is not None:
            raise InputError("overrides, engine and comm are for a job. A problem has its own.")
        if way and not way.keys() >= {"vary", "to"}:
            raise InputError(f"With {', '.join(way)}, give both vary and to.")
        task = problem_task(problem, route(**way) if way else None, store, max_q)
    elif isinstance(problem, str | os.PathLike):
        if way or store != "typed":
            name = next(iter(way), "store")
            raise InputError(
                f'A job sets its own {name}. Use overrides=["continuation.{name}=..."].'
            )
        chosen = _engine(engine, comm)
        with ending_together(chosen.ranks):
            task = job_task(read_job(problem, overrides), chosen, max_q)
    else:
        raise InputError(f"Expected a problem, a job file or an example's name, not {problem!r}.")
    with Interrupts(wall_time) as interrupts:
        result, ending = execute(
            task, Folder(out), interrupts, Listener(), overwrite=overwrite, resume=resume
        )
        try:
            # A signal that came during the last writes must still end a script of many runs.
            interrupts.check(task.engine.ranks)
        except Interruption as late:
            ending = late
    if isinstance(ending, Interruption) and ending.signal is not None:
        raise KeyboardInterrupt if ending.signal == signal.SIGINT else SystemExit(INTERRUPTED)
    if result.status == "stopped":
        details = {key: value for key, value in result.info.items() if key not in OWN_KEYS}
        stop = StoppedShort(result.reason, result.info["cause"], details)
        stop.branch = result
        raise stop
    return result
