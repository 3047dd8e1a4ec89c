"""A solution on a grid, and what travels with it, at any angles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.fourier.residual import FourierResidual
from torus.invariants.interpolant import Parameterization, PeriodicSection
from torus.invariants.objects import InvariantObject
from torus.invariants.scales import completed
from torus.models.function import Values

MOST_SAMPLES, MOST_ENTRIES = 4096, 1 << 24


@dataclass(frozen=True, eq=False)
class FourierFunction(Parameterization):
    """Methods are collective, with the same angles on all ranks."""

    equations: FourierResidual
    x: Array
    values: Values

    @property
    def invariant(self) -> InvariantObject:
        return self.equations.invariant

    @property
    def ranks(self) -> Ranks:
        return self.equations.ranks

    @property
    def points_in_phi(self) -> int | None:
        return self.equations.mesh_sizes().get("mesh.q")

    @property
    def times(self) -> Array:
        return np.linspace(
            0, 1, 1 + (self.equations.grid.shape[-1] if self.invariant.is_flow else 1)
        )

    @cached_property
    def scale(self) -> Array:
        return completed(self.equations.sizes(self.x)[0])

    def sampled(self, values: Array, *angles: Any, winds: bool = False) -> Array:
        """Values (L, width) on the grid, at angles (φ…, τ) of any shape."""
        *phi, tau = self.invariant.broadcast(angles)
        moved = [
            one + rho * tau
            for one, rho in zip(phi, self.invariant.rotation(self.values), strict=True)
        ]
        own = (moved + [tau] * self.invariant.is_flow)[-len(self.equations.axes) :]
        places = np.stack([one.ravel() for one in own], axis=1)
        found = self.equations.grid.interpolated(
            self.equations.wound(values, -1) if winds else values, places
        )
        found += places @ self.equations.winding if winds else 0.0
        return found.reshape(*tau.shape, values.shape[1])

    def __call__(self, *angles: Any) -> Array:
        return self.sampled(self.x, *angles, winds=True)

    def components(self, rows: Array, origin: Array, *angles: Array) -> Array:
        if self.equations.winding.any():
            return super().components(rows, origin, *angles)
        # Interpolating a few products costs far less than interpolating all the states.
        return self.sampled((self.x - origin) @ rows.T, *angles)

    def periodic_section(self) -> PeriodicSection:
        equations = self.equations
        circle = Circle(1, equations.grid.shape[0], self.ranks)
        others = [0.0] * (len(self.invariant.angles) - 1)
        states = self.sampled(equations.wound(self.x, -1), np.arange(circle.q) / circle.q, *others)
        local = states[circle.first : circle.first + circle.count]
        return PeriodicSection(local, circle, equations.sizes(self.x)[1])

    def nearest(self, x: Array, forcing: Array) -> Array:
        """The angles (K, d) of a sample near each point, at these forcing angles over 2π."""
        from scipy.spatial import KDTree

        invariant, count = self.invariant, len(self.invariant.phases)
        size = int(min(MOST_SAMPLES, MOST_ENTRIES / x.shape[1]) ** (1 / count))
        angles = np.empty((size**count, len(invariant.angles)))
        angles[:, np.isin(invariant.angles, invariant.phases)] = (
            np.indices([size] * count).reshape(count, -1).T / size
        )
        angles[:, invariant.forced_axes] = forcing
        if invariant.is_flow:
            angles[:, : invariant.imposed] -= (
                angles[:, -1:] * invariant.rotation(self.values)[: invariant.imposed]
            )
        embedded = partial(self.model.space.embed, scale=self.scale)
        return np.asarray(angles[KDTree(embedded(self(*angles.T))).query(embedded(x))[1]])

    def adjoint(self, multiplier: Array, weight: Callable[[str], float], *angles: Any) -> Array:
        sign = 1 if self.invariant.is_flow else -1
        return sign * self.equations.grid.size * self.sampled(multiplier, *angles)
