"""What Newton's method and continuation need to know of a nonlinear problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torus_solvers.linear.vectors import signed_extremes, weighted_squares

from ..arrays import Array
from ..linear.bordered import DenseSolver
from ..linear.operator import LinearSolver, Operator, tight_forcing_term
from ..linear.vectors import Borders, Vector, largest_entries, scale_states
from ..parallel.ranks import Ranks


@dataclass(frozen=True)
class Scales:
    """Typical sizes of the states (n,) and of the scalar unknowns (m,)."""

    states: Array
    scalars: Array

    def at_least(self, other: "Scales") -> "Scales":
        return Scales(
            np.maximum(self.states, other.states), np.maximum(self.scalars, other.scalars)
        )


@dataclass(frozen=True)
class Linearization:
    """F(u) and DF(u), with the sizes against which they are judged."""

    residual: Vector
    operator: Operator | None
    """With its preconditioner. A system of scalars alone has none."""
    borders: Borders
    scales: Scales
    row_scales: Array
    """Typical sizes of the terms in each scalar equation."""
    rounding: float
    """The relative residual that rounding alone can cause."""

    @cached_property
    def scaled_residual(self) -> Vector:
        """The residual in the form in which it can be held against the scales."""
        if self.operator is None:
            return self.residual
        return Vector(self.operator.scaled_residual(self.residual.states), self.residual.scalars)

    @property
    def residual_margin(self) -> float:
        """The share of the tolerance to which Newton's method drives `scaled_residual`."""
        return (self.operator or Operator).residual_margin

    def forcing_term(self, residual: float, reduction: float) -> float:
        """Return the relative accuracy of a Newton step, as `Operator.forcing_term` does."""
        if self.operator is None:
            return tight_forcing_term(reduction)
        return self.operator.forcing_term(residual, reduction)

    def solver(self, borders: Borders, scalar_scale: Array) -> LinearSolver:
        """For the operator with any square borders. All such solvers share its factors."""
        if self.operator is None:
            return DenseSolver(borders.corner)
        return self.operator.solver(borders, scalar_scale)

    def closed(self, row: tuple[Array | None, Array] | None) -> LinearSolver:
        """For DF, with one more row if that is needed to make it square."""
        borders = self.borders if row is None else self.borders.with_row(*row)
        return self.solver(borders, self.scales.scalars)


@dataclass(frozen=True)
class Remesh:
    """The same problem on another mesh, with the unknowns there and a way to carry a direction."""

    system: "System"
    u: Vector
    carry: Callable[[Vector], Vector]


@dataclass(frozen=True)
class MeshCheck:
    """How well a mesh serves a converged solution."""

    estimate: float
    finer: Remesh | None = None
    """Where to solve again, if the solution is not yet accurate enough."""
    leaner: Callable[[], Remesh | None] = lambda: None
    """A cheaper or better placed mesh for the next solution."""
    unfinished: bool = False
    """Whether the error left by Newton's method, not by the mesh, is too large."""
    left: float = 0.0
    """That error."""


Corrector = Callable[[Vector, float], Vector]
"""The change of u that cancels a residual, to a relative accuracy."""


class System(ABC):
    """F(u) = 0 on one mesh. A continuation's system has one equation fewer than unknowns."""

    ranks: Ranks
    tolerance: float

    @abstractmethod
    def linearize(self, u: Vector) -> Linearization:
        """Raises NumericalError where F is not finite."""

    @abstractmethod
    def weights(self) -> Array | float:
        """Quadrature weights, which broadcast to this rank's states. Each state's sum to 1."""

    @abstractmethod
    def anchored(self, u: Vector) -> "System":
        """The system whose phase conditions refer to u."""

    @abstractmethod
    def recentred(self, u: Vector) -> Remesh | None:
        """Another mesh, if linear solves at u would be slow on this one."""

    @abstractmethod
    def check(self, u: Vector, linearization: Linearization, cancelling: Corrector) -> MeshCheck:
        """Raises NumericalError if no permitted mesh meets the tolerance."""

    def lowered(self, direction: Vector, scales: Scales) -> Vector:
        """The row of ⟨direction, ·⟩, an inner product that does not depend on the mesh."""
        states = scale_states(direction.states, scales.states**-2.0)
        states *= self.weights()
        return Vector(states, direction.scalars / scales.scalars**2)

    def largest(self, vector: Vector) -> Array:
        """The greatest size (n,) of each state."""
        return self.ranks.max(largest_entries(vector.states))

    def extremes(self, u: Vector) -> tuple[Array, Array]:
        """The least and the greatest value (n,) of each state."""
        high, low = self.ranks.max(signed_extremes(u.states))
        return -low, high

    def apply_row(self, row: Vector, u: Vector) -> float:
        return self.ranks.total(np.vdot(row.states, u.states)) + float(row.scalars.dot(u.scalars))

    def norm(self, direction: Vector, scales: Scales) -> float:
        weights, scalars = (
            np.array(self.weights(), float, ndmin=2),
            direction.scalars / scales.scalars,
        )
        own = weighted_squares(direction.states, scales.states, weights)
        return math.sqrt(self.ranks.total(own) + scalars.dot(scalars))
