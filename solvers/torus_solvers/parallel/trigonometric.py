"""Trigonometric polynomials by their values on a tensor grid, within one rank.

Arrays have an axis for each angle, and a last one for the columns.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy  # It loads scipy.fft on first use.

from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel
from torus_solvers.jit.lanes import LANES, carved, load, room_for, store

# Along a shorter axis, a product with a dense matrix is faster than an FFT of an odd length.
LONGEST_PRODUCT = 128
# Up to so many columns, one large product beats a small one for each line.
NARROW = 4
CACHED_ENTRIES, CHUNK_ENTRIES = 1 << 16, 1 << 22
# Smaller arrays do not repay a compilation.
FEWEST_FOR_LANES = 1 << 15


@lru_cache(maxsize=32)
def _waves(size: int) -> Array:
    return np.exp(2j * np.pi / size * (np.outer(np.arange(size), np.arange(size)) % size))


@lru_cache(maxsize=32)
def differences(size: int) -> Array:
    """The derivative of the interpolant. It is exactly antisymmetric."""
    gaps = np.arange(size)[:, None] - np.arange(size)
    return np.pi * (-1.0) ** gaps / np.where(gaps, np.sin(np.pi * gaps / size), np.inf)


def cardinal(size: int, angles: Array) -> Array:
    """The weights (K, size) of trigonometric interpolation from evenly spaced points."""
    gaps = angles[:, None] - np.arange(size) / size
    gaps -= np.rint(gaps)
    weights = np.sinc(size * gaps) / np.sinc(gaps)
    return np.asarray(weights if size % 2 else weights * np.cos(np.pi * gaps))


def resampling(size: int, target: int) -> Array:
    """The matrix (target, size) that keeps the modes which both odd sizes have."""
    if target >= size:
        return cardinal(size, np.arange(target) / target)
    return resampling(target, size).T * (target / size)


def along(matrix: Array, values: Array, axis: int) -> Array:
    """The matrix applied to one axis."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    count, width = math.prod(before), math.prod(after)
    if width <= NARROW and count > len(matrix):
        found = values.reshape(count, -1) @ np.kron(matrix.T, np.eye(width))
    else:
        found = matrix @ values.reshape(count, values.shape[axis], width)
    return np.asarray(found.reshape(*before, len(matrix), *after))


@kernel
def _turn(cosines: Array, sines: Array, x: Array, result: Array, room: Array) -> None:
    """Σ_j (cosines + i sines)[k, j] x_j, for complex x (count, odd size, width) seen as floats.

    The matrices hold k, j ≤ size // 2. Their symmetry gives the rest, at a quarter of the work.
    The last lanes overlap those before them.
    """
    count, size, width = x.shape
    half = len(cosines)
    even, odd = carved(room, 0, (half, 2)), carved(room, 2 * half, (half, 2))
    for line in range(count):
        for start in range(0, width, 2 * LANES):
            first = line * size * width + (
                start if start + 2 * LANES <= width else width - 2 * LANES
            )
            for part in range(2):
                even[0, part] = odd[0, part] = load(x, first + part, 2, LANES)
            for j in range(1, half):
                for part in range(2):
                    ahead = load(x, first + j * width + part, 2, LANES)
                    behind = load(x, first + (size - j) * width + part, 2, LANES)
                    even[j, part], odd[j, part] = ahead + behind, ahead - behind
            for k in range(half):
                a = b = c = d = 0.0
                for j in range(half):
                    a, b = a + cosines[k, j] * even[j, 0], b + cosines[k, j] * even[j, 1]
                    c, d = c + sines[k, j] * odd[j, 0], d + sines[k, j] * odd[j, 1]
                own, mirrored = first + k * width, first + (size - k) % size * width
                store(result, own, 2, LANES, a - d)
                store(result, own + 1, 2, LANES, b + c)
                store(result, mirrored, 2, LANES, a + d)
                store(result, mirrored + 1, 2, LANES, b - c)


def turned(values: Array, axis: int, inverse: bool) -> Array:
    """The complex transform along one axis."""
    size = values.shape[axis]
    if size > LONGEST_PRODUCT:
        return np.asarray(
            (scipy.fft.ifft if inverse else scipy.fft.fft)(values, None, axis, "forward")
        )
    waves, width = (
        _waves(size) if inverse else _waves(size).conj() / size,
        math.prod(values.shape[axis + 1 :]),
    )
    if size % 2 == 0 or width < 4 * LANES or values.size < FEWEST_FOR_LANES:
        return along(waves, values, axis)
    lines = np.require(values, complex, ["C", "W"]).reshape(-1, size, width)
    found, waves = np.empty_like(lines), waves[: size // 2 + 1, : size // 2 + 1]
    floats = lines.view(float), found.view(float), room_for(4 * len(waves))
    _turn(waves.real.copy(), waves.imag.copy(), *floats)
    return found.reshape(values.shape)


def _pieces(lines: Array) -> list[slice]:
    """Few enough lines at a time for the processor's cache."""
    length = max(1, CACHED_ENTRIES * len(lines) // max(lines.size, 1))
    return [slice(first, first + length) for first in range(0, len(lines), length)]


def transformed(values: Array, first: int = 0) -> Array:
    """Along the angles from `first` on. The last one keeps only the modes k ≥ 0."""
    *others, last, width = values.shape
    half = last // 2 + 1
    if last > LONGEST_PRODUCT:
        found = scipy.fft.rfft(values, axis=-2, norm="forward")
    else:
        lines, waves = values.reshape(math.prod(others), last, width), _waves(last)[:half] / last
        both = np.vstack([waves.real, -waves.imag])
        found = np.empty((len(lines), half, width), complex)
        for some in _pieces(lines):
            parts = along(both, lines[some], 1)
            found[some].real, found[some].imag = parts[:, :half], parts[:, half:]
        found = found.reshape(*others, half, width)
    for axis in range(first, len(others)):
        found = turned(found, axis, False)
    return np.asarray(found)


def synthesized(spectrum: Array, first: int = 0) -> Array:
    """The inverse of `transformed`, for an odd size of the last angle."""
    *others, half, width = spectrum.shape
    last = 2 * half - 1
    for axis in range(first, len(others)):
        spectrum = turned(spectrum, axis, True)
    if last > LONGEST_PRODUCT:
        return np.asarray(scipy.fft.irfft(spectrum, last, -2, "forward"))
    lines = spectrum.reshape(math.prod(others), half, width)
    waves = _waves(last)[:, :half] * np.where(np.arange(half), 2, 1)
    found, both = np.empty((len(lines), last, width)), np.hstack([waves.real, -waves.imag])
    for some in _pieces(lines):
        found[some] = along(both, np.concatenate([lines[some].real, lines[some].imag], axis=1), 1)
    return found.reshape(*others, last, width)


def outer_rows(weights: Sequence[Array]) -> Array:
    """From weights (K, size) for each axis to those (K, points) of their grid."""

    def joined(a: Array, b: Array) -> Array:
        return (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1])

    return reduce(joined, weights)


def contracted(values: Array, weights: Sequence[Array]) -> Array:
    """The values (K, columns) at K points, from their weights (K, size) along each of the axes."""
    half, count = (len(weights) + 1) // 2, len(weights[0])
    lead, rest = math.prod(values.shape[:half]), math.prod(values.shape[half:-1])
    found, width = np.empty((count, values.shape[-1])), values.shape[-1]
    length = max(1, CHUNK_ENTRIES // max(lead, rest * width))
    for first in range(0, count, length):
        some = [one[first : first + length] for one in weights]
        partial = outer_rows(some[:half]) @ values.reshape(lead, rest * width)
        last = outer_rows(some[half:])[:, None]
        found[first : first + length] = (last @ partial.reshape(-1, rest, width))[:, 0]
    return found


def outermost(values: Array) -> float:
    """The largest mode at the edge of the grid, relative to the largest of all."""
    sizes, found = np.abs(transformed(values)).max(axis=-1), 0.0
    for axis, size in enumerate(values.shape[:-1]):
        edge = [size // 2] if axis == sizes.ndim - 1 else [size // 2, -(size // 2)]
        found = max(found, sizes.take(edge, axis).max() * (size > 1))
    return float(found / (sizes.max() or 1.0))


def shifted(values: Array, shifts: Array) -> Array:
    """At θ + shifts."""
    for axis, shift in enumerate(shifts):
        size = values.shape[axis]
        values = along(cardinal(size, np.arange(size) / size + shift), values, axis)
    return values
