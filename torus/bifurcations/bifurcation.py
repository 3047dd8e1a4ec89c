"""The interface of a bifurcation.

Each kind has a file with up to three parts:

    exit              the way in which its critical multiplier crosses the circle   `Bifurcation`
    defining system   equations that hold there, and give its locus                 `SingularMode`
    switch            first guesses on the branch that is born there                `Birth`

All kinds share one test function, from the count of unstable directions (`guard.py`). A *located*
point is a zero of that. `logs` are always the complex logarithms of multipliers, as multipliers.py
describes them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method

from torus.discretization.equations import Start, TransverseNullVector
from torus.discretization.interface import Discretization, MeshSolution
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle


class Exit(Enum):
    """Where an eigenvalue crosses the imaginary axis, or a multiplier the unit circle."""

    NEUTRAL = auto()
    """An eigenvalue 0, or a multiplier +1."""
    MINUS_ONE = auto()
    EIGENVALUE_PAIR = auto()
    MULTIPLIER_PAIR = auto()

    @property
    def directions(self) -> int:
        """How many directions change their stability, unless the crossing is multiple."""
        return 2 if self in (Exit.EIGENVALUE_PAIR, Exit.MULTIPLIER_PAIR) else 1


class Bifurcation:
    """A kind of point at which the stability changes."""

    kind: str
    """Its point.type."""
    exit: Exit

    def critical_log(self, logs: Array) -> complex | None:
        """Return the one of a stored point's `logs` that is critical for this kind, if any is."""
        return None


@dataclass(frozen=True, eq=False)
class Parent:
    """A point of a branch, from which another branch is to be born."""

    kind: str
    """Its point.type."""
    step: int
    """Its number on its branch, for messages."""
    solution: MeshSolution
    cocycle: Cocycle
    method: Method
    tolerance: float
    sideways: TransverseNullVector | None = None
    """At a branch point, the null vector that is normal to its branch."""


class Birth(ABC):
    """The switch to the branch that is born at a `Parent`. Making one is collective."""

    cycle = 1
    """By what factor the number of iterates, or of forcing periods, in a return grows."""

    @abstractmethod
    def values(self) -> Values:
        """Return the parameters and the frequencies of the new object, at zero amplitude."""

    @abstractmethod
    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        """Yield a guess of the new object for each of `amplitudes.AMPLITUDES`. Collective."""
