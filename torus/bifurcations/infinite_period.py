"""Where the period of an orbit grows without bound, as the parameter tends to a limit p*.

    homoclinic orbit:           p − p* ≈ C e^{−λT}, perhaps with an oscillation
    saddle-node on the cycle:   p − p* ≈ C/T² + D/T³ + E/T⁴

Each law is fitted at the last point and at two earlier ones, and is as uncertain as those differ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.interpolant import Interpolant

# The ratio of the periods of neighbouring samples.
SPACING = 1.12
SAFETY = 2.0
# The branch goes on until it is this near the limit, relative to its range.
NEAR = 1e-3
# An orbit lingers where it would move by less than this share of its size in a whole period.
SLOW, LINGERING = 0.3, 0.25
SAMPLES = 128


@dataclass(frozen=True)
class Extrapolation:
    estimate: float
    uncertainty: float


def _constant(periods: Array, values: Array) -> float:
    return float(values[0])


def _exponential(periods: Array, values: Array) -> float:
    (last, before), (change, earlier) = -np.diff(periods[:3]), -np.diff(values[:3])

    def miss(rate: float) -> float:
        return float(-math.expm1(-rate * last) / math.expm1(rate * before) - change / earlier)

    low, high = 1e-6 / before, 1e2 / before
    if not miss(low) > 0 > miss(high):
        return np.nan
    # By bisection, since any growing period leads here, and SciPy's solvers are slow to import.
    while low < (rate := math.sqrt(low * high)) < high:
        low, high = (rate, high) if miss(rate) > 0 else (low, rate)
    return float(values[0] + change / np.expm1(rate * last))


def _algebraic(periods: Array, values: Array) -> float:
    terms = (periods[0] / periods[:4, None]) ** np.array([0, 2, 3, 4])
    return float(values[0] + np.linalg.solve(terms, values[:4] - values[0])[0])


# With the number of samples that each needs.
LAWS: dict[Callable[[Array, Array], float], int] = {_constant: 1, _exponential: 3, _algebraic: 4}


def limit_of(periods: Array, values: Array, size: float, error: float) -> Extrapolation | None:
    """From the points so far, whose values have this `error`. `size` is the branch's range."""
    chosen = [len(periods) - 1]
    for i in range(len(periods) - 2, -1, -1):
        if periods[i] >= periods[i + 1] or len(chosen) == max(LAWS.values()) + 2:
            break
        chosen += [i] * bool(SPACING * periods[i] <= periods[chosen[-1]])
    found = []
    for law, count in LAWS.items():
        if len(chosen) < count + 2:
            continue
        with np.errstate(all="ignore"):
            fits = np.array([law(periods[chosen[i:]], values[chosen[i:]]) for i in range(3)])
        spread = np.ptp(values[chosen[2] :] if count == 1 else fits)
        if np.isfinite(spread) and abs(fits[0] - values[-1]) < NEAR * size:
            found.append(Extrapolation(float(fits[0]), float(SAFETY * spread + error)))
    return min(found, key=lambda limit: limit.uncertainty, default=None)


def lingers(orbit: Interpolant) -> bool:
    """Whether it spends much of its period beside equilibria.

    The period of a canard also grows at a constant parameter, but the canard keeps moving.
    """
    steps = orbit.model.space.wrap(np.diff(orbit(np.linspace(0, 1, SAMPLES + 1)), axis=0))
    return bool(np.mean(SAMPLES * np.abs(steps / orbit.scale).max(axis=1) < SLOW) > LINGERING)
