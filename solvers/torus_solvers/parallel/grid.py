"""A tensor grid on the torus, whose points the ranks share, and its Fourier modes.

A function of d angles θ, each of period 1, is the trigonometric polynomial

    x(θ) = Σ_k c_k e^{2πi k·θ}

that takes its values at the grid points. Since x is real, a *spectrum* holds only the c_k whose
last wave number is not negative.

*Values* are (L, n), for this rank's L points. Spectra are (modes, w), for its w of the n columns.
So a transform is a transposition between the ranks, and then needs no more communication.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..pickling import PickledWithoutCaches
from .gather import Gather, even_starts
from .ranks import Ranks
from .trigonometric import (
    LONGEST_PRODUCT,
    apply_along,
    cardinal_weights,
    differentiation_matrix,
    fft_wave_numbers,
    synthesized,
    transformed,
)

# Interpolation takes so few places at a time that their weights have at most this many entries.
MOST_WEIGHTS = 1 << 20


def share_of(count: int, ranks: Ranks) -> int:
    """Return how many of `count` things each rank gets, if padding makes the shares equal."""
    return -(-count // ranks.size)


class Transposition:
    """The exchange between two ways to share a matrix (count, n): by rows and by columns.

    By rows, this rank has the rows `local` with all n columns. By columns, it has all the rows of
    w = ⌈n / ranks⌉ columns. Making one and using it are collective. On one rank nothing is copied.
    """

    def __init__(self, ranks: Ranks, count: int) -> None:
        self._ranks = ranks
        self.starts = even_starts(count, ranks)
        self.local = slice(int(self.starts[ranks.rank]), int(self.starts[ranks.rank + 1]))
        if ranks.size > 1:
            # What moves is a block of w entries, and a row has one block for each rank.
            rows = np.arange(count, dtype=np.int64)
            self._to_columns = Gather(
                ranks, self.starts * ranks.size, rows * ranks.size + ranks.rank
            )
            column_starts = count * np.arange(ranks.size + 1)
            blocks_of_local_rows = rows[self.local, None] + column_starts[:-1]
            self._to_rows = Gather(ranks, column_starts, blocks_of_local_rows.ravel())

    def columns(self, rows: Array) -> Array:
        """Return this rank's columns (count, w) from its rows. Columns beyond n hold zeros."""
        if self._ranks.size == 1:
            return rows
        width = share_of(rows.shape[1], self._ranks)
        padding = self._ranks.size * width - rows.shape[1]
        if padding:
            rows = np.pad(rows, ((0, 0), (0, padding)))
        return self._to_columns(rows.reshape(-1, width))

    def rows(self, columns: Array, n: int) -> Array:
        """Return this rank's rows, of n entries each, from its columns (count, w)."""
        if self._ranks.size == 1:
            return columns
        padded_rows = self._to_rows(columns).reshape(-1, self._ranks.size * columns.shape[1])
        return np.ascontiguousarray(padded_rows[:, :n])


@dataclass(frozen=True, eq=False)
class Grid(PickledWithoutCaches):
    """A grid with shape[i] evenly spaced points in angle i, shared among `ranks`.

    Each length is odd, so that every mode has its conjugate. Points are numbered with the last axis
    running fastest. The first use of `local`, which `angle` makes too, is collective.
    """

    shape: tuple[int, ...]
    ranks: Ranks
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)
    """A cache of what is built once for each grid, or kept while it serves."""

    @property
    def size(self) -> int:
        """The number of points on all ranks together."""
        return math.prod(self.shape)

    @cached_property
    def _transposition(self) -> Transposition:
        return Transposition(self.ranks, self.size)

    @property
    def local(self) -> slice:
        """The numbers of this rank's points."""
        return self._transposition.local

    def angle(self, axis: int, shift: float = 0.0, period: float = 1.0) -> Array:
        """Return period · (θ + shift) (L,), for the angle θ of one axis at this rank's points."""
        length = self.shape[axis]
        along_axis = period * (np.arange(length) / length + shift)
        return self._at_local_points(axis % len(self.shape), along_axis)

    @property
    def angles(self) -> Array:
        """All angles (L, d) of this rank's points."""
        return np.stack([self.angle(axis) for axis in range(len(self.shape))], axis=1)

    def _at_local_points(self, axis: int, along_axis: Array) -> Array:
        """Return the values (L,) at this rank's points of a function of one axis alone."""
        local = self.local
        pattern = np.repeat(along_axis, math.prod(self.shape[axis + 1 :]))
        first_repeat, skipped = divmod(local.start, len(pattern))
        end_repeat = -(-local.stop // len(pattern))
        repeated = np.tile(pattern, end_repeat - first_repeat)
        return repeated[skipped : skipped + local.stop - local.start]

    @cached_property
    def wave_numbers(self) -> Array:
        """The wave numbers k (modes, d) of a spectrum's rows. The last is never negative."""
        axes = [fft_wave_numbers(length) for length in self.shape]
        axes[-1] = axes[-1][: self.shape[-1] // 2 + 1]
        return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))

    def index(self, wave_numbers: Array) -> Array:
        """Return the rows in a spectrum of wave numbers (..., d) whose last is not negative."""
        spectrum_shape = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        by_axis = tuple(np.moveaxis(wave_numbers, -1, 0))
        return np.asarray(np.ravel_multi_index(by_axis, spectrum_shape, mode="wrap"))

    @cached_property
    def _conjugate_pairs(self) -> tuple[Array, Array]:
        """The rows of a spectrum that are conjugates of earlier rows, and those earlier rows."""
        # A spectrum holds both k and −k only where the last wave number is zero.
        rows = np.flatnonzero(self.wave_numbers[:, -1] == 0)
        partners = self.index(-self.wave_numbers[rows])
        is_later = partners < rows
        return rows[is_later], partners[is_later]

    @cached_property
    def independent(self) -> Array:
        """The rows of a spectrum from which the rest follow. The first is the mean."""
        dependent, _ = self._conjugate_pairs
        return np.setdiff1d(np.arange(len(self.wave_numbers)), dependent)

    def complete(self, spectrum: Array) -> Array:
        """Fill in the rows that are not `independent`, in place, and return the spectrum."""
        dependent, partners = self._conjugate_pairs
        spectrum[dependent] = spectrum[partners].conj()
        return spectrum

    def transform(self, whole: Array) -> Array:
        """Return the spectrum (modes, w) of values (size, w) at all points, on this rank alone."""
        return transformed(whole.reshape(*self.shape, -1)).reshape(len(self.wave_numbers), -1)

    def synthesis(self, spectrum: Array) -> Array:
        """Return the values (size, w) at all points of a spectrum, on this rank alone."""
        by_axis = spectrum.reshape(*self.shape[:-1], -1, spectrum.shape[1])
        return synthesized(by_axis).reshape(self.size, -1)

    def spectrum(self, values: Array) -> Array:
        """Return this rank's part of the spectrum of values (L, n). Collective."""
        return self.transform(self._transposition.columns(values))

    def values(self, spectrum: Array, n: int) -> Array:
        """Return the values (L, n) of the spectrum of which this is the rank's part. Collective."""
        return self._transposition.rows(self.synthesis(spectrum), n)

    def local_columns(self, row: Array) -> Array:
        """Return the entries (w,) of a row (n,) that go with the columns of this rank's spectra.

        Columns beyond n get the last entry.
        """
        width = share_of(len(row), self.ranks)
        return row.take(self.ranks.rank * width + np.arange(width), mode="clip")

    def largest_sums(self, sums: Array) -> Array:
        """Return the largest (K,) over all n columns of K sums over modes. Collective.

        `sums` (K, w) has those sums for this rank's part of a spectrum.
        """
        return self.ranks.max(sums.max(axis=1))

    def filtered(self, values: Array, factors: Array) -> Array:
        """Return the values (L, n) with each mode multiplied by its factor (modes,). Collective."""
        spectrum = self.spectrum(values)
        spectrum *= factors[:, None]
        return self.values(spectrum, values.shape[1])

    def derivative(self, values: Array, direction: Array) -> Array:
        """Return Σ_i direction[i] ∂x/∂θ_i (L, n), from the values (L, n) of x. Collective."""
        if max(self.shape) > LONGEST_PRODUCT:
            return self.filtered(values, 2j * np.pi * (self.wave_numbers @ direction))
        columns = self._transposition.columns(values)

        def term(axis: int) -> Array:
            matrix = direction[axis] * differentiation_matrix(self.shape[axis])
            return apply_along(matrix, columns.reshape(*self.shape, -1), axis)

        first_axis, *other_axes = np.flatnonzero(direction).tolist() or [0]
        total = term(first_axis).reshape(columns.shape)
        for axis in other_axes:
            total += term(axis).reshape(columns.shape)
        return self._transposition.rows(total, values.shape[1])

    def resampled(self, values: Array, target: "Grid") -> Array:
        """Return the values on another grid, with the modes that both grids have. Collective."""
        is_shared = (np.abs(self.wave_numbers) <= np.array(target.shape) // 2).all(axis=1)
        spectrum = self.spectrum(values)
        target_spectrum = np.zeros((len(target.wave_numbers), spectrum.shape[1]), complex)
        target_spectrum[target.index(self.wave_numbers[is_shared])] = spectrum[is_shared]
        return target.values(target_spectrum, values.shape[1])

    def gathered(self, values: Array) -> Array:
        """Return the values at all points on every rank, for a few columns only. Collective."""
        return values if self.ranks.size == 1 else np.concatenate(self.ranks.gather(values))

    def interpolated(self, values: Array, angles: Array) -> Array:
        """Return the interpolant (K, n) of values (L, n) at `angles` (K, d). Collective.

        The angles must be the same on all ranks, and so is the result.
        """
        local_sums = np.empty((len(angles), values.shape[1]))
        batch_length = max(1, MOST_WEIGHTS // self.size)
        for first in range(0, len(angles), batch_length):
            batch = slice(first, first + batch_length)
            weights = np.ones(1)
            for axis, length in enumerate(self.shape):
                positions = self._at_local_points(axis, np.arange(length))
                weights = weights * cardinal_weights(length, angles[batch, axis])[:, positions]
            local_sums[batch] = weights @ values
        return self.ranks.sum(local_sums)
