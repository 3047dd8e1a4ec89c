"""The discrete Fourier transform of real data that is spread over ranks, for any length q:

    c_m = (1/q) Σ_j x_j e^{−2πi jm/q},    0 ≤ m ≤ q/2.

On several ranks, Bluestein's algorithm turns it into a cyclic convolution of a length that suits
them. That is done by the *four-step FFT*, which sees a length a·b as a matrix: transforms along one
axis, a product with twiddle factors, a transposition, and transforms along the other axis.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # It loads scipy.fft on first use.

from ..arrays import Array
from ..errors import InputError
from .gather import Gather
from .ranks import Ranks

# On one rank, a shorter transform is too cheap to repay the four steps.
SHORTEST_SPLIT_LENGTH = 4096
# Splitting off a smaller factor leaves transforms that are nearly as long as the whole.
SMALLEST_SPLIT_FACTOR = 3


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
    """Return this rank's modes of each column of a distributed array. Collective.

    `values` is the rank's stretch (L, columns), and the stretches follow in rank order. Raises
    InputError if they are complex, differ in width or are all empty.
    """
    lengths = []
    for shape, is_complex in ranks.gather((values.shape, np.iscomplexobj(values))):
        if len(shape) != 2 or shape[1:] != values.shape[1:] or is_complex:
            raise InputError(
                "A Fourier transform needs real (points, columns) arrays of one width."
            )
        lengths.append(shape[0])
    q = sum(lengths)
    if q == 0:
        raise InputError("A Fourier transform needs at least one point.")
    values = np.asarray(values, dtype=float)
    if ranks.size == 1:
        return Modes(np.arange(q // 2 + 1), _serial_transform(values), q)
    return _bluestein(values, np.cumsum([0, *lengths]), q, ranks)


def _serial_transform(values: Array) -> Array:
    """Return the coefficients (q // 2 + 1, columns) of values (q, columns) that one rank holds.

    A long length is split into two factors that are as equal as possible. SciPy would treat it as a
    prime if it has a large prime factor, as most Fibonacci numbers do, at several times the time
    and memory.
    """
    q = len(values)
    candidates = np.arange(1, math.isqrt(q) + 1)
    factor = int(candidates[q % candidates == 0][-1])
    if q < SHORTEST_SPLIT_LENGTH or factor < SMALLEST_SPLIT_FACTOR:
        return scipy.fft.rfft(values, axis=0, norm="forward")
    return _four_step_transform(values, factor, q // factor)


def _four_step_transform(values: Array, a: int, b: int) -> Array:
    """Return what `_serial_transform` does, by the four-step FFT for the length q = a·b."""
    q = a * b
    half_a = a // 2 + 1
    half_b = b // 2 + 1
    twiddles = np.exp((-2j * np.pi / q) * np.outer(np.arange(half_a), np.arange(b)))
    coefficients = np.empty((q // 2 + 1, values.shape[1]), complex)
    table = np.empty((half_b, a), complex)  # Wave number i + a·j is at [j, i].
    for column, signal in enumerate(values.T):
        spectrum = scipy.fft.rfft(signal.reshape(a, b), axis=0, norm="forward")
        spectrum *= twiddles
        spectrum = scipy.fft.fft(spectrum, axis=1, norm="forward", overwrite_x=True).T
        table[:, :half_a] = spectrum[:half_b]
        # The real transform leaves out i > a/2. There c_m is the conjugate of c_{q−m}, which is at
        # [b − 1 − j, a − i].
        table[:, half_a:] = spectrum[::-1][:half_b, a - half_a : 0 : -1].conj()
        coefficients[:, column] = table.ravel()[: len(coefficients)]
    return coefficients


def _bluestein(values: Array, starts: Array, q: int, ranks: Ranks) -> Modes:
    """Return the modes of a distributed array, by Bluestein's algorithm. Collective.

    With the chirp w_j = e^{−πi j²/q}, q c_m = w_m Σ_j (w_j x_j) / w_{m−j}. That is a convolution,
    which may be padded to any length that holds the lags −q < m − j ≤ q/2. Points, lags and modes
    are all dealt to the ranks in turn.
    """
    highest_mode = q // 2
    shortest_message = -(-(q + highest_mode) // ranks.size**2)
    per_rank = ranks.size * scipy.fft.next_fast_len(shortest_message)
    padded_length = per_rank * ranks.size
    fft = _CyclicTransform(per_rank, ranks)
    lags = np.arange(ranks.rank, padded_length, ranks.size)
    lags[lags > highest_mode] -= padded_length
    filter_spectrum = fft.forward(np.where(lags > -q, _chirp(lags, q).conj(), 0))
    del lags  # It is as long as the signal, and would add to the peak of memory.

    # The chirp would spread the rounding of a large mean over all the other modes.
    means = ranks.sum([column.sum() for column in values.T]) / q
    dealt_points = np.arange(ranks.rank, q, ranks.size)
    chirp = _chirp(dealt_points, q)
    deal = Gather(ranks, starts, dealt_points)
    wave_numbers = np.arange(ranks.rank, highest_mode + 1, ranks.size)
    count = len(wave_numbers)
    coefficients = np.empty((count, values.shape[1]), complex)
    for column, mean in enumerate(means):
        signal = np.zeros(per_rank, complex)
        signal[: len(chirp)] = chirp * deal(values[:, column] - mean)
        signal = fft.forward(signal)
        signal *= filter_spectrum
        coefficients[:, column] = fft.backward(signal)[:count] * chirp[:count] / q
    if ranks.rank == 0:
        coefficients[0] = coefficients[0].real + means
    return Modes(wave_numbers, coefficients, q)


def _chirp(indices: Array, q: int) -> Array:
    """Return e^{−πi j²/q} for each index j."""
    # Reducing j² in integers keeps the angle exact; int64 holds it up to j = 3·10⁹.
    return np.exp((-1j * np.pi / q) * (indices * indices % (2 * q)))


class _CyclicTransform:
    """The four-step FFT of a signal whose entries are dealt to the ranks in turn. Collective.

    Each rank has `per_rank` entries, a multiple of the number of ranks. The spectrum is left in a
    scrambled order, which a convolution does not mind.
    """

    def __init__(self, per_rank: int, ranks: Ranks) -> None:
        self._rank_count = ranks.size
        # In the transposition, rank r gets the r-th equal part of every rank's entries.
        part_length = per_rank // ranks.size
        starts = per_rank * np.arange(ranks.size + 1)
        wanted = starts[:-1, None] + ranks.rank * part_length + np.arange(part_length)
        self._transpose = Gather(ranks, starts, wanted.ravel())
        angle = -2j * np.pi * ranks.rank / (per_rank * ranks.size)
        self._twiddles = np.exp(angle * np.arange(per_rank)) if ranks.rank else np.ones(1)

    def forward(self, signal: Array) -> Array:
        """Return this rank's part of the spectrum. The signal (per_rank,) is overwritten."""
        signal = scipy.fft.fft(signal, overwrite_x=True)
        signal *= self._twiddles
        signal = self._transpose(signal).reshape(self._rank_count, -1)
        return scipy.fft.fft(signal, axis=0, overwrite_x=True)

    def backward(self, spectrum: Array) -> Array:
        """Return the signal (per_rank,) of a spectrum from `forward`, which is overwritten."""
        spectrum = scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)
        spectrum = self._transpose(spectrum.ravel())
        spectrum /= self._twiddles
        return scipy.fft.ifft(spectrum, overwrite_x=True)
