"""The interface of a bifurcation.

Each kind has a file with up to four parts:

    test functions    numbers that change sign along a branch at such a point    `Bifurcation`
    confirmation      a check that a zero of a test is truly such a point        `Bifurcation`
    defining system   equations that hold there, and give its locus              `SingularMode`
    switch            first guesses on the branch that is born there             `Birth`

A *located* point is a confirmed zero of a test. Its *critical* multiplier is the one on the unit
circle. `logs` are always the complex logarithms of multipliers: see multipliers.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.multipliers import COINCIDENT
from torus.bifurcations.points import evaluation_at
from torus.discretization.equations import Evaluation, Start, TransverseNullVector
from torus.discretization.interface import Discretization, MeshSolution
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle


@dataclass(frozen=True)
class Violation:
    """The finding that a solution of the equations describes no true motion."""

    reason: str
    borderline: bool
    """Whether this is the very point at which the solutions cease to be true motions."""


class Bifurcation(Detector):
    """A kind of special point whose tests depend on the solution alone. Methods are collective."""

    @abstractmethod
    def test_values(self, evaluation: Evaluation | None) -> Mapping[str, float]:
        """Evaluate the test functions at a solution. There are none if this kind cannot occur."""

    def tests(self, solution: Converged, slopes: Array) -> Mapping[str, float]:
        return self.test_values(evaluation_at(solution))

    def critical_log(self, logs: Array) -> complex | None:
        """Return the one of `logs` that is critical for this kind, or None if none is."""
        return None

    def multiplicity(self, logs: Array) -> int:
        """Count the multipliers that coincide with the critical one. Without one, that is 0."""
        critical = self.critical_log(logs)
        if critical is None:
            return 0
        ratios = np.exp(logs - critical)
        return int((np.abs(ratios - 1) < COINCIDENT).sum())

    def violation(self, evaluation: Evaluation | None, located: bool) -> Violation | None:
        """Return why a solution is no true motion, if it is at or past a point that ends a branch.

        `located` says that the solution is a located point of this kind.
        """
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
