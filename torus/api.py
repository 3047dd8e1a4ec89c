"""The public functions that write a run to a folder as it goes, and that read it back."""

import os
import signal
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.processes import ending_together

from torus.branches.watching import Watcher
from torus.builders.problem import Problem, problem_record
from torus.jobs.interrupts import EXIT_INTERRUPTED, Interruption, Interrupts
from torus.jobs.provenance import STANDARD_KEYS
from torus.jobs.reading import read_job
from torus.jobs.running import Listener, execute
from torus.jobs.tasks import Task, job_task, problem_task
from torus.models import Model
from torus.results.branch import StoppedShort
from torus.results.solution import Solution
from torus.settings.readers import choice, read_arguments
from torus.settings.tables import ContinuationSettings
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
    in Python. `overwrite` replaces it. `callback` is given each point once its row is written.

    Raises StoppedShort, whose `branch` is the run, if the end is not reached. At `wall_time` the
    run is returned with the status "interrupted". SIGTERM and SIGUSR1 write a checkpoint and
    raise SystemExit(75); Ctrl-C writes one and raises KeyboardInterrupt.
    """
    continuation = _continuation_keys(
        vary=vary,
        to=to,
        marks=marks,
        folds=folds,
        step=step,
        max_step=max_step,
        max_points=max_points,
        until=until,
        resonances=resonances,
    )
    request = _TaskRequest(problem, continuation, store, overrides, engine, comm, max_q=None)
    return _run_into_folder(request, out, overwrite, resume, wall_time, callback)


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
    """Do as `run`, then solve the last point again on successive approximants of ρ, up to `max_q`.

    The rows are in `ladder` of the result, and the limits in `info["ladder"]["limits"]`.
    """
    if not (isinstance(max_q, Real) and float(max_q).is_integer()):
        raise InputError(f"max_q: expected a whole number, not {max_q!r}.")
    continuation = _continuation_keys(
        vary=vary,
        to=to,
        marks=marks,
        folds=folds,
        step=step,
        max_step=max_step,
        max_points=max_points,
        until=until,
        resonances=resonances,
    )
    request = _TaskRequest(problem, continuation, store, overrides, engine, comm, max_q=int(max_q))
    return _run_into_folder(request, out, overwrite, resume, wall_time, callback)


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
    current = Folder(folder).current()
    if isinstance(model, Problem):
        _, _, code = problem_record(model)
    else:
        code = Code(model)
    get_engine = cache(lambda: choose_engine(engine, comm))
    return open_run(current, read_contents(current), get_engine, code)


def _continuation_keys(**arguments: Any) -> dict[str, Any]:
    """Return the arguments that the caller set: those that are neither None nor the empty tuple."""

    def is_default(value: Any) -> bool:
        return value is None or (isinstance(value, tuple) and not value)

    return {name: value for name, value in arguments.items() if not is_default(value)}


@dataclass(frozen=True)
class _TaskRequest:
    """The arguments of `run` and `ladder` that say what to compute, not yet checked."""

    problem: Problem | PathLike
    continuation: dict[str, Any]
    store: str
    overrides: Iterable[str]
    engine: str | Engine | None
    comm: Any
    max_q: int | None

    def task(self) -> Task:
        """Return the task. Raises InputError if the arguments do not go together. Collective."""
        overrides = [self.overrides] if isinstance(self.overrides, str) else list(self.overrides)
        store = choice("typed", "all")(self.store, "store")
        if isinstance(self.problem, Problem):
            return self._problem_task(self.problem, overrides, store)
        if isinstance(self.problem, str | os.PathLike):
            return self._job_task(self.problem, overrides, store)
        raise InputError(
            f"Expected a problem, a job file or an example's name, not {self.problem!r}."
        )

    def _problem_task(self, problem: Problem, overrides: list[str], store: str) -> Task:
        """Return the task of a problem, whose continuation comes from the arguments."""
        if overrides or self.engine is not None or self.comm is not None:
            raise InputError("overrides, engine and comm are for a job. A problem has its own.")
        keys = self.continuation
        if not keys:
            return problem_task(problem, continuation=None, max_q=self.max_q)
        if "vary" not in keys or "to" not in keys:
            raise InputError(f"With {', '.join(keys)}, give both vary and to.")
        continuation = read_arguments(ContinuationSettings, "continuation", **keys, store=store)
        return problem_task(problem, continuation, self.max_q)

    def _job_task(self, source: PathLike, overrides: list[str], store: str) -> Task:
        """Return the task of a job file or an example, which has a continuation of its own."""
        if self.continuation or store != "typed":
            name = next(iter(self.continuation), "store")
            raise InputError(
                f'A job sets its own {name}. Use overrides=["continuation.{name}=..."].'
            )
        engine = choose_engine(self.engine, self.comm)
        with ending_together(engine.ranks):
            return job_task(read_job(source, overrides), engine, self.max_q)


class _WatcherListener(Listener):
    """Passes a run's progress on to a `Watcher`, which shows it and calls the user's callback."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    def iterate(self, steps: int, residual: float) -> None:
        self._watcher.iterate(steps, residual)

    def point(self, solution: Solution) -> None:
        self._watcher.point(solution)

    def rung(self, solution: Solution) -> None:
        self._watcher.point(solution)


def _run_into_folder(
    request: _TaskRequest,
    out: PathLike,
    overwrite: bool,
    resume: bool,
    wall_time: float | str | None,
    callback: Callable[[Solution], object] | None,
) -> Run:
    """Compute what is requested, and return or raise as `run` describes. Collective."""
    if overwrite and resume:
        raise InputError("Choose one of overwrite and resume.")
    with Interrupts(wall_time) as interrupts:
        task = request.task()
        folder = Folder(out)
        with Watcher(task.engine.ranks, task.varied, callback) as watcher:
            listener = _WatcherListener(watcher)
            result, ending = execute(
                task, folder, interrupts, listener, overwrite=overwrite, resume=resume
            )
        try:
            # A signal that came during the last writes must still end a script of many runs.
            interrupts.check(task.engine.ranks)
        except Interruption as late_interruption:
            ending = late_interruption
    if isinstance(ending, Interruption) and ending.signal is not None:
        raise KeyboardInterrupt if ending.signal == signal.SIGINT else SystemExit(EXIT_INTERRUPTED)
    if result.status == "stopped":
        raise _stopped_short(result)
    return result


def _stopped_short(result: Run) -> StoppedShort:
    """Return the exception for a run that stopped, from what its run.json records."""
    details = {key: value for key, value in result.info.items() if key not in STANDARD_KEYS}
    stop = StoppedShort(result.reason, result.info["cause"], details)
    stop.branch = result
    return stop
