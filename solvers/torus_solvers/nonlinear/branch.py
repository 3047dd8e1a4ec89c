"""What a continuation is told, and what it hands back.

The *varied* unknown is the scalar that the continuation is asked to move. Its *targets* are the
values that are to be hit exactly: the *ends*, at which the branch stops, and the *marks*.
Arclengths are measured in scales in which the whole range of the varied unknown is 1.

A *special point*, or *event*, is a zero of a *test function*, such as the slope of the varied
unknown at a fold.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..linear.vectors import Vector
from .newton import Converged
from .reading import ExponentReading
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

    def span(self, first_value: float) -> float:
        """Return the whole range of a branch that starts at this value, or 1 if that is empty."""
        other_end = first_value if self.behind is None else self.behind
        return abs(self.to - other_end) or 1.0

    def value(self, state: "BranchState") -> float:
        """Return the varied unknown at a point."""
        return float(state.u.scalars[self.index])


@dataclass(frozen=True)
class BranchState:
    """All that is needed to go on from a point of the branch."""

    system: System
    u: Vector
    tangent: Vector
    """The direction in which the branch goes on, of length 1 in `scales`."""
    scales: Scales
    step: float
    """The arclength proposed for the next step."""
    tests: Mapping[str, float]
    """The values of the test functions, by name."""
    origin: float
    """The varied unknown at the first point."""
    count: int
    """The number of points so far, with this one."""
    start_traits: Mapping[str, float] = field(default_factory=dict)
    """Numbers by which to know the first solution again."""
    target_pending: bool = False
    """Whether this is a special point on a target, which is still to be reported as such."""
    offsets: tuple[int, ...] = ()
    """The unknowns that are large and change little, and so are scaled by their change alone.

    The indices count the states, and then the scalars.
    """
    memo: Mapping[str, Any] = field(default_factory=dict)
    """What the caller needs in order to go on, in the types of JSON. No step reads or keeps it."""
    reading: ExponentReading | None = None
    """Its exponents, or at a special point those just beyond it. None if they are not yet read."""

    def reversed(self) -> "BranchState":
        """Return the state with its tangent pointing the other way."""
        return replace(self, tangent=self.tangent.times(-1), reading=None)


@dataclass(frozen=True)
class BranchStep:
    """A point of the branch, with its solution and the state from which to go on."""

    solution: Converged
    kind: str
    """Its type: "start", "mark", "end", that of an event, or empty for an ordinary point."""
    state: BranchState
    notes: tuple[str, ...] = ()
    """What was left out on the way here."""
    count_change: int = 0
    """At a special point, how many more directions are unstable beyond it than before it."""
    sideways: Vector | None = None
    """At a branch point, the null vector of length 1 that is normal to the branch."""

    def changed(self, **changes: Any) -> "BranchStep":
        """Return the same point, with these fields of its state replaced."""
        return replace(self, state=replace(self.state, **changes))
