"""Equations on one mesh: unknowns x (L, n) at this rank's mesh points, and as many equations.

They read scalar variables by name, and offer named functionals, such as phase conditions and
averages, to the scalar stages of a problem. This is all that Newton's method and the adjoint know of
a discretization. Invariant objects extend it in `invariance.py`, and segments fill it in directly.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.nonlinear.system import Scales

from torus.invariants.interpolant import Interpolant
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle


@dataclass(frozen=True)
class Gradient:
    """The derivative of a scalar by this rank's states (L, n) and by the scalar variables."""

    states: Array | None
    scalars: Values
    size: float = 0.0
    """How much it changes when the states change by their typical sizes."""


@dataclass(frozen=True)
class Transfer:
    """The field and its unknowns on another mesh, and the way to carry a direction there."""

    equations: "DiscreteEquations"
    x: Array
    carry: Callable[[Array], Array]


@dataclass(frozen=True)
class Start:
    """A first guess on its mesh."""

    equations: "DiscreteEquations | None"
    x: Array
    departure: Array | None = None
    """At a bifurcation, the part (L, n) of x by which it has left the old branch."""
    shifts: Values = dataclasses.field(default_factory=dict)
    """The same of the scalars, which the values do not yet have."""
    scales: tuple[Array, Values] | None = None
    """At a branch point, those of the states and scalars in which the departure is normal."""

    def metric(self, unknowns: Sequence[str]) -> Scales | None:
        if self.scales is None:
            return None
        return Scales(self.scales[0], np.array([self.scales[1].get(k, 1.0) for k in unknowns]))

    def displaced(self, mode: Array, amplitudes: Sequence[float]) -> Iterator["Start"]:
        """Yield this start with a mode (L, n) added as its departure, at each amplitude."""
        for amplitude in amplitudes:
            yield Start(self.equations, self.x + amplitude * mode, amplitude * mode)

    def scaled(self, factor: float) -> "Start":
        """With so many times its departure."""
        assert self.departure is not None
        x, shifts = (
            self.x + (factor - 1) * self.departure,
            {k: factor * s for k, s in self.shifts.items()},
        )
        return Start(self.equations, x, factor * self.departure, shifts, self.scales)


@dataclass(frozen=True)
class Accuracy:
    """A field's judgement of its mesh."""

    estimate: float = 0.0
    finer: Transfer | None = None
    leaner: Callable[[], Transfer | None] = lambda: None
    columns: Values = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


# Estimates have the size of the error, and are read as bounds on it.
SAFETY = 2.5

ROUGH_MONITOR = "A monitor is too rough to average to the tolerance: see error.monitors."
ILL_CONDITIONED = (
    "Rounding keeps error.estimate above the tolerance: the problem is ill-conditioned."
)

ErrorOf = Callable[[Array], float]
"""SAFETY times the solution's relative change that a defect (L, n) in its equations causes."""


class Evaluation(ABC):
    """A field's equations and their derivatives at one point. Methods are collective."""

    residual: Array
    scale: Array
    """Typical sizes of the states (n,)."""
    moving: Sequence[str] = ()
    """The scalar unknowns of the system that asked for it."""
    magnitude: Array
    """Sizes (n,) of the largest terms in the equations, which set the level of rounding."""
    steps: float
    """Over how many points the effect of a parameter adds up, within one return."""

    @property
    def rotates(self) -> bool:
        """Whether the solution is a curve or a torus, which is known without its cocycle."""
        return False

    @abstractmethod
    def derivative_samples(self) -> Array:
        """Return numbers (L, ...) that are finite just where a point's derivatives are."""

    def without_unfolding(self) -> Self:
        """Return a copy with the residual of the model's own equations, for error estimates."""
        return self

    @abstractmethod
    def operator(self, method: Method) -> Operator:
        """The derivative of the residual by x."""

    @abstractmethod
    def column(self, name: str) -> Array | None:
        """The derivative (L, n) of the residual by a scalar variable, or None if it is zero."""

    @abstractmethod
    def pullback(self, multiplier: Array) -> Values:
        """Σ_k multiplier_k · column_k for every scalar variable at once."""

    @abstractmethod
    def transposed(self, multiplier: Array) -> Array:
        """The same by the states (L, n), up to terms that are the same at all states."""

    @abstractmethod
    def functional(self, name: str) -> float: ...

    @abstractmethod
    def gradient(self, name: str) -> Gradient:
        """The derivative of a functional."""

    def least_sizes(self) -> Values:
        """Typical sizes of the scalar variables that stand for states."""
        return {}

    def extremes(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each state, by name, between mesh points too."""
        return {}

    @abstractmethod
    def place(self, point: int) -> str:
        """Where one of this rank's points is, for a message about a value that is not finite."""

    @cached_property
    def cocycle(self) -> Cocycle | None:
        """The linearized dynamics, if the solution is an invariant set."""
        return None


class DiscreteEquations(ABC):
    """Equations on one mesh. It is immutable."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """What its solutions are, such as "curve"."""

    @property
    @abstractmethod
    def phases(self) -> tuple[str, ...] | None:
        """The angles along which solutions can slide. None if those are not invariant sets."""

    @abstractmethod
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> Evaluation:
        """`free` names the variables whose columns are sure to be needed."""

    @abstractmethod
    def accuracy(self, point: Any, error_of: ErrorOf, tolerance: float) -> Accuracy:
        """Of its evaluation at a solution. Raises NumericalError if no mesh can resolve that."""

    @abstractmethod
    def function(self, x: Array, values: Values) -> Interpolant: ...

    @abstractmethod
    def weights(self) -> Array | float:
        """Quadrature weights, which broadcast to this rank's states. Each state's sum to 1."""

    @abstractmethod
    def mesh_sizes(self) -> dict[str, int]:
        """The columns mesh.* of a solution."""

    def require_room(self, borders: int, method: Method) -> None:  # noqa: B027
        """Raise InputError if this mesh is too large to solve on."""

    def anchored(self, x: Array, values: Values) -> "DiscreteEquations":
        """The field whose phase conditions, and least scales, refer to x."""
        return self

    def pooled(self, values: Array) -> Array:
        """From a size (n,) for each component, the largest among those that share their units."""
        return values

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        """If a solution of this accuracy goes over its object several times, one of those."""
        return None

    def via_coarser(
        self, start: Start, values: Values, solve: Callable[[Start], tuple[Start, Values]]
    ) -> tuple[Start, Values]:
        """Improve a start on this mesh, if it pays to `solve` on a coarser one first."""
        return start, values

    def recentred(self, x: Array, values: Values) -> Transfer | None:
        """A mesh on which linear solves at these values are faster."""
        return None


@dataclass(frozen=True, eq=False)
class Sideways:
    """At a branch point, the null vector that is normal to the branch in these scales."""

    states: Array
    scalars: Values
    scales: tuple[Array, Values]
