"""A run's progress: a growing table with a live last line on a terminal, plain lines in a log."""

import math
import os
import shutil
import sys
import time
from collections.abc import Mapping
from typing import Any, Self

from torus_solvers.parallel.launchers import launch

from torus.cli.output import complain, say
from torus.cli.petsc_options import unused_options
from torus.jobs.running import Listener
from torus.jobs.tasks import Task
from torus.results.solution import Solution

# Seconds between signs of life within one solve.
TERMINAL_PAUSE, LOG_PAUSE = 0.1, 10.0
BAR = 20
DIAGNOSTICS = {
    "mesh.q": ("q", 8, "d"),
    "mesh.intervals": ("intervals", 9, "d"),
    "error.estimate": ("error", 7, ".1e"),
    "solver.newton": ("newton", 6, "d"),
    "solver.krylov": ("krylov", 6, "d"),
}


class Display(Listener):
    def __init__(self, task: Task) -> None:
        self._task = task
        # A launcher gives its ranks a terminal even when its own output goes to a log.
        direct = launch().launcher is None
        self._live = direct and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
        self._began = self._spoke = time.monotonic()
        self._heading, self._open_line = "", False
        self._origin: float | None = None
        self._share: float | None = None

    def __enter__(self) -> Self:
        self._status("Starting. The first run of a model compiles it.")
        return self

    def __exit__(self, *_: object) -> None:
        self._status("")

    def _status(self, text: str) -> None:
        if self._live and (text or self._open_line):
            say("\r\x1b[K" + text[: shutil.get_terminal_size().columns - 1], end="")
            self._open_line = bool(text)

    def _line(self, text: str) -> None:
        self._status("")
        say(text)
        self._spoke = time.monotonic()

    def iterate(self, steps: int, residual: float) -> None:
        now = time.monotonic()
        if now - self._spoke < (TERMINAL_PAUSE if self._live else LOG_PAUSE):
            return
        text = f"Newton step {steps}, residual {residual:.1e}, {now - self._began:.0f} s"
        if not self._live:
            return self._line(f"  ... {text}")
        if self._share is not None:
            text = f"[{'#' * round(BAR * self._share):.<{BAR}}] {self._share:4.0%}  {text}"
        self._status(text)
        self._spoke = now

    def point(self, solution: Solution) -> None:
        way, names = self._task.continuation, self._moving(solution)
        self._row("step", solution, names, ".10g", 14)
        if way is not None:
            value = solution.values[way.vary]
            if self._origin is None:
                self._origin = solution.discrete.system.stages.values.get(way.vary, value)
            share = max(
                (value - self._origin) / (end - self._origin or math.inf) for end in way.ends
            )
            self._share = min(max(0.0, share), 1.0)

    def turn(self, start: Solution) -> None:
        self._line("Now the other way. The steps above are stored in reverse order.")
        self.point(start)

    def rung(self, solution: Solution) -> None:
        names = self._moving(solution)
        slopes = [name for name in solution.row if name.startswith("d(")]
        chosen = [name for name in slopes if any(name.endswith(f"/d({to})") for to in names)]
        self._row("rung", solution, [*names, *(chosen or slopes)[:1]], ".13g", 17)
        self._share = None

    def warning(self, message: str) -> None:
        self._status("")
        complain(f"warning: {message}")

    def remarks(self) -> list[str]:
        return unused_options(self._task.engine)

    def _moving(self, solution: Solution) -> list[str]:
        """The first few of the quantities that change, with the varied one first."""
        way, stages = self._task.continuation, solution.discrete.system.stages
        names = [way.vary] if way and solution.type != "rung" else []
        known = dict.fromkeys([*names, *stages.unknowns, *stages.monitors])
        return [name for name in known if not name.startswith("unfolding.")][:3]

    def _row(
        self, counter: str, solution: Solution, names: list[str], form: str, wide: int
    ) -> None:
        row = solution.row
        columns = {"point.step": (counter, 4, "d")}
        columns |= {name: (name, max(wide, len(name)), form) for name in names}
        columns |= {name: column for name, column in DIAGNOSTICS.items() if name in row}
        if self._live:
            _fit(columns, shutil.get_terminal_size().columns - len("  start"))
        heading = " ".join(f"{title:>{width}}" for title, width, _ in columns.values())
        kind = f"{solution.type} {solution.criticality}" * (counter == "step")
        if heading != self._heading:
            self._line(self._introduction() + heading + "  type" * (counter == "step"))
            self._heading = heading
        cells = (
            f"{'' if math.isnan(row[name]) else format(row[name], form):>{width}}"
            for name, (_, width, form) in columns.items()
        )
        self._line(f"{' '.join(cells)}  {kind}".rstrip())

    def _introduction(self) -> str:
        if self._heading:
            return "\n"
        engine, size = self._task.engine, self._task.engine.ranks.size
        kind = self._task.tables["solve"]["object"].capitalize()
        return f"{kind}, on the engine {engine.name} with {size} rank{'s' * (size > 1)}\n"


def _fit(columns: dict[str, tuple[str, int, str]], room: int) -> None:
    """Drop the least telling columns until a row no longer wraps."""
    for name in ("solver.krylov", "solver.newton", "mesh.intervals"):
        if sum(width + 1 for _, width, _ in columns.values()) > room:
            columns.pop(name, None)


def show_limits(limits: Mapping[str, Mapping[str, Any]]) -> None:
    width = max(map(len, [*limits, "quantity"]))
    say(f"\n{'quantity':{width}} {'limit':>21} {'uncertainty':>11}")
    for name, limit in limits.items():
        uncertainty = "unknown" if limit["uncertainty"] is None else f"{limit['uncertainty']:.1e}"
        say(f"{name:{width}} {limit['value']:21.14g} {uncertainty:>11}  {limit['method']}")
    say("")
