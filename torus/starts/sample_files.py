"""Sampled points from a CSV or .npy file."""

import csv
import io
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.expressions.names import find, shown
from torus.textfiles import MAYBE_THOUSANDS, decode, plain_signs, read_bytes, require_decoded

LARGEST_TEXT_FILE = 64 * 2**20
LARGEST_NPY_FILE = 512 * 2**20

_MOST_TITLE_ROWS = 100
_NUMBER = re.compile(r"[-+]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eEdD][-+]?[0-9]++)?")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|na|#?n/a|#[\w/]+[!?]", re.IGNORECASE)
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]$")

Row = tuple[int, list[str]]


def read_samples(path: str | os.PathLike[str], state: Sequence[str]) -> tuple[Array, Array | None]:
    """Finite points (N, n) in the order of `state`, and their increasing times (N,) or None."""
    path = Path(path)
    if path.suffix.lower() == ".npy":
        table = _read_npy(path, state)
    else:
        table = _read_text(decode(read_bytes(path, LARGEST_TEXT_FILE), str(path)), state, str(path))
    if not len(table):
        raise InputError(f"{path} has no points.")
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"{path}: point {np.argmin(finite) + 1} is not finite. Remove it.")
    points = np.ascontiguousarray(table[:, : len(state)])
    if table.shape[1] == len(state):
        return points, None
    times = table[:, -1].copy()
    if not (rising := np.diff(times) > 0).all():
        raise InputError(
            f"{path}: the time does not increase at point {np.argmin(rising) + 2}. "
            "Sort the rows by time, and remove repeated ones."
        )
    return points, times


def _read_npy(path: Path, state: Sequence[str]) -> Array:
    data = read_bytes(path, LARGEST_NPY_FILE)
    stream, npy = io.BytesIO(data), np.lib.format
    try:
        first_version = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, fortran, dtype = header(stream)
        # A view of the bytes: nothing is unpickled, and a false shape allocates nothing.
        array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
        array = array.reshape(shape, order="F" if fortran else "C")
    except Exception:  # NumPy's header parser raises many kinds.
        raise InputError(
            f"{path} is not a complete .npy file of numbers. Write it with numpy.save, from an "
            "array of floats. Pickled objects are never loaded."
        ) from None
    names = array.dtype.names
    chosen = _columns(names, state, str(path)) if names and array.ndim == 1 else None
    fields = [array[names[j]] for j in chosen] if names and chosen else [array]
    if any(field.dtype.kind not in "fiu" for field in fields):
        raise InputError(f"{path}: expected real numbers for {', '.join(state)}, not {dtype}.")
    if chosen and all(field.ndim == 1 for field in fields):
        return np.column_stack(fields).astype(float)
    if array.ndim == 1 and len(state) == 1:
        array = array[:, None]
    if chosen or array.ndim != 2 or array.shape[1] != len(state):
        advice = " Save its transpose." if array.ndim == 2 and len(array) == len(state) else ""
        raise InputError(
            f"{path}: expected shape (N, {len(state)}), a row for each point, not {shape}.{advice}"
        )
    return array.astype(float)


def _read_text(text: str, state: Sequence[str], where: str) -> Array:
    rows = _rows(plain_signs(text), where)
    for index, (line, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        if columns := _columns(cells, state, f"{where}, line {line}"):
            body = [row for row in rows[index + 1 :] if not _is_comment(row)]
            if body and not any(map(_is_number, body[0][1])):  # A row of units.
                del body[0]
            body = [row for row in body if row[1] != cells]
            if body and not cells[0] and len(body[0][1]) == len(cells) - 1:
                # Spaces after a "#" are not an empty first column.
                return _numbers(body, [j - 1 for j in columns], len(cells) - 1, where)
            return _numbers(body, columns, len(cells), where)
    rows = [row for row in rows if not _is_comment(row)]
    first = next((i for i, row in enumerate(rows) if _is_data(row[1])), None)
    if first is None:
        raise InputError(f"{where} has no rows of numbers under a header {', '.join(state)}.")
    line, cells = rows[first]
    columns = [j for j, cell in enumerate(cells) if cell]
    if first and sum(map(bool, rows[first - 1][1])) >= len(columns):
        line, names = rows[first - 1]
        require_decoded("".join(names), f"{where}, line {line}")
        raise InputError(
            f"{where}, line {line}: the header {shown(names)} does not name every state. "
            f"Call the columns {', '.join(state)}, and a time column t."
        )
    if len(columns) != len(state):
        raise InputError(
            f"{where}, line {line}: there are {len(columns)} columns for {len(state)} states. "
            f"Add a header that names {', '.join(state)}, and a time column t. "
            "With decimal commas, separate the columns by semicolons."
        )
    return _numbers(rows[first:], columns, columns[-1] + 1, where)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    return all(_is_number(cell) for cell in cells if cell)


def _is_comment(row: Row) -> bool:
    return row[1][0].startswith(("#", "%", "```")) and not _NOT_FINITE.fullmatch(row[1][0])


def _rows(text: str, where: str) -> list[Row]:
    """The rows that are not blank, each with its line number."""
    lines = text.split("\n")
    numeric = [line for line in lines if re.match(r"""[\s"',;|]*+[-+.]?[0-9]""", line)]
    numeric = numeric or [line for line in lines if line.strip()] or [""]
    typical = re.sub(r'"[^"]*"', "0", numeric[len(numeric) // 2]).strip()
    spaced = re.search(r"[0-9] +[-+.0-9]", typical) and all(map(_is_number, typical.split()))
    delimiter = next((d for d in (";\t|" if spaced else ";|\t,") if d in typical), None)
    if delimiter == "\t" and re.search(r",\s|\s,", typical):
        delimiter = ","
    if delimiter is None:
        cells = [re.findall(r'"[^"]*"|\S+', re.sub(r"^\s*([#%])\s+", r"\1", s)) for s in lines]
        rows = list(enumerate(cells, 1))
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise InputError(
                f"{where}, line {reader.line_num}: {error}. Check the quotes."
            ) from None
    trimmed = ((line, [cell.strip(" \t\"'") for cell in row]) for line, row in rows)
    return [row for row in trimmed if any(row[1])]


def _columns(header: Sequence[str], state: Sequence[str], where: str) -> list[int] | None:
    """The column of each state, then of the time if there is one; None if a state is missing."""
    labels = [_UNIT.sub("", label.lstrip("#% ")).strip() for label in header]

    def matching(name: str) -> list[int]:
        found = find(name, set(labels))
        return [j for j, label in enumerate(labels) if label == found] or [
            j
            for j, label in enumerate(labels)
            if label.lower() == name.lower() and label not in state
        ]

    matches = [matching(name) for name in state]
    if not all(matches):
        return None
    taken = {j for match in matches for j in match}
    # Among small letters, a capital T is as often a temperature or a period.
    short = ("t", "T") if "".join(labels).isupper() else ("t",)
    times = [j for j, s in enumerate(labels) if s in short or s.lower() == "time"]
    times = [j for j in times if j not in taken]
    for name, match in zip([*state, "the time"], [*matches, times], strict=True):
        if len(match) > 1:
            raise InputError(f"{where}: {len(match)} columns could be {name}. Rename all but one.")
    return [match[0] for match in matches] + times


def _numbers(rows: list[Row], columns: list[int], width: int, where: str) -> Array:
    cells = []
    for line, row in rows:
        if len(row) <= max(columns) or any(row[width:]):
            raise InputError(
                f"{where}, line {line}: expected {width} columns, not {len(row)}. "
                "With decimal commas, separate the columns by semicolons."
            )
        for j in columns:
            if not _NUMBER.fullmatch(row[j]):
                raise InputError(
                    f"{where}, line {line}, column {j + 1}: {shown(row[j])} is not a finite "
                    "number. Write plain numbers, with no units or thousands separators."
                )
            cells.append(row[j])
    commas = [i for i, cell in enumerate(cells) if "," in cell]
    if commas:
        mixed = any("." in cell for cell in cells)
        if mixed or all(re.fullmatch(MAYBE_THOUSANDS % ",", cells[i]) for i in commas):
            raise InputError(
                f"{where}, line {rows[commas[0] // len(columns)][0]}: the comma in "
                f"{shown(cells[commas[0]])} could mark decimals or thousands. "
                "Use decimal points throughout, and no thousands separators."
            )
    plain = " ".join(cells).translate(str.maketrans(",dD", ".ee"))
    return np.array(plain.split(), float).reshape(len(rows), len(columns))
