"""The spectral lines of an evenly sampled signal, and the frequencies that generate them.

Frequencies are in cycles per sample. A bin, the resolution of N samples, is 1/N.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import gcd

import numpy as np
from scipy import fft
from torus_solvers.arrays import Array
from torus_solvers.parallel.stopping import may_stop

HALF_WIDTH = 14  # Of the interpolation kernel, in grid points: good to about 1e-13.
KAISER_SHAPE = 14.0  # Side lobes of 5e-6, and a main lobe that reaches 4.6 bins.
WEAKEST_LINE = 1e-4
MOST_LINES = 16
LARGEST_DIVISOR = 12


class Transform:
    """X(f) = (1/N) Σ_j x_j exp(−2πi f (j − ⌊N/2⌋)) at any f, by Gaussian gridding; x is (N, n)."""

    def __init__(self, signal: Array) -> None:
        self.count = len(signal)
        length = fft.next_fast_len(2 * self.count + 2 * HALF_WIDTH)
        self.width = np.pi * HALF_WIDTH / (length * (length - self.count / 2))
        offsets = np.arange(self.count) - self.count // 2
        padded = np.zeros((length, signal.shape[1]))
        padded[offsets] = signal * np.exp(self.width * offsets**2)[:, None]
        self.grid = fft.fft(padded, axis=0) * np.sqrt(np.pi / self.width) / (length * self.count)

    def __call__(self, frequencies: Array) -> Array:
        """X, of shape frequencies.shape + (n,)."""
        length = len(self.grid)
        position = frequencies * length
        below = np.floor(position).astype(np.int64)
        total = np.zeros((*frequencies.shape, self.grid.shape[1]), complex)
        for shift in range(1 - HALF_WIDTH, HALF_WIDTH + 1):
            may_stop()
            distance = (position - below - shift) * np.pi / length
            kernel = np.exp(-(distance**2) / self.width)
            total += kernel[..., None] * self.grid[(below + shift) % length]
        return total


@dataclass(frozen=True)
class Lines:
    """The strongest spectral lines, strongest first."""

    frequencies: Array
    amplitudes: Array
    bin: float
    tail: float  # The largest amplitude near the Nyquist frequency, relative to the strongest.


def spectral_lines(signal: Array, most: int = MOST_LINES) -> Lines:
    """The peaks of the weighted Birkhoff average of exp(−2πi f j) x_j, for x of shape (N, n)."""
    count = len(signal)
    window = np.kaiser(count, KAISER_SHAPE)
    window /= window.mean()
    weighted = (signal - window @ signal / count) * window[:, None]
    length = fft.next_fast_len(2 * count)
    heights = np.linalg.norm(fft.rfft(weighted, length, axis=0), axis=1) / count
    if not heights.max() > 0:
        return Lines(np.empty(0), np.empty(0), 1 / count, 0.0)
    padded = np.r_[np.inf, heights, 0.0]
    peaks = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    peaks = peaks[(heights[peaks] > WEAKEST_LINE * heights.max()) & (peaks > 3 * length / count)]
    frequencies = peaks[np.argsort(-heights[peaks])[:most]] / length
    transform = Transform(weighted)
    for step in np.array([0.5, 0.05, 0.005]) / count:
        around = transform(frequencies + step * np.array([[-1], [0], [1]]))
        left, middle, right = np.log(np.linalg.norm(around, axis=-1))
        bend = np.maximum(2 * middle - left - right, 1e-12)
        frequencies = frequencies + step * np.clip((right - left) / (2 * bend), -1, 1)
    tail = heights[-len(heights) // 8 :].max() / heights.max()
    return Lines(frequencies, np.exp(middle), 1 / count, float(tail))


@dataclass(frozen=True)
class Lattice:
    """At most two generators whose integer combinations give the lines."""

    basis: tuple[float, ...]
    cover: int  # How many times finer than the known frequencies their part of the lattice is.
    covering: int | None  # The last line that raised `cover`.
    stray: int | None  # The first line that needs a third generator.


def _combination(target: float, basis: Sequence[float], reach: int, slack: float) -> Array | None:
    """The shortest integer k with |k·basis − target| < slack, and |k[1]| ≤ reach."""
    second = np.arange(-reach, reach + 1) if len(basis) == 2 else np.zeros(1, int)
    first = np.rint((target - second * basis[-1]) / basis[0]).astype(np.int64)
    near = np.abs(first * basis[0] + second * basis[-1] - target) < slack
    found = np.column_stack([first, second])[near, : len(basis)]
    return found[np.abs(found).sum(axis=1).argmin()] if len(found) else None


def _fraction(line: float, basis: Sequence[float], bin: float) -> tuple[int, Array] | None:
    """The least d, and k, with d·line = k·basis, where chance is unlikely to explain it."""
    plausible = int(np.clip(0.25 * abs(basis[0]) / bin, 12, 256))
    whole = _combination(line, basis, plausible, 0.02 * bin)
    if whole is not None:
        return 1, whole
    for divisor in range(2, LARGEST_DIVISOR + 1):
        reach = min(plausible // divisor, LARGEST_DIVISOR)
        part = _combination(divisor * line, basis, reach, 0.003 * divisor * bin)
        if part is not None:
            return divisor, part
    return None


def generate(lines: Lines, known: Sequence[float]) -> Lattice:
    """Extend the `known` frequencies, line by line, to a basis of all the lines.

    A map knows the frequency 1, since its lines are defined modulo 1.
    """
    basis = list(known)
    cover, covering, stray = 1, None, None
    for index, line in enumerate(lines.frequencies):
        relation = _fraction(line, basis, lines.bin) if basis else None
        if relation is None:
            if len(basis) < 2:
                basis.append(float(line))
            elif stray is None:
                stray = index
            continue
        divisor, k = relation
        if divisor == 1 or stray is not None:
            continue
        # The Hermite form of the rows (d, 0), (0, d) and k keeps the first generator's direction.
        common = gcd(divisor, int(k[1])) if len(basis) == 2 else divisor
        first = gcd(divisor, int(k[0]) * divisor // common)
        if len(basis) == 2:
            times = pow(int(k[1]) // common, -1, divisor // common)
            basis[1] = (times * int(k[0]) % divisor * basis[0] + common * basis[1]) / divisor
        basis[0] *= first / divisor
        finer = (divisor // first if known else 1) * (divisor // common if len(known) == 2 else 1)
        if finer > 1:
            cover, covering = cover * finer, index
    return Lattice(tuple(basis), cover, covering, stray)


def compact_basis(lines: Lines, basis: Sequence[float], keep_first: bool) -> Array:
    """The equivalent pair of generators in which the lines have the smallest indices."""
    pair = np.array(basis)
    found = [_combination(line, basis, 40, 0.02 * lines.bin) for line in lines.frequencies]
    explained = [i for i, k in enumerate(found) if k is not None]
    indices = np.array([found[i] for i in explained]).reshape(-1, 2)
    weights = np.sqrt(lines.amplitudes[explained])
    improved = True
    while improved:
        improved = False
        for changed, sign in product([1] if keep_first else [0, 1], [1, -1]):
            other = 1 - changed
            sheared = indices[:, other] - sign * indices[:, changed]
            if weights @ sheared**2 < 0.999 * (weights @ indices[:, other] ** 2):
                indices[:, other] = sheared
                pair[changed] += sign * pair[other]
                improved = True
    return pair


def birkhoff_mean(values: Array) -> Array:
    """The mean along axis 0 with the weight exp(−1/(s(1 − s))), which converges very fast."""
    s = (np.arange(len(values)) + 0.5) / len(values)
    weights = np.exp(-1 / (s * (1 - s)))
    return np.asarray(weights @ values / weights.sum())
