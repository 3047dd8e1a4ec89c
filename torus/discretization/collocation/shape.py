"""Measures of a solution's shape, and how fast they change along its branch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice

from torus.discretization.collocation.residual import CollocationResidual
from torus.models.function import Values


@dataclass(frozen=True)
class Trend:
    """A positive quantity, and the derivative of its logarithm by arclength."""

    value: float
    rate: float


@dataclass(frozen=True, eq=False)
class Shape:
    """Of a solution on a branch, in the units `scale` (n,). A torus is judged at τ = 0."""

    equations: CollocationResidual
    x: Array
    change: Array
    """The derivative of x by arclength."""
    values: Values
    slopes: Values
    """The derivatives of the scalar unknowns."""
    scale: Array

    def _by_phi(self, grid: Array) -> Array:
        circle = self.equations.mesh.circle
        return circle.combine(grid, *lattice.slope_stencil(circle, 0, lattice.DERIVATIVE))

    @property
    def rotation(self) -> tuple[float, float]:
        """ρ, and its derivative along the branch."""
        return self.values["rho"], self.slopes.get("rho", 0.0)

    @property
    def points(self) -> int:
        return self.equations.mesh.circle.q * self.equations.mesh.run

    @cached_property
    def _sections(self) -> tuple[Array, Array]:
        """v(φ, 0) and its derivative along the branch, each (q_local, n)."""
        grid = self.equations.mesh.grid
        return grid(self.x)[:, 0], grid(self.change)[:, 0]

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        v, change = self._sections
        slope = self.equations.phi_slope(v, lattice.DERIVATIVE)
        return slope / self.scale, self._by_phi(change) / self.scale

    @cached_property
    def squared_speed(self) -> Array:
        """|∂_φ v|² across the flow, and its derivative along the branch, as (q_local, 2)."""
        (v, change), (slope, turn), model = (
            self._sections,
            self._slopes,
            self.equations.invariant.model,
        )
        if "tau" not in self.equations.invariant.phases:
            return np.column_stack([(slope**2).sum(axis=1), 2 * (slope * turn).sum(axis=1)])

        def across(step: float) -> Array:
            moved = {k: x + step * self.slopes.get(k, 0.0) for k, x in self.values.items()}
            flow = model.rhs.value(v + step * change, model.vector(moved)) / self.scale
            along = slope + step * turn
            share = (along * flow).sum(axis=1) / ((flow**2).sum(axis=1) + 1e-300)
            return np.asarray(((along - share[:, None] * flow) ** 2).sum(axis=1))

        return np.column_stack([across(0.0), (across(1e-5) - across(-1e-5)) / 2e-5])

    def _trend(self, square: Any, change: Any) -> Trend:
        square, change = self.equations.ranks.sum([square, change])
        return Trend(float(np.sqrt(square)), float(change / (2 * square)) if square > 0 else 0.0)

    @cached_property
    def radius(self) -> Trend:
        """Of a curve, of a torus's cross-section, or of an orbit."""
        mesh = self.equations.mesh
        if self.equations.invariant.rotates:
            return self._trend(*self.squared_speed.sum(axis=0) / (4 * np.pi**2 * mesh.circle.q))
        x, change = self.x / self.scale, self.change / self.scale
        x = x - self.equations.ranks.sum((mesh.weights * x).sum(axis=0))
        return self._trend(np.sum(mesh.weights * x**2), 2 * np.sum(mesh.weights * x * change))

    @cached_property
    def roughness(self) -> Trend:
        """The Sobolev seminorm ‖∂²_φ v‖ in L²."""
        bend, change = (self._by_phi(slope) for slope in self._slopes)
        q = self.equations.mesh.circle.q
        return self._trend(np.vdot(bend, bend) / q, 2 * np.vdot(bend, change) / q)
