"""A function for each command, which takes the parsed arguments and returns the exit status.

Each imports only what it needs, so that the command starts fast.
"""

from argparse import Namespace
from collections.abc import Callable

from torus.cli.output import say
from torus.jobs.interrupts import Interrupts


def run(args: Namespace) -> int:
    """Start a job, for `torus run` and `torus ladder`."""
    # Signals are noted from here on, through the seconds that the imports can take.
    with Interrupts(args.wall_time) as interrupts:
        from torus.cli.computing import start_run

        return start_run(args, interrupts)


def resume(args: Namespace) -> int:
    """Go on with a stored run. As in `run`, signals are noted before the imports."""
    with Interrupts(args.wall_time) as interrupts:
        from torus.cli.computing import resume_run

        return resume_run(args, interrupts)


def example(args: Namespace) -> int:
    """Print the job file of an example, or list all examples."""
    from torus.jobs.examples import example_names, example_summary, example_text

    if args.name is not None:
        say(example_text(args.name), end="")
        return 0
    names = example_names()
    width = max(map(len, names))
    for name in names:
        say(f"{name:{width}}  {example_summary(name)}")
    return 0


def spectrum(args: Namespace) -> int:
    from torus.cli.stored import print_spectrum

    return print_spectrum(args)


def report(args: Namespace) -> int:
    from torus.cli.stored import write_report_files

    return write_report_files(args)


def doctor(args: Namespace) -> int:
    from torus.cli.doctor import check_set_up

    return check_set_up()


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "run": run,
    "ladder": run,
    "resume": resume,
    "example": example,
    "spectrum": spectrum,
    "report": report,
    "doctor": doctor,
}
