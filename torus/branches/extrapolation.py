"""The limit as q → ∞ of the values a_k that a quantity has on meshes of q_k points.

With the changes d_k = a_k − a_{k−1} and their ratios r_k = d_k/d_{k−1}, Aitken's Δ² method gives

    a_∞ ≈ a_k + d_k r_k / (1 − r_k).

It is used where the ratios are steady, as for a power law on meshes that grow by a steady factor.
Otherwise the limit is the last value, and the last changes bound its error, on the assumption that
the error falls at least as 1/q. No uncertainty is below the *floor*: the error that all meshes
share, and that their agreement therefore cannot reveal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

# No value is trusted to a smaller relative error, because of rounding in its sums.
ROUNDING = 1e-14
# Adjoints are solved to this relative accuracy.
LINEAR_ACCURACY = 1e-10
# Sensitivities and exponents come from derivatives of the solution, which are less accurate.
DERIVED_LOSS = 10
# An estimate has the size of the error, and is multiplied by this to bound it.
SAFETY_FACTOR = 2
# Two changes are the fewest that show a trend.
FEWEST_RUNGS = 3
# So many of the latest ratios, estimates or bounds are judged, since one may be small by chance.
WINDOW = 3
# Nearer to 1, the division by 1 − r would magnify the noise in the ratios too much.
LARGEST_RATIO = 0.95
# Ratios are steady if their range is below this share of the last one.
STEADY_SHARE = 0.1
# A sequence does not converge if its latest changes are still this share of its largest one.
STALLED_SHARE = 0.5
# Changes within this many floors may be noise, and are no sign of divergence.
NOISE_FLOORS = 100
# With fewer changes, the latest two are too large a part of all to be compared with the rest.
FEWEST_CHANGES_TO_STALL = 4
# The range of so many of the latest values is the uncertainty of a sequence that does not converge.
STALLED_WINDOW = 5


@dataclass(frozen=True)
class Limit:
    """An estimate of the limit of a sequence."""

    value: float
    uncertainty: float
    """A bound on its error, which is NaN with fewer than three rungs."""
    method: str
    """One of "highest rung", "extrapolated" and "not converging"."""


def limit_of(q: Array, values: Array, floor: float = 0.0) -> Limit:
    """Estimate the limit of `values` (K,) on meshes of increasing sizes q (K,)."""
    last = float(values[-1])
    if len(values) < FEWEST_RUNGS:
        return Limit(last, np.nan, "highest rung")
    changes = np.diff(values)
    moduli = np.abs(changes)
    latest_change = float(moduli[-2:].max())
    if latest_change <= floor:
        return Limit(last, max(floor, SAFETY_FACTOR * latest_change), "highest rung")
    extrapolated = _aitken_limit(values, changes, floor)
    if extrapolated is not None:
        return extrapolated

    # A change between q₁ and q₂ of an error C/q leaves the error change·q₁/(q₂ − q₁) at q₂, and
    # q₂/q times that at the last q.
    bounds = moduli * q[:-1] / np.diff(q) * q[1:] / q[-1]
    uncertainty = max(floor, SAFETY_FACTOR * float(bounds[-WINDOW:].max()))
    has_stalled = latest_change > max(STALLED_SHARE * moduli.max(), NOISE_FLOORS * floor)
    if has_stalled and len(changes) >= FEWEST_CHANGES_TO_STALL:
        spread = float(np.ptp(values[-STALLED_WINDOW:]))
        return Limit(last, max(uncertainty, SAFETY_FACTOR * spread), "not converging")
    return Limit(last, uncertainty, "highest rung")


def _aitken_limit(values: Array, changes: Array, floor: float) -> Limit | None:
    """Return Aitken's estimate, or None unless the changes shrink by a steady factor.

    Its uncertainty is the sum of a geometric series that starts from its own latest changes.
    """
    with np.errstate(all="ignore"):
        ratios = changes[1:] / changes[:-1]
        estimates = values[2:] + changes[1:] * ratios / (1 - ratios)
    recent = ratios[-WINDOW:]
    if len(recent) < WINDOW:
        return None
    rate = abs(float(recent[-1]))
    is_steady = np.abs(recent).max() < LARGEST_RATIO and np.ptp(recent) < STEADY_SHARE * rate
    if not is_steady:
        return None
    drift = float(np.abs(np.diff(estimates[-WINDOW:])).max())
    uncertainty = max(floor, SAFETY_FACTOR * drift / (1 - rate))
    return Limit(float(estimates[-1]), uncertainty, "extrapolated")


def error_floor(name: str, top_row: Mapping[str, Any], tolerance: float) -> float:
    """Return the floor of the column `name`, from the row of the highest rung.

    It comes from Newton's method, from the linear solves, and from the mesh in τ.
    """
    estimate = top_row["error.estimate"]
    # Without a mesh in τ, what exceeds the tolerance is the error in φ, which the rungs do reveal.
    relative = estimate if "mesh.intervals" in top_row else min(estimate, tolerance)
    relative = max(relative, top_row["error.residual"], ROUNDING)
    if name.startswith("lyapunov."):
        floor = DERIVED_LOSS * relative * _largest_in_family(top_row, "lyapunov.")
        exponent_error = top_row.get(f"error.{name}", top_row.get("error.lyapunov", 0.0))
        return float(np.fmax(floor, exponent_error))
    if name.startswith("d("):
        relative = max(relative, LINEAR_ACCURACY / DERIVED_LOSS)
        # All the sensitivities of one quantity come from one adjoint, and share its error.
        numerator = name.partition("/")[0]
        return DERIVED_LOSS * relative * _largest_in_family(top_row, numerator)
    # The solver measures an unknown near zero on a scale of at most 1.
    return relative * max(abs(top_row[name]), 1.0)


def _largest_in_family(row: Mapping[str, Any], prefix: str) -> float:
    """Return the largest finite modulus among the columns whose names have this prefix."""
    sizes = np.abs([value for name, value in row.items() if name.startswith(prefix)])
    return float(sizes[np.isfinite(sizes)].max())
