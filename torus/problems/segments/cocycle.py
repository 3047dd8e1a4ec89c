"""The linearization about a hybrid orbit: its steps, and a saltation matrix at each event."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers

from torus.discretization.cocycle import Cocycle
from torus.problems.segments.function import SegmentFunction
from torus.simulation.surfaces import saltation


class HybridCocycle(Cocycle):
    """Its phase is measured in time. Forcing angles never respond, so they are left out."""

    def __init__(self, function: SegmentFunction, steps: Array, scale: Array) -> None:
        field, paths, blocks = function.field, function.paths, steps.copy()
        for i, (path, way) in enumerate(zip(paths, field.transitions, strict=True)):
            k = (i + 1) % len(paths)
            blocks[field.offsets[i + 1] - 1][np.ix_(field.slots[k], field.slots[i])] = saltation(
                path.rhs, paths[k].rhs, way.surface.h, way.jump, path.states[-1], path.values
            )[1]
        forcing, period = function.model.forcing, sum(path.T for path in paths)
        kept = np.flatnonzero([name not in forcing for name in field.names])
        blocks, phases = np.ascontiguousarray(blocks[:, kept[:, None], kept]), field.phases or ()
        super().__init__("hybrid orbit", field.circle, blocks, scale[kept], period, phases)
        self._function, self._kept = function, kept
        # Later modes may have other states, which add only multipliers of zero.
        self.size, self.forced = len(function.model.state), bool(forcing)

    def multipliers_of(self, blocks: Array) -> Multipliers:
        if not np.isfinite(blocks).all():  # The orbit grazes.
            return Multipliers(np.full(self.size, np.nan), np.zeros(self.size), len(blocks))
        found = super().multipliers_of(blocks)
        return Multipliers(found.log_moduli[: self.size], found.arguments[: self.size], len(blocks))

    def tangents(self) -> Array:
        field, paths = self._function.field, self._function.paths
        velocities = field.spread({i: path.velocity(path.states) for i, path in enumerate(paths)})
        return np.repeat(velocities[:, None, self._kept], len(self.phases), axis=1)

    def between(self, rows: Sequence[Array], *angles: Any) -> tuple[Array, Array, Array]:
        def within(i: int, tau: Array) -> Array:
            path, field = self._function.paths[i], self._function.field
            (cells, rest), states = path.rest(tau, True), path(tau)
            if self.forced:
                return states[:, None, : len(path.segment.flow.state)]
            duals = field.part(rows[2][:, 0], i)[cells, None] @ rest.blocks
            return np.stack([states, path.velocity(states), duals[:, 0]], axis=1)

        found = self._function.sampled(within, *angles)
        return found[..., 0, :], found[..., 1:2, :], found[..., 2:, :]
