"""The progress of work started from Python: in the log, to a callback, and on the screen."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Self

from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.results.printing import format_values
from torus.results.solution import Solution

LOG = logging.getLogger("torus")
# Work that ends within this many seconds shows no status line, which would only flash by.
PATIENCE = 2.0
# The status line stays for at least this many seconds, so that it can be read.
REFRESH_SECONDS = 0.2


class Watcher:
    """A context that reports each Newton iterate and each point of a solve or a branch.

    Rank 0 writes the log. A status line, which names the quantity `vary`, appears on a terminal or
    in a notebook, if there is one rank and the log is silent. It is erased when the work ends.
    """

    def __init__(
        self,
        ranks: Ranks,
        vary: str | None = None,
        callback: Callable[[Solution], object] | None = None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback: expected a function of a solution, not {callback!r}.")
        self._vary = vary
        self._callback = callback
        self._writes_log = ranks.rank == 0
        in_notebook = "ipykernel" in sys.modules
        has_screen = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._shows_line = has_screen and ranks.size == 1 and not LOG.isEnabledFor(logging.INFO)
        self._start_time = time.monotonic()
        self._refresh_time = self._start_time + PATIENCE
        self._place = "the first point"
        self._line_width = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._line_width:
            print("\r" + " " * self._line_width, end="\r", file=sys.stderr, flush=True)

    def iterate(self, steps: int, residual: float) -> None:
        """Report the residual of a Newton iterate after this many steps."""
        if self._writes_log:
            LOG.debug("Newton step %d, residual %.1e", steps, residual)
        now = time.monotonic()
        if self._shows_line and now > self._refresh_time:
            line = f"torus: {self._place}, residual {residual:.0e}, {now - self._start_time:.0f} s"
            print("\r" + line.ljust(self._line_width), end="", file=sys.stderr, flush=True)
            self._refresh_time = now + REFRESH_SECONDS
            self._line_width = max(self._line_width, len(line))

    def point(self, solution: Solution) -> Solution:
        """Log a new point and its warnings, hand it to the callback, and return it."""
        self._place = f"after step {solution.step}"
        if self._vary:
            self._place += f", {format_values(solution.values, [self._vary])}"
        if self._writes_log:
            for message in (solution, *solution.warnings):
                LOG.info("%s", message)
        if self._callback:
            self._callback(solution)
        return solution
