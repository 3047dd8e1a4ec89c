"""Measures of a solution's shape, and how fast they change along its branch.

Collapse, tongues and breakdown are all foretold from these. A discretization supplies derivatives
of the solution at the points of its section τ = 0, and the measures are formed here. A prime means
the derivative along the branch, by arclength.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.parallel.circle import Circle

from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# The arclength of a central difference, near the cube root of the rounding of doubles.
DIFFERENCE_STEP = 1e-5


class Trend(NamedTuple):
    """A positive quantity, and the derivative of its logarithm by arclength."""

    value: float
    rate: float

    @classmethod
    def of_square(cls, square: float, change: float) -> "Trend":
        """Return the trend of a quantity, from its square and the derivative of that square."""
        rate = float(change / (2 * square)) if square > 0 else 0.0
        return cls(float(np.sqrt(square)), rate)


@dataclass(frozen=True, eq=False)
class BranchDirection:
    """A solution on a branch, with the branch's tangent there."""

    x: Array
    """The states (L, n)."""
    change: Array
    """x′."""
    values: Values
    """The parameters, ρ and T."""
    slopes: Values
    """The derivatives of those that are unknowns."""
    scale: Array
    """The units (n,) in which the states are measured."""

    def values_after(self, step: float) -> dict[str, float]:
        """Return the values that are predicted after this arclength."""
        return {name: x + step * self.slopes.get(name, 0.0) for name, x in self.values.items()}


class Shape(ABC):
    """The shape of a solution, in the units of its scales. Properties are collective.

    All but `radius` are for a curve or torus with a single angle φ.
    """

    def __init__(self, invariant: InvariantObject, direction: BranchDirection) -> None:
        self.invariant = invariant
        self.direction = direction
        self.values = direction.values
        self.slopes = direction.slopes

    @property
    def rotation(self) -> tuple[float, float]:
        """ρ and ρ′."""
        return self.values["rho"], self.slopes.get("rho", 0.0)

    @property
    @abstractmethod
    def circle(self) -> Circle:
        """The q points of the section."""

    @property
    @abstractmethod
    def points(self) -> int:
        """The number of all mesh points, as a measure of what a solve costs."""

    @property
    @abstractmethod
    def radius(self) -> Trend:
        """The size of a curve, of a torus's cross-section, or of an orbit."""

    @property
    @abstractmethod
    def _first_derivatives(self) -> tuple[Array, Array]:
        """∂_φ v and ∂_φ v′, each (K, n), at this rank's points of the section."""

    @abstractmethod
    def _second_derivatives(self) -> tuple[Array, Array]:
        """Return ∂²_φ v and ∂²_φ v′ at the same points."""

    @abstractmethod
    def _flow(self, step: float) -> Array:
        """Return a multiple of ∂_τ v at the same points, as it is after this arclength."""

    @abstractmethod
    def _on_circle(self, values: Array) -> Array:
        """Bring values (K, m) from those points to this rank's points of `circle`."""

    @cached_property
    def squared_speed(self) -> Array:
        """|∂_φ v|² across the flow, and its derivative along the branch, as (q_local, 2)."""
        if "tau" in self.invariant.phases:
            speed = self._squared_speed_across_flow
            square = speed(0.0)
            change = (speed(DIFFERENCE_STEP) - speed(-DIFFERENCE_STEP)) / (2 * DIFFERENCE_STEP)
        else:
            slope, slope_change = self._first_derivatives
            square = (slope**2).sum(axis=1)
            change = 2 * (slope * slope_change).sum(axis=1)
        return self._on_circle(np.column_stack([square, change]))

    def _squared_speed_across_flow(self, step: float) -> Array:
        """Leave out the part along the flow, which only tells where the section happens to lie."""
        slope, slope_change = self._first_derivatives
        tangent = slope + step * slope_change
        flow = self._flow(step)
        along_flow = (tangent * flow).sum(axis=1) / ((flow**2).sum(axis=1) + TINY)
        return np.asarray(((tangent - along_flow[:, None] * flow) ** 2).sum(axis=1))

    @cached_property
    def roughness(self) -> Trend:
        """The Sobolev seminorm ‖∂²_φ v‖ in L²."""
        bend, bend_change = self._second_derivatives()
        q = self.circle.q
        sums = [np.vdot(bend, bend) / q, 2 * np.vdot(bend, bend_change) / q]
        return Trend.of_square(*self.circle.ranks.sum(sums))
