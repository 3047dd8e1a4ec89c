"""Solutions in order, and the error of a branch that ends early."""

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


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """Solutions in order.

    `branch[-1]` is the last one, `branch[2:5]` a shorter branch, and `branch["b"]` a column.
    """

    points: Sequence[Solution] = field(repr=False)

    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.points)

    @property
    def rows(self) -> Sequence[Mapping[str, Any]]:
        """A dictionary of the columns for each point."""
        return [point.row for point in self.points]

    @property
    def columns(self) -> tuple[str, ...]:
        """Their names, in the order of branch.csv."""
        return columns_of(self.rows)

    def __contains__(self, item: object) -> bool:
        return item in (self.columns if isinstance(item, str) else self.points)

    def __repr__(self) -> str:
        return f"<Branch: {summary(self.rows)}>"

    def _repr_html_(self) -> str:
        return html_table(repr(self).strip("<>"), self.rows)

    def to_pandas(self) -> Any:
        """Its rows as a DataFrame."""
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise InputError(
                "to_pandas needs pandas: pip install pandas. `rows` needs nothing."
            ) from None
        return pandas.DataFrame(list(self.rows))

    def _part(self, points: Any) -> "Branch":
        return Branch(points)

    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, slice):
            return self._part(self.points[key])
        if not isinstance(key, str):
            return self.points[key]
        rows = self.rows
        if rows and key not in (known := columns_of(rows)):
            raise InputError(f"The branch has no column '{key}'. {suggestion(key, known)}")
        return np.array([row.get(key, np.nan) for row in rows])

    def of_type(self, type: str) -> list[Solution]:
        """The points of one type, such as "mark" or "fold"."""
        return [self.points[i] for i, row in enumerate(self.rows) if row["point.type"] == type]

    def at(self, **value: float) -> Solution:
        """The first point where a quantity has a value, as in `branch.at(r2=-0.16)`."""
        found = np.ones(len(self), bool)
        for name, wanted in value.items():
            found &= np.isclose(self[name], wanted, rtol=1e-12, atol=0)
        if not found.any():
            raise InputError(f"No point of the branch has {value}. Add the value to the marks.")
        return self.points[int(found.argmax())]


class StoppedShort(NumericalError):
    """A branch that did not reach its end. `branch` holds the points before the stop."""

    def __init__(self, message: str, cause: str, details: Mapping[str, Any] | None = None) -> None:
        super().__init__(message, cause)
        self.details = dict(details or {})
        self.branch: Branch = Branch(())

    def __reduce__(self) -> tuple[Any, ...]:
        return StoppedShort, (str(self), self.cause), vars(self)
