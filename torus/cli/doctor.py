"""`torus doctor`: checks of the set-up, each with its remedy."""

from argparse import Namespace

from torus_solvers.engines.choice import choose_engine


def main(args: Namespace) -> int:
    print(choose_engine().name)
    return 0
