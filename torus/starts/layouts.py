"""The ways in which the columns of a table of samples could be the states and the time.

Each way is a *layout*. Labels decide where there are some. An unusual layout has a *handicap*: the
factor by which it must satisfy the model's equations better than a usual one, to be chosen.

A table is the file *at face value* if it has the file's own rows and columns, with nothing
inferred. Its `named` lists the column that is labelled as each state, and last the one labelled as
the time. A *clock* is a column that could be the time.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.sample_tables import SampleTable
from torus.starts.sample_fits import FEWEST_SAMPLES

# The handicap of a table that is not the file at face value, such as its transpose.
INFERRED = 1.2
# That of states that are not in neighbouring columns and in order.
REORDERED = 2.0
# Added for each column that is passed over. Among equals, as in a symmetric model, the leftmost
# columns are then the states.
PASSED_OVER = 0.05
# All orders of the columns are tried if there are at most so many, as there are of five.
MOST_ORDERS = 120
# Each column that could be the time costs a test, and the time is seldom far to the right.
MOST_CLOCKS = 3


@dataclass(frozen=True)
class SampleLayout:
    """The column of a table for each state, and the columns that could be the time."""

    table: SampleTable
    states: tuple[int, ...]
    clocks: tuple[int, ...]
    handicap: float

    def points(self) -> Array:
        """Return the samples (K, n)."""
        return np.column_stack([self.table.columns[j] for j in self.states])


def is_monotone(column: Array) -> bool:
    """Return whether a column rises or falls all along. Rounding may repeat some of its values."""
    steps = np.diff(column) * np.sign(column[-1] - column[0])
    return bool((steps >= 0).all() and 2 * np.count_nonzero(steps) >= len(steps))


def face_value_layout(table: SampleTable, n: int, where: str) -> SampleLayout | None:
    """Return the layout that labels name, or else that of one column for each of n states.

    Returns None if there is no such layout, or if the table is not the file at face value. Raises
    InputError if its numbers cannot be samples.
    """
    *state_labels, time = table.named
    states = tuple(j for j in state_labels if j is not None) or tuple(range(len(table.columns)))
    if not table.literal or len(states) != n:
        return None
    if not len(table.columns[0]):
        raise InputError(f"{where} has no points.")
    clocks = () if time is None else (time,)
    for j in states + clocks:
        is_finite = np.isfinite(table.columns[j])
        if not is_finite.all():
            raise InputError(f"{where}: point {np.argmin(is_finite) + 1} is not finite. Remove it.")
    if time is not None and not is_monotone(table.columns[time]):
        raise InputError(
            f"{where}: the time does not increase at point "
            f"{np.argmin(np.diff(table.columns[time]) > 0) + 2}. Sort the rows by time, and remove "
            "repeated ones."
        )
    return SampleLayout(table, states, clocks, 1.0)


def possible_layouts(table: SampleTable) -> Iterator[SampleLayout]:
    """Yield the layouts that agree with a table's labels, and that use only finite columns."""
    *state_labels, time = table.named
    if len(table.columns[0]) < FEWEST_SAMPLES:
        return
    finite = [j for j, column in enumerate(table.columns) if np.isfinite(column).all()]
    monotone = [j for j in finite if is_monotone(table.columns[j])]
    if not set(table.named) <= {None, *finite} or time not in (None, *monotone):
        return
    unlabelled = [j for j in finite if j not in table.named]
    oscillating = [j for j in unlabelled if j not in monotone]
    table_handicap = 1.0 if table.literal else INFERRED
    choices = _column_choices(unlabelled, oscillating, state_labels.count(None))
    for columns, order_handicap in choices.items():
        remaining = iter(columns)
        states = tuple(next(remaining) if j is None else j for j in state_labels)
        clocks = tuple(j for j in monotone if j not in states) if time is None else (time,)
        passed_over = [j for j in oscillating if j < min(states)]
        handicap = order_handicap * (1 + PASSED_OVER * len(passed_over)) * table_handicap
        yield SampleLayout(table, states, clocks[:MOST_CLOCKS], handicap)


def _column_choices(
    unlabelled: list[int], oscillating: list[int], count: int
) -> dict[tuple[int, ...], float]:
    """Return the choices of columns for `count` unlabelled states, each with its handicap.

    They are neighbouring columns in order, and every other order if those are few: of all the
    unlabelled columns, or else of those that are not monotone.
    """
    neighbours = [tuple(unlabelled[k : k + count]) for k in range(len(unlabelled) - count + 1)]
    handicaps = dict.fromkeys(neighbours, 1.0)
    for pool in (unlabelled, oscillating):
        if math.perm(len(pool), count) <= MOST_ORDERS:
            handicaps = dict.fromkeys(itertools.permutations(pool, count), REORDERED) | handicaps
    return handicaps
