"""The stage that brings a discretized function: unknowns x_k, joined in a chain by equations.

A field reads scalar variables by name, and offers named functionals to the scalar stages.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.bordered import Method
from torus_solvers.linear.chain import Chain, Shift
from torus_solvers.nonlinear.branch import Course
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.results.endings import Guide

Values = Mapping[str, float]


@dataclass(frozen=True)
class Gradient:
    """The derivative of a scalar by this rank's links (L, n) and by the scalar variables."""

    links: Array | None
    scalars: Values
    size: float = 0.0
    """How much it changes when the states change by their typical sizes."""


@dataclass(frozen=True)
class Move:
    """The field and its unknowns on another mesh, and the way to carry a direction there."""

    field: "Field"
    x: Array
    carry: Callable[[Array], Array]


@dataclass(frozen=True)
class Accuracy:
    """A field's judgement of its mesh."""

    estimate: float = 0.0
    finer: Move | None = None
    leaner: Callable[[], Move | None] = lambda: None
    columns: Values = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    rough: tuple[str, ...] = ()
    """Functionals whose gradients cannot be trusted."""


ErrorOf = Callable[[Array], float]
"""The relative change of the solution that a defect (L, n) in the links' equations causes."""


class Evaluation(ABC):
    """A field's equations and their derivatives at one point. Methods are collective."""

    residual: Array
    chain: Chain
    """The solver rescales its blocks in place, by a diagonal similarity."""
    scale: Array
    """Typical sizes of the states (n,)."""
    magnitude: Array
    """Sizes (n,) of the largest terms in the equations, which set the level of rounding."""

    @abstractmethod
    def column(self, name: str) -> Array | None:
        """The derivative (L, n) of the residual by a scalar variable, or None if it is zero."""

    @abstractmethod
    def pullback(self, multiplier: Array) -> Values:
        """Σ_k multiplier_k · column_k for every scalar variable at once."""

    @abstractmethod
    def functional(self, name: str) -> float: ...

    @abstractmethod
    def gradient(self, name: str) -> Gradient:
        """The derivative of a functional."""

    @abstractmethod
    def accuracy(self, error_of: ErrorOf, tolerance: float) -> Accuracy:
        """At a solution. Raises NumericalError if it is degenerate, or no mesh can resolve it."""

    def least_sizes(self) -> Values:
        """Typical sizes of the scalar variables that stand for states."""
        return {}

    def describe_failure(self, link: int) -> str:
        """Where this rank's link is, for a message about a value that is not finite."""
        return f"at link {link}"

    def columns(self) -> dict[str, float]:
        """What this field adds to a solution's row of results."""
        return {}

    def tests(self) -> dict[str, float]:
        """Functions whose zeros along a branch are special points, named by their type."""
        return {}

    def why_undefined(self, responding: Sequence[str]) -> str | None:
        """Why the variables `responding` are not functions of the others, if that is known."""
        return None


class Field(ABC):
    """A discretization on one mesh. It is immutable."""

    ranks: Ranks
    conditions: tuple[str, ...] = ()
    """The functionals that must vanish."""
    monitors: tuple[str, ...] = ()
    """The other functionals."""

    @abstractmethod
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> Evaluation:
        """`free` names the variables whose columns are sure to be needed."""

    @abstractmethod
    def link_weights(self) -> Array | float:
        """Quadrature weights (L, 1) of this rank's links, or their common value. They sum to 1."""

    def require_room(self, borders: int, method: Method) -> None:  # noqa: B027
        """Raise InputError if this mesh is too large to solve on."""

    def anchored(self, x: Array, values: Values) -> "Field":
        """The field whose phase conditions, and least scales, refer to x."""
        return self

    def recentred(self, x: Array, values: Values) -> Move | None:
        """A mesh on which linear solves at these values are faster."""
        return None

    def guide(self, course: Course) -> Guide:
        """What a continuation should know of the obstacles on this field's branches."""
        return Guide(course)


class NoField(Field):
    """What an algebraic problem has: a chain of one link without states."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.shift = Shift(Circle(0, 1, ranks), 1, (1,), np.ones(1))
        self.x = np.zeros((self.shift.circle.count, 0))

    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> Evaluation:
        return _NoEvaluation(self)

    def link_weights(self) -> float:
        return 1.0


class _NoEvaluation(Evaluation):
    def __init__(self, owner: NoField) -> None:
        self.residual, self.scale, self.magnitude = owner.x, np.zeros(0), np.zeros(0)
        self.chain = Chain(np.zeros((len(owner.x), 0, 0)), owner.shift)

    def column(self, name: str) -> None:
        return None

    def pullback(self, multiplier: Array) -> Values:
        return {}

    def functional(self, name: str) -> Any:
        raise KeyError(name)

    gradient = functional

    def accuracy(self, error_of: ErrorOf, tolerance: float) -> Accuracy:
        return Accuracy()
