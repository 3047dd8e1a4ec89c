"""Places where a branch has a gap or a barrier, which only the problem can foresee.

The *varied* unknown is the scalar that the continuation moves. A *gap* is an interval of it without
solutions, beyond which the branch goes on. A resonance is one. At a *barrier* the branch stops. The
problem tells the continuation of such places through a `Forecaster`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import NumericalError
from .branch import BranchState, BranchStep, Goal


@dataclass(frozen=True)
class Singularity:
    """A gap or a barrier that lies ahead on the branch."""

    description: str
    cause: str
    """The message and the label of the error, if the branch stops here."""
    distance: float
    """The arclength to it."""
    near: float
    far: float
    """The estimated values of the varied unknown at its edges."""
    closeness: float
    """From 0 far away, to 1 where going nearer would tell nothing new."""
    passable: bool = False
    """Whether it is a gap that may be stepped over."""
    details: Mapping[str, Any] = field(default_factory=dict)


class Blocked(NumericalError):
    """The branch has come up against a singularity. The message names the targets inside it."""

    def __init__(self, singularity: Singularity, goal: Goal) -> None:
        low, high = sorted((singularity.near, singularity.far))
        inside = [_target_name(goal, value) for value in goal.targets if low <= value <= high]
        message = singularity.description
        if inside:
            message += f"; {' and '.join(inside)} would lie inside it"
        super().__init__(message, singularity.cause)
        self.details = singularity.details


def _target_name(goal: Goal, value: float) -> str:
    kind = "end" if value in goal.ends else "mark"
    return f"the {kind} {goal.name} = {value:.12g}"


def omitted_mark_notes(goal: Goal, marks: Iterable[float]) -> tuple[str, ...]:
    """Return a note for each of these marks, which lie inside a gap."""
    return tuple(
        f"The mark {goal.name} = {mark:.12g} is left out: it lies inside a resonance."
        for mark in marks
    )


@dataclass(frozen=True)
class Forecast:
    """What lies ahead of a point, and limits the next step."""

    singularities: tuple[Singularity, ...] = ()
    horizon: float = np.inf
    """The arclength over which the solution grows about three times as hard to resolve."""


class Forecaster:
    """The problem's knowledge of what lies ahead. This base class foresees nothing."""

    def forecast(self, state: BranchState) -> Forecast:
        """Return what lies ahead of a point."""
        return Forecast()

    def require_passable(self, before: BranchState, after: BranchState) -> None:
        """Raise NumericalError if a gap between two points must not be stepped over."""

    def notes_on_gaps(self, before: BranchState, after: BranchState) -> tuple[str, ...]:
        """Return notes on the gaps between two points."""
        return ()

    def bridge(self, state: BranchState) -> Iterator[BranchStep]:
        """Yield points that lead over a gap just ahead, if there is a way. The last lies beyond."""
        return iter(())

    def is_singular(self, target: float) -> bool:
        """Return whether the equations are singular at this value of the varied unknown."""
        return False

    def land_on(
        self, state: BranchState, target: float, solve: Callable[[BranchState, float], BranchStep]
    ) -> BranchStep | None:
        """Return the point at a singular target, if there is one.

        `solve(start, value)` takes an ordinary step from `start` to a value near the target.
        """
        return None
