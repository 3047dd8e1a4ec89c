"""HTML in which every plain string is text."""

import html
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np

from torus.report.drawing import printable

MOST_ROWS = 200
MOST_COLUMNS = 24


class Markup(str):
    """HTML that is safe as it stands."""


def joined(parts: Iterable[object]) -> Markup:
    return Markup("".join(p if isinstance(p, Markup) else html.escape(printable(p)) for p in parts))


def tag(name: str, /, *children: object, **attributes: str) -> Markup:
    """An attribute that is a Python keyword takes a trailing underscore."""
    pairs = "".join(
        f' {k.rstrip("_")}="{html.escape(printable(v))}"' for k, v in attributes.items()
    )
    if name in ("img", "meta"):
        return Markup(f"<{name}{pairs}>")
    return Markup(f"<{name}{pairs}>{joined(children)}</{name}>")


def number(value: object, digits: int = 10) -> str:
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if value is None or (isinstance(value, Real) and np.isnan(float(value))):
        return "undefined"
    return f"{float(value):.{digits}g}" if isinstance(value, Real) else str(value)


def measured(value: float, uncertainty: float | None) -> str:
    """With the digits that the uncertainty leaves meaningful, and one more."""
    if not (uncertainty and np.isfinite(uncertainty) and np.isfinite(value)):
        return number(value)
    digits = np.floor(np.log10(abs(value) or uncertainty)) - np.floor(np.log10(uncertainty)) + 2
    return f"{value:#.{int(np.clip(digits, 2, 17))}g} ± {uncertainty:.1e}"


def table(title: str, head: Sequence[str], rows: Sequence[Sequence[object]]) -> Markup:
    """Without a head, it lists names and values."""
    if not rows:
        return Markup()
    lines = [tag("tr", *(tag("th", name) for name in head[:MOST_COLUMNS]))] if head else []
    for row in rows[:MOST_ROWS]:
        lines.append(tag("tr", *(tag("td", number(cell)) for cell in row[:MOST_COLUMNS])))
    cut = len(rows) > MOST_ROWS or len(head) > MOST_COLUMNS
    return tag(
        "div",
        tag("h3", title),
        tag("div", tag("table", joined(lines)), class_="scroll"),
        tag("p", "This table is cut short. The run's files hold all of it.") if cut else "",
        class_="table wide" if len(head) > 3 else "table",
    )
