"""The rows of a branch in a few words, and as a table for a notebook."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from math import isnan
from typing import Any

Rows = Sequence[Mapping[str, Any]]
# The prefixes of the columns that describe a solution, and are not among the values a user named.
DERIVED = ("point.", "d(", "unfolding.", "lyapunov.", "mesh.", "error.", "solver.", "max.", "min.")
# So many values of a solution fit on about one line.
MOST_VALUES = 6
# So many ranges of a branch fit on about one line, beside the counts of its special points.
MOST_RANGES = 2
# A table of so many rows fits on a screen.
MOST_ROWS = 20
# So many columns of values fit on a screen, beside the step, the type, the stability and the error.
MOST_COLUMNS = 12


def columns_of(rows: Rows) -> tuple[str, ...]:
    """Return the names of all columns, in the order in which they first appear."""
    return tuple(dict.fromkeys(name for row in rows for name in row))


def format_values(row: Mapping[str, Any], names: Sequence[str]) -> str:
    """Return "a = 1, b = 2" for the first few of these columns that are not derived."""
    terms = [f"{name} = {_format_cell(row[name])}" for name in _without_derived(names)]
    if len(terms) > MOST_VALUES:
        terms = [*terms[:MOST_VALUES], "…"]
    return ", ".join(terms)


def stability_in_words(row: Mapping[str, Any]) -> str:
    """Return a row's stability, and for a saddle how many directions are unstable if known."""
    word = str(row.get("point.stability", ""))
    unstable = _format_cell(row.get("point.unstable"))
    return f"{word} {unstable}" if word == "saddle" and unstable else word


def summary(rows: Rows) -> str:
    """Return the number of points, the ends of a few changing values, and the special points."""
    parts = ["1 point" if len(rows) == 1 else f"{len(rows)} points"]
    changing = _changing_columns(rows, _without_derived(columns_of(rows)))
    for name in changing[:MOST_RANGES]:
        first = _format_cell(rows[0].get(name))
        last = _format_cell(rows[-1].get(name))
        parts.append(f"{name} from {first} to {last}")
    counts = Counter(row["point.type"] for row in rows)
    parts += [
        f"{count} {kind}" for kind, count in counts.items() if kind not in ("", "start", "end")
    ]
    return ", ".join(parts)


def html_table(caption: str, rows: Rows) -> str:
    """Return a table of the chief columns and rows, with a mark where rows are left out."""
    names = _shown_columns(rows)
    lines = ["".join(f"<th>{escape(name)}</th>" for name in names)]
    previous = -1
    for index in _shown_indices(rows):
        if index > previous + 1:
            lines.append(f'<td colspan="{len(names)}">⋮</td>')
        cells = (_format_cell(rows[index].get(name)) for name in names)
        lines.append("".join(f"<td>{escape(cell)}</td>" for cell in cells))
        previous = index
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{escape(caption)}</caption>{body}</table>"


def _shown_columns(rows: Rows) -> list[str]:
    """Return a table's columns: the values and maxima that change, or all values if none does."""
    columns = columns_of(rows)
    values = _without_derived(columns)
    maxima = [name for name in columns if name.startswith("max.")]
    chosen = _changing_columns(rows, values + maxima) or values
    wanted = (
        "point.step",
        "point.type",
        *chosen[:MOST_COLUMNS],
        "point.stability",
        "error.estimate",
    )
    return [name for name in wanted if name in columns]


def _shown_indices(rows: Rows) -> list[int]:
    """Return a table's rows, in order. Special points get room first, then those near an end."""

    def priority(index: int) -> tuple[bool, int]:
        is_ordinary = not rows[index]["point.type"]
        distance_from_end = min(index, len(rows) - 1 - index)
        return is_ordinary, distance_from_end

    ranked = sorted(range(len(rows)), key=priority)
    return sorted(ranked[:MOST_ROWS])


def _without_derived(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith(DERIVED)]


def _changing_columns(rows: Rows, names: Iterable[str]) -> list[str]:
    """Return those of the columns that change within the digits that are printed."""
    return [name for name in names if len({_format_cell(row.get(name)) for row in rows}) > 1]


def _format_cell(value: str | float | None) -> str:
    """Return a text as it is, a number to eight digits, and nothing for None or NaN."""
    if isinstance(value, str):
        return value
    if value is None or isnan(value):
        return ""
    return f"{value:.8g}"
