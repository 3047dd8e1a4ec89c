"""The linearized dynamics δ_{k+1} = V_k δ_k about a collocation solution.

The transfer matrices V_k are the blocks of its links. Those of a map are exact. Those of a flow are
Gauss steps on a mesh that resolves the solution, but perhaps not a direction that decays quickly.
Liouville's formula, log det V = ∫ T tr Df dτ, reveals that: the blocks then *miss volume*, the flow
counts as *stiff*, and its steps are cut into pieces.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import Shift
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.discretization.collocation.function import CollocationFunction, Places
from torus.discretization.collocation.links import FlowLinks, Links
from torus.discretization.collocation.operator import linearized_operator
from torus.discretization.collocation.remeshing import move_to
from torus.discretization.collocation.settings import SPARE_LINKS
from torus.invariants.unfolding import preserved_on
from torus.stability import volume
from torus.stability.cocycles.approximant import ApproximantCocycle
from torus.stability.cocycles.base import Cocycle, InvariantSet
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.cocycles.rotation import CircleCocycle, LockedCocycle
from torus.stability.transfer import FINE_Q, FrameSamples, SmoothMatrices, Steps
from torus.stability.volume import VolumeRate
from torus.stepping.gauss import Collocation
from torus.stepping.step_errors import halves
from torus.stepping.substeps import RESOLVED_VOLUME, substeps
from torus.stepping.tableaux import gauss_tableau
from torus.stepping.volumes import log_volumes, signed_logs


def collocation_cocycle(
    function: CollocationFunction, links: Links, scale: Array, residual: Array
) -> Cocycle:
    """Return the cocycle over a solution with this residual (L, n), from its links' derivatives."""
    base = InvariantSet.of(function, partial(_preserved_structure, function))
    matrices = CollocationMatrices(function, links, scale)
    if function.invariant.locked:
        return LockedCocycle(base, matrices, function.rho)
    if not function.invariant.rotates:
        return CycleCocycle(base, matrices)
    cocycle = CircleCocycle(base, matrices, function.rho)
    if "phi" in function.invariant.unfolded and cocycle.offset == 0:
        largest = float(function.ranks.max(np.abs(residual / scale).max(initial=0.0)))
        return ApproximantCocycle(base, matrices, function.rho, largest)
    return cocycle


def _preserved_structure(function: CollocationFunction, moving: Collection[str]) -> str:
    """Return what the model preserves at the mesh points, as `preserved_on` does. Collective."""
    inputs = function.inputs(function.x, *function.equations.mesh.coordinates())
    return preserved_on(function.model, inputs, function.parameters, function.ranks, moving)


class CollocationMatrices(SmoothMatrices):
    """The derivatives of a solution's links, each of which is one iterate or one Gauss step."""

    def __init__(self, function: CollocationFunction, links: Links, scale: Array) -> None:
        invariant = function.invariant
        mesh = function.equations.mesh
        super().__init__(mesh.circle, links.blocks, scale, invariant.phases, invariant.is_flow)
        self.function = function
        self._mesh = mesh
        self._is_flow = invariant.is_flow
        # This is None for a map, and only then.
        self._gauss_steps = links.collocation if isinstance(links, FlowLinks) else None
        self._half_width = lattice.WIDE if self.circle.q < FINE_Q else lattice.OPERATOR_HALF_WIDTH

    # The growth of volumes.

    @cached_property
    def _log_volumes(self) -> Array:
        """A flow's log det V over each return (q_local,), by Liouville's formula."""
        assert self._gauss_steps is not None
        return self._mesh.by_return(log_volumes(self._gauss_steps)).sum(axis=1)

    def liouville_growth(self) -> float | None:
        return volume.mean(self.circle, self._log_volumes) if self._is_flow else None

    def missed_volumes(self, blocks: Array) -> Array:
        if not self._is_flow:
            return super().missed_volumes(blocks)
        log_determinants = signed_logs(blocks)[1]
        return np.asarray(self._log_volumes - self.by_return(log_determinants).sum(axis=1))

    def _mean_missed_volume(self) -> float:
        """Return by how much the links' own blocks miss Liouville's formula in a mean return."""
        return abs(volume.mean(self.circle, self.missed_volumes(self.blocks)))

    def volume_rate(self) -> VolumeRate | None:
        circle = self.circle
        is_smooth = self.function.invariant.rotates_smoothly
        if self._gauss_steps is None:
            return volume.mean_log_determinant(circle, self.blocks) if is_smooth else None
        rate = volume.mean(circle, self._log_volumes)
        error = self._mean_missed_volume()
        if not error < RESOLVED_VOLUME:
            # In a stiff flow the blocks are no check on the integral, so it is taken again.
            halved = sum(log_volumes(half) for half in halves(self._gauss_steps, derivatives=False))
            error = 2 * abs(volume.mean(circle, np.asarray(halved)) - rate)
        if is_smooth and circle.q > 1:
            error += volume.roughness(circle, self._log_volumes)
        return VolumeRate(rate, error)

    # Finer steps.

    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        if self._gauss_steps is not None:
            return self._flow_steps(self._gauss_steps, level, push)
        # An iterate cannot be cut into pieces.
        return None if level else self._map_steps(push)

    def _map_steps(self, push: float) -> Steps:
        """Return a map's blocks, at states that are off by the share `push` of their scales."""
        function = self.function
        blocks = self.blocks
        if push:
            pushed = function.x + self.offsets(push)
            blocks = function.equations.links(pushed, function.values, free=()).blocks
        return self._with_tangents(blocks, starts=None, damping=np.zeros(self.size))

    def _flow_steps(self, whole: Collocation, level: int, push: float) -> Steps | None:
        """Return the links' steps `whole`, cut into pieces as `level` and stiffness require."""
        is_stiff = not self._mean_missed_volume() <= RESOLVED_VOLUME
        if level == 1 and not (is_stiff or push):
            halved = self._halved_steps(whole)
            if halved is not None:
                return halved
        if is_stiff or level or push:
            subdivision = substeps(whole, self.circle, is_stiff, level, self.offsets(push))
            if subdivision is not None:
                pieces, damping = subdivision
                return self._with_tangents(pieces.blocks, pieces.intervals.x, damping)
            if level:
                return None
        return self._with_tangents(self.blocks, whole.intervals.x, np.zeros(self.size))

    def _halved_steps(self, whole: Collocation) -> Steps | None:
        """Return the halved steps, which the error estimate has often kept, if they are finite."""
        n = self.size
        first, second = halves(whole, derivatives=True)
        blocks = np.stack([first.blocks, second.blocks], axis=1).reshape(-1, n, n)
        if not np.isfinite(self.ranks.sum(blocks.sum() + second.image.sum())):
            return None
        starts = np.stack([first.intervals.x, first.image], axis=1).reshape(-1, n)
        return self._with_tangents(blocks, starts, np.zeros(n))

    def _with_tangents(self, blocks: Array, starts: Array | None, damping: Array) -> Steps:
        """Return blocks with their tangents.

        `starts` are the states from which a flow's steps start. `damping` (n,) is what the blocks
        miss of each exponent.
        """
        function = self.function
        if function.invariant.rotates:
            return Steps(blocks, self._section_tangents, damping)
        tangents = np.empty((len(blocks), len(self.phases), self.size))
        if starts is not None and self.phases:
            tangents[:, 0] = function.model.rhs.value(starts, function.parameters)
        return Steps(blocks, tangents, damping)

    @cached_property
    def _section_tangents(self) -> Array:
        """The tangents (q_local, k, n) at τ = 0, as a copy that lets the others be freed."""
        return self._mesh.section(self.tangents()).copy()

    # On the mesh.

    def shift(self) -> Shift:
        return self.function.equations.shift(self.function.values, self._half_width)

    def operator(self, method: Method) -> Operator:
        return linearized_operator(self.function, self.blocks, self.shift(), self.scale, method)

    def tangents(self) -> Array:
        function, mesh = self.function, self._mesh
        x = function.x
        tangents = np.empty((len(x), len(self.phases), self.size))
        if "phi" in self.phases:
            slopes = function.equations.phi_slope(mesh.by_return(x), self._half_width)
            tangents[:, 0] = slopes.reshape(x.shape)
        if "tau" in self.phases:
            tangents[:, -1] = function.velocity(x, *mesh.coordinates())
        return tangents

    def neighbourhood(self, link: int) -> list[tuple[float, float]]:
        phi, tau = self._mesh.coordinates()
        widths = np.diff(self._mesh.times)
        interval = link % len(widths)
        tau_width = widths[[interval - 1, interval]].max()
        by_angle = {"phi": (phi[link], 1 / self.circle.q), "tau": (tau[link], tau_width)}
        return [by_angle[name] for name in self.function.invariant.angles]

    def refined(self) -> "CollocationMatrices | None":
        """Return the matrices of the same interpolant on about twice the points, if cheap."""
        coarse, values = self.function.equations, self.function.values
        adaptive = replace(coarse, settings=replace(coarse.settings, q=None))
        mesh = adaptive.mesh_with_points(2 * self.circle.q, self.function.rho)
        if mesh.circle.q <= self.circle.q or mesh.total_links > SPARE_LINKS[coarse.model.kind]:
            return None
        x = move_to(coarse, self.function.x, values, mesh).x
        fine = replace(coarse, mesh=mesh, anchors={})
        function = CollocationFunction(fine, x, values)
        return CollocationMatrices(function, fine.links(x, values, free=()), self.scale)

    # Between the mesh points.

    def between(self, rows: Sequence[Array], *angles: Any) -> FrameSamples:
        """Interpolate in φ. A flow then carries tangents forwards in τ, and duals backwards."""
        function = self.function
        start_tangents, start_duals, end_duals = rows
        places = function.locate(*angles)
        states = function.nodes(places)
        tangents = function.interpolate(start_tangents, places)
        duals = function.interpolate(end_duals if self._is_flow else start_duals, places)
        if self._is_flow:
            approach = function.steps_to(states, places)
            states = approach.image
            tangents = tangents @ approach.blocks.swapaxes(1, 2)
            duals = duals @ function.steps_from(states, places).blocks
        if "tau" in self.phases:
            tangents[:, -1] = function.velocity(states, places.phi, places.tau)
        return FrameSamples(places.shaped(states), places.shaped(tangents), places.shaped(duals))

    def basis(
        self, circle: Circle, projectors: Array, rank: int, backwards: bool, *angles: Any
    ) -> Array:
        function, n = self.function, self.size
        places = function.locate(*angles)
        # A bundle that is carried backwards comes from the interval's end, maybe a return later.
        sources = places.intervals + 1 if backwards and self._is_flow else places.intervals
        returns, sources = np.divmod(sources, projectors.shape[1])
        flat = projectors.reshape(*projectors.shape[:2], n * n)
        sampled = lattice.sampled(circle, flat, places.phi + returns * function.rho, sources)
        # The range of a projector is spanned by the eigenvectors of its largest eigenvalues.
        basis = np.linalg.eigh(sampled.reshape(-1, n, n))[1][..., n - rank :]
        if not self._is_flow:
            return places.shaped(basis)
        approach = function.steps_to(function.nodes(places), places)
        if backwards:
            carried = np.linalg.solve(function.steps_from(approach.image, places).blocks, basis)
        else:
            carried = approach.blocks @ basis
        return places.shaped(np.linalg.qr(carried)[0])

    def tangent(self, angle: str, *angles: Any) -> Array:
        function = self.function
        places = function.locate(*angles)
        if angle == "tau":
            return places.shaped(function.velocity(function.states(places), places.phi, places.tau))
        return places.shaped(function.phi_slope(places))

    def inputs(self, states: Array, *angles: Any) -> Array:
        places = self.function.locate(*angles)
        return self.function.inputs(states, places.phi, places.tau)

    def quadrature(self, duals: Array, circle: Circle, pieces: int) -> Iterator[tuple[Array, ...]]:
        """Yield the trapezoidal rule in φ times Gauss's rule in τ, one Gauss point at a time."""
        function, mesh = self.function, self._mesh

        def on_pieces(periodic: Array) -> Array:
            """Bring data (q_local, N, ...) to `circle`, and repeat it for each piece of a link."""
            if circle is not mesh.circle:
                periodic = lattice.resampled(mesh.circle, periodic, circle)
            links = periodic.reshape(circle.count * mesh.steps, *periodic.shape[2:])
            return np.repeat(links, pieces, axis=0)

        pieces_per_return = mesh.steps * pieces
        phi = np.repeat(circle.phases(), pieces_per_return)
        intervals, piece = np.divmod(np.arange(len(phi)) % pieces_per_return, pieces)
        widths = np.diff(mesh.times)[intervals] / pieces
        nodes = on_pieces(mesh.periodic_part(mesh.by_return(function.x)))
        nodes = nodes + phi[:, None] * mesh.winding
        end_duals = on_pieces(mesh.by_return(duals))
        degree = function.equations.settings.degree if self._is_flow else 1
        _, weights, points = gauss_tableau(degree)
        for weight, point in zip(weights, points, strict=True):
            tau = mesh.times[intervals] + (piece + point) * widths
            states, duals = nodes, end_duals
            if self._is_flow:
                places = Places(phi, tau, intervals, phi.shape)
                states = function.steps_to(nodes, places, derivatives=False).image
                duals = end_duals @ function.steps_from(states, places).blocks
            yield weight * widths / circle.q, function.inputs(states, phi, tau), duals
