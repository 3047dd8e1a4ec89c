"""A function for each command. Each imports only what it needs, so that the command starts fast."""

from argparse import Namespace
from collections.abc import Callable
from importlib import import_module

from torus.cli.output import say
from torus.jobs.interrupts import Interrupts


def run(args: Namespace) -> int:
    # Signals are noted from here on, through the seconds that the imports can take.
    with Interrupts(args.wall_time) as interrupts:
        from torus.cli import computing

        return (computing.resume if args.command == "resume" else computing.start)(args, interrupts)


def example(args: Namespace) -> int:
    from torus.jobs.examples import example_names, example_summary, example_text

    if args.name is not None:
        say(example_text(args.name), end="")
        return 0
    width = max(map(len, example_names()))
    for name in example_names():
        say(f"{name:{width}}  {example_summary(name)}")
    return 0


def _in(module: str, name: str) -> Callable[[Namespace], int]:
    return lambda args: getattr(import_module(f"torus.cli.{module}"), name)(args)


COMMANDS: dict[str, Callable[[Namespace], int]]
COMMANDS = {"run": run, "ladder": run, "resume": run, "example": example}
COMMANDS |= {name: _in("stored", name) for name in ("spectrum", "report")}
COMMANDS["doctor"] = _in("doctor", "main")
