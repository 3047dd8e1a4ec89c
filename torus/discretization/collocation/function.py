"""A discrete solution, and what travels with it, between the mesh points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation.links import flow_intervals, forcing_angles
from torus.discretization.collocation.residual import CollocationResidual
from torus.invariants.interpolant import Parameterization, PeriodicSection
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.stepping.gauss import Collocation


@dataclass(frozen=True)
class Places:
    """K points (φ, τ), with 0 ≤ τ < 1, the mesh interval of each, and the shape they came in."""

    phi: Array
    tau: Array
    cells: Array
    shape: tuple[int, ...]

    def shaped(self, values: Array) -> Array:
        return values.reshape(*self.shape, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class CollocationFunction(Parameterization):
    """Interpolates in φ, and takes part of a collocation step in τ.

    `gathered` and the methods that use it are collective, with the same places on all ranks.
    """

    equations: CollocationResidual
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
        return self.equations.mesh.times

    @property
    def angles(self) -> tuple[str, ...]:
        return self.invariant.angles

    def periodic_section(self) -> PeriodicSection:
        mesh = self.equations.mesh
        states = mesh.circle.to_grid_order(mesh.wound(mesh.grid(self.x)[:, 0], -1))
        return PeriodicSection(states, mesh.circle, self.equations.sizes(self.x)[1])

    def __call__(self, *angles: Any) -> Array:
        at = self.places(*angles)
        return at.shaped(self.states(at))

    def adjoint(self, multiplier: Array, weight: Callable[[str], float], *angles: Any) -> Array:
        at = self.places(*angles)
        ends = self.equations.mesh.circle.q * self.gathered(multiplier, at)
        if not self.invariant.is_flow:
            return at.shaped(-ends)
        rest = self.rest(self.states(at), at, derivatives=False)
        return at.shaped(rest.adjoint(ends, self.model.monitors, weight))

    @cached_property
    def scale(self) -> Array:
        return self.equations.sizes(self.x)[0]

    @cached_property
    def parameters(self) -> Array:
        return self.model.vector(self.values)

    def places(self, *angles: Any) -> Places:
        phi, tau = self.invariant.broadcast(angles)
        returns, times = np.floor(tau.ravel()), self.equations.mesh.times
        shape, tau = phi.shape, tau.ravel() - returns
        cells = np.minimum(np.searchsorted(times, tau, "right"), len(times) - 1) - 1
        phi, q = phi.ravel() + returns * self.rho, self.equations.mesh.circle.q
        # At the edge of a tongue, v has become a staircase that takes the orbit's values alone.
        return Places(
            np.floor(phi * q + 0.5) / q if self.invariant.locked else phi, tau, cells, shape
        )

    def gathered(self, links: Array, at: Places) -> Array:
        """Periodic data (L, ...) of each place's link, at its φ."""
        mesh, rest = self.equations.mesh, links.shape[1:]
        flat = mesh.grid(links.reshape(len(links), math.prod(rest)))
        found = lattice.sampled(mesh.circle, flat, at.phi, at.cells)
        return found.reshape(len(found), *rest)

    def nodes(self, at: Places) -> Array:
        """The states (K, n) where each place's link starts."""
        mesh = self.equations.mesh
        periodic = mesh.wound(mesh.grid(self.x), -1).reshape(self.x.shape)
        return self.gathered(periodic, at) + at.phi[:, None] * mesh.winding

    def states(self, at: Places) -> Array:
        nodes = self.nodes(at)
        return self.lead(nodes, at, False).image if self.invariant.is_flow else nodes

    def lead(self, nodes: Array, at: Places, derivatives: bool = True) -> Collocation:
        """From the start of each place's interval to the place."""
        starts = self.equations.mesh.times[at.cells]
        return self._steps(nodes, at.phi, starts, at.tau - starts, derivatives)

    def rest(self, states: Array, at: Places, derivatives: bool = True) -> Collocation:
        """From each place to the end of its interval."""
        widths = self.equations.mesh.times[at.cells + 1] - at.tau
        return self._steps(states, at.phi, at.tau, widths, derivatives)

    def _steps(
        self, x: Array, phi: Array, tau: Array, widths: Array, derivatives: bool
    ) -> Collocation:
        given = flow_intervals(
            self.invariant,
            self.equations.settings.degree,
            self.values,
            x,
            phi,
            tau,
            widths,
            self.scale,
        )
        return Collocation(given, derivatives=derivatives)

    def inputs(self, states: Array, phi: Array, tau: Array) -> Array:
        """What the model's functions take: the states, then the forcing angles."""
        return np.hstack([states, forcing_angles(self.invariant, self.values, phi, tau)])

    def velocity(self, states: Array, phi: Array, tau: Array) -> Array:
        """∂_τ v = T f."""
        rhs = self.model.rhs
        return self.values["T"] * rhs.value(self.inputs(states, phi, tau), self.parameters)

    def differenced(self, at: Places) -> Array:
        """∂_φ v (K, n) by high-order differences."""
        count = max(self.equations.mesh.circle.q, 2)
        line = Circle(1, count, self.equations.ranks)
        offsets, weights = lattice.slope_stencil(line, 0.0, lattice.WIDE)
        phi = (at.phi + np.array(offsets)[:, None] / count).ravel()
        tau, cells = np.tile(at.tau, len(weights)), np.tile(at.cells, len(weights))
        states = self.states(Places(phi, tau, cells, (len(weights), len(at.phi))))
        return np.tensordot(weights, states.reshape(len(weights), len(at.phi), len(self.scale)), 1)

    def nearest(self, x: Array, forcing: Array) -> Array:
        """The angles (K, angles) of the mesh point nearest to each point. Forcing sets τ."""
        from scipy.spatial import KDTree

        mesh, ranks, model = self.equations.mesh, self.equations.ranks, self.invariant.model
        nodes, coordinates = self.x, dict(zip(("phi", "tau"), mesh.coordinates(), strict=True))
        if model.forcing:
            at = self.places(np.linspace(0, 1, min(2 * mesh.circle.q, 1 << 14)), forcing[0])
            nodes, coordinates = self.states(at), {"phi": at.phi, "tau": at.tau}
        distances, angles = np.full(len(x), np.inf), np.zeros((len(x), len(self.angles)))
        if len(nodes):
            tree = KDTree(model.space.embed(nodes, self.scale), balanced_tree=False)
            distances, index = tree.query(model.space.embed(x, self.scale))
            angles = np.column_stack([coordinates[name][index] for name in self.angles])
        best = distances == -ranks.max(-distances)
        winner = ranks.max(np.where(best, ranks.rank, -1))
        return ranks.sum(angles * (winner == ranks.rank)[:, None])
