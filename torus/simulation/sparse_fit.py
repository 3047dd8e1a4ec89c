"""A rough Fourier series on a torus of any dimension, from the strong lines of a trajectory.

Sample j of N lies at the phases θ = b·(j − ⌊N/2⌋), with the frequencies b in cycles per sample. The
coefficient of the mode k is read off the windowed transform at the frequency k·b. A *line* is a
peak of that transform, and the *order* of a mode is |k|₁. Where several modes fall on one line,
only the likeliest is kept.

`fourier_fit.py` is far more accurate, but must resolve every mode of a box. With more than two
phases, no trajectory that can be afforded is long enough for that.
"""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.dynamics import Dynamics
from torus.simulation.spectral_lines import MAIN_LOBE, Transform, without_mean
from torus.simulation.wave_vectors import MOST_WAVE_VECTORS, highest_order, wave_vectors
from torus.simulation.winding import modulo_sampling, winding_numbers

# The series is summed directly, so its cost grows with its modes.
MOST_MODES = 300
# Modes of a higher order lie so densely that they would fall on strong lines by chance.
HIGHEST_MODE_ORDER = 30
# Relative to the scale of the states. Weaker modes drown in the window's side lobes.
WEAKEST_MODE = 1e-5
# Among modes on one line, each order counts against a mode by this factor.
ORDER_PENALTY = 0.8
# The series is summed at about this many points at a time, which bounds the memory.
POINTS_PER_BATCH = 4096
# The misfit is a mean, for which about this many samples are enough.
CHECKED_SAMPLES = 1000


@dataclass(frozen=True)
class SparseSeries:
    """Re Σ c_k exp(2πi k·θ) + winding·θ, over a few wave vectors k."""

    wave_vectors: Array
    """(m, d)."""
    coefficients: Array
    """(m, n)."""
    winding: Array
    """(n, d): what each state gains over a turn of each phase."""

    def __call__(self, phases: Array) -> Array:
        """Return the values (K, n) at the phases (K, d)."""
        sums = []
        for batch in np.array_split(phases, len(phases) // POINTS_PER_BATCH + 1):
            waves = np.exp(2j * np.pi * (batch @ self.wave_vectors.T))
            sums.append((waves @ self.coefficients).real)
        return np.asarray(np.concatenate(sums) + phases @ self.winding.T)


def fit_sparse_series(
    dynamics: Dynamics, states: Array, scale: Array, rates: Array, basis: Array
) -> tuple[SparseSeries, float]:
    """Return a series through the states (N, n) with the frequencies `basis` (d,), and its misfit.

    `rates` (n,) are the mean turns per sample of the states that are angles, and 0 for the others.
    The misfit is the root mean square in the worst state, relative to `scale` (n,), over the middle
    half of the samples.
    """
    count = len(states)
    winding = winding_numbers(rates, basis, count, dynamics.is_map) * dynamics.periods[:, None]
    phases = np.outer(np.arange(count) - count // 2, basis)
    windowed, mean = without_mean(dynamics.lift(states - phases @ winding.T))

    order = min(highest_order(len(basis), MOST_WAVE_VECTORS), HIGHEST_MODE_ORDER)
    k = wave_vectors(len(basis), order)
    frequencies = modulo_sampling(k @ basis, dynamics.is_map)
    lobe = MAIN_LOBE / count
    # Of k and −k, the one with a positive frequency stands for both.
    is_visible = (frequencies > lobe) & (frequencies < 0.5)
    k = k[is_visible]
    frequencies = frequencies[is_visible]
    coefficients = 2 * Transform(windowed)(frequencies)

    kept = _distinct_modes(k, frequencies, np.abs(coefficients / scale).max(axis=1), lobe)
    kept_vectors = np.vstack([np.zeros(len(basis)), k[kept]])
    series = SparseSeries(kept_vectors, np.vstack([mean, coefficients[kept]]), winding)

    checked = slice(count // 4, 3 * count // 4, count // (2 * CHECKED_SAMPLES) + 1)
    misfit = dynamics.wrap(series(phases[checked]) - states[checked]) / scale
    return series, float(np.sqrt((misfit**2).mean(axis=0).max()))


def _distinct_modes(k: Array, frequencies: Array, amplitudes: Array, lobe: float) -> list[int]:
    """Return the indices of the likeliest modes among k (m, d), no two within one `lobe`.

    A mode is the likelier, the stronger it is and the lower its order.
    """
    merits = amplitudes * ORDER_PENALTY ** np.abs(k).sum(axis=1)
    candidate_count = min(np.count_nonzero(amplitudes > WEAKEST_MODE), 10 * MOST_MODES)
    kept: list[int] = []
    for mode in np.argsort(-merits)[:candidate_count]:
        if not (np.abs(frequencies[kept] - frequencies[mode]) < lobe).any():
            kept.append(mode)
        if len(kept) == MOST_MODES:
            break
    return kept
