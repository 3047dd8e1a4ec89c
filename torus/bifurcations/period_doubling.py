"""Test functions whose zeros are bifurcations of fixed points and periodic orbits.

period-doubling:  Π (1 + μ)/(1 + |μ|), over the multipliers μ.
neimark-sacker:   for each two neighbours in order of size, the log-modulus nearer to 0 if both lie
                  on one side of the unit circle, and else 0. It changes sign only when two cross
                  together, so a neutral saddle, with μ₁μ₂ = 1, goes unnoticed.
"""

from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import Array

if TYPE_CHECKING:
    from torus.discretization.tori.evaluation import InvariantEvaluation

# The error of a discretization splits a double real multiplier by its square root.
LEAST_ANGLE = 1e-3


def _nontrivial(point: "InvariantEvaluation") -> Array:
    """The indices of the multipliers, without the 1 along the orbit of an autonomous flow."""
    found = point.multipliers
    indices = np.arange(len(found.log_moduli))
    if "tau" not in point.field.subject.phases:
        return indices
    return np.delete(indices, np.hypot(found.log_moduli, found.arguments).argmin())


def bifurcation_tests(point: "InvariantEvaluation") -> dict[str, float]:
    if point.field.subject.rotates:
        return {}
    kept = _nontrivial(point)
    logs, angles = np.clip(point.multipliers.log_moduli[kept], -50, 50), point.multipliers.arguments
    factors = (1 + np.exp(logs + 1j * angles[kept])) / (1 + np.exp(logs))
    # Only the least factor gives the size, or a product of many would drown in the noise level.
    sign = np.sign(np.cos(np.angle(factors).sum()))
    tests = {"period-doubling": float(sign * np.abs(factors).min(initial=1.0))}
    pairs = np.tanh(np.minimum(logs[:-1], 0) + np.maximum(logs[1:], 0))
    return tests | {f"neimark-sacker:{i}": float(value) for i, value in enumerate(pairs)}


def critical_multiplier(point: "InvariantEvaluation", slack: float) -> int | None:
    """The index of a multiplier e^{iθ} with 0 < θ < π, to within `slack` of the unit circle."""
    logs, angles = np.abs(point.multipliers.log_moduli), point.multipliers.arguments
    found = (angles > LEAST_ANGLE) & (angles < np.pi - LEAST_ANGLE) & (logs <= slack)
    return int(np.where(found, logs, np.inf).argmin()) if found.any() else None
