"""The tables of samples that a text file may hold.

A file has *titles*, any of which may be a *header* that labels the columns, and then a *body*. The
body begins at the first row that has numbers in just the *numeric* columns: those that hold a
number in the middle row, or often. A table is *literal* if it takes the file at face value.
These readings are tried in turn, and the first that applies is taken:

1. A header names every state.
2. Each row begins with a label, and those name every state: the table is transposed.
3. A header names some states, or the time.
4. There are no labels.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from torus_solvers.errors import InputError

from torus.formats.sample_tables import (
    UNIT,
    SampleTable,
    named_columns,
    names_all_states,
    tables_of_matrix,
)
from torus.formats.text import plain_signs, require_decoded
from torus.formats.text_rows import (
    Row,
    filled_width,
    is_comment,
    is_number,
    numeric_columns,
    parse_numbers,
    split_rows,
)

# Labels are sought in only so many rows, so that the search stays short in a long file.
_MOST_TITLE_ROWS = 100
# About so many rows, evenly spread, show which columns hold numbers.
_PROBED_ROWS = 200
# This first share of the rows with numbers is not probed, since titles may hold numbers too.
_SKIPPED_SHARE = 1 / 8
# A column with numbers in a greater share of the probed rows is not one of notes,
_NUMERIC_SHARE = 1 / 4
# if those are also more than so many, which could be chance in a short file.
_STRAY_NUMBERS = 2


class _Header(NamedTuple):
    """One way to read a row as the labels of the columns."""

    row: Row
    labels: list[str]
    is_shifted: bool = False
    """Whether an empty label was put first, for a column of row names such as R writes."""


def text_tables(text: str, state: Sequence[str], where: str) -> list[SampleTable]:
    """Return the tables that a text may hold, with the likeliest first.

    `state` has the names of the model's states, and `where` is what a message calls the file.
    Raises InputError if there are no numbers, or if a row or a cell of the body is faulty.
    """
    sheet = _Sheet(split_rows(plain_signs(text), where), state, where)
    headers = sheet.possible_headers()
    tables = sheet.tables_under_full_header(headers)
    if tables:
        return tables
    if not sheet.body:
        raise InputError(f"{where} has no rows of numbers under a header {', '.join(state)}.")
    return (
        sheet.tables_with_row_labels()
        or sheet.tables_under_partial_header(headers)
        or sheet.tables_without_labels()
    )


class _Sheet:
    """The rows of a text, divided into titles and a body.

    Each method `tables_*` makes one reading, and returns no tables if that does not apply.
    """

    def __init__(self, rows: list[Row], state: Sequence[str], where: str) -> None:
        self._state = state
        self._where = where
        self._first_rows = rows[:_MOST_TITLE_ROWS]
        self._uncommented = [row for row in rows if not is_comment(row)]

        numeric_rows = [row for row in self._uncommented if any(map(is_number, row.cells))]
        typical_cells = numeric_rows[len(numeric_rows) // 2].cells if numeric_rows else []
        self._width = filled_width(typical_cells)
        self._numeric_columns = sorted(
            {*numeric_columns(typical_cells), *_often_numeric_columns(numeric_rows)}
        )
        regular_lines = (
            row.line for row in numeric_rows if numeric_columns(row.cells) == self._numeric_columns
        )
        self._body_line = next(regular_lines, float("inf"))
        self._titles = [row for row in self._first_rows if row.line < self._body_line]
        self.body = [row for row in self._uncommented if row.line >= self._body_line]

    def possible_headers(self) -> list[_Header]:
        """Return the ways to read a row as a header, with the likeliest first.

        Those are the titles with a label for each column, from the body upwards, and then the
        titles with one label fewer. Last come the first rows that are no comments, of any width.
        """
        spellings = [(row, labels) for row in reversed(self._titles) for labels in _spellings(row)]
        headers = [
            _Header(row, labels) for row, labels in spellings if filled_width(labels) == self._width
        ]
        headers += [
            _Header(row, ["", *labels], is_shifted=True)
            for row, labels in spellings
            if filled_width(labels) == self._width - 1
        ]
        # Columns of notes may be empty, so a row that names every state need not match in width.
        headers += [_Header(row, row.cells) for row in self._first_rows if not is_comment(row)]
        return headers

    def tables_under_full_header(self, headers: Sequence[_Header]) -> list[SampleTable]:
        """Read by the first header that names every state."""
        for header in headers:
            named = self._named_columns(header.labels, header.row.line)
            if not names_all_states(named):
                continue
            literal = not header.is_shifted
            if _may_be_prose(header, named):
                labelled = self._labelled(self.body, self._width, named, literal)
                return [labelled, *self._unlabelled(self.body, literal=False)]
            rows = self._rows_under(header.row)
            return [self._labelled(rows, len(header.labels), named, literal)]
        return []

    def tables_with_row_labels(self) -> list[SampleTable]:
        """Read each row as a column, if the rows begin with labels that name every state."""
        begins_with_number = 0 in self._numeric_columns
        if begins_with_number or len(self.body) > _MOST_TITLE_ROWS:
            return []
        named = self._named_columns([row.cells[0] for row in self.body], self.body[0].line)
        if not names_all_states(named):
            return []
        numbers = parse_numbers(self.body, self._numeric_columns, self._width, self._where)
        places = [f"line {row.line}" for row in self.body]
        return [SampleTable(list(numbers), places, named)]

    def tables_under_partial_header(self, headers: Sequence[_Header]) -> list[SampleTable]:
        """Read by the first title with a label for each column that names a state or the time."""
        for header in headers:
            line = header.row.line
            if line >= self._body_line or len(header.labels) != self._width or header.is_shifted:
                continue
            named = self._named_columns(header.labels, line)
            if all(column is None for column in named):
                continue
            require_decoded("".join(header.labels), f"{self._where}, line {line}")
            labelled = self._labelled(self.body, self._width, named, literal=False)
            if _may_be_prose(header, named):
                return [*self._unlabelled(self.body, literal=True), labelled]
            return [labelled]
        return []

    def tables_without_labels(self) -> list[SampleTable]:
        """Read the body as a bare matrix, with a remark on any row that is left out in doubt."""
        titles = [row for row in self._titles if not is_comment(row)]
        title_cells = titles[-1].cells if titles else []
        # A title with a cell for each column may be a header with other names, or a damaged row.
        filled_cells = [cell for cell in title_cells if cell]
        literal = len(filled_cells) < len(self._numeric_columns)
        tables = self._unlabelled(self.body, literal)
        if numeric_columns(title_cells) and not any(table.literal for table in tables):
            tables = _with_remark(tables, f"Line {titles[-1].line} is taken for a title.")

        # pandas labels columns 0, 1, …, but that row may be a sample too.
        column_numbers = [str(column) for column in range(self._width)]
        if self.body[0].cells[: self._width] == column_numbers:
            remark = f"Line {self._body_line} is taken for column numbers."
            tables += _with_remark(self._unlabelled(self.body[1:], literal=False), remark)
        return tables

    def _named_columns(self, labels: Sequence[str], line: int) -> list[int | None]:
        return named_columns(labels, self._state, f"{self._where}, line {line}")

    def _rows_under(self, header: Row) -> list[Row]:
        """Return the rows after a header, without its repetitions and without a row of units."""
        rows = [
            row for row in self._uncommented if row.line > header.line and row.cells != header.cells
        ]
        begins_with_units = bool(rows) and not any(map(is_number, rows[0].cells))
        return rows[1:] if begins_with_units else rows

    def _labelled(
        self, rows: Sequence[Row], width: int, named: Sequence[int | None], literal: bool
    ) -> SampleTable:
        """Return the table of the named columns.

        If a state or the time has no label, any other column may be it. So all that hold only
        numbers are then included.
        """
        labelled = [column for column in named if column is not None]
        numbers = parse_numbers(rows, labelled, width, self._where)
        columns = dict(zip(labelled, numbers.T, strict=True))
        if None in named and rows:
            for column in set(numeric_columns(rows[0].cells)) - set(labelled):
                with suppress(InputError):  # It may hold anything.
                    columns[column] = parse_numbers(rows, [column], width, self._where)[:, 0]
        order = sorted(columns)
        return SampleTable(
            columns=[columns[column] for column in order],
            places=[f"column {column + 1}" for column in order],
            named=[None if column is None else order.index(column) for column in named],
            literal=literal,
        )

    def _unlabelled(self, rows: Sequence[Row], literal: bool) -> list[SampleTable]:
        """Return the tables of the numeric columns, as they stand and transposed."""
        width = self._numeric_columns[-1] + 1
        matrix = parse_numbers(rows, self._numeric_columns, width, self._where)
        return tables_of_matrix(matrix, len(self._state), literal)


def _often_numeric_columns(numeric_rows: Sequence[Row]) -> set[int]:
    """Return the columns that hold numbers so often that their other cells must be faults."""
    first = int(len(numeric_rows) * _SKIPPED_SHARE)
    stride = 1 + len(numeric_rows) // _PROBED_ROWS
    probed = numeric_rows[first::stride]
    counts = Counter(column for row in probed for column in numeric_columns(row.cells))
    threshold = max(len(probed) * _NUMERIC_SHARE, _STRAY_NUMBERS)
    return {column for column, count in counts.items() if count > threshold}


def _spellings(row: Row) -> list[list[str]]:
    """Return the lists of labels that a row may hold.

    A header is often separated unlike its numbers. So beside its cells, these are its words without
    units, and its words without a caption and numbering, as in "columns: 1:t 2:x".
    """
    text = ",".join(row.cells).lstrip("#%/! ")
    without_units = re.sub(UNIT, " ", text)
    without_numbering = re.sub(r"\b[0-9]+:", "", without_units)
    without_caption = without_numbering.rpartition(":")[2]
    word = r"""[^\s,;|"']+"""
    return [row.cells, re.findall(word, without_units), re.findall(word, without_caption)]


def _may_be_prose(header: _Header, named: Sequence[int | None]) -> bool:
    """Return whether a header is a comment with other words beside the states and the time.

    It may then be a sentence that only happens to mention them.
    """
    words = [label for label in header.labels if label.strip("#% ")]
    return is_comment(header.row) and len(set(named) - {None}) != len(words)


def _with_remark(tables: Sequence[SampleTable], remark: str) -> list[SampleTable]:
    return [replace(table, remark=remark) for table in tables]
