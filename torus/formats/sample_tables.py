"""Columns of numbers from a start file, and what their labels say about them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import find

MOST_SPARE_COLUMNS = 64  # With more than these beside the states, an array lies the other way.
UNIT = r"[(\[][^()\[\]]*[)\]]"


@dataclass(frozen=True, eq=False)
class SampleTable:
    """One way to see a file as columns (N,)."""

    columns: Sequence[Array]
    places: Sequence[str]
    """What a message calls each column."""
    named: Sequence[int | None]
    """The column labelled as each state, and then as the time."""
    literal: bool = False
    """Whether it is the file at face value, which needs no remark."""
    variable: str = ""
    """The array that it comes from, in a file of several."""
    remark: str = ""


def named_columns(header: Sequence[str], state: Sequence[str], where: str) -> list[int | None]:
    """The column of each state, then of the time; None for those that the header lacks."""
    labels = [re.sub(UNIT + "$", "", label.lstrip("#% ")).strip() for label in header]

    def matching(name: str) -> list[int]:
        found = find(name, set(labels))
        return [j for j, label in enumerate(labels) if label == found] or [
            j
            for j, label in enumerate(labels)
            if label.lower() == name.lower() and label not in state
        ]

    matches = [matching(name) for name in state]
    taken = {j for match in matches for j in match}
    # Among small letters, a capital T is as often a temperature or a period.
    short = ("t", "T") if "".join(labels).isupper() else ("t",)
    times = [j for j, s in enumerate(labels) if s in short or s.lower() == "time"]
    times = [j for j in times if j not in taken]
    for name, match in zip([*state, "the time"], [*matches, times], strict=True):
        if len(match) > 1 and all(matches):
            raise InputError(f"{where}: {len(match)} columns could be {name}. Rename all but one.")
    return [match[0] if len(match) == 1 else None for match in (*matches, times)]


def both_ways(matrix: Array, n: int, literal: bool, variable: str = "") -> list[SampleTable]:
    """A matrix without labels, as it stands and transposed, for a model with n states."""
    of = f" of {variable}" if variable else ""
    return [
        SampleTable(
            list(columns),
            [f"{word} {j + 1}{of}" for j in range(len(columns))],
            [None] * (n + 1),
            literal and word == "column",
            variable,
        )
        for word, columns in (("column", matrix.T), ("row", matrix))
        if len(columns) <= n + MOST_SPARE_COLUMNS
    ]
