"""The spectral lines of an evenly sampled signal, as in Laskar's frequency analysis.

A *line* is a peak of the windowed Fourier transform. Peaks are found on the grid of an FFT, and
then refined between its points. Frequencies are in cycles per sample, and a *bin* is 1/N, the
resolution of N samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from torus_solvers.arrays import Array
from torus_solvers.parallel.stopping import may_stop

# Of the Gaussian kernel, in grid points. This makes the transform good to about 1e-13.
KERNEL_HALF_WIDTH = 14
# The Kaiser window of this shape has side lobes of 5e-6.
KAISER_SHAPE = 14.0
# The half-width of its main lobe, in bins. Lines that are closer than this overlap.
MAIN_LOBE = 4.6
# Relative to the strongest peak. It is well above the side lobes, which are peaks too.
WEAKEST_LINE = 1e-4
# A peak at fewer bins than this is a drift of the mean, and no oscillation.
SLOWEST_LINE = 3
# Enough to show two frequencies, and a third that should not be there.
MOST_LINES = 16
# The spacings, in bins, of the successive parabolas that locate a peak.
REFINEMENT_SPACINGS = (0.5, 0.05, 0.005)
# Keeps a flat top from giving a division by zero.
LEAST_CURVATURE = 1e-12
# A line that persists moves by less than this many bins. Those of chaos wander further.
PERSISTENT_SHIFT = 0.02
# Its amplitude changes by less than this share too. That of a transient's line decays by more.
PERSISTENT_CHANGE = 0.03


class Transform:
    """X(f) = (1/N) Σ_j x_j exp(−2πi f (j − ⌊N/2⌋)) at any f, for a signal x of shape (N, n).

    This is the nonuniform FFT by Gaussian gridding (Greengard and Lee, 2004).
    """

    def __init__(self, signal: Array) -> None:
        self.count = len(signal)
        length = fft.next_fast_len(2 * self.count + 2 * KERNEL_HALF_WIDTH)
        self._width = np.pi * KERNEL_HALF_WIDTH / (length * (length - self.count / 2))
        offsets = np.arange(self.count) - self.count // 2
        # The signal is divided by the kernel's transform, which the convolution restores.
        padded = np.zeros((length, signal.shape[1]))
        padded[offsets] = signal * np.exp(self._width * offsets**2)[:, None]
        self._grid = fft.fft(padded, axis=0) * np.sqrt(np.pi / self._width) / (length * self.count)

    def __call__(self, frequencies: Array) -> Array:
        """Return X, of shape frequencies.shape + (n,)."""
        length = len(self._grid)
        position = frequencies * length
        below = np.floor(position).astype(np.int64)
        total = np.zeros((*frequencies.shape, self._grid.shape[1]), complex)
        for shift in range(1 - KERNEL_HALF_WIDTH, KERNEL_HALF_WIDTH + 1):
            may_stop()
            distance = (position - below - shift) * np.pi / length
            kernel = np.exp(-(distance**2) / self._width)
            total += kernel[..., None] * self._grid[(below + shift) % length]
        return total


@dataclass(frozen=True)
class Lines:
    """The frequencies (m,) and amplitudes (m,) of spectral lines, the strongest first."""

    frequencies: Array
    amplitudes: Array
    bin: float
    tail: float
    """The largest amplitude near the Nyquist frequency, relative to the strongest."""


def without_mean(signal: Array) -> tuple[Array, Array]:
    """Return a signal (N, n) less its mean and times the Kaiser window, and that mean (n,)."""
    window = np.kaiser(len(signal), KAISER_SHAPE)
    window /= window.mean()
    mean = window @ signal / len(signal)
    return (signal - mean) * window[:, None], mean


def spectral_lines(signal: Array, most: int = MOST_LINES) -> Lines:
    """Return the strongest lines of a signal (N, n), and at most `most` of them.

    An amplitude is the norm of X(f) over the components, which is half that of a cosine.
    """
    count = len(signal)
    windowed, _ = without_mean(signal)
    length = fft.next_fast_len(2 * count)
    heights = np.linalg.norm(fft.rfft(windowed, length, axis=0), axis=1) / count
    if not heights.max() > 0:
        return Lines(np.empty(0), np.empty(0), 1 / count, 0.0)

    padded = np.r_[np.inf, heights, 0.0]
    peaks = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    is_strong = heights[peaks] > WEAKEST_LINE * heights.max()
    is_oscillation = peaks > SLOWEST_LINE * length / count
    peaks = peaks[is_strong & is_oscillation]
    strongest_peaks = peaks[np.argsort(-heights[peaks])[:most]]

    frequencies, amplitudes = _refine_peaks(Transform(windowed), strongest_peaks / length)
    tail = heights[-len(heights) // 8 :].max() / heights.max()
    return Lines(frequencies, amplitudes, 1 / count, float(tail))


def _refine_peaks(transform: Transform, frequencies: Array) -> tuple[Array, Array]:
    """Return the places and heights (m,) of the maxima of |X| next to these frequencies (m,).

    A peak is nearly a Gaussian, so parabolas are put through its logarithm.
    """
    for spacing in np.array(REFINEMENT_SPACINGS) / transform.count:
        values = transform(frequencies + spacing * np.array([[-1], [0], [1]]))
        left, middle, right = np.log(np.linalg.norm(values, axis=-1))
        curvature = np.maximum(2 * middle - left - right, LEAST_CURVATURE)
        frequencies = frequencies + spacing * np.clip((right - left) / (2 * curvature), -1, 1)
    return frequencies, np.exp(middle)


def lines_persist(count: int, lines: Lines, earlier: Lines, step_ratio: float) -> bool:
    """Return whether the `count` strongest lines were the same in an earlier piece of the signal.

    `step_ratio` is the earlier time between samples, over the present one.
    """
    if count < 1 or not len(earlier.frequencies):
        return False
    distances = np.abs(lines.frequencies[:count, None] * step_ratio - earlier.frequencies)
    largest_shift = distances.min(axis=1).max()
    gains = lines.amplitudes[:count] / earlier.amplitudes[distances.argmin(axis=1)]
    largest_change = np.abs(gains - 1).max()
    return bool(
        largest_shift < PERSISTENT_SHIFT * earlier.bin and largest_change < PERSISTENT_CHANGE
    )
