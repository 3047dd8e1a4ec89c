"""What Newton's method and continuation need to know of a nonlinear problem F(u) = 0.

The unknowns u are a `Vector`: states (L, n) at this rank's mesh points, and m scalars that all
ranks share. The Jacobian DF is a large operator on the states, with a few dense borders.

Lengths are measured in the inner product

    ⟨u, v⟩ = Σ_k w_k Σ_i u_ki v_ki / s_i² + Σ_j u_j v_j / s_j²,

with quadrature weights w and typical sizes s. It depends neither on the mesh nor on the units.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..linear.bordered import DenseSolver
from ..linear.operator import LinearSolver, Operator, tight_forcing_term
from ..linear.vectors import (
    Borders,
    Vector,
    largest_entries,
    scale_states,
    signed_extremes,
    weighted_squares,
)
from ..parallel.ranks import Ranks


@dataclass(frozen=True)
class Scales:
    """Typical sizes of the states (n,) and of the scalar unknowns (m,)."""

    states: Array
    scalars: Array

    def at_least(self, other: "Scales") -> "Scales":
        """Return the larger of the two scales for each unknown."""
        return Scales(
            np.maximum(self.states, other.states), np.maximum(self.scalars, other.scalars)
        )


@dataclass(frozen=True)
class Linearization:
    """F(u) and DF(u), with the sizes against which they are judged."""

    residual: Vector
    operator: Operator | None
    """The block of DF in the states, with its preconditioner. None if there are only scalars."""
    borders: Borders
    scales: Scales
    """Typical sizes of the unknowns at u."""
    row_scales: Array
    """Typical sizes of the terms in each scalar equation."""
    rounding: float
    """The relative residual that rounding alone can cause."""

    @cached_property
    def scaled_residual(self) -> Vector:
        """The residual, with its states in the form in which they compare with their scales."""
        if self.operator is None:
            return self.residual
        return Vector(self.operator.scaled_residual(self.residual.states), self.residual.scalars)

    @property
    def residual_margin(self) -> float:
        """The share of the tolerance to which Newton's method drives `scaled_residual`."""
        # With only scalars, the default of the class serves.
        return (self.operator or Operator).residual_margin

    def forcing_term(self, residual: float, reduction: float) -> float:
        """Return the relative accuracy of a Newton step, as `Operator.forcing_term` does."""
        if self.operator is None:
            return tight_forcing_term(reduction)
        return self.operator.forcing_term(residual, reduction)

    def solver(self, borders: Borders, scalar_scale: Array) -> LinearSolver:
        """Return a solver for the operator with any square `borders`.

        `scalar_scale` has the sizes of their unknowns. All solvers share the operator's factors.
        """
        if self.operator is None:
            return DenseSolver(borders.corner)
        return self.operator.solver(borders, scalar_scale)

    def closed(self, row: tuple[Array | None, Array] | None) -> LinearSolver:
        """Return a solver for DF, with one more `row` if that is needed to make it square.

        The row is a pair: its part (L, n) in the states, or None for zero, and that in the scalars.
        """
        borders = self.borders if row is None else self.borders.with_row(*row)
        return self.solver(borders, self.scales.scalars)


@dataclass(frozen=True)
class Remesh:
    """The same problem on another mesh, with the unknowns there."""

    system: "System"
    u: Vector
    carry: Callable[[Vector], Vector]
    """Transfers a direction, such as a tangent, from the old mesh to the new one."""


@dataclass(frozen=True)
class MeshCheck:
    """How well a mesh serves a converged solution."""

    estimate: float
    """The estimated relative error of the solution."""
    finer: Remesh | None = None
    """Where to solve again, if the solution is not yet accurate enough."""
    leaner: Callable[[], Remesh | None] = lambda: None
    """Proposes a cheaper or better placed mesh for the next solution."""
    needs_polishing: bool = False
    """Whether the error left by Newton's method, not by the mesh, is too large."""
    newton_error: float = 0.0
    """The relative error left by Newton's method."""


Corrector = Callable[[Vector, float], Vector]
"""Takes a residual and a relative accuracy, and returns the δ for which u − δ cancels it."""


class System(ABC):
    """F(u) = 0 on one mesh. A continuation's system has one equation fewer than unknowns."""

    ranks: Ranks
    tolerance: float

    @abstractmethod
    def linearize(self, u: Vector) -> Linearization:
        """Evaluate F and DF at u. Raises NumericalError where F is not finite. Collective."""

    @abstractmethod
    def weights(self) -> Array | float:
        """Return quadrature weights that broadcast to this rank's states.

        Over all ranks, the weights of each state sum to 1.
        """

    @abstractmethod
    def anchored(self, u: Vector) -> "System":
        """Return the system whose phase conditions refer to u. Collective."""

    @abstractmethod
    def recentred(self, u: Vector) -> Remesh | None:
        """Propose another mesh, if linear solves at u would be slow on this one. Collective."""

    @abstractmethod
    def check(self, u: Vector, linearization: Linearization, correction: Corrector) -> MeshCheck:
        """Estimate the error of the converged solution u, and propose other meshes.

        Raises NumericalError if no permitted mesh meets the tolerance. Collective.
        """

    def dual_row(self, direction: Vector, scales: Scales) -> Vector:
        """Return the row r for which `apply_row(r, v)` is the inner product ⟨direction, v⟩."""
        states = scale_states(direction.states, scales.states**-2.0)
        states *= self.weights()
        return Vector(states, direction.scalars / scales.scalars**2)

    def apply_row(self, row: Vector, u: Vector) -> float:
        """Return the plain dot product of `row` and u. Collective."""
        in_states = self.ranks.total(np.vdot(row.states, u.states))
        return in_states + float(row.scalars.dot(u.scalars))

    def norm(self, direction: Vector, scales: Scales) -> float:
        """Return the length √⟨direction, direction⟩ in these scales. Collective."""
        weights = np.array(self.weights(), float, ndmin=2)
        scalars = direction.scalars / scales.scalars
        local_squares = weighted_squares(direction.states, scales.states, weights)
        return math.sqrt(self.ranks.total(local_squares) + scalars.dot(scalars))

    def normalized(self, direction: Vector, scales: Scales) -> Vector:
        """Return the multiple of `direction` that has the length 1. Collective."""
        return direction.times(1 / self.norm(direction, scales))

    def largest(self, vector: Vector) -> Array:
        """Return the greatest modulus (n,) of each state on the mesh. Collective."""
        return self.ranks.max(largest_entries(vector.states))

    def extremes(self, u: Vector) -> tuple[Array, Array]:
        """Return the least and the greatest value (n,) of each state on the mesh. Collective."""
        high, negated_low = self.ranks.max(signed_extremes(u.states))
        return -negated_low, high

    def ranges(self, u: Vector) -> Array:
        """Return by how much (n,) each state varies over the mesh. Collective."""
        low, high = System.extremes(self, u)
        return high - low
