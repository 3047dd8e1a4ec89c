"""A branch as the sequence of its solutions, and the error of a branch that ends early."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from types import GenericAlias
from typing import Any

import numpy as np
from torus_solvers.errors import InputError, NumericalError

from torus.formats.names import suggestion
from torus.results.printing import columns_of, html_table, summary
from torus.results.solution import Solution

# Marks are hit exactly, so this allows only for rounding in the value that is asked for.
MATCHING_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """The solutions along a branch, in order.

    `branch[-1]` is the last one, `branch[2:5]` a shorter branch, and `branch["b"]` a column.
    """

    points: Sequence[Solution] = field(repr=False)

    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.points)

    def __contains__(self, item: object) -> bool:
        """Return whether it has the column of this name, or else this point."""
        if isinstance(item, str):
            return item in self.columns
        return item in self.points

    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, slice):
            return self._part(self.points[key])
        if isinstance(key, str):
            return self._column(key)
        return self.points[key]

    def __repr__(self) -> str:
        return f"<Branch: {summary(self.rows)}>"

    def _repr_html_(self) -> str:
        return html_table(repr(self).strip("<>"), self.rows)

    @property
    def rows(self) -> Sequence[Mapping[str, Any]]:
        """A dictionary of the columns for each point."""
        return [point.row for point in self.points]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns, in the order of branch.csv."""
        return columns_of(self.rows)

    def of_type(self, type: str) -> list[Solution]:
        """Return the points of one type, such as "mark" or "fold"."""
        # The rows are searched, so that a stored run loads only the points that match.
        return [self.points[i] for i, row in enumerate(self.rows) if row["point.type"] == type]

    def at(self, **value: float) -> Solution:
        """Return the first point where a quantity has a value, as in `branch.at(r2=-0.16)`.

        Raises InputError if there is none: nothing is interpolated.
        """
        matches = np.ones(len(self), bool)
        for name, wanted in value.items():
            matches &= np.isclose(self[name], wanted, rtol=MATCHING_TOLERANCE, atol=0)
        if not matches.any():
            raise InputError(f"No point of the branch has {value}. Add the value to the marks.")
        return self.points[int(matches.argmax())]

    def to_pandas(self) -> Any:
        """Return the rows as a DataFrame. Raises InputError if pandas is not installed."""
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise InputError(
                "to_pandas needs pandas: pip install pandas. `rows` needs nothing."
            ) from None
        return pandas.DataFrame(list(self.rows))

    def _part(self, points: Sequence[Solution]) -> "Branch":
        """Return the branch of a slice of `points`. A stored run overrides this."""
        return Branch(points)

    def _column(self, name: str) -> np.ndarray:
        """Return one column, with NaN where a point lacks it. Raises InputError if all do."""
        rows = self.rows
        columns = columns_of(rows)
        if rows and name not in columns:
            raise InputError(f"The branch has no column '{name}'. {suggestion(name, columns)}")
        return np.array([row.get(name, np.nan) for row in rows])


class StoppedShort(NumericalError):
    """A branch did not reach its end. `branch` holds the points before the stop."""

    def __init__(self, message: str, cause: str, details: Mapping[str, Any] | None = None) -> None:
        super().__init__(message, cause)
        self.details = dict(details or {})
        self.branch: Branch = Branch(())

    def __reduce__(self) -> tuple[Any, ...]:
        # By default an exception is unpickled from its message alone, and this one needs a cause.
        return StoppedShort, (str(self), self.cause), vars(self)
