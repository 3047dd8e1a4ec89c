"""What a field adds to a continuation: the lie of the land, and the reason why a branch ends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import Blocked, Course, Cursor, Terrain

Rows = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Ending:
    reason: str
    cause: str
    details: Mapping[str, Any] = field(default_factory=dict)


class Guide(Terrain):
    def __init__(self, course: Course) -> None:
        self.course = course

    def ending(self, error: NumericalError, cursor: Cursor, rows: Rows) -> Ending:
        """Why no step from `cursor` succeeded. `rows` are those of the branch up to there."""
        name, details = self.course.name, error.details if isinstance(error, Blocked) else {}
        folds = [float(row[name]) for row in rows if row["point.type"] == "fold"]
        if folds and error.cause in ("turned back", "closed loop"):
            places = ", ".join(f"{value:.10g}" for value in folds[:6])
            return Ending(f"{error}; it folds at {name} = {places}", error.cause, {"folds": folds})
        return Ending(str(error), error.cause, details)
