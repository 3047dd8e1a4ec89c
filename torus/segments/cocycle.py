"""The linearized dynamics about a hybrid orbit.

Its monodromy matrix is the product, in turn, of the derivatives of each segment's steps and of the
saltation matrix of the event that ends the segment. A saltation matrix is the derivative of the
jump, with a correction for the change in the time at which a perturbed trajectory meets the event.

The *chain* is the mesh points of all segments in a row, with a column for each coordinate of any of
them. The *duals* of the tangents are the phase responses.
"""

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
from torus.stepping.substeps import RESOLVED_VOLUME, missed_volumes, substeps


def hybrid_cocycle(function: SegmentFunction, scale: Array) -> CycleCocycle:
    """Return the cocycle over a hybrid orbit, whose states have these typical sizes."""
    matrices = HybridMatrices(function, scale)
    period = sum(path.T for path in function.paths)
    base = InvariantSet("hybrid orbit", matrices.phases, period, len(function.model.forcing))
    return CycleCocycle(base, matrices)


class HybridMatrices(StateMatrices):
    """The transfer matrices of a hybrid orbit, whose phase is measured in time.

    `scale` (n,) has an entry for each column of the chain. Forcing angles never respond to a
    perturbation, so the matrices leave their columns out.
    """

    def __init__(self, function: SegmentFunction, scale: Array) -> None:
        equations = function.equations
        forcing = function.model.forcing
        self._equations = equations
        self._function = function
        self._chain_size = len(scale)
        self._state_columns = np.flatnonzero([name not in forcing for name in equations.names])
        blocks, self._tangents = self._join_segments([path.links for path in function.paths])
        super().__init__(
            equations.circle,
            blocks,
            scale[self._state_columns],
            equations.phases or (),
            keeps_orientation=False,
        )
        # Later modes may have other states, which add only multipliers of zero.
        self.size = len(function.model.state)

    def _join_segments(self, steps: Sequence[Collocation]) -> tuple[Array, Array]:
        """Return the orbit's blocks (L, n, n) and tangents (L, k, n), for these steps."""
        parts = [self._linearize_segment(index, part) for index, part in enumerate(steps)]
        blocks = np.concatenate([blocks for blocks, _ in parts])
        tangents = np.concatenate([tangents for _, tangents in parts])
        kept = self._state_columns
        return np.ascontiguousarray(blocks[:, kept[:, None], kept]), tangents[..., kept]

    def _linearize_segment(self, index: int, steps: Collocation) -> tuple[Array, Array]:
        """Return the blocks of one segment's N steps and of its event, and the tangents there.

        They have the shapes (N + 1, n, n) and (N + 1, k, n), with all columns of the chain. There
        are k = 1 free phases, or none in a forced model.
        """
        equations = self._equations
        paths = self._function.paths
        following = (index + 1) % len(paths)
        path = paths[index]
        columns = equations.columns[index]
        event = equations.transitions[index]
        x = np.vstack([steps.intervals.x, steps.image[-1]])
        n = self._chain_size

        blocks = np.zeros((len(x), n, n))
        blocks[:-1, columns[:, None], columns] = steps.blocks
        saltation_matrix = saltation(
            path.rhs, paths[following].rhs, event.surface.h, event.jump, x[-1], path.values
        )[1]
        blocks[-1][np.ix_(equations.columns[following], columns)] = saltation_matrix

        tangents = np.zeros((len(x), len(equations.phases or ()), n))
        tangents[..., columns] = path.velocity(x)[:, None]
        return blocks, tangents

    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        offsets = np.zeros(self._chain_size)
        offsets[self._state_columns] = self.offsets(push)
        damping = np.zeros(self.size)
        segment_steps = []
        for path, columns in zip(self._function.paths, self._equations.columns, strict=True):
            is_resolved = abs(missed_volumes(path.links).sum()) <= RESOLVED_VOLUME
            refined = substeps(path.links, self.circle, not is_resolved, level, offsets[columns])
            if refined is not None:
                steps, missed = refined
                # Segments may differ in size, so the fastest directions are lined up.
                damping[-len(missed) :] += missed[-self.size :]
            elif level == 0:
                steps = path.links
            else:
                return None
            segment_steps.append(steps)
        blocks, tangents = self._join_segments(segment_steps)
        return Steps(blocks, tangents, damping)

    def multipliers_of(self, blocks: Array) -> Multipliers:
        size = self.size
        if not np.isfinite(blocks).all():  # The orbit grazes.
            return Multipliers(np.full(size, np.nan), np.zeros(size), len(blocks))
        padded = super().multipliers_of(blocks)
        return Multipliers(padded.log_moduli[:size], padded.arguments[:size], len(blocks))

    def tangents(self) -> Array:
        return self._tangents.copy()

    def between(self, rows: Sequence[Array], *angles: Any) -> FrameSamples:
        duals_at_ends = rows[2]

        def frame_on_segment(index: int, tau: Array) -> Array:
            """Return the states, tangents and duals (K, 3, n), or if forced the states alone."""
            path = self._function.paths[index]
            intervals, remaining = path.steps_to_mesh(tau, derivatives=True)
            states = path(tau)
            if self._function.model.forcing:
                return states[:, None, : len(path.segment.flow.state)]
            end_duals = self._equations.part(duals_at_ends[:, 0], index)[intervals, None]
            duals = end_duals @ remaining.blocks
            return np.stack([states, path.velocity(states), duals[:, 0]], axis=1)

        frames = self._function.sample(frame_on_segment, *angles)
        return FrameSamples(frames[..., 0, :], frames[..., 1:2, :], frames[..., 2:, :])
