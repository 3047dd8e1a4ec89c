"""Lines for the user, from one rank. A log that cannot be written never stops a computation."""

import contextlib
import sys

from torus_solvers.parallel.processes import is_speaker


def say(text: str, end: str = "\n") -> None:
    if is_speaker():
        with contextlib.suppress(OSError):
            print(text, end=end, flush=True)


def complain(text: str) -> None:
    if is_speaker():
        with contextlib.suppress(OSError):
            print(f"torus: {text}", file=sys.stderr, flush=True)
