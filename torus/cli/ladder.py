"""`torus ladder`: a run that ends by climbing the approximants of ρ up to `args.max_q`."""

from torus.cli.run import main

__all__ = ["main"]
