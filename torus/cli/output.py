"""Lines for the user, from one rank. A log that cannot be written never stops a computation."""

import contextlib
import sys

from torus_solvers.parallel.processes import is_speaker


def say(text: str, end: str = "\n") -> None:
    """Print to standard output at once."""
    if is_speaker():
        with contextlib.suppress(OSError):
            print(text, end=end, flush=True)


def complain(text: str) -> None:
    """Print an error or a warning to standard error, after the program's name."""
    if is_speaker():
        with contextlib.suppress(OSError):
            print(f"torus: {text}", file=sys.stderr, flush=True)


def count_of(count: int, noun: str) -> str:
    """Return words such as "1 rank" or "3 ranks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
