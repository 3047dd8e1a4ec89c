"""A grid of three angles or more, which is large in its points and may have very few columns.

So the ranks share its modes too, in place of the columns: spectra are (this rank's modes, n). This
is the slab decomposition of parallel FFTs. A *slab* is all the points with one value of the first
angle, and a *line* is all the modes that differ only in the first wave number. A rank transforms
its slabs in the other angles. A transposition then gives it whole lines, to transform in the first.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .grid import Grid, Transposition, share_of
from .ranks import Ranks
from .trigonometric import (
    apply_along,
    cardinal_weights,
    complex_transform,
    differentiation_matrix,
    fft_wave_numbers,
    resampling_matrix,
    synthesized,
    tensor_interpolant,
    transformed,
)


@dataclass(frozen=True, eq=False)
class SlabGrid(Grid):
    """A grid of which each rank has whole slabs of points, and whole lines of modes.

    `index`, `independent`, `complete`, `transform` and `synthesis` presume that a rank has all the
    modes, and so do not serve here on several ranks.
    """

    @cached_property
    def _slabs(self) -> Transposition:
        """The exchange for a matrix that has a row for each slab."""
        return Transposition(self.ranks, self.shape[0])

    @property
    def local(self) -> slice:
        slabs = self._slabs.local
        slab_size = self.size // self.shape[0]
        return slice(slabs.start * slab_size, slabs.stop * slab_size)

    @cached_property
    def _line_wave_numbers(self) -> Array:
        """The wave numbers (lines, d − 1) of the lines of all ranks."""
        return Grid(self.shape[1:], Ranks()).wave_numbers

    @cached_property
    def wave_numbers(self) -> Array:
        """The wave numbers (modes, d) of this rank's spectra.

        The last ranks' are padded with copies of k = 0, whose coefficients are zero.
        """
        share = share_of(len(self._line_wave_numbers), self.ranks)
        lines = self._line_wave_numbers[self.ranks.rank * share :][:share]
        wave_numbers = np.zeros((self.shape[0], share, len(self.shape)), np.int16)
        wave_numbers[:, : len(lines), 0] = fft_wave_numbers(self.shape[0])[:, None]
        wave_numbers[:, : len(lines), 1:] = lines
        return wave_numbers.reshape(-1, len(self.shape))

    def _as_slabs(self, values: Array) -> Array:
        """Return values (L, n) with an axis for each angle: (this rank's slabs, ..., n)."""
        return values.reshape(-1, *self.shape[1:], values.shape[1])

    def spectrum(self, values: Array) -> Array:
        n = values.shape[1]
        line_count = len(self._line_wave_numbers)
        slab_spectra = transformed(self._as_slabs(values), first_axis=1)
        slab_count = len(slab_spectra)
        slab_spectra = slab_spectra.reshape(slab_count, line_count, n)
        # Padding by whole lines keeps the n columns of each line on one rank.
        padding = -line_count % self.ranks.size
        if padding:
            slab_spectra = np.pad(slab_spectra, ((0, 0), (0, padding), (0, 0)))
        lines = self._slabs.columns(slab_spectra.reshape(slab_count, (line_count + padding) * n))
        return complex_transform(lines, axis=0, inverse=False).reshape(-1, n)

    def values(self, spectrum: Array, n: int) -> Array:
        lines = complex_transform(spectrum.reshape(self.shape[0], -1), axis=0, inverse=True)
        slab_spectra = self._slabs.rows(lines, len(self._line_wave_numbers) * n)
        mode_counts = (*self.shape[1:-1], self.shape[-1] // 2 + 1)
        slab_spectra = slab_spectra.reshape(len(slab_spectra), *mode_counts, n)
        return synthesized(slab_spectra, first_axis=1).reshape(-1, n)

    def local_columns(self, row: Array) -> Array:
        return row

    def largest_sums(self, sums: Array) -> Array:
        return np.asarray(self.ranks.sum(sums).max(axis=1))

    def _apply_across_slabs(self, matrix: Array, slabs: Array, target: "SlabGrid") -> Array:
        """Apply a matrix along the first angle, and return the slabs of `target`. Collective."""
        slab_entries = math.prod(slabs.shape[1:])
        columns = matrix @ self._slabs.columns(slabs.reshape(len(slabs), slab_entries))
        return target._slabs.rows(columns, slab_entries).reshape(-1, *slabs.shape[1:])

    def derivative(self, values: Array, direction: Array) -> Array:
        slabs = self._as_slabs(values)
        total = np.zeros(slabs.shape)
        for axis in np.flatnonzero(direction):
            matrix = direction[axis] * differentiation_matrix(self.shape[axis])
            if axis == 0:
                total += self._apply_across_slabs(matrix, slabs, self)
            else:
                total += apply_along(matrix, slabs, axis)
        return total.reshape(values.shape)

    def resampled(self, values: Array, target: Grid) -> Array:
        slab_target = target if isinstance(target, SlabGrid) else SlabGrid(target.shape, self.ranks)
        matrices = list(map(resampling_matrix, self.shape, target.shape))
        slabs = self._as_slabs(values)
        for axis in range(1, len(matrices)):
            slabs = apply_along(matrices[axis], slabs, axis)
        result = self._apply_across_slabs(matrices[0], slabs, slab_target)
        result = result.reshape(-1, values.shape[1])
        if slab_target is target:
            return result
        # A plain grid shares its points differently.
        return slab_target.gathered(result)[target.local]

    def interpolated(self, values: Array, angles: Array) -> Array:
        weights = list(map(cardinal_weights, self.shape, angles.T))
        weights[0] = weights[0][:, self._slabs.local]
        return self.ranks.sum(tensor_interpolant(self._as_slabs(values), weights))


def grid_of(shape: tuple[int, ...], ranks: Ranks) -> Grid:
    """Return the grid of this shape, in slabs if it has three angles or more."""
    if len(shape) > 2:
        return SlabGrid(shape, ranks)
    return Grid(shape, ranks)
