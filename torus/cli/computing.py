"""The commands `run`, `ladder` and `resume`: from the arguments to the exit status."""

import shlex
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.processes import ending_together

from torus.cli.display import Display, show_limits
from torus.cli.output import complain, count_of, say
from torus.jobs.examples import require_example
from torus.jobs.interrupts import EXIT_INTERRUPTED, Interrupts
from torus.jobs.reading import read_job
from torus.jobs.running import EARLIER_RUN_KEPT, awaits_resume, execute
from torus.jobs.sizing import dry_run
from torus.jobs.tasks import Task, job_task, stored_job
from torus.storage.folder import FINISHED, Folder
from torus.storage.runs import Run

EXIT_STATUSES = {"done": 0, "stopped": 3, "interrupted": EXIT_INTERRUPTED}


def start_run(args: Namespace, interrupts: Interrupts) -> int:
    """Do `torus run` or `torus ladder`, and return the exit status. Collective."""
    engine = choose_engine(args.engine, options=args.petsc_options)
    interrupts.listen()
    max_q = args.max_q if args.command == "ladder" else None
    with ending_together(engine.ranks):
        source = _job_source(args)
        job = read_job(source, args.overrides)
        if args.command == "run" and args.dry_run:
            say(dry_run(job, engine))
            return 0
        task = job_task(job, engine, max_q)
    default_name = Path(source).stem
    if max_q is not None:
        default_name += "-ladder"
    folder = Folder(args.out or Path("results", default_name))
    return _compute(task, folder, interrupts, overwrite=args.overwrite, resume=args.resume)


def resume_run(args: Namespace, interrupts: Interrupts) -> int:
    """Do `torus resume`, and return the exit status. Collective."""
    engine = choose_engine(args.engine, options=args.petsc_options)
    interrupts.listen()
    folder = Folder(args.folder)
    with ending_together(engine.ranks):
        info = engine.ranks.on_root(lambda: folder.latest().read_info())
        if info["status"] in FINISHED:
            say(f"The run in {folder.shown} has already ended. {info['reason']}")
            return EXIT_STATUSES[info["status"]]
        job = stored_job(info, folder.path)
        task = job_task(job, engine, info.get("ladder", {}).get("max_q"))
    # This version may spell the job otherwise than the one that stored it. It is the same job.
    task = replace(task, tables=info["job"])
    return _compute(task, folder, interrupts, overwrite=False, resume=True)


def _job_source(args: Namespace) -> str | Path:
    """Return the job as `read_job` takes it: a str may name an example, and a Path never does."""
    if args.example is not None:
        require_example(args.example)
        return args.example
    path = Path(args.job)
    return path if path.is_file() else args.job


def _compute(
    task: Task, folder: Folder, interrupts: Interrupts, *, overwrite: bool, resume: bool
) -> int:
    """Run a task while showing its progress, and return the exit status."""
    with Display(task) as display:
        run, ending = execute(task, folder, interrupts, display, overwrite=overwrite, resume=resume)
    if limits := run.info.get("ladder", {}).get("limits"):
        show_limits(limits)
    _show_outcome(run, ending, folder)
    return EXIT_STATUSES[run.status]


def _show_outcome(run: Run, ending: Exception | None, folder: Folder) -> None:
    """Say how the run ended, and what the user can do next."""
    argument = shlex.quote(folder.shown)
    work = f"{count_of(len(run), 'point')} in {run.info['timings']['total']:.1f} s"
    if run.status == "done":
        say(f"{run.reason} {work}.\nResults are in {folder.shown}. Next: torus report {argument}")
    elif run.status == "stopped":
        complain(run.reason)
        if len(run) > 0:
            say(f"Stopped short after {work}. What was computed is in {folder.shown}.")
    elif run.reason.endswith(EARLIER_RUN_KEPT) and not awaits_resume(ending):
        complain(run.reason)
    else:
        complain(f"{run.reason} {work} so far. Go on with: torus resume {argument}")
