"""The transfer matrices of a reduced model."""

from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import Shift
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.stability.reduced.model import ReducedModel, Section
from torus.stability.transfer import Steps, TransferMatrices
from torus.stability.volume import VolumeRate


class ReducedMatrices(TransferMatrices):
    """The `blocks` of a reduced model, for the returns from the points of `section`.

    They act on its coordinates, in the units of their scales. `offset` is qρ − p of the circle.
    """

    # They are derivatives of a Fourier series, whose error is the same everywhere.
    has_exact_tangents = False

    def __init__(
        self,
        reduced: ReducedModel,
        circle: Circle,
        section: Section,
        blocks: Array,
        blocks_per_return: int,
        offset: float,
    ) -> None:
        invariant = reduced.equation.invariant
        units = np.ones(reduced.size)
        super().__init__(circle, blocks, units, invariant.phases, invariant.is_flow)
        self._reduced = reduced
        self._section = section
        self._blocks_per_return = blocks_per_return
        self._offset = offset

    def tangents_at(self, later: float) -> Array:
        """Return the tangents (L, k, m), this share of a return after the start of each block."""
        tau = later + np.arange(self._blocks_per_return) / self._blocks_per_return
        tangents = np.empty((len(self.blocks), len(self.phases), self.size))
        for i, angle in enumerate(self.phases):
            full = self._reduced.equation.tangent(angle)
            coordinates = self._reduced.coordinates(full, self._section, tau)
            tangents[:, i] = coordinates.reshape(-1, self.size)
        return tangents

    @cached_property
    def _tangents(self) -> Array:
        return self.tangents_at(0.0)

    def tangents(self) -> Array:
        return self._tangents.copy()

    def shift(self) -> Shift:
        stencil = lattice.value_stencil(self.circle, self._offset, lattice.WIDE, turns=1)
        return Shift(self.circle, self._blocks_per_return, *stencil)

    def volume_rate(self) -> VolumeRate | None:
        """Return the mean trace of a flow's reduced matrices, or None where it will not serve.

        Only a complete basis has the whole trace, and only a single exponent needs it.
        """
        reduced = self._reduced
        is_single = self.size == len(self.phases) + 1
        is_flow = reduced.equation.invariant.is_flow
        if not (is_flow and reduced.basis.is_complete and is_single):
            return None
        mean_trace = np.trace(reduced.generators.mean(axis=0))
        outermost = np.trace(reduced.generators - reduced.smoothed_generators(), axis1=1, axis2=2)
        return VolumeRate(float(mean_trace), float(np.abs(outermost).max()))

    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        """The steps were refined when the blocks were made, so there are no others."""
        if level or push:
            return None
        return Steps(self.blocks, self._tangents, np.zeros(self.size))
