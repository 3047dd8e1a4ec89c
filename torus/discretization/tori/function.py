"""A discrete solution, and what travels with it, between the mesh points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.circle import Circle

from torus.discretization import lattice
from torus.discretization.collocation import Collocation
from torus.discretization.field import Values
from torus.discretization.objects import ANGLES
from torus.discretization.tori.field import InvariantField
from torus.discretization.tori.links import flow_intervals, forcing_angles, parameter_vector


@dataclass(frozen=True)
class Places:
    """K points (φ, τ), with 0 ≤ τ < 1, the mesh interval of each, and the shape they came in."""

    phi: Array
    tau: Array
    cells: Array
    shape: tuple[int, ...]

    def shaped(self, values: Array) -> Array:
        return values.reshape(*self.shape, *values.shape[1:])


def finite_array(given: Any, what: str) -> Array:
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers, not {given!r:.60}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite.")
    return array


@dataclass(frozen=True, eq=False)
class Sampler:
    """Interpolates in φ, and takes part of a collocation step in τ.

    `gathered` and the methods that use it are collective, with the same places on all ranks.
    """

    field: InvariantField
    x: Array
    values: Values

    @property
    def angles(self) -> tuple[str, ...]:
        return ANGLES[self.field.subject.object]

    @cached_property
    def scale(self) -> Array:
        return self.field.sizes(self.x)[0]

    @cached_property
    def parameters(self) -> Array:
        return parameter_vector(self.field.subject.model, self.values)

    def places(self, *angles: Any) -> Places:
        if len(angles) != len(self.angles):
            raise InputError(
                f"This {self.field.subject.object} is a function of ({', '.join(self.angles)}), "
                f"but the number of angles given is {len(angles)}."
            )
        given = {k: finite_array(a, "The angles") for k, a in zip(self.angles, angles, strict=True)}
        try:
            phi, tau = np.broadcast_arrays(given.get("phi", 0.0), given.get("tau", 0.0))
        except ValueError:
            raise InputError("The shapes of phi and tau do not broadcast together.") from None
        returns, times = np.floor(tau.ravel()), self.field.mesh.times
        shape, tau = phi.shape, tau.ravel() - returns
        cells = np.minimum(np.searchsorted(times, tau, "right"), len(times) - 1) - 1
        return Places(phi.ravel() + returns * self.values.get("rho", 0.0), tau, cells, shape)

    def gathered(self, links: Array, at: Places) -> Array:
        """Periodic data (L, ...) of each place's link, at its φ."""
        mesh, rest = self.field.mesh, links.shape[1:]
        flat = mesh.grid(links.reshape(len(links), int(np.prod(rest))))
        found = lattice.sampled(mesh.circle, flat, at.phi, at.cells)
        return found.reshape(len(found), *rest)

    def nodes(self, at: Places) -> Array:
        """The states (K, n) where each place's link starts."""
        mesh = self.field.mesh
        periodic = mesh.wound(mesh.grid(self.x), -1).reshape(self.x.shape)
        return self.gathered(periodic, at) + at.phi[:, None] * mesh.winding

    def states(self, at: Places) -> Array:
        nodes = self.nodes(at)
        return self.lead(nodes, at, False).image if self.field.subject.is_flow else nodes

    def lead(self, nodes: Array, at: Places, derivatives: bool = True) -> Collocation:
        """From the start of each place's interval to the place."""
        starts = self.field.mesh.times[at.cells]
        return self._steps(nodes, at.phi, starts, at.tau - starts, derivatives)

    def rest(self, states: Array, at: Places, derivatives: bool = True) -> Collocation:
        """From each place to the end of its interval."""
        widths = self.field.mesh.times[at.cells + 1] - at.tau
        return self._steps(states, at.phi, at.tau, widths, derivatives)

    def _steps(
        self, x: Array, phi: Array, tau: Array, widths: Array, derivatives: bool
    ) -> Collocation:
        given = flow_intervals(self.field.subject, self.values, x, phi, tau, widths, self.scale)
        return Collocation(given, derivatives=derivatives)

    def inputs(self, states: Array, phi: Array, tau: Array) -> Array:
        """What the model's functions take: the states, then the forcing angles."""
        return np.hstack([states, forcing_angles(self.field.subject, self.values, phi, tau)])

    def velocity(self, states: Array, phi: Array, tau: Array) -> Array:
        """∂_τ v = T f."""
        rhs = self.field.subject.model.rhs
        return self.values["T"] * rhs.value(self.inputs(states, phi, tau), self.parameters)

    def differenced(self, at: Places) -> Array:
        """∂_φ v (K, n) by high-order differences."""
        count = max(self.field.mesh.circle.q, 2)
        line = Circle(1, count, self.field.ranks)
        offsets, weights = lattice.slope_stencil(line, 0.0, lattice.WIDE)
        phi = (at.phi + np.array(offsets)[:, None] / count).ravel()
        tau, cells = np.tile(at.tau, len(weights)), np.tile(at.cells, len(weights))
        states = self.states(Places(phi, tau, cells, (len(weights), len(at.phi))))
        return np.tensordot(weights, states.reshape(len(weights), len(at.phi), len(self.scale)), 1)
