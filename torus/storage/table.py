"""The tables branch.csv and ladder.csv: one line for each point, appended as the run goes.

Numbers are written with all their digits, so that they are read back exactly. An empty cell is
NaN, except in a column of text. Nothing here is collective.
"""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from torus.formats.files import DamagedError, write_at, write_text, writing

Row = Mapping[str, Any]

# All other columns hold numbers.
TEXT_COLUMNS = ("point.type", "point.stability", "point.criticality")
# A spreadsheet takes text with such a start for a formula, unless an apostrophe precedes it.
# The apostrophe is listed too, so that removing one always restores the text.
FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r", "'")


def read_table(path: Path) -> list[Row]:
    """Return the rows of a table, or none if the file does not exist.

    A last line without its newline was cut short by a kill, and is left out. Raises DamagedError
    if a line is malformed, or if the rows are not the steps 0, 1, 2, ... in order.
    """
    try:
        data = path.read_bytes()
        whole_lines = data[: data.rfind(b"\n") + 1]
        return _parse_rows(whole_lines.decode("utf-8-sig"))
    except FileNotFoundError:
        return []
    except (OSError, ValueError, csv.Error) as error:
        raise DamagedError(f"{path} is damaged or was edited: {error}.") from None


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Replace the file atomically by a table of these rows, or remove it if there are none."""
    if not rows:
        with writing(path):
            path.unlink(missing_ok=True)
        return
    columns = _columns(rows)
    body = ([row.get(name) for name in columns] for row in rows)
    write_text(path, _format_lines([columns, *body]))


def append_row(path: Path, earlier: Sequence[Row], row: Row) -> None:
    """Add a row to the file that holds the `earlier` rows.

    If the row has a new column, the whole file is written anew. A write that fails, as on a full
    disk, leaves the file as it was.
    """
    columns = _columns(earlier)
    if not row.keys() <= set(columns):
        write_table(path, [*earlier, row])
        return
    line = _format_lines([map(row.get, columns)])
    with writing(path), open(path, "r+b", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        try:
            write_at(file.fileno(), line.encode(), end)
            os.fsync(file.fileno())
        except OSError:
            file.truncate(end)
            raise


def _columns(rows: Sequence[Row]) -> list[str]:
    """Return the names that occur in any row, in the order of their first occurrence."""
    # Nearly all rows have the same names, so each distinct header is gone through only once.
    headers = dict.fromkeys(map(tuple, rows))
    return list(dict.fromkeys(name for header in headers for name in header))


def _format_lines(lines: Iterable[Iterable[Any]]) -> str:
    """Return the CSV text of these lines of values."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_format_cell, values) for values in lines)
    return text.getvalue()


def _format_cell(value: Any) -> str:
    """Return the text of a cell that holds a string, a number or None."""
    if isinstance(value, str):
        return "'" + value if value.startswith(FORMULA_SIGNS) else value
    if isinstance(value, Integral):
        return str(int(value))
    if value is None or math.isnan(value):
        return ""
    return repr(float(value))


def _parse_rows(text: str) -> list[Row]:
    """Return the rows of a table's text. Raises ValueError or csv.Error if it is malformed."""
    reader = csv.reader(io.StringIO(text))
    columns = [name.removeprefix("'") for name in next(reader, [])]
    rows: list[Row] = []
    for cells in reader:
        if not cells:
            continue
        if len(cells) != len(columns):
            raise ValueError(f"line {reader.line_num} has {len(cells)} of {len(columns)} cells")
        row = {name: _parse_cell(name, cell) for name, cell in zip(columns, cells, strict=True)}
        if row.get("point.step") != len(rows):
            raise ValueError(f"line {reader.line_num} is not step {len(rows)}")
        rows.append(row)
    return rows


def _parse_cell(column: str, cell: str) -> str | int | float:
    """Return the value that `_format_cell` wrote into this column."""
    if column in TEXT_COLUMNS:
        return cell.removeprefix("'")
    if cell.removeprefix("-").isdigit():
        return int(cell)
    return float(cell) if cell else math.nan
