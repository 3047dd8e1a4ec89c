"""Rows in a few words, and as a table for a notebook."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

Rows = Sequence[Mapping[str, Any]]
# Columns that describe a solution, and are not among its values.
DERIVED = ("point.", "d(", "unfolding.", "lyapunov.", "mesh.", "error.", "solver.", "max.", "min.")
MOST_ROWS, MOST_COLUMNS = 20, 12


def columns_of(rows: Rows) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for row in rows for name in row))


def _changing(rows: Rows, names: Iterable[str]) -> list[str]:
    return [name for name in names if len({_cell(row.get(name)) for row in rows}) > 1]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None or value != value else f"{value:.8g}"


def listed(row: Mapping[str, Any], names: Sequence[str], most: int = 6) -> str:
    shown = [f"{name} = {_cell(row[name])}" for name in names if not name.startswith(DERIVED)]
    return ", ".join(shown[:most] + ["…"] * (len(shown) > most))


def summary(rows: Rows) -> str:
    parts = [f"{len(rows)} point{'s' * (len(rows) != 1)}"]
    names = _changing(rows, (name for name in columns_of(rows) if not name.startswith(DERIVED)))
    parts += [f"{k} from {_cell(rows[0].get(k))} to {_cell(rows[-1].get(k))}" for k in names[:2]]
    types = Counter(
        row["point.type"] for row in rows if row["point.type"] not in ("", "start", "end")
    )
    return ", ".join(parts + [f"{count} {kind}" for kind, count in types.items()])


def html_table(caption: str, rows: Rows) -> str:
    """The columns that change. Typed points come first for the room, and then the ends."""
    columns = columns_of(rows)
    own = [name for name in columns if not name.startswith(DERIVED)]
    extremes = [name for name in columns if name.startswith("max.")]
    names = (_changing(rows, own + extremes) or own)[:MOST_COLUMNS]
    names = [
        k
        for k in ("point.step", "point.type", *names, "point.stability", "error.estimate")
        if k in columns
    ]
    ranked = sorted(
        range(len(rows)), key=lambda i: (not rows[i]["point.type"], min(i, len(rows) - 1 - i))
    )
    lines, last = ["".join(f"<th>{escape(name)}</th>" for name in names)], -1
    for i in sorted(ranked[:MOST_ROWS]):
        lines += [f'<td colspan="{len(names)}">⋮</td>'] * (i > last + 1)
        lines.append("".join(f"<td>{escape(_cell(rows[i].get(name)))}</td>" for name in names))
        last = i
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{escape(caption)}</caption>{body}</table>"
