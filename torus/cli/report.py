"""torus report: the HTML report of a stored run, its figures, and the export for ParaView."""

from argparse import Namespace

from torus_solvers.errors import InputError
from torus_solvers.parallel.processes import ending_together

from torus.cli.output import say
from torus.cli.stored import engine_of, run_of
from torus.report import paraview
from torus.report.data import ReportData
from torus.report.page import write_page


def main(args: Namespace) -> int:
    engine = engine_of(args)
    with ending_together(engine.ranks):
        data = ReportData(run_of(args, engine, needs_model=False), args.step)
        if args.paraview is not None:
            if data.solution is None:
                raise InputError(f"Nothing can go to ParaView. {data.why_no_point}")
            paraview.export(paraview.exportable(data.solution, args.paraview), args.paraview)
            say(f"Wrote {args.paraview}")
        path = args.folder / "report.html"
        write_page(data, engine.ranks, path, args.figures, args.format)
    say(f"Wrote {path}" + f", and its figures to {args.figures}" * (args.figures is not None))
    return 0
