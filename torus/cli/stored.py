"""The commands that work on a stored run, and may therefore load its job's `model.python`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.processes import ending_together

from torus.cli.output import complain, say
from torus.jobs.tasks import stored_job
from torus.report import paraview
from torus.report.data import ReportData
from torus.report.page import write_diagram, write_page
from torus.storage.code import Code
from torus.storage.eigenvalues import write_eigenvalues
from torus.storage.folder import Folder
from torus.storage.runs import Run, open_run, read_contents


def run_of(path: Path, engine: Engine, needs_model: bool = True) -> Run:
    """The run in a folder, with its model. Collective."""
    folder = Folder(path).current()
    contents = engine.ranks.on_root(lambda: read_contents(folder))
    info, model = contents[0], None
    if info.get("source") == "job" and "python" in info["job"].get("model", {}):
        try:
            model = stored_job(info, folder.path).model
        except InputError as error:
            if needs_model:
                raise
            complain(f"warning: {error} What needs the model is left out.")
        if not needs_model and engine.ranks.max(model is None):
            model = None
    return open_run(folder, contents, lambda: engine, Code(model))


def point_of(run: Run, step: int | None) -> Any:
    """The point `step`. By default the last one that is stored: of a ladder, its highest rung."""
    if step is not None:
        return run[step]
    branch = run.rungs if run.rungs.stored_steps else run
    return branch[max(branch.stored_steps, default=-1)]


def spectrum(args: Namespace) -> int:
    engine = choose_engine(args.engine, None, args.petsc_options)
    with ending_together(engine.ranks):
        point = point_of(run_of(args.folder, engine), args.step)
        found = point.spectrum()
        if args.eigenvalues is not None:
            write_eigenvalues(args.eigenvalues, found, engine.ranks)
    where = {"step": point.step, "type": point.type, "object": point.object}
    say(json.dumps({**found.summary(), "point": where}, indent=2, allow_nan=False))
    return 0


def report(args: Namespace) -> int:
    engine = choose_engine(args.engine, None, args.petsc_options)
    with ending_together(engine.ranks):
        if args.others and (args.step is not None or args.paraview is not None):
            raise InputError("--step and --paraview are for one run, and a diagram has several.")
        folders = args.folder, *args.others
        data, *others = (
            ReportData(run_of(one, engine, needs_model=False), args.step) for one in folders
        )
        if args.paraview is not None:
            if data.solution is None:
                raise InputError(f"Nothing can go to ParaView. {data.why_no_point}")
            paraview.export(paraview.exportable(data.solution, args.paraview), args.paraview)
            say(f"Wrote {args.paraview}")
        path = args.out or args.folder / ("diagram.html" if others else "report.html")
        if others:
            write_diagram([data, *others], path, args.figures, args.format)
        else:
            write_page(data, engine.ranks, path, args.figures, args.format)
    say(f"Wrote {path}" + f", and its figures to {args.figures}" * (args.figures is not None))
    return 0
