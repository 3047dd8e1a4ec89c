"""Progress of work that Python started: in the log, to a callback, and on the screen."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Self

from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.results import printing
from torus.results.solution import Solution

LOG = logging.getLogger("torus")
# Seconds before work counts as long, and between two versions of the line.
PATIENCE, PAUSE = 2.0, 0.2


class Watcher:
    """The line appears only on a terminal or in a notebook, and goes when the work ends."""

    def __init__(
        self,
        ranks: Ranks,
        vary: str | None = None,
        callback: Callable[[Solution], object] | None = None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback: expected a function of a solution, not {callback!r}.")
        self._vary, self._callback, self._speaks = vary, callback, ranks.rank == 0
        seen = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._shows = seen and ranks.size == 1 and not LOG.isEnabledFor(logging.INFO)
        self._began = time.monotonic()
        self._due, self._place, self._width = self._began + PATIENCE, "the first point", 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)

    def iterate(self, steps: int, residual: float) -> None:
        if self._speaks:
            LOG.debug("Newton step %d, residual %.1e", steps, residual)
        if self._shows and (now := time.monotonic()) > self._due:
            text = f"torus: {self._place}, residual {residual:.0e}, {now - self._began:.0f} s"
            print("\r" + text.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._due, self._width = now + PAUSE, max(self._width, len(text))

    def point(self, solution: Solution) -> Solution:
        self._place = f"after step {solution.step}"
        if self._vary:
            self._place += f", {printing.listed(solution.values, [self._vary])}"
        if self._speaks:
            for text in (solution, *solution.warnings):
                LOG.info("%s", text)
        if self._callback:
            self._callback(solution)
        return solution
