"""What a continuation is told, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..linear.vectors import Vector
from .newton import Converged
from .system import Scales, System


@dataclass(frozen=True)
class Goal:
    """The value `to` that the scalar unknown `index` is to reach, and the marks on the way."""

    index: int
    name: str
    to: float
    marks: tuple[float, ...] = ()
    max_points: int = 1000
    behind: float | None = None
    """A value on the other side of the start, which ends the branch too if it turns back."""

    @property
    def ends(self) -> tuple[float, ...]:
        return (self.to,) if self.behind is None else (self.to, self.behind)

    @property
    def targets(self) -> tuple[float, ...]:
        return (*self.ends, *self.marks)

    def span(self, origin: float) -> float:
        """The whole range of a branch that starts from `origin`."""
        return abs(self.to - (origin if self.behind is None else self.behind)) or 1.0

    def value(self, state: "BranchState") -> float:
        return float(state.u.scalars[self.index])


@dataclass(frozen=True)
class BranchState:
    """All that is needed to go on from a point of the branch."""

    system: System
    u: Vector
    tangent: Vector
    scales: Scales
    step: float
    """An arclength, with the whole range as 1."""
    tests: Mapping[str, float]
    origin: float
    count: int
    start_traits: Mapping[str, float] = field(default_factory=dict)
    """Numbers by which to know the first solution again."""
    target_pending: bool = False
    """A special point lies on a mark or the end, whose own row is still to come."""
    offsets: tuple[int, ...] = ()
    """Which of the states, followed by the scalars, are measured by their travel alone."""
    memo: Mapping[str, Any] = field(default_factory=dict)
    """What the caller needs in order to go on, in the types of JSON. No step reads or keeps it."""


@dataclass(frozen=True)
class BranchStep:
    """A point of the branch, and its type: start, mark, end, that of an event, or empty."""

    solution: Converged
    kind: str
    state: BranchState
    notes: tuple[str, ...] = ()
    """What was left out on the way here."""
    test: str = ""
    """The test function that is zero here."""
    sideways: Vector | None = None
    """At a branch point, the null vector of length 1 that is normal to the branch."""

    def changed(self, **changes: Any) -> "BranchStep":
        return replace(self, state=replace(self.state, **changes))
