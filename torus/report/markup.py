"""Pieces of HTML: elements, numbers and tables.

Names, titles and messages come from users' files. So every plain string is escaped, and only a
`Markup` goes into a page as it stands.
"""

import html
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np

from torus.report.labels import printable

# A longer table would swamp the page.
MOST_ROWS = 200
# The same for a wider table.
MOST_COLUMNS = 24
# A table with more columns than this takes the whole width of the page.
MOST_NARROW_COLUMNS = 3
# Significant digits that tell any two doubles apart.
DOUBLE_DIGITS = 17
# The elements in use that have no content and no closing tag.
VOID_ELEMENTS = ("img", "meta")


class Markup(str):
    """HTML that is safe as it stands."""


def _escape(text: object) -> str:
    return html.escape(printable(text))


def concatenate(parts: Iterable[object]) -> Markup:
    """Join the parts as HTML, escaping each that is not already Markup."""
    return Markup("".join(part if isinstance(part, Markup) else _escape(part) for part in parts))


def tag(name: str, /, *children: object, **attributes: str) -> Markup:
    """Return an HTML element, with its attributes' values and its plain children escaped.

    An attribute whose name is a Python keyword takes a trailing underscore, as in `class_`.
    """
    assignments = [f' {key.rstrip("_")}="{_escape(value)}"' for key, value in attributes.items()]
    opening = f"<{name}{''.join(assignments)}>"
    if name in VOID_ELEMENTS:
        return Markup(opening)
    return Markup(f"{opening}{concatenate(children)}</{name}>")


def format_number(value: object, digits: int = 10) -> str:
    """Return an integer in full, a real to `digits` digits, and None or NaN as "undefined".

    Anything else, such as text, is returned as its string.
    """
    if value is None:
        return "undefined"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return "undefined" if np.isnan(float(value)) else f"{float(value):.{digits}g}"
    return str(value)


def format_with_uncertainty(value: float, uncertainty: float | None) -> str:
    """Return "value ± uncertainty", with the value given to the uncertainty's second digit.

    The value stands alone if the uncertainty is None or zero, or if either is not finite.
    """
    if not (uncertainty and np.isfinite(uncertainty) and np.isfinite(value)):
        return format_number(value)
    value_exponent = np.floor(np.log10(abs(value) or uncertainty))
    uncertainty_exponent = np.floor(np.log10(uncertainty))
    digits = int(np.clip(value_exponent - uncertainty_exponent + 2, 2, DOUBLE_DIGITS))
    return f"{value:#.{digits}g} ± {uncertainty:.1e}"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> Markup:
    """Return a table under its title, or nothing if it has no rows.

    Cells go through `format_number`. The header may be empty, as for a list of names and values.
    A table that is too large is cut short, with a note that says so.
    """
    if not rows:
        return Markup()
    lines = []
    if header:
        lines.append(tag("tr", *(tag("th", name) for name in header[:MOST_COLUMNS])))
    for row in rows[:MOST_ROWS]:
        lines.append(tag("tr", *(tag("td", format_number(cell)) for cell in row[:MOST_COLUMNS])))
    parts = [tag("h3", title), tag("div", tag("table", *lines), class_="scroll")]
    column_count = max(len(row) for row in (header, *rows))
    if len(rows) > MOST_ROWS or column_count > MOST_COLUMNS:
        parts.append(tag("p", "This table is cut short. torus.load gives all of it."))
    return tag(
        "div", *parts, class_="table wide" if column_count > MOST_NARROW_COLUMNS else "table"
    )
