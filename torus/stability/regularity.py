"""How smooth a curve, or the section τ = 0 of a torus, is: its Fourier modes in φ."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.parallel import fourier
from torus_solvers.parallel.circle import Circle

BANDS = 128


@dataclass(frozen=True, eq=False)
class Regularity:
    """Of the periodic part of v, with Fourier coefficients c_k in R^n."""

    tail: float
    """The norm of the highest quarter of the modes, relative to that of all with k ≠ 0."""
    decay_rate: float | None
    """σ in a fit |c_k| ~ e^{−2πσk}: the half-width of the strip in which v is analytic."""
    sobolev: Mapping[int, float]
    """The norms (Σ (1 + (2πk)²)^s |c_k|²)^½ for s = 0 to 3, without the modes at rounding level."""
    wave_numbers: Array = field(repr=False)
    """Where `amplitudes` are found: the largest |c_k| of each of a few hundred bands."""
    amplitudes: Array = field(repr=False)


def section_regularity(section: Array, circle: Circle, magnitude: Array) -> Regularity:
    """Of values (q_local, n) in grid order, whose terms have the sizes `magnitude` (n,)."""
    ranks, q = circle.ranks, circle.q
    modes = fourier.transform(section, ranks)
    k, amplitudes = modes.wave_numbers, np.linalg.norm(modes.coefficients, axis=1)
    power = modes.multiplicities * amplitudes**2
    rounding = 4 * EPSILON * np.linalg.norm(magnitude)

    def significant(k: Array, amplitudes: Array) -> Array:
        # Small divisors amplify rounding in proportion to k.
        return amplitudes > rounding * (1 + 10 * k / np.sqrt(q))

    kept = significant(k, amplitudes)
    weights = 1 + (2 * np.pi * k[kept]) ** 2
    norms = np.sqrt(ranks.sum([power[kept] @ weights**s for s in range(4)]))
    high, varying = ranks.sum([power[8 * k > 3 * q].sum(), power[kept & (k > 0)].sum()])

    top = q // 2 + 1
    edges = np.unique(np.r_[np.linspace(0, top, BANDS), np.geomspace(1, top, BANDS)].astype(int))
    bands = np.searchsorted(edges, k, "right") - 1
    peaks, places = np.zeros(len(edges)), np.full(len(edges), -1.0)
    np.maximum.at(peaks, bands, amplitudes)
    peaks = ranks.max(peaks)
    highest = amplitudes == peaks[bands]
    places[bands[highest]] = k[highest]
    places = ranks.max(places)
    places, peaks = places[places >= 0].astype(np.int64), peaks[places >= 0]
    places.flags.writeable = peaks.flags.writeable = False

    # Symmetry and resonances make the modes uneven, so the fit is to those that no later one tops.
    envelope = peaks >= np.maximum.accumulate(peaks[::-1])[::-1]
    used = envelope & significant(places, 0.01 * peaks) & (places > 0)
    slope = np.polyfit(places[used], np.log(peaks[used]), 1)[0] if used.sum() > 2 else None
    return Regularity(
        float(np.sqrt(high / varying)) if varying else 0.0,
        None if slope is None else float(-slope / (2 * np.pi)),
        MappingProxyType(dict(enumerate(norms.tolist()))),
        places,
        peaks,
    )
