"""What `run`, `ladder` and `resume` share: from the arguments to the exit status."""

import shlex
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.processes import ending_together

from torus.cli.display import Display, show_limits
from torus.cli.output import complain, say
from torus.jobs.examples import example_text
from torus.jobs.interrupts import INTERRUPTED, Interrupts
from torus.jobs.reading import read_job
from torus.jobs.running import KEPT, awaits_resume, execute
from torus.jobs.sizing import dry_run
from torus.jobs.tasks import Task, job_task, stored_job
from torus.storage.folder import FINISHED, Folder

EXIT_STATUSES = {"done": 0, "stopped": 3, "interrupted": INTERRUPTED}


def start(args: Namespace, interrupts: Interrupts) -> int:
    engine = choose_engine(args.engine, None, args.petsc_options)
    max_q = getattr(args, "max_q", None)
    interrupts.listen()
    with ending_together(engine.ranks):
        if args.example is not None:
            example_text(args.example)
        source = args.example or (Path(args.job) if Path(args.job).is_file() else args.job)
        job = read_job(source, args.overrides)
        if getattr(args, "dry_run", False):
            say(dry_run(job, engine))
            return 0
        task = job_task(job, engine, max_q)
    name = Path(source).stem + ("" if max_q is None else "-ladder")
    folder = Folder(args.out or Path("results", name))
    return _computed(task, folder, interrupts, overwrite=args.overwrite, resume=args.resume)


def resume(args: Namespace, interrupts: Interrupts) -> int:
    engine, folder = choose_engine(args.engine, None, args.petsc_options), Folder(args.folder)
    interrupts.listen()
    with ending_together(engine.ranks):
        info = engine.ranks.on_root(lambda: folder.latest().read_info())
        if info["status"] in FINISHED:
            say(f"The run in {folder.shown} has already ended. {info['reason']}")
            return EXIT_STATUSES[info["status"]]
        task = job_task(stored_job(info, folder.path), engine, info.get("ladder", {}).get("max_q"))
    return _computed(replace(task, tables=info["job"]), folder, interrupts, resume=True)


def _computed(task: Task, folder: Folder, interrupts: Interrupts, **mode: bool) -> int:
    with Display(task) as display:
        run, ending = execute(task, folder, interrupts, display, **mode)
    if limits := run.info.get("ladder", {}).get("limits"):
        show_limits(limits)
    place, count = shlex.quote(folder.shown), len(run)
    kept = f"{count} point{'s' * (count != 1)} in {run.info['timings']['total']:.1f} s"
    if run.status == "done":
        say(f"{run.reason} {kept}.\nResults are in {folder.shown}. Next: torus report {place}")
    elif run.status == "stopped":
        complain(run.reason)
        if count:
            say(f"Stopped short after {kept}. What was computed is in {folder.shown}.")
    elif run.reason.endswith(KEPT) and not awaits_resume(ending):
        complain(run.reason)
    else:
        complain(f"{run.reason} {kept} so far. Go on with: torus resume {place}")
    return EXIT_STATUSES[run.status]
