"""A tensor grid on the torus, whose points the ranks share, and its Fourier modes.

Values are (L, n), for this rank's L points. Spectra are (modes, w), for its w of the n columns.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
import scipy.fft

from ..arrays import Array
from .gather import Gather
from .ranks import Ranks

# Along a shorter axis, a product with a dense matrix is faster than an FFT of an odd length.
LONGEST_PRODUCT = 128


@lru_cache(maxsize=32)
def _waves(size: int) -> Array:
    return np.exp(2j * np.pi / size * (np.outer(np.arange(size), np.arange(size)) % size))


@lru_cache(maxsize=32)
def _differences(size: int) -> Array:
    """The derivative of the trigonometric interpolant. It is exactly antisymmetric."""
    gaps = np.arange(size)[:, None] - np.arange(size)
    return np.pi * (-1.0) ** gaps / np.where(gaps, np.sin(np.pi * gaps / size), np.inf)


def _pieces(lines: Array) -> list[slice]:
    """Few enough lines at a time for the processor's cache."""
    length = max(1, (1 << 16) * len(lines) // max(lines.size, 1))
    return [slice(first, first + length) for first in range(0, len(lines), length)]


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
class Grid:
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

    @cached_property
    def indices(self) -> Array:
        """(L, d)."""
        return np.column_stack(
            np.unravel_index(np.arange(self.own.start, self.own.stop), self.shape)
        )

    @property
    def angles(self) -> Array:
        """(L, d), of period 1."""
        return self.indices / np.array(self.shape)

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
        *others, last = self.shape
        if max(self.shape) > LONGEST_PRODUCT:
            found = scipy.fft.rfftn(
                whole.reshape(*self.shape, -1), axes=range(len(self.shape)), norm="forward"
            )
            return np.asarray(found.reshape(len(self.wave_numbers), -1))
        lines, waves = (
            whole.reshape(self.size // last, last, -1),
            _waves(last)[: last // 2 + 1].conj() / last,
        )
        found = np.empty((len(lines), len(waves), lines.shape[2]), complex)
        both = np.vstack([waves.real, waves.imag])
        for some in _pieces(lines):
            parts = both @ lines[some]
            found[some].real, found[some].imag = parts[:, : len(waves)], parts[:, len(waves) :]
        for axis, size in enumerate(others):
            found = self._along(_waves(size).conj() / size, found, axis)
        return np.asarray(found.reshape(len(self.wave_numbers), -1))

    def _along(self, matrix: Array, values: Array, axis: int) -> Array:
        return np.asarray(matrix @ values.reshape(math.prod(self.shape[:axis]), len(matrix), -1))

    def synthesis(self, spectrum: Array) -> Array:
        """The inverse of `transform`. It may overwrite the spectrum."""
        *others, last = self.shape
        if max(self.shape) > LONGEST_PRODUCT:
            half = spectrum.reshape(*others, -1, spectrum.shape[1])
            found = scipy.fft.irfftn(half, self.shape, range(len(self.shape)), "forward", True)
            return np.asarray(found.reshape(self.size, -1))
        for axis, size in enumerate(others):
            spectrum = self._along(_waves(size), spectrum, axis)
        lines = spectrum.reshape(self.size // last, last // 2 + 1, -1)
        waves = _waves(last)[:, : last // 2 + 1] * np.where(np.arange(last // 2 + 1), 2, 1)
        found, both = (
            np.empty((len(lines), last, lines.shape[2])),
            np.hstack([waves.real, -waves.imag]),
        )
        for some in _pieces(lines):
            np.matmul(
                both, np.concatenate([lines[some].real, lines[some].imag], axis=1), out=found[some]
            )
        return found.reshape(self.size, -1)

    def spectrum(self, values: Array) -> Array:
        return self.transform(self._points.columns(values))

    def values(self, spectrum: Array, n: int) -> Array:
        return self._points.rows(self.synthesis(spectrum), n)

    def own_columns(self, row: Array) -> Array:
        """The part of a row (n,) that goes with this rank's spectra, padded with its last entry."""
        width = -(-len(row) // self.ranks.size)
        return row.take(self.ranks.rank * width + np.arange(width), mode="clip")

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
            part = self._along(
                direction[axis] * _differences(self.shape[axis]), whole, axis
            ).reshape(whole.shape)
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
                    * cardinal(size, angles[first : first + length, axis])[:, self.indices[:, axis]]
                )
            found[first : first + length] = weights @ values
        return self.ranks.sum(found)


def cardinal(size: int, angles: Array) -> Array:
    """The weights (K, size) of trigonometric interpolation from evenly spaced points."""
    gaps = angles[:, None] - np.arange(size) / size
    gaps -= np.rint(gaps)
    weights = np.sinc(size * gaps) / np.sinc(gaps)
    return np.asarray(weights if size % 2 else weights * np.cos(np.pi * gaps))
