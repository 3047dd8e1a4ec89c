"""Runs that are written to a folder as they go, and read back from it."""

import os
import signal
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from numbers import Real
from types import SimpleNamespace
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.processes import ending_together

from torus.branches.watching import Watcher
from torus.builders.problem import Problem, recorded
from torus.jobs.interrupts import INTERRUPTED, Interruption, Interrupts
from torus.jobs.provenance import OWN_KEYS
from torus.jobs.reading import read_job
from torus.jobs.running import Listener, execute
from torus.jobs.tasks import Task, job_task, problem_task
from torus.models import Model
from torus.results.branch import StoppedShort
from torus.results.solution import Solution
from torus.settings.readers import choice, read_arguments
from torus.settings.tables import WAY_KEYS, ContinuationSettings
from torus.storage.code import Code
from torus.storage.folder import Folder
from torus.storage.runs import Run, open_run, read_contents

PathLike = str | os.PathLike[str]


def run(
    problem: Problem | PathLike,
    out: PathLike,
    *,
    vary: str | None = None,
    to: float | str | Sequence[float | str] | None = None,
    marks: Iterable[float | str] = (),
    folds: str | Iterable[str] = (),
    step: float | None = None,
    max_step: float | None = None,
    max_points: int | None = None,
    until: Mapping[str, float | str] | None = None,
    resonances: str | None = None,
    store: str = "typed",
    overrides: Iterable[str] = (),
    engine: str | Engine | None = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | str | None = None,
    callback: Callable[[Solution], object] | None = None,
) -> Run:
    """Solve a problem, a job file or a built-in example, and write the results to the folder `out`.

    A problem is followed as by `Problem.follow`, or solved once without `vary`. A job takes
    `overrides` such as "solve.q=610", `engine` and `comm`. With `resume`, a run that is already
    in `out` goes on from its checkpoint, which is the only way to resume a problem that was built
    in Python. `overwrite` replaces it. `callback` is given each point once it is stored.

    Raises StoppedShort, whose `branch` is the run, if the end is not reached. At `wall_time` the
    run is returned with the status "interrupted". SIGTERM and SIGUSR1 write a checkpoint and
    raise SystemExit(75); Ctrl-C writes one and raises KeyboardInterrupt.
    """
    return _stored(SimpleNamespace(**locals()), None)


def ladder(
    problem: Problem | PathLike,
    out: PathLike,
    max_q: int,
    *,
    vary: str | None = None,
    to: float | str | Sequence[float | str] | None = None,
    marks: Iterable[float | str] = (),
    folds: str | Iterable[str] = (),
    step: float | None = None,
    max_step: float | None = None,
    max_points: int | None = None,
    until: Mapping[str, float | str] | None = None,
    resonances: str | None = None,
    store: str = "typed",
    overrides: Iterable[str] = (),
    engine: str | Engine | None = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | str | None = None,
    callback: Callable[[Solution], object] | None = None,
) -> Run:
    """`run`, then solve the last point again on successive approximants of ρ, up to `max_q`.

    The rows are in `ladder` of the result, and the limits in `info["ladder"]["limits"]`.
    """
    if not (isinstance(max_q, Real) and float(max_q).is_integer()):
        raise InputError(f"max_q: expected a whole number, not {max_q!r}.")
    return _stored(SimpleNamespace(**locals()), int(max_q))


def load(
    folder: PathLike,
    model: Model | Problem | None = None,
    comm: Any = None,
    engine: str | Engine | None = None,
) -> Run:
    """Open a stored run, on any number of ranks. No code is run.

    `model` is the model or the problem that made the run. It is needed only where that has Python
    functions or added stages, and only for what evaluates them: new sensitivities, spectra, and
    the states of a flow. One that does not fit the run is refused. Segments and hybrid orbits keep
    all that was given as text, added stages included.

    The run's length and columns cover every row, and iteration gives the points that are stored,
    whose numbers are `stored_steps`.
    """
    if not isinstance(model, Model | Problem | None):
        raise InputError(f"model: expected a Map, a Flow or a Problem, not {model!r}.")
    place = Folder(folder).current()
    code = recorded(model)[2] if isinstance(model, Problem) else Code(model)
    return open_run(place, read_contents(place), cache(lambda: choose_engine(engine, comm)), code)


class _Watching(Listener):
    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    def iterate(self, steps: int, residual: float) -> None:
        self._watcher.iterate(steps, residual)

    def point(self, solution: Solution) -> None:
        self._watcher.point(solution)

    rung = point


def _task(call: SimpleNamespace, max_q: int | None) -> Task:
    given = {key: getattr(call, key) for key in WAY_KEYS}
    way = {
        key: x for key, x in given.items() if x is not None and not (isinstance(x, tuple) and not x)
    }
    overrides = [call.overrides] if isinstance(call.overrides, str) else list(call.overrides)
    store = choice("typed", "all")(call.store, "store")
    if isinstance(call.problem, Problem):
        if overrides or call.engine is not None or call.comm is not None:
            raise InputError("overrides, engine and comm are for a job. A problem has its own.")
        if way and not way.keys() >= {"vary", "to"}:
            raise InputError(f"With {', '.join(way)}, give both vary and to.")
        read = (
            read_arguments(ContinuationSettings, "continuation", **way, store=store)
            if way
            else None
        )
        return problem_task(call.problem, read, max_q)
    if not isinstance(call.problem, str | os.PathLike):
        raise InputError(
            f"Expected a problem, a job file or an example's name, not {call.problem!r}."
        )
    if way or store != "typed":
        name = next(iter(way), "store")
        raise InputError(f'A job sets its own {name}. Use overrides=["continuation.{name}=..."].')
    engine = choose_engine(call.engine, call.comm)
    with ending_together(engine.ranks):
        return job_task(read_job(call.problem, overrides), engine, max_q)


def _stored(call: SimpleNamespace, max_q: int | None) -> Run:
    """`call` has the arguments of `run`."""
    if call.overwrite and call.resume:
        raise InputError("Choose one of overwrite and resume.")
    with Interrupts(call.wall_time) as interrupts:
        task, folder = _task(call, max_q), Folder(call.out)
        vary = task.continuation.vary if task.continuation else None
        with Watcher(task.engine.ranks, vary, call.callback) as watcher:
            result, ending = execute(
                task,
                folder,
                interrupts,
                _Watching(watcher),
                overwrite=call.overwrite,
                resume=call.resume,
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
