"""A run's progress, as a table that grows by a row for each point.

On a terminal, a *status line* below the table is rewritten in place as Newton's method iterates.
A log gets a plain line now and then instead.
"""

import math
import os
import shutil
import sys
import time
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from torus_solvers.parallel.launchers import launch

from torus.cli.output import complain, count_of, say
from torus.cli.petsc_options import unused_option_warnings
from torus.jobs.running import Listener
from torus.jobs.tasks import Task
from torus.results.printing import stability_in_words
from torus.results.solution import Solution

# The least time between updates of the status line. Nobody can read it faster.
TERMINAL_PAUSE_SECONDS = 0.1
# The least time between signs of life in a log, where every line stays.
LOG_PAUSE_SECONDS = 10.0
# Characters of the progress bar, which leave room for the text beside it in 80 columns.
BAR_WIDTH = 20
# A row shows no more of the changing quantities than this, to fit a terminal. branch.csv has all.
MOST_QUANTITIES = 3
# The characters of the longest word for a stability.
STABILITY_WIDTH = len("attracting")

_ERASE_LINE = "\r\x1b[K"


class _ProgressColumn(NamedTuple):
    """A right-aligned column of numbers, in which NaN is left blank."""

    title: str
    width: int
    number_format: str

    def cell(self, value: float) -> str:
        text = "" if math.isnan(value) else format(value, self.number_format)
        return text.rjust(self.width)


# Columns go by their names in a solution's row.
_Columns = dict[str, _ProgressColumn]

_DIAGNOSTICS: _Columns = {
    "mesh.q": _ProgressColumn("q", 8, "d"),
    "mesh.intervals": _ProgressColumn("intervals", 9, "d"),
    "error.estimate": _ProgressColumn("error", 7, ".1e"),
    "solver.newton": _ProgressColumn("newton", 6, "d"),
    "solver.krylov": _ProgressColumn("krylov", 6, "d"),
}
# A narrow terminal loses these, the least telling first.
_DISPENSABLE = ("solver.krylov", "solver.newton", "mesh.intervals")


class Display(Listener):
    """The listener that prints a run's progress. Leaving its context erases the status line."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._on_terminal = _writes_to_terminal()
        self._start_time = time.monotonic()
        self._last_output_time = self._start_time
        self._heading = ""
        self._shows_status = False
        self._first_value: float | None = None
        self._share_done: float | None = None

    def __enter__(self) -> Self:
        self._set_status("Starting. The first run of a model compiles it.")
        return self

    def __exit__(self, *_: object) -> None:
        self._erase_status()

    def iterate(self, steps: int, residual: float) -> None:
        now = time.monotonic()
        pause = TERMINAL_PAUSE_SECONDS if self._on_terminal else LOG_PAUSE_SECONDS
        if now - self._last_output_time < pause:
            return
        text = f"Newton step {steps}, residual {residual:.1e}, {now - self._start_time:.0f} s"
        if not self._on_terminal:
            self._print_line(f"  ... {text}")
            return
        if self._share_done is not None:
            text = f"{_progress_bar(self._share_done)}  {text}"
        self._set_status(text)
        self._last_output_time = now

    def point(self, solution: Solution) -> None:
        names = self._changing_quantities(solution)
        quantities = _quantity_columns(names, least_width=14, number_format=".10g")
        label = f"{solution.type} {solution.criticality}"
        self._print_row(solution, "step", quantities, label)
        self._update_share_done(solution)

    def turn(self, start: Solution) -> None:
        self._print_line("Now the other way. The steps above are stored in reverse order.")
        self.point(start)

    def rung(self, solution: Solution) -> None:
        names = self._changing_quantities(solution)
        # One sensitivity shows how they converge: if there is one, that to a quantity in the table.
        sensitivities = [name for name in solution.row if name.startswith("d(")]
        endings = tuple(f"/d({name})" for name in names)
        preferred = [name for name in sensitivities if name.endswith(endings)]
        names += (preferred or sensitivities)[:1]
        # Rungs differ only in their late digits.
        quantities = _quantity_columns(names, least_width=17, number_format=".13g")
        self._print_row(solution, "rung", quantities, label=None)
        self._share_done = None

    def warning(self, message: str) -> None:
        self._erase_status()
        complain(f"warning: {message}")

    def remarks(self) -> list[str]:
        return unused_option_warnings(self._task.engine)

    def _changing_quantities(self, solution: Solution) -> list[str]:
        """Return the first few unknowns and monitors. On a branch, the varied quantity leads."""
        stages = solution.discrete.system.stages
        names = [*stages.unknowns, *stages.monitors]
        if self._task.varied is not None and solution.type != "rung":
            names.insert(0, self._task.varied)
        distinct = [name for name in dict.fromkeys(names) if not name.startswith("unfolding.")]
        return distinct[:MOST_QUANTITIES]

    def _update_share_done(self, solution: Solution) -> None:
        """Note how far the varied quantity has come towards an end, from 0 to 1."""
        continuation = self._task.continuation
        if continuation is None:
            return
        value = solution.values[continuation.vary]
        if self._first_value is None:
            # A resumed run begins midway, but the stages still have the job's own value.
            self._first_value = solution.discrete.system.stages.values.get(continuation.vary, value)
        spans = [end - self._first_value for end in continuation.ends]
        shares = [(value - self._first_value) / span for span in spans if span != 0]
        self._share_done = min(max([0.0, *shares]), 1.0)

    def _print_row(
        self, solution: Solution, counter_title: str, quantities: _Columns, label: str | None
    ) -> None:
        """Print a solution's row, below a new heading if the columns have changed.

        `label` fills a last column, "type". With None there is no such column.
        """
        row = solution.row
        columns = {"point.step": _ProgressColumn(counter_title, 4, "d"), **quantities}
        columns |= {name: column for name, column in _DIAGNOSTICS.items() if name in row}
        shows_stability = label is not None and bool(solution.stability)
        stability_title = "  " + "stability".ljust(STABILITY_WIDTH) if shows_stability else ""
        if self._on_terminal:
            room_for_type = len(stability_title + "  start")
            _drop_columns_to_fit(columns, shutil.get_terminal_size().columns - room_for_type)
        heading = " ".join(column.title.rjust(column.width) for column in columns.values())
        if heading != self._heading:
            lead = "\n" if self._heading else self._introduction()
            type_title = "" if label is None else "  type"
            self._print_line(lead + heading + stability_title + type_title)
            self._heading = heading
        cells = " ".join(column.cell(row[name]) for name, column in columns.items())
        if shows_stability:
            cells += "  " + stability_in_words(row).ljust(STABILITY_WIDTH)
        self._print_line(f"{cells}  {label or ''}".rstrip())

    def _introduction(self) -> str:
        engine = self._task.engine
        kind = self._task.tables["solve"]["object"].capitalize()
        return f"{kind}, on the engine {engine.name} with {count_of(engine.ranks.size, 'rank')}\n"

    def _print_line(self, text: str) -> None:
        """Print a line that stays, in the place of the status line."""
        self._erase_status()
        say(text)
        self._last_output_time = time.monotonic()

    def _erase_status(self) -> None:
        self._set_status(text="")

    def _set_status(self, text: str) -> None:
        """Replace the status line on a terminal. An empty text erases it."""
        if self._on_terminal and (text or self._shows_status):
            # A line that wraps could not be erased.
            room = shutil.get_terminal_size().columns - 1
            say(_ERASE_LINE + text[:room], end="")
            self._shows_status = bool(text)


def _writes_to_terminal() -> bool:
    # A launcher gives its ranks a terminal even when its own output goes to a log.
    is_launched = launch().launcher is not None
    return not is_launched and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


def _progress_bar(share: float) -> str:
    filled = "#" * round(BAR_WIDTH * share)
    return f"[{filled.ljust(BAR_WIDTH, '.')}] {share:4.0%}"


def _quantity_columns(names: list[str], least_width: int, number_format: str) -> _Columns:
    return {
        name: _ProgressColumn(name, max(least_width, len(name)), number_format) for name in names
    }


def _drop_columns_to_fit(columns: _Columns, room: int) -> None:
    """Remove dispensable columns in place, while there are any and a row exceeds `room`."""
    for name in _DISPENSABLE:
        if sum(column.width + 1 for column in columns.values()) > room:
            columns.pop(name, None)


def show_limits(limits: Mapping[str, Mapping[str, Any]]) -> None:
    """Print the table of a ladder's limits as q → ∞, which are given as run.json has them."""
    width = max(map(len, [*limits, "quantity"]))
    say(f"\n{'quantity':{width}} {'limit':>21} {'uncertainty':>11}")
    for name, limit in limits.items():
        uncertainty = "unknown" if limit["uncertainty"] is None else f"{limit['uncertainty']:.1e}"
        say(f"{name:{width}} {limit['value']:21.14g} {uncertainty:>11}  {limit['method']}")
    say("")
