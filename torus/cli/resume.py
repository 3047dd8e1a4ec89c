"""`torus resume`: go on from the last checkpoint of a run or a ladder."""

from argparse import Namespace

from torus.jobs.interrupts import Interrupts


def main(args: Namespace) -> int:
    with Interrupts(args.wall_time) as interrupts:
        from torus.cli.computing import resume

        return resume(args, interrupts)
