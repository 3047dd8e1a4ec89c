"""torus report: the HTML report of a stored run, its figures, and the export for ParaView."""

from argparse import Namespace

from torus_solvers.errors import InputError
from torus_solvers.processes import ending_together

from torus.cli.output import say
from torus.cli.stored import engine_of, run_of
from torus.report import paraview
from torus.report.page import write_page
from torus.report.study import Study


def main(args: Namespace) -> int:
    engine = engine_of(args)
    with ending_together(engine.ranks):
        study = Study(run_of(args, engine, needs_model=False), args.step)
        if args.paraview is not None:
            if study.solution is None:
                raise InputError(f"Nothing can go to ParaView. {study.why_no_point}")
            paraview.export(paraview.exportable(study.solution, args.paraview), args.paraview)
            say(f"Wrote {args.paraview}")
        path = args.folder / "report.html"
        write_page(study, engine.ranks, path, args.figures, args.format)
    say(f"Wrote {path}" + f", and its figures to {args.figures}" * (args.figures is not None))
    return 0
