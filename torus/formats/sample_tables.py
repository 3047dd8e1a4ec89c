"""Columns of numbers from a start file, and what their labels say about them.

A file can often be read in several ways: with or without a header, as it stands or transposed. The
readers return a `SampleTable` for each way, and the caller chooses the one that fits the model.
`state` has the names of the model's states. `where` is what a message calls the file or the line.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import matching_name

# With more columns than these beside the states, an array is taken to lie the other way.
MOST_SPARE_COLUMNS = 64
# The pattern of a unit in a label, such as "(m)" or "[m/s]".
UNIT = r"[(\[][^()\[\]]*[)\]]"


@dataclass(frozen=True, eq=False)
class SampleTable:
    """One way to see a file as columns, each with an entry for each sample."""

    columns: Sequence[Array]
    places: Sequence[str]
    """What a message calls each column."""
    named: Sequence[int | None]
    """The column labelled as each state, and then as the time. It is None where there is none."""
    literal: bool = False
    """Whether it is the file at face value, which needs no remark."""
    variable: str = ""
    """The array that it comes from, in a file of several."""
    remark: str = ""
    """A sentence that tells the user what was assumed in reading it."""


def named_columns(header: Sequence[str], state: Sequence[str], where: str) -> list[int | None]:
    """Return the column of each state and then of the time, or None where no single label fits.

    A label may have a comment sign before it and a unit after it. Raises InputError if the header
    names every state, and two of its columns could be the same one or the time.
    """
    labels = [re.sub(UNIT + "$", "", label.lstrip("#% ")).strip() for label in header]
    state_matches = [_columns_of_state(name, labels, state) for name in state]
    state_columns = {column for columns in state_matches for column in columns}
    time_matches = [column for column in _columns_of_time(labels) if column not in state_columns]
    matches = [*state_matches, time_matches]
    if all(state_matches):
        for name, columns in zip([*state, "the time"], matches, strict=True):
            if len(columns) > 1:
                raise InputError(
                    f"{where}: {len(columns)} columns could be {name}. Rename all but one."
                )
    return [columns[0] if len(columns) == 1 else None for columns in matches]


def names_all_states(named: Sequence[int | None]) -> bool:
    """Return whether a result of `named_columns` has a column for every state."""
    return None not in named[:-1]


def _columns_of_state(name: str, labels: Sequence[str], state: Sequence[str]) -> list[int]:
    """Return the columns labelled `name`, or failing that, so labelled in another case."""
    spelling = matching_name(name, set(labels))
    if spelling is not None:
        return [column for column, label in enumerate(labels) if label == spelling]
    return [
        column
        for column, label in enumerate(labels)
        if label.lower() == name.lower() and label not in state
    ]


def _columns_of_time(labels: Sequence[str]) -> list[int]:
    """Return the columns labelled "t" or "time", or "T" if all labels are in capitals."""
    # Among small letters, a capital T is as often a temperature or a period.
    symbols = ("t", "T") if "".join(labels).isupper() else ("t",)
    return [
        column for column, label in enumerate(labels) if label in symbols or label.lower() == "time"
    ]


def tables_of_matrix(matrix: Array, n: int, literal: bool, variable: str = "") -> list[SampleTable]:
    """Return the tables of a matrix without labels, as it stands and transposed.

    A way that has far more columns than the model's n states is left out. `literal` applies only
    to the matrix as it stands.
    """
    of_variable = f" of {variable}" if variable else ""
    tables = []
    for noun, columns, is_literal in (("column", matrix.T, literal), ("row", matrix, False)):
        if len(columns) <= n + MOST_SPARE_COLUMNS:
            places = [f"{noun} {j + 1}{of_variable}" for j in range(len(columns))]
            unnamed = [None] * (n + 1)
            tables.append(SampleTable(list(columns), places, unnamed, is_literal, variable))
    return tables
