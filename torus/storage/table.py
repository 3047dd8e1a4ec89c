"""branch.csv and ladder.csv: one line for each point, appended as the run goes."""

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
TEXT_COLUMNS = ("point.type", "point.stability", "point.criticality")
FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r", "'")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.startswith(FORMULA_SIGNS) else value
    if isinstance(value, Integral):
        return str(int(value))
    return "" if value is None or math.isnan(value) else repr(float(value))


def _lines(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _value(column: str, cell: str) -> Any:
    if column in TEXT_COLUMNS:
        return cell.removeprefix("'")
    if cell.removeprefix("-").isdigit():
        return int(cell)
    return float(cell) if cell else math.nan


def read_table(path: Path) -> list[Row]:
    """The whole rows, with NaN for an empty cell. A last line that was cut short is left out."""
    try:
        data = path.read_bytes()
        lines = csv.reader(io.StringIO(data[: data.rfind(b"\n") + 1].decode("utf-8-sig")))
        columns = [name.removeprefix("'") for name in next(lines, [])]
        rows: list[Row] = []
        for cells in filter(None, lines):
            if len(cells) != len(columns):
                raise ValueError(f"line {lines.line_num} has {len(cells)} of {len(columns)} cells")
            row = {name: _value(name, cell) for name, cell in zip(columns, cells, strict=True)}
            if row.get("point.step") != len(rows):
                raise ValueError(f"line {lines.line_num} is not step {len(rows)}")
            rows.append(row)
    except FileNotFoundError:
        return []
    except (OSError, ValueError, csv.Error) as error:
        raise DamagedError(f"{path} is damaged or was edited: {error}.") from None
    return rows


def write_table(path: Path, rows: Sequence[Row]) -> None:
    if not rows:
        with writing(path):
            path.unlink(missing_ok=True)
        return
    columns = _columns(rows)
    write_text(path, _lines([columns, *([row.get(name) for name in columns] for row in rows)]))


def append_row(path: Path, earlier: Sequence[Row], row: Row) -> None:
    """Add a line to the file that holds `earlier`. A new column makes it write the file anew."""
    columns = _columns(earlier)
    if not row.keys() <= set(columns):
        return write_table(path, [*earlier, row])
    with writing(path), open(path, "r+b", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        try:
            write_at(file.fileno(), _lines([map(row.get, columns)]).encode(), end)
            os.fsync(file.fileno())
        except OSError:
            file.truncate(end)
            raise


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for names in dict.fromkeys(map(tuple, rows)) for name in names))
