"""How smooth a curve, or the section τ = 0 of a torus, is: the decay of its Fourier modes in φ.

The periodic part of the object is v(φ) = Σ_k c_k e^{2πikφ}. If v is analytic in a strip of
half-width σ, then |c_k| ~ e^{−2πσ|k|}. As an object nears its breakdown, σ falls to zero and the
Sobolev norms

    ‖v‖_s = (Σ_k (1 + (2πk)²)^s |c_k|²)^½

blow up.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.parallel import fourier
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

# Modes are summarized in so many even and as many geometric bands, to plot on either kind of axis.
BANDS = 128
# The orders s of the reported norms. Higher ones would mostly weigh rounding.
SOBOLEV_ORDERS = range(4)
# A peak is fitted only if this share of it is still above rounding, which would flatten the slope.
FITTED_SHARE = 0.01
# A line through fewer peaks than this says nothing of a trend.
FEWEST_FITTED = 3


@dataclass(frozen=True, eq=False)
class Regularity:
    """The smoothness of the periodic part of v, from its Fourier coefficients c_k."""

    tail: float
    """The norm of the highest quarter of the modes, relative to that of all with k ≠ 0."""
    decay_rate: float | None
    """σ in a fit |c_k| ~ e^{−2πσk}: the half-width of the strip in which v is analytic."""
    sobolev: Mapping[int, float]
    """The norms (Σ (1 + (2πk)²)^s |c_k|²)^½ for s = 0 to 3, without the modes at rounding level."""
    wave_numbers: Array = field(repr=False)
    """The k of each of the `amplitudes`."""
    amplitudes: Array = field(repr=False)
    """The largest |c_k| in each of a few hundred bands."""


def section_regularity(section: Array, circle: Circle, magnitude: Array) -> Regularity:
    """Measure the smoothness of values (q_local, n) in grid order. Collective.

    `magnitude` (n,) is the size of the terms that the values were made from, and sets the rounding.
    """
    ranks, q = circle.ranks, circle.q
    modes = fourier.transform(section, ranks)
    k = modes.wave_numbers
    amplitudes = np.linalg.norm(modes.coefficients, axis=1)
    power = modes.multiplicities * amplitudes**2

    is_significant = amplitudes > _rounding_level(k, q, magnitude)
    weights = 1 + (2 * np.pi * k[is_significant]) ** 2
    squared_norms = ranks.sum([power[is_significant] @ weights**s for s in SOBOLEV_ORDERS])
    norms = dict(zip(SOBOLEV_ORDERS, np.sqrt(squared_norms).tolist(), strict=True))

    in_highest_quarter = 8 * k > 3 * q
    tail_power, varying_power = ranks.sum(
        [power[in_highest_quarter].sum(), power[is_significant & (k > 0)].sum()]
    )
    peak_k, peaks = _band_peaks(k, amplitudes, q, ranks)
    return Regularity(
        tail=float(np.sqrt(tail_power / varying_power)) if varying_power else 0.0,
        decay_rate=_fitted_decay_rate(peak_k, peaks, _rounding_level(peak_k, q, magnitude)),
        sobolev=MappingProxyType(norms),
        wave_numbers=peak_k,
        amplitudes=peaks,
    )


def _rounding_level(k: Array, q: int, magnitude: Array) -> Array:
    """Return the amplitude that rounding gives each mode. Small divisors raise it along with k."""
    rounding = 4 * EPSILON * np.linalg.norm(magnitude)
    return rounding * (1 + 10 * k / np.sqrt(q))


def _band_peaks(k: Array, amplitudes: Array, q: int, ranks: Ranks) -> tuple[Array, Array]:
    """Return the wave number and the amplitude of the largest mode in each band, read-only."""
    end = q // 2 + 1
    edges = np.unique(np.r_[np.linspace(0, end, BANDS), np.geomspace(1, end, BANDS)].astype(int))
    bands = np.searchsorted(edges, k, "right") - 1
    peaks = np.zeros(len(edges))
    np.maximum.at(peaks, bands, amplitudes)
    peaks = ranks.max(peaks)

    is_peak = amplitudes == peaks[bands]
    peak_k = np.full(len(edges), -1.0)
    peak_k[bands[is_peak]] = k[is_peak]
    peak_k = ranks.max(peak_k)

    has_modes = peak_k >= 0
    peak_k = peak_k[has_modes].astype(np.int64)
    peaks = peaks[has_modes]
    peak_k.flags.writeable = False
    peaks.flags.writeable = False
    return peak_k, peaks


def _fitted_decay_rate(k: Array, peaks: Array, rounding: Array) -> float | None:
    """Return σ from a least-squares line through log |c_k|, or None if there are too few peaks."""
    # Symmetry and resonances make the modes uneven, so the fit is to those that no later one tops.
    on_envelope = peaks >= np.maximum.accumulate(peaks[::-1])[::-1]
    is_fitted = on_envelope & (FITTED_SHARE * peaks > rounding) & (k > 0)
    if np.count_nonzero(is_fitted) < FEWEST_FITTED:
        return None
    slope = np.polyfit(k[is_fitted], np.log(peaks[is_fitted]), 1)[0]
    return float(-slope / (2 * np.pi))
