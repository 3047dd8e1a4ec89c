"""Trigonometric polynomials by their values on a tensor grid, within one rank.

Along an angle θ of period 1 with N points θ_j = j/N, values and coefficients are related by

    x_j = Σ_k c_k e^{2πi jk/N},    c_k = (1/N) Σ_j x_j e^{−2πi jk/N}.

Arrays have an axis for each angle, and a last one for the columns. A *line* is all the entries
along one axis. Short axes are transformed by products with the dense Fourier matrix, and long ones
by the FFT.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy  # It loads scipy.fft on first use.

from ..arrays import Array
from ..jit.kernels import kernel
from ..jit.lanes import LANES, allocate_lanes, lanes_view, load, store

# Along an axis of up to so many points, a dense product is faster than an FFT of an odd length.
LONGEST_PRODUCT = 128
# Up to so many columns, one large product beats a small one for each line.
MOST_KRONECKER_COLUMNS = 4
# Lines are transformed in batches of so many entries, which fit in the processor's cache.
CACHED_ENTRIES = 1 << 16
# Interpolation takes so few places at a time that no intermediate array has more entries.
MOST_PARTIAL_SUMS = 1 << 22
# Smaller arrays do not repay the compilation of the kernel that takes LANES columns at once.
FEWEST_ENTRIES_FOR_LANES = 1 << 15
# That kernel needs LANES columns, and repeats up to as many. With few, that is much of its work.
FEWEST_COLUMNS_FOR_LANES = 4 * LANES


def fft_wave_numbers(size: int) -> Array:
    """Return the wave numbers (size,) in the order of an FFT: 0, 1, …, and then …, −2, −1."""
    return np.fft.ifftshift(np.arange(size) - size // 2)


@lru_cache(maxsize=32)
def _fourier_matrix(size: int) -> Array:
    """Return the matrix of e^{2πi jk/size}. It is shared, and must not be changed."""
    exponents = np.outer(np.arange(size), np.arange(size)) % size
    return np.exp(2j * np.pi / size * exponents)


@lru_cache(maxsize=32)
def differentiation_matrix(size: int) -> Array:
    """Return the matrix that takes values to the slopes of their interpolant, for an odd size.

    Its entries are π (−1)^{j−k} / sin(π (j − k)/size), and zero on the diagonal. It is exactly
    antisymmetric. It is shared, and must not be changed.
    """
    distances = np.arange(size)[:, None] - np.arange(size)
    sines = np.where(distances, np.sin(np.pi * distances / size), np.inf)
    return np.pi * (-1.0) ** distances / sines


def cardinal_weights(size: int, angles: Array) -> Array:
    """Return the weights (K, size) of trigonometric interpolation at `angles` (K,).

    They are the cardinal functions of the points j/size, which are periodic sinc functions.
    """
    distances = angles[:, None] - np.arange(size) / size
    distances -= np.rint(distances)
    weights = np.sinc(size * distances) / np.sinc(distances)
    if size % 2 == 0:
        # The highest mode is shared equally between the wave numbers ± size/2.
        weights = weights * np.cos(np.pi * distances)
    return np.asarray(weights)


def resampling_matrix(size: int, target: int) -> Array:
    """Return the matrix (target, size) between two odd sizes that keeps the modes they share."""
    if target >= size:
        return cardinal_weights(size, np.arange(target) / target)
    return resampling_matrix(target, size).T * (target / size)


def apply_along(matrix: Array, values: Array, axis: int) -> Array:
    """Return the product of a matrix with each line along `axis`, whose length may thus change."""
    leading_shape = values.shape[:axis]
    trailing_shape = values.shape[axis + 1 :]
    count = math.prod(leading_shape)
    width = math.prod(trailing_shape)
    if width <= MOST_KRONECKER_COLUMNS and count > len(matrix):
        product = values.reshape(count, -1) @ np.kron(matrix.T, np.eye(width))
    else:
        product = matrix @ values.reshape(count, values.shape[axis], width)
    return np.asarray(product.reshape(*leading_shape, len(matrix), *trailing_shape))


@kernel
def _symmetric_transform(
    cosines: Array, sines: Array, x: Array, result: Array, room: Array
) -> None:
    """Set result_k = Σ_j (cosines + i sines)[k, j] x_j along the middle axis, of odd size.

    `x` and `result` are complex arrays seen as floats (count, size, width), with each real part
    before its imaginary part. The matrices hold k, j ≤ size // 2. The cosines are even in both
    indices and the sines odd, which gives the rest at a quarter of the work. Each lane takes one
    complex column. `room` is for 4 len(cosines) values of lanes.
    """
    count, size, width = x.shape
    half = len(cosines)
    even = lanes_view(room, 0, (half, 2))  # The real and imaginary parts of x_j + x_{−j}.
    odd = lanes_view(room, 2 * half, (half, 2))  # Those of x_j − x_{−j}.
    for line in range(count):
        for start in range(0, width, 2 * LANES):
            # The last lanes overlap those before them, so that none is spare.
            column = start if start + 2 * LANES <= width else width - 2 * LANES
            first = line * size * width + column
            for part in range(2):
                even[0, part] = odd[0, part] = load(x, first + part, 2, LANES)
            for j in range(1, half):
                for part in range(2):
                    ahead = load(x, first + j * width + part, 2, LANES)
                    behind = load(x, first + (size - j) * width + part, 2, LANES)
                    even[j, part] = ahead + behind
                    odd[j, part] = ahead - behind
            for k in range(half):
                cosine_real = cosine_imag = sine_real = sine_imag = 0.0
                for j in range(half):
                    cosine_real = cosine_real + cosines[k, j] * even[j, 0]
                    cosine_imag = cosine_imag + cosines[k, j] * even[j, 1]
                    sine_real = sine_real + sines[k, j] * odd[j, 0]
                    sine_imag = sine_imag + sines[k, j] * odd[j, 1]
                plus_k = first + k * width
                minus_k = first + (size - k) % size * width
                store(result, plus_k, 2, LANES, cosine_real - sine_imag)
                store(result, plus_k + 1, 2, LANES, cosine_imag + sine_real)
                store(result, minus_k, 2, LANES, cosine_real + sine_imag)
                store(result, minus_k + 1, 2, LANES, cosine_imag - sine_real)


def complex_transform(values: Array, axis: int, inverse: bool) -> Array:
    """Return the complex Fourier coefficients along one axis, or with `inverse` their values."""
    size = values.shape[axis]
    if size > LONGEST_PRODUCT:
        fft = scipy.fft.ifft if inverse else scipy.fft.fft
        return np.asarray(fft(values, axis=axis, norm="forward"))
    matrix = _fourier_matrix(size) if inverse else _fourier_matrix(size).conj() / size
    width = math.prod(values.shape[axis + 1 :])
    if size % 2 == 0 or width < FEWEST_COLUMNS_FOR_LANES or values.size < FEWEST_ENTRIES_FOR_LANES:
        return apply_along(matrix, values, axis)
    # A read-only array is of another type for Numba, and would cost another compilation.
    lines = np.require(values, complex, ["C", "W"]).reshape(-1, size, width)
    result = np.empty_like(lines)
    half = size // 2 + 1
    cosines = matrix[:half, :half].real.copy()
    sines = matrix[:half, :half].imag.copy()
    _symmetric_transform(
        cosines, sines, lines.view(float), result.view(float), allocate_lanes(4 * half)
    )
    return result.reshape(values.shape)


def _batches(lines: Array) -> list[slice]:
    """Return slices of the first axis that are each small enough for the processor's cache."""
    length = max(1, CACHED_ENTRIES * len(lines) // max(lines.size, 1))
    return [slice(first, first + length) for first in range(0, len(lines), length)]


def _real_transform(values: Array) -> Array:
    """Return the coefficients with k ≥ 0 of real values, along the last angle."""
    *leading_shape, size, width = values.shape
    if size > LONGEST_PRODUCT:
        return np.asarray(scipy.fft.rfft(values, axis=-2, norm="forward"))
    half = size // 2 + 1
    lines = values.reshape(math.prod(leading_shape), size, width)
    waves = _fourier_matrix(size)[:half] / size
    # One real product gives the real parts, and below them the imaginary parts.
    matrix = np.vstack([waves.real, -waves.imag])
    spectrum = np.empty((len(lines), half, width), complex)
    for batch in _batches(lines):
        parts = apply_along(matrix, lines[batch], 1)
        spectrum[batch].real = parts[:, :half]
        spectrum[batch].imag = parts[:, half:]
    return spectrum.reshape(*leading_shape, half, width)


def _real_synthesis(spectrum: Array) -> Array:
    """Return the real values of coefficients with k ≥ 0, along a last angle of odd size."""
    *leading_shape, half, width = spectrum.shape
    size = 2 * half - 1
    if size > LONGEST_PRODUCT:
        return np.asarray(scipy.fft.irfft(spectrum, size, axis=-2, norm="forward"))
    lines = spectrum.reshape(math.prod(leading_shape), half, width)
    # Each mode but the mean stands for its conjugate too.
    multiplicities = np.where(np.arange(half) > 0, 2, 1)
    waves = _fourier_matrix(size)[:, :half] * multiplicities
    matrix = np.hstack([waves.real, -waves.imag])
    values = np.empty((len(lines), size, width))
    for batch in _batches(lines):
        parts = np.concatenate([lines[batch].real, lines[batch].imag], axis=1)
        values[batch] = apply_along(matrix, parts, 1)
    return values.reshape(*leading_shape, size, width)


def transformed(values: Array, first_axis: int = 0) -> Array:
    """Return the Fourier coefficients of real values, along the angles from `first_axis` on.

    The last angle keeps only the modes k ≥ 0. The others are in the order of `fft_wave_numbers`.
    """
    spectrum = _real_transform(values)
    for axis in range(first_axis, values.ndim - 2):
        spectrum = complex_transform(spectrum, axis, inverse=False)
    return spectrum


def synthesized(spectrum: Array, first_axis: int = 0) -> Array:
    """Return the values whose `transformed` is this spectrum, for an odd size of the last angle."""
    for axis in range(first_axis, spectrum.ndim - 2):
        spectrum = complex_transform(spectrum, axis, inverse=True)
    return _real_synthesis(spectrum)


def _tensor_weights(weights: Sequence[Array]) -> Array:
    """Return the weights (K, points) of a tensor grid, from those (K, size) of each of its axes."""

    def rowwise_kronecker(a: Array, b: Array) -> Array:
        return (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1])

    return reduce(rowwise_kronecker, weights)


def tensor_interpolant(values: Array, weights: Sequence[Array]) -> Array:
    """Return the interpolant (K, columns) of real values on a grid of two angles or more.

    `weights` has the weights (K, size) of the K places along each angle. The first half of the
    angles is summed over by one large matrix product, and the second half place by place.
    """
    split = (len(weights) + 1) // 2
    leading_points = math.prod(values.shape[:split])
    trailing_points = math.prod(values.shape[split:-1])
    count = len(weights[0])
    width = values.shape[-1]
    result = np.empty((count, width))
    batch_length = max(1, MOST_PARTIAL_SUMS // max(leading_points, trailing_points * width))
    matrix_shape = (leading_points, trailing_points * width)
    for first in range(0, count, batch_length):
        batch = slice(first, first + batch_length)
        batch_weights = [axis_weights[batch] for axis_weights in weights]
        partial_sums = _tensor_weights(batch_weights[:split]) @ values.reshape(matrix_shape)
        trailing_weights = _tensor_weights(batch_weights[split:])[:, None]
        result[batch] = (trailing_weights @ partial_sums.reshape(-1, trailing_points, width))[:, 0]
    return result


def truncation_estimate(values: Array) -> float:
    """Return the largest coefficient of a highest wave number, relative to the largest of all.

    That estimates the error of truncation. An angle with a single point has no such wave number.
    """
    amplitudes = np.abs(transformed(values)).max(axis=-1)
    largest_at_edge = 0.0
    for axis, size in enumerate(values.shape[:-1]):
        if size == 1:
            continue
        is_last_angle = axis == amplitudes.ndim - 1
        edges = [size // 2] if is_last_angle else [size // 2, -(size // 2)]
        largest_at_edge = max(largest_at_edge, amplitudes.take(edges, axis).max())
    return float(largest_at_edge / (amplitudes.max() or 1.0))


def shifted(values: Array, shifts: Array) -> Array:
    """Return the interpolant at θ + shifts for each grid point θ, with a shift for each angle."""
    for axis, shift in enumerate(shifts):
        size = values.shape[axis]
        weights = cardinal_weights(size, np.arange(size) / size + shift)
        values = apply_along(weights, values, axis)
    return values
