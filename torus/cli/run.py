"""`torus run`: solve a job and follow its branch."""

from argparse import Namespace

from torus.jobs.interrupts import Interrupts


def main(args: Namespace) -> int:
    # Signals are noted from here on, through the seconds that the imports can take.
    with Interrupts(args.wall_time) as interrupts:
        from torus.cli.computing import start

        return start(args, interrupts)
