"""A solution on a grid as a function of its angles, by trigonometric interpolation.

Callers give the angles (φ…, τ) of v. The grid holds u, and v(φ, τ) = u(φ + ρτ, τ).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.invariance import MeshParameterization
from torus.invariants.interpolant import PeriodicSection
from torus.models.function import Values

# `nearest` only starts an iteration, so it searches among no more samples than this.
MOST_SAMPLES = 4096
# And among no more numbers than this, which keeps the samples of a large model to 128 MB.
MOST_ENTRIES = 1 << 24


@dataclass(frozen=True, eq=False)
class FourierFunction(MeshParameterization):
    """The interpolant of states x (L, n). Methods are collective, with like angles on all ranks."""

    equations: FourierResidual
    x: Array
    values: Values

    @property
    def times(self) -> Array:
        intervals = self.equations.grid.shape[-1] if self.invariant.is_flow else 1
        return np.linspace(0, 1, intervals + 1)

    @cached_property
    def scale(self) -> Array:
        return self.equations.scales(self.x)

    def _grid_angles(self, angles: Sequence[Any]) -> Array:
        """Return the θ (..., d) that belong to angles (φ…, τ) which broadcast together."""
        *phis, tau = self.invariant.broadcast(angles)
        rotation = self.invariant.rotation(self.values)
        thetas = [phi + rho * tau for phi, rho in zip(phis, rotation, strict=True)]
        if self.invariant.is_flow:
            thetas.append(tau)
        # An orbit counts as having one φ at rest, for which its grid has no axis.
        return np.stack(thetas[-len(self.equations.axes) :], axis=-1)

    def sampled(self, values: Array, *angles: Any) -> Array:
        """Interpolate periodic values (L, m) from the grid to angles (φ…, τ). Returns (..., m)."""
        theta = self._grid_angles(angles)
        samples = self.equations.grid.interpolated(values, theta.reshape(-1, theta.shape[-1]))
        samples += 0.0  # A table would print negative zeros.
        return samples.reshape(*theta.shape[:-1], values.shape[1])

    def __call__(self, *angles: Any) -> Array:
        equations = self.equations
        theta = self._grid_angles(angles)
        places = theta.reshape(-1, theta.shape[-1])
        states = equations.grid.interpolated(equations.periodic_part(self.x), places)
        states += places @ equations.winding
        return states.reshape(*theta.shape[:-1], self.x.shape[1])

    def components(self, rows: Array, origin: Array, *angles: Array) -> Array:
        if self.equations.winds:
            return super().components(rows, origin, *angles)
        # Interpolating a few products costs far less than interpolating all the states.
        return self.sampled((self.x - origin) @ rows.T, *angles)

    def periodic_section(self) -> PeriodicSection:
        equations = self.equations
        circle = Circle(1, equations.grid.shape[0], self.ranks)
        phi = np.arange(circle.q) / circle.q
        other_angles = [0.0] * (len(self.invariant.angles) - 1)
        states = self.sampled(equations.periodic_part(self.x), phi, *other_angles)
        local = states[circle.first : circle.first + circle.count]
        return PeriodicSection(local, circle, magnitude=equations.sizes(self.x)[1])

    def nearest(self, x: Array, forcing: Array) -> Array:
        from scipy.spatial import KDTree  # It is slow to import, and seldom needed.

        angles = self._search_angles(forcing, x.shape[1])
        space = self.model.space
        scale = self.scale
        tree = KDTree(space.embed(self(*angles.T), scale=scale))
        _, closest = tree.query(space.embed(x, scale=scale))
        return np.asarray(angles[closest])

    def _search_angles(self, forcing: Array, n: int) -> Array:
        """Return angles (K, d) that cover the free phases evenly, at forcing angles over 2π."""
        invariant = self.invariant
        phases = len(invariant.phases)
        per_phase = int(min(MOST_SAMPLES, MOST_ENTRIES / n) ** (1 / phases))
        angles = np.empty((per_phase**phases, len(invariant.angles)))
        is_free = np.isin(invariant.angles, invariant.phases)
        angles[:, is_free] = np.indices([per_phase] * phases).reshape(phases, -1).T / per_phase
        angles[:, invariant.forced_axes] = forcing
        if invariant.is_flow:
            # A forcing angle is θ = φ + ρτ, and it is φ that is wanted.
            imposed = slice(invariant.imposed)
            angles[:, imposed] -= angles[:, -1:] * invariant.rotation(self.values)[imposed]
        return angles

    def adjoint(self, multiplier: Array, weight: Callable[[str], float], *angles: Any) -> Array:
        return adjoint_factor(self.equations) * self.sampled(multiplier, *angles)


def adjoint_factor(equations: FourierResidual) -> int:
    """Return the factor from the Lagrange multipliers of the equations to the adjoint function.

    It undoes the weight of a point in the grid's quadrature. The adjoint function of a map is
    defined for the residual with the other sign.
    """
    return equations.grid.size if equations.invariant.is_flow else -equations.grid.size
