"""A grid of three angles or more, which is large in its points and may have very few columns.

So the ranks share its modes too, in place of the columns: spectra are (this rank's modes, n).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torus_solvers.arrays import Array
from torus_solvers.parallel.grid import Grid, Transposition
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.trigonometric import (
    along,
    cardinal,
    contracted,
    differences,
    resampling,
    synthesized,
    transformed,
    turned,
)


@dataclass(frozen=True, eq=False)
class SlabGrid(Grid):
    """Each rank has whole slabs across the first angle, and whole lines of modes along it."""

    @cached_property
    def _slabs(self) -> Transposition:
        return Transposition(self.ranks, self.shape[0])

    @property
    def own(self) -> slice:
        slabs, each = self._slabs.own, self.size // self.shape[0]
        return slice(slabs.start * each, slabs.stop * each)

    @cached_property
    def _across(self) -> Array:
        """The wave numbers (lines, d − 1) of all lines."""
        return Grid(self.shape[1:], Ranks()).wave_numbers

    @cached_property
    def wave_numbers(self) -> Array:
        """(modes, d). The last ranks' are padded with copies of k = 0 that hold nothing."""
        count, size = -(-len(self._across) // self.ranks.size), self.shape[0]
        own = self._across[self.ranks.rank * count :][:count]
        found = np.zeros((size, count, len(self.shape)), np.int16)
        found[:, : len(own), 0] = np.fft.ifftshift(np.arange(size) - size // 2)[:, None]
        found[:, : len(own), 1:] = own
        return found.reshape(-1, len(self.shape))

    def _block(self, values: Array) -> Array:
        return values.reshape(-1, *self.shape[1:], values.shape[1])

    def spectrum(self, values: Array) -> Array:
        found, n = transformed(self._block(values), 1), values.shape[1]
        found = found.reshape(len(found), len(self._across), n)
        if lacking := -len(self._across) % self.ranks.size:
            found = np.pad(found, ((0, 0), (0, lacking), (0, 0)))
        lines = self._slabs.columns(found.reshape(len(found), found.shape[1] * n))
        return turned(lines, 0, False).reshape(-1, n)

    def values(self, spectrum: Array, n: int) -> Array:
        lines = turned(spectrum.reshape(self.shape[0], -1), 0, True)
        found = self._slabs.rows(lines, len(self._across) * n)
        half = found.reshape(len(found), *self.shape[1:-1], self.shape[-1] // 2 + 1, n)
        return synthesized(half, 1).reshape(-1, n)

    def own_columns(self, row: Array) -> Array:
        return row

    def largest_sums(self, sums: Array) -> Array:
        return np.asarray(self.ranks.sum(sums).max(axis=1))

    def _through_slabs(self, matrix: Array, block: Array, target: "SlabGrid") -> Array:
        width = math.prod(block.shape[1:])
        lines = matrix @ self._slabs.columns(block.reshape(len(block), width))
        return target._slabs.rows(lines, width).reshape(-1, *block.shape[1:])

    def derivative(self, values: Array, direction: Array) -> Array:
        block = self._block(values)
        found = np.zeros(block.shape)
        for axis in np.flatnonzero(direction):
            matrix = direction[axis] * differences(self.shape[axis])
            found += (
                along(matrix, block, axis) if axis else self._through_slabs(matrix, block, self)
            )
        return found.reshape(values.shape)

    def resampled(self, values: Array, target: Grid) -> Array:
        slabs = target if isinstance(target, SlabGrid) else SlabGrid(target.shape, self.ranks)
        first, *matrices = map(resampling, self.shape, target.shape)
        block = self._block(values)
        for axis, matrix in enumerate(matrices, 1):
            block = along(matrix, block, axis)
        found = self._through_slabs(first, block, slabs).reshape(-1, values.shape[1])
        return found if slabs is target else slabs.whole(found)[target.own]

    def interpolated(self, values: Array, angles: Array) -> Array:
        weights = list(map(cardinal, self.shape, angles.T))
        weights[0] = weights[0][:, self._slabs.own]
        return self.ranks.sum(contracted(self._block(values), weights))


def grid_of(shape: tuple[int, ...], ranks: Ranks) -> Grid:
    return (SlabGrid if len(shape) > 2 else Grid)(shape, ranks)
