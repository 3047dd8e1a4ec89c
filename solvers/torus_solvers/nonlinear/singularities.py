"""Places where a branch has a gap or an end, which only the problem can foresee."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import NumericalError
from .branch import BranchState, BranchStep, Goal


@dataclass(frozen=True)
class Singularity:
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
    """The branch has come up against a singularity."""

    def __init__(self, singularity: Singularity, goal: Goal) -> None:
        low, high = sorted((singularity.near, singularity.far))
        inside = [value for value in goal.targets if low <= value <= high]
        names = [
            f"the {'end' if v in goal.ends else 'mark'} {goal.name} = {v:.12g}" for v in inside
        ]
        within = f"; {' and '.join(names)} would lie inside it" if names else ""
        super().__init__(singularity.description + within, singularity.cause)
        self.details = singularity.details


def left_out(goal: Goal, marks: Iterable[float]) -> tuple[str, ...]:
    return tuple(
        f"The mark {goal.name} = {mark:.12g} is left out: it lies inside a resonance."
        for mark in marks
    )


@dataclass(frozen=True)
class Forecast:
    singularities: tuple[Singularity, ...] = ()
    horizon: float = np.inf
    """The arclength over which the solution grows about three times as hard to resolve."""
    reach: float = np.inf
    """The longest step that cannot pass two events which undo each other."""


class Forecaster:
    """This one foresees nothing."""

    def forecast(self, state: BranchState) -> Forecast:
        return Forecast()

    def require_passable(self, before: BranchState, after: BranchState) -> None:
        """Raises NumericalError if a gap between two points must not be stepped over."""

    def crossed(self, before: BranchState, after: BranchState) -> tuple[str, ...]:
        """Notes on the gaps between two points."""
        return ()

    def bridge(self, state: BranchState) -> Iterator[BranchStep]:
        """Points that lead over a gap just ahead, if there is a way. The last lies beyond it."""
        return iter(())

    def is_singular(self, target: float) -> bool:
        """Whether the equations are singular at this value of the varied unknown."""
        return False

    def landed(
        self, state: BranchState, target: float, solve: Callable[[BranchState, float], BranchStep]
    ) -> BranchStep | None:
        """The point at a singular target, if there is one. `solve` steps to a value near it."""
        return None
