"""The discrete Fourier transform of real data that is spread over ranks, for any length."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # It loads scipy.fft on first use.

from ..arrays import Array
from ..errors import InputError
from .gather import Gather
from .ranks import Ranks


@dataclass(frozen=True)
class Modes:
    """A rank's share of c_m = (1/q) Σ_j x_j e^{−2πi jm/q}, for 0 ≤ m ≤ q/2.

    `wave_numbers` is (modes,), increasing. `coefficients` is (modes, columns). Each m is on exactly
    one rank, and c_{−m} is the conjugate of c_m. `length` is q.
    """

    wave_numbers: Array
    coefficients: Array
    length: int

    @property
    def multiplicities(self) -> Array:
        """How many of m and −m a mode stands for, so that mean x² = Σ multiplicity |c_m|²."""
        return np.where(2 * self.wave_numbers % self.length == 0, 1.0, 2.0)


def transform(values: Array, ranks: Ranks) -> Modes:
    """Transform each column. `values` is the rank's stretch (q_local, columns), in rank order."""
    shapes = ranks.gather((values.shape, np.iscomplexobj(values)))
    if any(len(shape) != 2 or shape[1:] != values.shape[1:] or bad for shape, bad in shapes):
        raise InputError("A Fourier transform needs real (points, columns) arrays of one width.")
    lengths = [shape[0] for shape, _ in shapes]
    q = sum(lengths)
    if q == 0:
        raise InputError("A Fourier transform needs at least one point.")
    values = np.asarray(values, dtype=float)
    if ranks.size == 1:
        return Modes(np.arange(q // 2 + 1), _whole_transform(values), q)
    return _bluestein(values, np.cumsum([0, *lengths]), q, ranks)


def _whole_transform(values: Array) -> Array:
    """On one rank. A long length a·b is split in four steps: SciPy would treat it as a prime if it
    has a large prime factor, as most Fibonacci numbers do, at several times the time and memory.
    """
    q = len(values)
    trials = np.arange(1, math.isqrt(q) + 1)
    a = int(trials[q % trials == 0][-1])
    if q < 4096 or a < 3:
        return scipy.fft.rfft(values, axis=0, norm="forward")
    b, half = q // a, a // 2 + 1
    twiddles = np.exp((-2j * np.pi / q) * np.outer(np.arange(half), np.arange(b)))
    coefficients = np.empty((q // 2 + 1, values.shape[1]), complex)
    table = np.empty((b // 2 + 1, a), complex)  # Wave number i + a·j is at [j, i].
    for column, signal in enumerate(values.T):
        part = scipy.fft.rfft(signal.reshape(a, b), axis=0, norm="forward")
        part *= twiddles
        part = scipy.fft.fft(part, axis=1, norm="forward", overwrite_x=True).T
        table[:, :half] = part[: len(table)]
        table[:, half:] = part[::-1][: len(table), a - half : 0 : -1].conj()
        coefficients[:, column] = table.ravel()[: len(coefficients)]
    return coefficients


def _bluestein(values: Array, starts: Array, q: int, ranks: Ranks) -> Modes:
    """With w_j = e^{−πi j²/q}, q c_m = w_m Σ_j (w_j x_j) / w_{m−j}: a convolution of any length."""
    top = q // 2
    per_rank = ranks.size * scipy.fft.next_fast_len(-(-(q + top) // ranks.size**2))
    fft = _CyclicTransform(per_rank, ranks)
    lags = np.arange(ranks.rank, per_rank * ranks.size, ranks.size)
    lags[lags > top] -= per_rank * ranks.size
    response = fft.forward(np.where(lags > -q, _chirp(lags, q).conj(), 0))
    del lags

    # The chirp would spread the rounding of a large mean over all the other modes.
    means = ranks.sum([column.sum() for column in values.T]) / q
    dealt = np.arange(ranks.rank, q, ranks.size)
    chirp, deal = _chirp(dealt, q), Gather(ranks, starts, dealt)
    wave_numbers = np.arange(ranks.rank, top + 1, ranks.size)
    count = len(wave_numbers)
    coefficients = np.empty((count, values.shape[1]), complex)
    for column, mean in enumerate(means):
        signal = np.zeros(per_rank, complex)
        signal[: len(chirp)] = chirp * deal(values[:, column] - mean)
        signal = fft.forward(signal)
        signal *= response
        coefficients[:, column] = fft.backward(signal)[:count] * chirp[:count] / q
    if ranks.rank == 0:
        coefficients[0] = coefficients[0].real + means
    return Modes(wave_numbers, coefficients, q)


def _chirp(indices: Array, q: int) -> Array:
    # Reducing j² in integers keeps the angle exact; int64 holds it up to j = 3·10⁹.
    return np.exp((-1j * np.pi / q) * (indices * indices % (2 * q)))


class _CyclicTransform:
    """The four-step FFT of entries dealt to the ranks in turn. Both ways overwrite their input.

    The spectrum is left in a scrambled order, which a convolution does not mind.
    """

    def __init__(self, per_rank: int, ranks: Ranks) -> None:
        self.ranks, part = ranks, per_rank // ranks.size
        starts = per_rank * np.arange(ranks.size + 1)
        parts = starts[:-1, None] + ranks.rank * part + np.arange(part)
        self.transposed = Gather(ranks, starts, parts.ravel())
        angle = -2j * np.pi * ranks.rank / (per_rank * ranks.size)
        self.twiddles = np.exp(angle * np.arange(per_rank)) if ranks.rank else np.ones(1)

    def forward(self, signal: Array) -> Array:
        signal = scipy.fft.fft(signal, overwrite_x=True)
        signal *= self.twiddles
        signal = self.transposed(signal).reshape(self.ranks.size, -1)
        return scipy.fft.fft(signal, axis=0, overwrite_x=True)

    def backward(self, spectrum: Array) -> Array:
        spectrum = scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)
        spectrum = self.transposed(spectrum.ravel())
        spectrum /= self.twiddles
        return scipy.fft.ifft(spectrum, overwrite_x=True)
