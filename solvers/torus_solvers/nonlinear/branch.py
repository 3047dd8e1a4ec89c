"""What a continuation is told, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import NumericalError
from ..linear.chain import Vector
from .newton import Solved
from .system import Scales, System


@dataclass(frozen=True)
class Course:
    """Where to take the scalar unknown `index`. Steps are arclengths, with the whole range as 1."""

    index: int
    name: str
    to: float
    marks: tuple[float, ...] = ()
    folds: tuple[int, ...] = ()
    """The scalar unknowns whose turning points are located."""
    step: float = 0.05
    max_step: float = 0.25
    max_points: int = 1000

    @property
    def targets(self) -> tuple[float, ...]:
        return (self.to, *self.marks)


@dataclass(frozen=True)
class Cursor:
    """All that is needed to go on from a point of the branch."""

    system: System
    u: Vector
    tangent: Vector
    scales: Scales
    step: float
    tests: Mapping[str, float]
    """The test functions here. Names that begin with a dot are the continuation's memory."""
    origin: float
    count: int


@dataclass(frozen=True)
class Station:
    """A point of the branch, and its type: start, mark, end, the name of a test, or empty."""

    solved: Solved
    kind: str
    cursor: Cursor
    notes: tuple[str, ...] = ()
    """What was left out on the way here."""


Tests = Callable[[Solved], Mapping[str, float]]
"""Named functions of size 1 whose zeros are located. Text after a colon only tells names apart."""


@dataclass(frozen=True)
class Obstacle:
    """A place ahead where the branch has a gap, or ends."""

    description: str
    cause: str
    distance: float
    """The arclength to it."""
    near: float
    far: float
    """The estimated values of the varied unknown at its edges."""
    closeness: float
    """From 0 far away, to 1 where going nearer would tell nothing new."""
    passable: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)


class Blocked(NumericalError):
    """The branch has come up against an obstacle."""

    def __init__(self, obstacle: Obstacle, course: Course) -> None:
        low, high = sorted((obstacle.near, obstacle.far))
        inside = [value for value in course.targets if low <= value <= high]
        names = [
            f"the {'end' if v == course.to else 'mark'} {course.name} = {v:.12g}" for v in inside
        ]
        within = f"; {' and '.join(names)} would lie inside it" if names else ""
        super().__init__(obstacle.description + within, obstacle.cause)
        self.details = obstacle.details


@dataclass(frozen=True)
class Outlook:
    obstacles: tuple[Obstacle, ...] = ()
    horizon: float = np.inf
    """The arclength over which the solution grows about three times as hard to resolve."""


class Terrain:
    """What only the problem knows of its branch. This one is open country."""

    def outlook(self, cursor: Cursor) -> Outlook:
        return Outlook()

    def crossed(self, before: Cursor, after: Cursor) -> tuple[str, ...]:
        """Notes on the gaps between two points. Raises NumericalError if one is not passable."""
        return ()

    def confirms(self, kind: str, solved: Solved) -> bool:
        """Whether a zero of a test function is what its name says."""
        return True

    def is_singular(self, target: float) -> bool:
        """Whether the equations are singular at this value of the varied unknown."""
        return False

    def landed(
        self, cursor: Cursor, target: float, solve: Callable[[Cursor, float], Station]
    ) -> Station | None:
        """The station at a singular target, if there is one. `solve` steps to a value near it."""
        return None
