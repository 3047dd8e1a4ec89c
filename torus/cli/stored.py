"""The commands `spectrum` and `report`, which work on a stored run.

Unlike `torus.load`, they run the `model.python` file that the run's job names.
"""

import json
from argparse import Namespace
from pathlib import Path

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.processes import ending_together

from torus.cli.output import complain, say
from torus.jobs.tasks import stored_job
from torus.report import paraview
from torus.report.data import ReportData
from torus.report.page import write_diagram, write_page
from torus.results.solution import Solution
from torus.storage.code import Code
from torus.storage.eigenvalues import write_eigenvalues
from torus.storage.folder import Folder
from torus.storage.runs import Run, open_run, read_contents


def print_spectrum(args: Namespace) -> int:
    """Do `torus spectrum`: print a point's spectral diagnostics as JSON. Collective."""
    engine = choose_engine(args.engine, options=args.petsc_options)
    with ending_together(engine.ranks):
        run = _open_with_model(args.folder, engine, needs_model=True)
        point = _choose_point(run, args.step)
        spectrum = point.spectrum()
        if args.eigenvalues is not None:
            write_eigenvalues(args.eigenvalues, spectrum, engine.ranks)
    identity = {"step": point.step, "type": point.type, "object": point.object}
    say(json.dumps({**spectrum.summary(), "point": identity}, indent=2, allow_nan=False))
    return 0


def write_report_files(args: Namespace) -> int:
    """Do `torus report`: write the page of one run, or the diagram of several. Collective."""
    engine = choose_engine(args.engine, options=args.petsc_options)
    with ending_together(engine.ranks):
        is_diagram = bool(args.others)
        if is_diagram and (args.step is not None or args.paraview is not None):
            raise InputError("--step and --paraview are for one run, and a diagram has several.")
        reports = [
            ReportData(_open_with_model(folder, engine, needs_model=False), args.step)
            for folder in (args.folder, *args.others)
        ]
        if args.paraview is not None:
            _export_to_paraview(reports[0], args.paraview)
        if is_diagram:
            path = args.out or args.folder / "diagram.html"
            write_diagram(reports, path, args.figures, args.format)
        else:
            path = args.out or args.folder / "report.html"
            write_page(reports[0], engine.ranks, path, args.figures, args.format)
    if args.figures is None:
        say(f"Wrote {path}")
    else:
        say(f"Wrote {path}, and its figures to {args.figures}")
    return 0


def _export_to_paraview(data: ReportData, path: Path) -> None:
    """Write the report's point for ParaView. Raises InputError if it has none."""
    if data.solution is None:
        raise InputError(f"Nothing can go to ParaView. {data.why_no_point}")
    paraview.export(paraview.require_exportable(data.solution, path), path)
    say(f"Wrote {path}")


def _open_with_model(path: Path, engine: Engine, needs_model: bool) -> Run:
    """Open the run in a folder, with its Python model if its job has one. Collective.

    A model that cannot be loaded raises InputError if it is needed, and else gives a warning.
    """
    folder = Folder(path).current()
    contents = engine.ranks.on_root(lambda: read_contents(folder))
    info = contents.info
    model = None
    if info.get("source") == "job" and "python" in info["job"].get("model", {}):
        try:
            model = stored_job(info, folder.path).model
        except InputError as error:
            if needs_model:
                raise
            complain(f"warning: {error} What needs the model is left out.")
        # All ranks must leave out the same things, even if only some cannot load the model.
        if not needs_model and engine.ranks.max(model is None):
            model = None
    return open_run(folder, contents, lambda: engine, Code(model))


def _choose_point(run: Run, step: int | None) -> Solution:
    """Load a point of the branch. By default it is the highest rung, or the last stored point."""
    if step is not None:
        return run[step]
    series = run.rungs if run.rungs.stored_steps else run
    # With no stored point, the index −1 makes the series say why there is none.
    return series[max(series.stored_steps, default=-1)]
