"""The linearization about a hybrid orbit: its steps, and a saltation matrix at each event."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers

from torus.segments.function import SegmentFunction
from torus.simulation.surfaces import saltation
from torus.stability.cocycles.base import InvariantSet
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.transfer import FrameSamples, StateMatrices, Steps
from torus.stepping.gauss import Collocation
from torus.stepping.substeps import RESOLVED, missed_volumes, substeps


def hybrid_cocycle(function: SegmentFunction, scale: Array) -> CycleCocycle:
    """Return the cocycle over a hybrid orbit, whose states have these typical sizes."""
    matrices = HybridMatrices(function, scale)
    period = sum(path.T for path in function.paths)
    base = InvariantSet("hybrid orbit", matrices.phases, period, len(function.model.forcing))
    return CycleCocycle(base, matrices)


class HybridMatrices(StateMatrices):
    """Its phase is measured in time. Forcing angles never respond, so they are left out."""

    def __init__(self, function: SegmentFunction, scale: Array) -> None:
        equations, forcing = function.equations, function.model.forcing
        self._function = function
        self._kept = np.flatnonzero([name not in forcing for name in equations.names])
        blocks, self._tangents = self._joined([path.links for path in function.paths])
        phases = equations.phases or ()
        super().__init__(
            equations.circle, blocks, scale[self._kept], phases, keeps_orientation=False
        )
        # Later modes may have other states, which add only multipliers of zero.
        self.size = len(function.model.state)
        self._scale = scale

    def _joined(self, parts: Sequence[Collocation]) -> tuple[Array, Array]:
        """The blocks and tangents of these steps of each segment, and of the event that ends it."""
        equations, paths, kept = self._function.equations, self._function.paths, self._kept
        blocks, tangents, n = [], [], len(equations.names)
        for i, (path, way, steps) in enumerate(
            zip(paths, equations.transitions, parts, strict=True)
        ):
            k, slots = (i + 1) % len(paths), equations.slots[i]
            x = np.vstack([steps.intervals.x, steps.image[-1]])
            blocks.append(np.zeros((len(x), n, n)))
            blocks[-1][:-1, slots[:, None], slots] = steps.blocks
            ends = path.rhs, paths[k].rhs, way.surface.h, way.jump
            blocks[-1][-1][np.ix_(equations.slots[k], slots)] = saltation(
                *ends, x[-1], path.values
            )[1]
            tangents.append(np.zeros((len(x), len(equations.phases or ()), n)))
            tangents[-1][..., slots] = path.velocity(x)[:, None]
        square = np.concatenate(blocks)[:, kept[:, None], kept]
        return np.ascontiguousarray(square), np.concatenate(tangents)[..., kept]

    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        parts, damping, offsets = [], np.zeros(self.size), np.zeros(len(self._scale))
        offsets[self._kept] = self.offsets(push)
        for path, slots in zip(self._function.paths, self._function.equations.slots, strict=True):
            stiff = not abs(missed_volumes(path.links).sum()) <= RESOLVED
            found = substeps(path.links, self.circle, stiff, level, offsets[slots])
            if found is None and level:
                return None
            steps, missed = found or (path.links, np.zeros(1))
            parts.append(steps)
            damping[-len(missed) :] += missed[-self.size :]
        return Steps(*self._joined(parts), damping)

    def multipliers_of(self, blocks: Array) -> Multipliers:
        if not np.isfinite(blocks).all():  # The orbit grazes.
            return Multipliers(np.full(self.size, np.nan), np.zeros(self.size), len(blocks))
        found = super().multipliers_of(blocks)
        return Multipliers(found.log_moduli[: self.size], found.arguments[: self.size], len(blocks))

    def tangents(self) -> Array:
        return self._tangents.copy()

    def between(self, rows: Sequence[Array], *angles: Any) -> FrameSamples:
        def within(i: int, tau: Array) -> Array:
            path, equations = self._function.paths[i], self._function.equations
            (cells, rest), states = path.rest(tau, True), path(tau)
            if self._function.model.forcing:
                return states[:, None, : len(path.segment.flow.state)]
            duals = equations.part(rows[2][:, 0], i)[cells, None] @ rest.blocks
            return np.stack([states, path.velocity(states), duals[:, 0]], axis=1)

        found = self._function.sampled(within, *angles)
        return FrameSamples(found[..., 0, :], found[..., 1:2, :], found[..., 2:, :])
