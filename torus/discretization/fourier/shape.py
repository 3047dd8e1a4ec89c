"""The derivatives of a solution on a Fourier grid from which its shape is measured.

They are spectral derivatives on the whole grid, of which the section takes the points with τ = 0.
There ∂_τ v = (ρ ∂_φ + ∂_τ) u needs no evaluation of the model, so mass matrices and delays are no
special case.
"""

from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.shape import BranchDirection, Shape, Trend


class FourierShape(Shape):
    """The shape of a solution on a grid. Each state counts once, whatever its components."""

    def __init__(self, equations: FourierResidual, direction: BranchDirection) -> None:
        super().__init__(equations.invariant, direction)
        self._equations = equations
        self._grid = equations.grid
        self._periodic = equations.without_winding()
        self._axes = np.eye(len(equations.axes))

    @cached_property
    def circle(self) -> Circle:
        return Circle(1, self._grid.shape[0], self._grid.ranks)

    @property
    def points(self) -> int:
        return self._grid.size

    def _slopes(self, axis: int) -> tuple[Array, Array]:
        """Return the derivatives (L, n) of u and of u′ along one axis of the grid."""
        along = self._axes[axis]
        slope = self._equations.derivative(self.direction.x, along)
        return slope, self._periodic.derivative(self.direction.change, along)

    @cached_property
    def radius(self) -> Trend:
        """The root mean square of the derivative by the first angle, over 2π."""
        slope, slope_change = self._slopes(0)
        weights = self._equations.weights() / (2 * np.pi * self.direction.scale) ** 2
        sums = [np.sum(weights * slope**2), 2 * np.sum(weights * slope * slope_change)]
        return Trend.of_square(*self._grid.ranks.sum(sums))

    @cached_property
    def _section_points(self) -> tuple[Array, Array]:
        """This rank's points with τ = 0: their places among its points, and along the circle."""
        points_in_tau = self._grid.size // self.circle.q
        points = np.arange(self._grid.local.start, self._grid.local.stop)
        local = np.flatnonzero(points % points_in_tau == 0)
        return local, points[local] // points_in_tau

    def _on_section(self, derivatives: tuple[Array, Array]) -> tuple[Array, Array]:
        """Restrict two arrays (L, n) to the section, and divide them by the units of the states."""
        units = self.direction.scale / np.sqrt(self._grid.size * self._equations.weights())
        local = self._section_points[0]
        return derivatives[0][local] / units, derivatives[1][local] / units

    @cached_property
    def _first_derivatives(self) -> tuple[Array, Array]:
        return self._on_section(self._slopes(0))

    def _second_derivatives(self) -> tuple[Array, Array]:
        slope, slope_change = self._slopes(0)
        by_phi = self._axes[0]
        bend = self._periodic.derivative(slope, by_phi)
        bend_change = self._periodic.derivative(slope_change, by_phi)
        return self._on_section((bend, bend_change))

    @cached_property
    def _by_tau(self) -> tuple[Array, Array]:
        return self._on_section(self._slopes(-1))

    def _flow(self, step: float) -> Array:
        rho, rho_change = self.rotation
        by_phi, by_phi_change = self._first_derivatives
        by_tau, by_tau_change = self._by_tau
        turning = (rho + step * rho_change) * (by_phi + step * by_phi_change)
        return np.asarray(turning + by_tau + step * by_tau_change)

    def _on_circle(self, values: Array) -> Array:
        circle = self.circle
        everywhere = np.zeros((circle.q, values.shape[1]))
        everywhere[self._section_points[1]] = values
        return np.asarray(circle.ranks.sum(everywhere)[circle.first : circle.first + circle.count])
