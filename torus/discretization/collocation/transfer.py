"""The linearized dynamics about a fixed point, curve, orbit or torus."""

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
from torus.discretization.collocation.operator import operator_of
from torus.discretization.collocation.settings import SPARE_LINKS
from torus.invariants.unfolding import preserved_on
from torus.stability import volume
from torus.stability.cocycles.base import Cocycle, InvariantSet
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.cocycles.rotation import CircleCocycle, LockedCocycle
from torus.stability.transfer import FINE_Q, FrameSamples, SmoothMatrices, Steps
from torus.stability.volume import VolumeRate
from torus.stepping.gauss import Collocation
from torus.stepping.step_errors import halves
from torus.stepping.substeps import RESOLVED, substeps
from torus.stepping.tableaux import gauss_tableau
from torus.stepping.volumes import log_volumes, signed_logs


def collocation_cocycle(function: CollocationFunction, links: Links, scale: Array) -> Cocycle:
    """Return the cocycle over a solution, from the derivatives of its links."""
    base = InvariantSet.of(function, partial(_preserved, function))
    matrices = CollocationMatrices(function, links, scale)
    if function.invariant.locked:
        return LockedCocycle(base, matrices, function.rho)
    if function.invariant.rotates:
        return CircleCocycle(base, matrices, function.rho)
    return CycleCocycle(base, matrices)


def _preserved(function: CollocationFunction, moving: Collection[str]) -> str:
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
        self._steps = links.collocation if isinstance(links, FlowLinks) else None
        self._half = lattice.WIDE if self.circle.q < FINE_Q else lattice.OPERATOR

    @cached_property
    def _log_volumes(self) -> Array:
        assert self._steps is not None
        return self._mesh.grid(log_volumes(self._steps)).sum(axis=1)

    def liouville_growth(self) -> float | None:
        return None if self._steps is None else volume.mean(self.circle, self._log_volumes)

    def missed_volumes(self, blocks: Array) -> Array:
        if self._steps is None:
            return super().missed_volumes(blocks)
        return np.asarray(self._log_volumes - self.by_return(signed_logs(blocks)[1]).sum(axis=1))

    def volume_rate(self) -> VolumeRate | None:
        circle, steps = self.circle, self._steps
        smooth = self.function.invariant.rotates and not self.function.invariant.locked
        if steps is None:
            return volume.mean_log_determinant(circle, self.blocks) if smooth else None
        total = volume.mean(circle, self._log_volumes)
        error = abs(volume.mean(circle, self.missed_volumes(self.blocks)))
        if not error < RESOLVED:
            finer = sum(log_volumes(half) for half in halves(steps, False))
            error = 2 * abs(volume.mean(circle, np.asarray(finer)) - total)
        if smooth and circle.q > 1:
            error += volume.roughness(circle, self._log_volumes)
        return VolumeRate(total, error)

    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        function, damping = self.function, np.zeros(self.size)
        blocks, own = self.blocks, self._steps
        if own is None and level:
            return None
        if own is None and push:
            blocks = function.equations.links(
                function.x + self.offsets(push), function.values, ()
            ).blocks
        if own is not None:
            stiff = not abs(volume.mean(self.circle, self.missed_volumes(blocks))) <= RESOLVED
            if stiff or level or push:
                if level == 1 and not (stiff or push) and (halved := self._halved(own)):
                    return halved
                if found := substeps(own, self.circle, stiff, level, self.offsets(push)):
                    own, damping, blocks = *found, found[0].blocks
                elif level:
                    return None
        return self._with_tangents(blocks, own.intervals.x if own else None, damping)

    def _halved(self, steps: Collocation) -> Steps | None:
        """The error estimate has taken these steps already."""
        first, second = halves(steps, True)
        blocks = np.stack([first.blocks, second.blocks], axis=1).reshape(-1, self.size, self.size)
        if not np.isfinite(self.ranks.sum(blocks.sum() + second.image.sum())):
            return None
        x = np.stack([first.intervals.x, first.image], axis=1).reshape(-1, self.size)
        return self._with_tangents(blocks, x, np.zeros(self.size))

    def _with_tangents(self, blocks: Array, x: Array | None, damping: Array) -> Steps:
        """x holds the states where the blocks of a flow start."""
        if self.function.invariant.rotates:
            return Steps(blocks, self._first_tangents, damping)
        tangents = np.empty((len(blocks), len(self.phases), self.size))
        if x is not None and self.phases:
            tangents[:, 0] = self.function.model.rhs.value(x, self.function.parameters)
        return Steps(blocks, tangents, damping)

    @cached_property
    def _first_tangents(self) -> Array:
        return self._mesh.grid(self.tangents())[:, 0].copy()

    def shift(self) -> Shift:
        return self.function.equations.shift(self.function.values, self._half)

    def operator(self, method: Method) -> Operator:
        return operator_of(self.function, self.blocks, self.shift(), self.scale, method)

    def tangents(self) -> Array:
        function, mesh, x = self.function, self._mesh, self.function.x
        tangents = np.empty((len(x), len(self.phases), self.size))
        if "phi" in self.phases:
            tangents[:, 0] = function.equations.phi_slope(mesh.grid(x), self._half).reshape(x.shape)
        if "tau" in self.phases:
            tangents[:, -1] = function.velocity(x, *mesh.coordinates())
        return tangents

    def between(self, rows: Sequence[Array], *angles: Any) -> FrameSamples:
        function, at = self.function, self.function.places(*angles)
        states, tangents = function.nodes(at), function.gathered(rows[0], at)
        duals = function.gathered(rows[1 if self._steps is None else 2], at)
        if self._steps is not None:
            lead = function.lead(states, at)
            states, tangents = lead.image, tangents @ lead.blocks.swapaxes(1, 2)
            duals = duals @ function.rest(states, at).blocks
        if "tau" in self.phases:
            tangents[:, -1] = function.velocity(states, at.phi, at.tau)
        return FrameSamples(at.shaped(states), at.shaped(tangents), at.shaped(duals))

    def basis(
        self, circle: Circle, projectors: Array, rank: int, backwards: bool, *angles: Any
    ) -> Array:
        """Orthonormal columns (..., n, rank), from a bundle's projectors (q_local, N, n, n).

        It is carried in the direction of time in which it attracts.
        """
        function, n, at = self.function, self.size, self.function.places(*angles)
        returns, cells = np.divmod(
            at.cells + (backwards and self.function.invariant.is_flow), projectors.shape[1]
        )
        flat = projectors.reshape(*projectors.shape[:2], n * n)
        found = lattice.sampled(circle, flat, at.phi + returns * self.function.rho, cells)
        basis = np.linalg.eigh(found.reshape(-1, n, n))[1][..., n - rank :]
        if self._steps is None:
            return at.shaped(basis)
        lead = function.lead(function.nodes(at), at)
        if backwards:
            basis = np.linalg.solve(function.rest(lead.image, at).blocks, basis)
        return at.shaped(np.linalg.qr(basis if backwards else lead.blocks @ basis)[0])

    def tangent(self, angle: str, *angles: Any) -> Array:
        function = self.function
        at = function.places(*angles)
        if angle == "tau":
            return at.shaped(function.velocity(function.states(at), at.phi, at.tau))
        return at.shaped(function.differenced(at))

    def inputs(self, states: Array, *angles: Any) -> Array:
        at = self.function.places(*angles)
        return self.function.inputs(states, at.phi, at.tau)

    def refined(self) -> "CollocationMatrices | None":
        coarse, values = self.function.equations, self.function.values
        adaptive = replace(coarse, settings=replace(coarse.settings, q=None))
        mesh = adaptive.with_points(2 * self.circle.q, self.function.rho)
        is_cheap = mesh.circle.q * mesh.run <= SPARE_LINKS[coarse.model.kind]
        if mesh.circle.q <= self.circle.q or not is_cheap:
            return None
        x = coarse.moved(self.function.x, values, mesh).x
        fine = replace(coarse, mesh=mesh, anchors={})
        function = CollocationFunction(fine, x, values)
        return CollocationMatrices(function, fine.links(x, values, ()), self.scale)

    def neighbourhood(self, link: int) -> list[tuple[float, float]]:
        (phi, tau), widths = self._mesh.coordinates(), np.diff(self._mesh.times)
        width = widths[[link % len(widths) - 1, link % len(widths)]].max()
        known = {"phi": (phi[link], 1 / self.circle.q), "tau": (tau[link], width)}
        return [known[name] for name in self.function.angles]

    def quadrature(self, duals: Array, circle: Circle, pieces: int) -> Iterator[tuple[Array, ...]]:
        """Weights (K,), the model's inputs and the duals (K, k, n), at some nodes of a finer rule.

        The rule is on `circle`, with every interval cut in pieces. `duals` are at the blocks' ends.
        """
        function, mesh = self.function, self._mesh

        def moved(grid: Array) -> Array:
            if circle is not mesh.circle:
                grid = lattice.resampled(mesh.circle, grid, circle)
            return np.repeat(grid.reshape(circle.count * mesh.run, *grid.shape[2:]), pieces, axis=0)

        phi = np.repeat(circle.phases(), mesh.run * pieces)
        cells, piece = np.divmod(np.arange(len(phi)) % (mesh.run * pieces), pieces)
        nodes = moved(mesh.wound(mesh.grid(function.x), -1)) + phi[:, None] * mesh.winding
        duals, widths = moved(mesh.grid(duals)), np.diff(mesh.times)[cells] / pieces
        _, weights, points = gauss_tableau(
            function.equations.settings.degree if self.function.invariant.is_flow else 1
        )
        for weight, point in zip(weights, points, strict=True):
            at = Places(phi, mesh.times[cells] + (piece + point) * widths, cells, phi.shape)
            states, there = nodes, duals
            if self._steps is not None:
                states = function.lead(nodes, at, False).image
                there = duals @ function.rest(states, at).blocks
            yield weight * widths / circle.q, function.inputs(states, phi, at.tau), there
