"""The rows and cells of a text file of numbers, however they are separated.

The delimiter is guessed from a typical line. Numbers may have decimal commas, and Fortran's
exponents with a D. `where` is what a message calls the file.
"""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import quoted
from torus.formats.text import has_ambiguous_comma

_FINITE_NUMBER = re.compile(r"[-+]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eEdD][-+]?[0-9]++)?")
# What programs write in place of a number: nan, inf, R's NA, and a spreadsheet's #DIV/0! or #N/A.
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|na|#?n/a|#[\w/]+[!?]", re.IGNORECASE)
_BEGINS_WITH_NUMBER = re.compile(r"""[\s"',;|]*+[-+.]?[0-9]""")
_COMMENT_SIGNS = ("#", "%", "```")


class Row(NamedTuple):
    """The cells of a row that is not blank, and its line number, which counts from 1."""

    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    """Return whether a cell stands for a number, which need not be finite."""
    return bool(_FINITE_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def is_comment(row: Row) -> bool:
    """Return whether a row begins with a comment sign, other than in an error like #N/A."""
    first_cell = row.cells[0]
    return first_cell.startswith(_COMMENT_SIGNS) and not _NOT_FINITE.fullmatch(first_cell)


def numeric_columns(cells: Sequence[str]) -> list[int]:
    """Return the indices of the cells that stand for numbers."""
    return [column for column, cell in enumerate(cells) if is_number(cell)]


def filled_width(cells: Sequence[str]) -> int:
    """Return the number of cells, without the empty ones at the end."""
    return max((column + 1 for column, cell in enumerate(cells) if cell), default=0)


def split_rows(text: str, where: str) -> list[Row]:
    """Return the rows that are not blank, with no quotes or spaces around their cells.

    Raises InputError if the quotes leave the text unreadable.
    """
    lines = text.split("\n")
    delimiter = _delimiter_of(_typical_line(lines))
    if delimiter is None:
        raw_rows = list(enumerate(map(_split_at_spaces, lines), start=1))
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            raw_rows = [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise InputError(
                f"{where}, line {reader.line_num}: {error}. Check the quotes."
            ) from None
    rows = (Row(line, [cell.strip(" \t\"'") for cell in cells]) for line, cells in raw_rows)
    return [row for row in rows if any(row.cells)]


def _typical_line(lines: Sequence[str]) -> str:
    """Return the middle one of the lines that begin with a number, or else of all with any text."""
    candidates = [line for line in lines if _BEGINS_WITH_NUMBER.match(line)]
    if not candidates:
        candidates = [line for line in lines if line.strip()]
    return candidates[len(candidates) // 2] if candidates else ""


def _delimiter_of(line: str) -> str | None:
    """Return the character that separates the cells of a line, or None if spaces do."""
    unquoted = re.sub(r'"[^"]*"', "0", line).strip()
    # In "0,5 1,5" the commas mark decimals. Elsewhere too, ; and | and a tab outrank a comma.
    has_spaced_numbers = re.search(r"[0-9] +[-+.0-9]", unquoted) is not None
    is_spaced = has_spaced_numbers and all(map(is_number, unquoted.split()))
    candidates = ";\t|" if is_spaced else ";|\t,"
    delimiter = next((candidate for candidate in candidates if candidate in unquoted), None)
    if delimiter == "\t" and re.search(r",\s|\s,", unquoted):
        return ","  # The tabs only align the columns.
    return delimiter


def _split_at_spaces(line: str) -> list[str]:
    """Return a line's words and quoted phrases.

    A comment sign joins the first of them, so that "# t x" has one cell for each column.
    """
    joined = re.sub(r"^\s*([#%])\s+", r"\1", line)
    return re.findall(r'"[^"]*"|\S+', joined)


def parse_numbers(rows: Sequence[Row], columns: Sequence[int], width: int, where: str) -> Array:
    """Return the numbers (rows, columns) in these columns of rows with at most `width` cells.

    Raises InputError if a row is too short or too long, if a cell is not a finite number, or if
    commas could mark either decimals or thousands.
    """
    numbers = []
    for line, cells in rows:
        if len(cells) <= max(columns) or any(cells[width:]):
            raise InputError(
                f"{where}, line {line}: expected {width} columns, not {len(cells)}. "
                "With decimal commas, separate the columns by semicolons."
            )
        for column in columns:
            cell = cells[column]
            if not _FINITE_NUMBER.fullmatch(cell):
                raise InputError(
                    f"{where}, line {line}, column {column + 1}: {quoted(cell)} is not a finite "
                    "number. Write plain numbers, with no units or thousands separators."
                )
            numbers.append(cell)
    doubtful = _first_doubtful_comma(numbers)
    if doubtful is not None:
        raise InputError(
            f"{where}, line {rows[doubtful // len(columns)].line}: the comma in "
            f"{quoted(numbers[doubtful])} could mark decimals or thousands. "
            "Use decimal points throughout, and no thousands separators."
        )
    in_python_syntax = " ".join(numbers).translate(str.maketrans(",dD", ".ee"))
    return np.array(in_python_syntax.split(), float).reshape(len(rows), len(columns))


def _first_doubtful_comma(numbers: Sequence[str]) -> int | None:
    """Return the index of the first number with a comma, unless the commas surely mark decimals.

    They do if no number has a point, and at least one comma cannot mark thousands.
    """
    with_comma = [i for i, number in enumerate(numbers) if "," in number]
    if not with_comma:
        return None
    has_points = any("." in number for number in numbers)
    if has_points or all(has_ambiguous_comma(numbers[i]) for i in with_comma):
        return with_comma[0]
    return None
