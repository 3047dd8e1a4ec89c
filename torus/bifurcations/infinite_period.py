"""Where the period T of an orbit grows without bound, as the parameter tends to a limit p*.

    homoclinic orbit:           p − p* ≈ C e^{−λT}, perhaps with an oscillation
    saddle-node on the cycle:   p − p* ≈ C/T² + D/T³ + E/T⁴

An oscillation fits neither formula, so a third law says only that p has stopped changing. Each law
is fitted at the last point and at two earlier ones, and is as uncertain as those fits differ. The
least uncertain law is taken.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.interpolant import Interpolant

# Neighbouring samples' periods differ by at least this ratio, or the fits would amplify errors.
LEAST_PERIOD_RATIO = 1.12
# Each law is fitted so many times, one sample further back each time.
FITS = 3
# The uncertainty is this multiple of the fits' spread, since they share part of their error.
SAFETY = 2.0
# A limit is trusted only once the branch is this near it, as a share of the scale of p.
NEAR_LIMIT = 1e-3
# The range of λΔT that is searched. Below it the law is a straight line, and above it a constant.
DECAY_RANGE = (1e-6, 1e2)
# An orbit is slow where it would move by less than this share of its size in a whole period.
SLOW_SPEED = 0.3
# It lingers if it is slow for more than this share of its period.
LINGERING_SHARE = 0.25
# The speed is measured on so many equal parts of the period, which is ample for that share.
SPEED_SAMPLES = 128


@dataclass(frozen=True)
class Extrapolation:
    """An estimate of p*. The names of its fields are stored keys."""

    estimate: float
    uncertainty: float


def _constant_limit(periods: Array, values: Array) -> float:
    return float(values[0])


def _exponential_limit(periods: Array, values: Array) -> float:
    """Return the p* of p* + C e^{−λT} through three samples, or NaN if they do not decay so."""
    last_interval, earlier_interval = -np.diff(periods[:3])
    last_change, earlier_change = -np.diff(values[:3])

    def misfit(rate: float) -> float:
        ratio = -math.expm1(-rate * last_interval) / math.expm1(rate * earlier_interval)
        return float(ratio - last_change / earlier_change)

    low, high = (decay / earlier_interval for decay in DECAY_RANGE)
    if not misfit(low) > 0 > misfit(high):
        return np.nan
    # By bisection, since any growing period leads here, and SciPy's solvers are slow to import.
    rate = math.sqrt(low * high)
    while low < rate < high:
        if misfit(rate) > 0:
            low = rate
        else:
            high = rate
        rate = math.sqrt(low * high)
    return float(values[0] + last_change / np.expm1(rate * last_interval))


def _algebraic_limit(periods: Array, values: Array) -> float:
    """Return the p* of p* + C/T² + D/T³ + E/T⁴ through four samples."""
    terms = (periods[0] / periods[:4, None]) ** np.array([0, 2, 3, 4])
    coefficients = np.linalg.solve(terms, values[:4] - values[0])
    return float(values[0] + coefficients[0])


# Each law takes samples of T and p, the latest first, and needs this many of them.
SAMPLES_OF_LAW: dict[Callable[[Array, Array], float], int] = {
    _constant_limit: 1,
    _exponential_limit: 3,
    _algebraic_limit: 4,
}


def limit_of(periods: Array, values: Array, size: float, error: float) -> Extrapolation | None:
    """Estimate p* from the T and p of a branch's points.

    `size` is the scale of p against which nearness is judged, and `error` is the absolute error of
    each value. Returns None if the points are too few, or if no law puts p* near the last of them.
    On a branch that has no limit, any estimate has a large uncertainty.
    """
    samples = _spaced_samples(periods, max(SAMPLES_OF_LAW.values()) + FITS - 1)
    limits = []
    for law, needed in SAMPLES_OF_LAW.items():
        if len(samples) < needed + FITS - 1:
            continue
        windows = [samples[start:] for start in range(FITS)]
        with np.errstate(all="ignore"):
            fits = np.array([law(periods[window], values[window]) for window in windows])
        # An oscillation can hide between the samples, so a constant answers to all the points.
        spread = np.ptp(values[samples[FITS - 1] :] if law is _constant_limit else fits)
        if np.isfinite(spread) and abs(fits[0] - values[-1]) < NEAR_LIMIT * size:
            limits.append(Extrapolation(float(fits[0]), float(SAFETY * spread + error)))
    return min(limits, key=lambda limit: limit.uncertainty, default=None)


def _spaced_samples(periods: Array, most: int) -> list[int]:
    """Return the indices of well-spaced points, from the last one back to where T began to grow."""
    samples = [len(periods) - 1]
    for index in reversed(range(len(periods) - 1)):
        if periods[index] >= periods[index + 1] or len(samples) == most:
            break
        if LEAST_PERIOD_RATIO * periods[index] <= periods[samples[-1]]:
            samples.append(index)
    return samples


def lingers(orbit: Interpolant) -> bool:
    """Return whether an orbit spends much of its period beside equilibria.

    The period of a canard also grows at a constant parameter, but the canard keeps moving.
    """
    states = orbit(np.linspace(0, 1, SPEED_SAMPLES + 1))
    changes = orbit.model.space.wrap(np.diff(states, axis=0))
    speeds = SPEED_SAMPLES * np.abs(changes / orbit.scale).max(axis=1)
    return bool(np.mean(speeds < SLOW_SPEED) > LINGERING_SHARE)
