"""`torus example`: list the built-in jobs, or print one."""

from argparse import Namespace

from torus.cli.output import say
from torus.jobs.examples import example_names, example_summary, example_text


def main(args: Namespace) -> int:
    if args.name is not None:
        say(example_text(args.name), end="")
        return 0
    width = max(map(len, example_names()))
    for name in example_names():
        say(f"{name:{width}}  {example_summary(name)}")
    return 0
