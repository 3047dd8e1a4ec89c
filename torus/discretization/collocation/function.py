"""A collocation solution, and data that travels with it, between the mesh points.

To reach a place (φ, τ), the states at the start of its mesh interval are interpolated in φ with a
wide stencil. They are called its *node*. A flow then takes part of a Gauss step from the node to τ,
which keeps the full order of the method. Outside 0 ≤ τ < 1, v(φ, τ + 1) = v(φ + ρ, τ).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.discretization.collocation.links import flow_intervals, forcing_angles
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.invariance import MeshParameterization
from torus.invariants.interpolant import PeriodicSection
from torus.models.function import Values
from torus.stepping.gauss import Collocation

# The search for a nearest place on a forced object takes at most so many samples, to stay cheap.
MOST_SEARCH_SAMPLES = 1 << 14


@dataclass(frozen=True)
class Places:
    """K places (φ, τ) with 0 ≤ τ < 1, as flat arrays."""

    phi: Array
    tau: Array
    intervals: Array
    """The index of the mesh interval in which each lies."""
    shape: tuple[int, ...]
    """The shape in which the angles were given."""

    def shaped(self, values: Array) -> Array:
        """Return values (K, ...) at the places in the shape of the angles."""
        return values.reshape(*self.shape, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class CollocationFunction(MeshParameterization):
    """The interpolant of this rank's states x (L, n). Collective methods need the same places."""

    equations: CollocationResidual
    x: Array
    values: Values

    @property
    def times(self) -> Array:
        return self.equations.mesh.times

    @cached_property
    def scale(self) -> Array:
        return self.equations.sizes(self.x)[0]

    @cached_property
    def parameters(self) -> Array:
        """The model's parameters, in the order in which its functions take them."""
        return self.model.vector(self.values)

    def __call__(self, *angles: Any) -> Array:
        places = self.locate(*angles)
        return places.shaped(self.states(places))

    def adjoint(self, multiplier: Array, weight: Callable[[str], float], *angles: Any) -> Array:
        places = self.locate(*angles)
        # A multiplier is the adjoint function at the end of its link, times the weight 1/q.
        at_ends = self.equations.mesh.circle.q * self.interpolate(multiplier, places)
        if not self.invariant.is_flow:
            return places.shaped(-at_ends)
        steps = self.steps_from(self.states(places), places, derivatives=False)
        return places.shaped(steps.adjoint(at_ends, self.model.monitors, weight))

    def periodic_section(self) -> PeriodicSection:
        mesh = self.equations.mesh
        states = mesh.circle.to_grid_order(mesh.periodic_part(mesh.section(self.x)))
        _, magnitude = self.equations.sizes(self.x)
        return PeriodicSection(states, mesh.circle, magnitude)

    # Interpolation in φ.

    def locate(self, *angles: Any) -> Places:
        """Return the places at a user's angles. Raises InputError if those are faulty."""
        mesh = self.equations.mesh
        phi, tau = self.invariant.broadcast(angles)
        shape = phi.shape
        whole_returns = np.floor(tau.ravel())
        tau = tau.ravel() - whole_returns
        phi = phi.ravel() + whole_returns * self.rho
        if self.invariant.locked:
            # At the edge of a tongue, v has become a staircase that takes the orbit's values alone.
            phi = np.floor(phi * mesh.circle.q + 0.5) / mesh.circle.q
        return Places(phi, tau, mesh.intervals_of(tau), shape)

    def interpolate(self, periodic: Array, places: Places) -> Array:
        """Return periodic data (L, ...) at each place's φ and interval, as (K, ...). Collective."""
        mesh = self.equations.mesh
        entry_shape = periodic.shape[1:]
        flat = mesh.by_return(periodic.reshape(len(periodic), math.prod(entry_shape)))
        samples = lattice.sampled(mesh.circle, flat, places.phi, places.intervals)
        return samples.reshape(len(samples), *entry_shape)

    def nodes(self, places: Places) -> Array:
        """Return the states (K, n) at the start of each place's interval. Collective."""
        mesh = self.equations.mesh
        periodic = mesh.periodic_part(mesh.by_return(self.x)).reshape(self.x.shape)
        return self.interpolate(periodic, places) + places.phi[:, None] * mesh.winding

    def states(self, places: Places) -> Array:
        """Return the states (K, n) at the places. Collective."""
        nodes = self.nodes(places)
        if not self.invariant.is_flow:
            return nodes
        return self.steps_to(nodes, places, derivatives=False).image

    # Parts of a flow's steps.

    def steps_to(self, nodes: Array, places: Places, derivatives: bool = True) -> Collocation:
        """Take a Gauss step to each place from its node. `nodes` is (K, n)."""
        starts = self.times[places.intervals]
        return self._steps(nodes, places.phi, starts, places.tau - starts, derivatives)

    def steps_from(self, states: Array, places: Places, derivatives: bool = True) -> Collocation:
        """Take a Gauss step from the states (K, n) at the places to the ends of their intervals."""
        widths = self.times[places.intervals + 1] - places.tau
        return self._steps(states, places.phi, places.tau, widths, derivatives)

    def _steps(
        self, x: Array, phi: Array, tau: Array, widths: Array, derivatives: bool
    ) -> Collocation:
        degree = self.equations.settings.degree
        intervals = flow_intervals(
            self.invariant, degree, self.values, x, phi, tau, widths, self.scale
        )
        return Collocation(intervals, derivatives=derivatives)

    # Derivatives by the angles.

    def inputs(self, states: Array, phi: Array, tau: Array) -> Array:
        """Return what the model's functions take: the states (K, n), then the forcing angles."""
        return np.hstack([states, forcing_angles(self.invariant, self.values, phi, tau)])

    def velocity(self, states: Array, phi: Array, tau: Array) -> Array:
        """Return ∂_τ v = T f for a flow's states (K, n) at these angles."""
        inputs = self.inputs(states, phi, tau)
        return self.values["T"] * self.model.rhs.value(inputs, self.parameters)

    def phi_slope(self, places: Places) -> Array:
        """Return ∂_φ v (K, n), by high-order differences a mesh width apart. Collective."""
        q = max(self.equations.mesh.circle.q, 2)
        # With p = 1, the offsets of a stencil count mesh widths.
        offsets, weights = lattice.slope_stencil(Circle(1, q, self.ranks), 0.0, lattice.WIDE)
        neighbours = Places(
            phi=(places.phi + np.array(offsets)[:, None] / q).ravel(),
            tau=np.tile(places.tau, len(weights)),
            intervals=np.tile(places.intervals, len(weights)),
            shape=(len(weights), len(places.phi)),
        )
        return np.tensordot(weights, neighbours.shaped(self.states(neighbours)), 1)

    # The search for a place.

    def nearest(self, x: Array, forcing: Array) -> Array:
        """Return the angles (K, d) of the mesh point nearest to each of the points x. Collective.

        A forced object is sampled along φ instead, at the τ that the first forcing angle sets.
        """
        from scipy.spatial import KDTree  # It is slow to import, and seldom needed.

        ranks, space = self.ranks, self.model.space
        names = self.invariant.angles
        candidates, coordinates = self._search_candidates(forcing)
        if len(candidates):
            tree = KDTree(space.embed(candidates, self.scale), balanced_tree=False)
            distances, indices = tree.query(space.embed(x, self.scale))
            angles = np.column_stack([coordinates[name][indices] for name in names])
        else:
            distances = np.full(len(x), np.inf)
            angles = np.zeros((len(x), len(names)))
        # Of the ranks that tie for the least distance, the last one answers.
        is_nearest = distances == -ranks.max(-distances)
        answering_rank = ranks.max(np.where(is_nearest, ranks.rank, -1))
        answers_here = answering_rank == ranks.rank
        return ranks.sum(np.where(answers_here[:, None], angles, 0.0))

    def _search_candidates(self, forcing: Array) -> tuple[Array, dict[str, Array]]:
        """Return the states among which this rank searches, and their angles by name."""
        mesh = self.equations.mesh
        if not self.model.forcing:
            phi, tau = mesh.coordinates()
            return self.x, {"phi": phi, "tau": tau}
        count = min(2 * mesh.circle.q, MOST_SEARCH_SAMPLES)
        places = self.locate(np.linspace(0, 1, count), forcing[0])
        return self.states(places), {"phi": places.phi, "tau": places.tau}
