"""A tensor grid on the torus, whose points the ranks share, and its Fourier modes.

Values are (L, n), for this rank's L points. Spectra are (modes, w), for its w of the n columns.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np

from torus_solvers.parallel.trigonometric import (
    LONGEST_PRODUCT,
    along,
    cardinal,
    differences,
    synthesized,
    transformed,
)
from torus_solvers.values import Value

from ..arrays import Array
from .gather import Gather
from .ranks import Ranks


class Transposition:
    """Between all `count` rows of some columns, and some rows of all columns. Collective."""

    def __init__(self, ranks: Ranks, count: int) -> None:
        self._ranks, size = ranks, ranks.size
        self.starts = np.arange(size + 1, dtype=np.int64) * count // size
        self.own = slice(*self.starts[ranks.rank : ranks.rank + 2].tolist())
        if size > 1:
            rows = np.arange(count, dtype=np.int64)
            self._to_columns = Gather(ranks, self.starts * size, rows * size + ranks.rank)
            parts = count * np.arange(size + 1)
            self._to_rows = Gather(ranks, parts, (rows[self.own, None] + parts[:-1]).ravel())

    def columns(self, rows: Array) -> Array:
        """The last ranks' columns are padded with zeros."""
        size, width = self._ranks.size, -(-rows.shape[1] // self._ranks.size)
        if size == 1:
            return rows
        if size * width > rows.shape[1]:
            rows = np.pad(rows, ((0, 0), (0, size * width - rows.shape[1])))
        return self._to_columns(rows.reshape(-1, width))

    def rows(self, columns: Array, n: int) -> Array:
        if self._ranks.size == 1:
            return columns
        found = self._to_rows(columns).reshape(-1, self._ranks.size * columns.shape[1])
        return np.ascontiguousarray(found[:, :n])


@dataclass(frozen=True, eq=False)
class Grid(Value):
    """Each size in `shape` is odd, so that every mode has its conjugate. Methods are collective."""

    shape: tuple[int, ...]
    ranks: Ranks
    kept: dict[Any, Any] = field(default_factory=dict, repr=False)
    """What is built once for each grid, or kept while it serves."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def _points(self) -> Transposition:
        return Transposition(self.ranks, self.size)

    @property
    def own(self) -> slice:
        """This rank's points, with the last axis running fastest."""
        return self._points.own

    def angle(self, axis: int, shift: float = 0.0, period: float = 1.0) -> Array:
        """(L,)."""
        size = self.shape[axis]
        return self._spread(axis % len(self.shape), period * (np.arange(size) / size + shift))

    @property
    def angles(self) -> Array:
        return np.stack([self.angle(axis) for axis in range(len(self.shape))], axis=1)

    def _spread(self, axis: int, values: Array) -> Array:
        """From a value for each place along an axis to one for each of this rank's points."""
        run, own = math.prod(self.shape[axis + 1 :]), self.own
        turn = np.repeat(values, run)
        count = -(-own.stop // len(turn)) - own.start // len(turn)
        return np.tile(turn, count)[own.start % len(turn) :][: own.stop - own.start]

    @cached_property
    def wave_numbers(self) -> Array:
        """(modes, d). The last is never negative."""
        axes = [np.fft.ifftshift(np.arange(size) - size // 2) for size in self.shape]
        axes[-1] = axes[-1][: self.shape[-1] // 2 + 1]
        return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))

    def index(self, wave_numbers: Array) -> Array:
        """Of modes (..., d) whose last wave number is not negative."""
        half = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        return np.asarray(
            np.ravel_multi_index(tuple(np.moveaxis(wave_numbers, -1, 0)), half, "wrap")
        )

    @cached_property
    def _conjugates(self) -> tuple[Array, Array]:
        """The modes that are conjugates of others in a spectrum, and those others."""
        flat = np.flatnonzero(self.wave_numbers[:, -1] == 0)
        partners = self.index(-self.wave_numbers[flat])
        return flat[partners < flat], partners[partners < flat]

    @cached_property
    def independent(self) -> Array:
        """The modes from which the rest follow. The first is the mean."""
        return np.setdiff1d(np.arange(len(self.wave_numbers)), self._conjugates[0])

    def complete(self, spectrum: Array) -> Array:
        """Fill in the modes that are not independent."""
        spectrum[self._conjugates[0]] = spectrum[self._conjugates[1]].conj()
        return spectrum

    def transform(self, whole: Array) -> Array:
        """The spectrum of values at all points, with no communication."""
        return transformed(whole.reshape(*self.shape, -1)).reshape(len(self.wave_numbers), -1)

    def synthesis(self, spectrum: Array) -> Array:
        """The inverse of `transform`."""
        half = spectrum.reshape(*self.shape[:-1], -1, spectrum.shape[1])
        return synthesized(half).reshape(self.size, -1)

    def spectrum(self, values: Array) -> Array:
        return self.transform(self._points.columns(values))

    def values(self, spectrum: Array, n: int) -> Array:
        return self._points.rows(self.synthesis(spectrum), n)

    def own_columns(self, row: Array) -> Array:
        """The part of a row (n,) that goes with this rank's spectra, padded with its last entry."""
        width = -(-len(row) // self.ranks.size)
        return row.take(self.ranks.rank * width + np.arange(width), mode="clip")

    def largest_sums(self, sums: Array) -> Array:
        """Of sums (K, w) over modes of this rank's spectra: the largest (K,) of all the columns."""
        return self.ranks.max(sums.max(axis=1))

    def filtered(self, values: Array, factors: Array) -> Array:
        """With each mode multiplied by its factor."""
        spectrum = self.spectrum(values)
        spectrum *= factors[:, None]
        return self.values(spectrum, values.shape[1])

    def derivative(self, values: Array, direction: Array) -> Array:
        """Along a direction (d,) of the angles."""
        if max(self.shape) > LONGEST_PRODUCT:
            return self.filtered(values, 2j * np.pi * (self.wave_numbers @ direction))
        whole, found = self._points.columns(values), None
        for axis in np.flatnonzero(direction) if direction.any() else [0]:
            matrix = direction[axis] * differences(self.shape[axis])
            part = along(matrix, whole.reshape(*self.shape, -1), axis).reshape(whole.shape)
            found = part if found is None else np.add(found, part, out=found)
        return self._points.rows(cast(Array, found), values.shape[1])

    def resampled(self, values: Array, target: "Grid") -> Array:
        shared = (np.abs(self.wave_numbers) <= np.array(target.shape) // 2).all(axis=1)
        spectrum = self.spectrum(values)
        padded = np.zeros((len(target.wave_numbers), spectrum.shape[1]), complex)
        padded[target.index(self.wave_numbers[shared])] = spectrum[shared]
        return target.values(padded, values.shape[1])

    def whole(self, values: Array) -> Array:
        """On every rank, for values of a few columns."""
        return values if self.ranks.size == 1 else np.concatenate(self.ranks.gather(values))

    def interpolated(self, values: Array, angles: Array) -> Array:
        """(K, n) at angles (K, d) that are alike on all ranks."""
        found, length = np.empty((len(angles), values.shape[1])), max(1, (1 << 20) // self.size)
        for first in range(0, len(angles), length):
            weights = np.ones(1)
            for axis, size in enumerate(self.shape):
                weights = (
                    weights
                    * cardinal(size, angles[first : first + length, axis])[
                        :, self._spread(axis, np.arange(size))
                    ]
                )
            found[first : first + length] = weights @ values
        return self.ranks.sum(found)
