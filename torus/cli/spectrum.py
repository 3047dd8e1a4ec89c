"""torus spectrum: the spectral diagnostics of a stored point, as JSON."""

import json
from argparse import Namespace

from torus_solvers.parallel.processes import ending_together

from torus.cli.output import say
from torus.cli.stored import engine_of, point_of, run_of
from torus.storage.eigenvalues import write_eigenvalues


def main(args: Namespace) -> int:
    engine = engine_of(args)
    with ending_together(engine.ranks):
        point = point_of(run_of(args, engine), args.step)
        spectrum = point.spectrum()
        if args.eigenvalues is not None:
            write_eigenvalues(args.eigenvalues, spectrum, engine.ranks)
    where = {"step": point.step, "type": point.type, "object": point.object}
    say(json.dumps({**spectrum.summary(), "point": where}, indent=2, allow_nan=False))
    return 0
