"""The tables that a text file of samples may hold."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import shown
from torus.formats.sample_tables import UNIT, SampleTable, both_ways, named_columns
from torus.formats.text import MAYBE_THOUSANDS, plain_signs, require_decoded

_MOST_TITLE_ROWS = 100
_NUMBER = re.compile(r"[-+]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eEdD][-+]?[0-9]++)?")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|na|#?n/a|#[\w/]+[!?]", re.IGNORECASE)

Row = tuple[int, list[str]]


def text_tables(text: str, state: Sequence[str], where: str) -> list[SampleTable]:
    """The likeliest first."""
    rows = _rows(plain_signs(text), where)
    data = [row for row in rows if not _is_comment(row)]
    numeric = [row for row in data if any(map(_is_number, row[1]))]
    typical = numeric[len(numeric) // 2][1] if numeric else []
    # A column that often holds numbers is not one of notes, so its other cells are faults.
    probed = numeric[len(numeric) // 8 :: 1 + len(numeric) // 200]
    counts = Counter(j for _, cells in probed for j in _pattern(cells))
    often = {j for j, count in counts.items() if count > max(len(probed) / 4, 2)}
    pattern, width = sorted({*_pattern(typical), *often}), _width(typical)
    first = next((row[0] for row in numeric if _pattern(row[1]) == pattern), np.inf)
    titles = [row for row in rows[:_MOST_TITLE_ROWS] if row[0] < first]
    body = [row for row in data if row[0] >= first]

    def naming(line: int, labels: list[str]) -> list[int | None]:
        return named_columns(labels, state, f"{where}, line {line}")

    # A line is a header if it has a label for each column. R gives none to its row names.
    headers = [
        (row, [""] * lack + labels, lack)
        for lack in (0, 1)
        for row in reversed(titles)
        for labels in _spellings(row)
        if _width(labels) + lack == width
    ]
    # Columns of notes may be empty, so a line that names every state need not match in width.
    headers += [(row, row[1], 0) for row in rows[:_MOST_TITLE_ROWS] if not _is_comment(row)]
    for header, labels, lack in headers:
        named = naming(header[0], labels)
        if None not in named[:-1]:
            below = [row for row in data if row[0] > header[0] and row[1] != header[1]]
            if below and not any(map(_is_number, below[0][1])):  # A row of units.
                del below[0]
            if not _is_comment(header) or _only_names(labels[lack:], named):
                return [_labelled(below, len(labels), named, not lack, where)]
            prose = _labelled(body, width, named, not lack, where)
            return [prose, *_unlabelled(body, pattern, len(state), False, where)]
    if not body:
        raise InputError(f"{where} has no rows of numbers under a header {', '.join(state)}.")

    if 0 not in pattern and len(body) <= _MOST_TITLE_ROWS:  # Each row may begin with its label.
        named = naming(body[0][0], [cells[0] for _, cells in body])
        if None not in named[:-1]:
            places = [f"line {line}" for line, _ in body]
            return [SampleTable(list(_numbers(body, pattern, width, where)), places, named)]
    for header, labels, lack in headers:
        named = naming(header[0], labels)
        if header[0] < first and len(labels) == width and not lack and set(named) != {None}:
            require_decoded("".join(labels), f"{where}, line {header[0]}")
            tables = [_labelled(body, width, named, False, where)]
            if _is_comment(header) and not _only_names(labels, named):
                tables[:0] = _unlabelled(body, pattern, len(state), True, where)
            return tables
    above = next((row[1] for row in reversed(titles) if not _is_comment(row)), [])
    tables = _unlabelled(body, pattern, len(state), sum(map(bool, above)) < len(pattern), where)
    if _pattern(above) and not any(table.literal for table in tables):
        line = next(row[0] for row in reversed(titles) if row[1] is above)
        tables = [replace(table, remark=f"Line {line} is taken for a title.") for table in tables]
    if body[0][1][:width] != [str(j) for j in range(width)]:
        return tables
    # pandas labels columns 0, 1, …, but that may be a point too.
    remark = f"Line {first} is taken for column numbers."
    numbered = _unlabelled(body[1:], pattern, len(state), False, where)
    return tables + [replace(table, remark=remark) for table in numbered]


def _spellings(row: Row) -> list[list[str]]:
    """The labels that a line may hold, since a header is often separated unlike its numbers."""
    text = re.sub(UNIT, " ", ",".join(row[1]).lstrip("#%/! "))
    bare = re.sub(r"\b[0-9]+:", "", text).rpartition(":")[2]  # As in "columns: 1:t 2:x".
    return [row[1], *(re.findall(r"""[^\s,;|"']+""", words) for words in (text, bare))]


def _only_names(labels: list[str], named: list[int | None]) -> bool:
    """Otherwise a comment may be a sentence that happens to mention the states."""
    return len(set(named) - {None}) == sum(bool(label.strip("#% ")) for label in labels)


def _labelled(
    body: list[Row], width: int, named: list[int | None], literal: bool, where: str
) -> SampleTable:
    wanted = [j for j in named if j is not None]
    columns = dict(zip(wanted, _numbers(body, wanted, width, where).T, strict=True))
    if None in named and body:
        for j in set(_pattern(body[0][1])) - set(wanted):
            with suppress(InputError):  # It may hold anything.
                columns[j] = _numbers(body, [j], width, where)[:, 0]
    order = sorted(columns)
    return SampleTable(
        [columns[j] for j in order],
        [f"column {j + 1}" for j in order],
        [None if j is None else order.index(j) for j in named],
        literal,
    )


def _unlabelled(
    body: list[Row], pattern: list[int], n: int, literal: bool, where: str
) -> list[SampleTable]:
    return both_ways(_numbers(body, pattern, pattern[-1] + 1, where), n, literal)


def _pattern(cells: list[str]) -> list[int]:
    return [j for j, cell in enumerate(cells) if _is_number(cell)]


def _width(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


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
