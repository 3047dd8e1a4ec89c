"""The derivatives from which the shape of a collocation solution is measured, by local stencils."""

from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.shape import BranchDirection, Shape, Trend


class CollocationShape(Shape):
    """The shape of a collocation solution, whose section is the first link of each return."""

    def __init__(self, equations: CollocationResidual, direction: BranchDirection) -> None:
        super().__init__(equations.invariant, direction)
        self._equations = equations
        self._mesh = equations.mesh
        self._section = self._mesh.section(direction.x)
        self._section_change = self._mesh.section(direction.change)

    @property
    def circle(self) -> Circle:
        return self._mesh.circle

    @property
    def points(self) -> int:
        return self._mesh.total_links

    @cached_property
    def radius(self) -> Trend:
        """A curve's or torus's speed in φ over 2π, or an orbit's spread, as a root mean square."""
        ranks = self.circle.ranks
        if self.invariant.rotates:
            means = self.squared_speed.sum(axis=0) / (4 * np.pi**2 * self.circle.q)
            return Trend.of_square(*ranks.sum(means))
        weights = self._mesh.weights
        x = self.direction.x / self.direction.scale
        change = self.direction.change / self.direction.scale
        x = x - ranks.sum((weights * x).sum(axis=0))
        sums = [np.sum(weights * x**2), 2 * np.sum(weights * x * change)]
        return Trend.of_square(*ranks.sum(sums))

    def _by_phi(self, periodic: Array) -> Array:
        stencil = lattice.slope_stencil(self.circle, 0, lattice.DERIVATIVE_HALF_WIDTH)
        return self.circle.combine(periodic, *stencil)

    @cached_property
    def _first_derivatives(self) -> tuple[Array, Array]:
        scale = self.direction.scale
        slope = self._equations.phi_slope(self._section, lattice.DERIVATIVE_HALF_WIDTH)
        return slope / scale, self._by_phi(self._section_change) / scale

    def _second_derivatives(self) -> tuple[Array, Array]:
        slope, slope_change = self._first_derivatives
        return self._by_phi(slope), self._by_phi(slope_change)

    def _flow(self, step: float) -> Array:
        model = self.invariant.model
        parameters = model.vector(self.direction.values_after(step))
        states = self._section + step * self._section_change
        return np.asarray(model.rhs.value(states, parameters) / self.direction.scale)

    def _on_circle(self, values: Array) -> Array:
        return values
