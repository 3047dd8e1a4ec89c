"""Whether a solution runs over its object several times, which multiplies T or divides ρ."""

import numpy as np

from torus.discretization.lattice import BETWEEN
from torus.discretization.tori.function import TorusFunction

PRIMES = (2, 3, 5, 7)


def cover_warnings(function: TorusFunction, estimate: float) -> list[str]:
    """A k-fold cover has u(φ + i/k, τ + j/k) = u(φ, τ), for a shift of its free phases."""
    invariant, rho = function.field.invariant, function.rho
    phi, tau = ("phi" in invariant.phases), ("tau" in invariant.phases)
    if not invariant.phases or not estimate < 1e-4:
        return []
    covers = [(k, 1 / k, 0.0) for k in PRIMES if phi]
    covers += [(k, i / k, 1 / k) for k in PRIMES if tau for i in range(k if phi else 1)]
    controls = [(BETWEEN, 0.0)] * phi + [(0.0, BETWEEN)] * tau
    shifts = np.array([(0.0, 0.0), *controls, *(cover[1:] for cover in covers)])
    starts = np.array([0.0, 0.13, 0.29])
    times = shifts[:, 1:] + starts
    angles = {"phi": shifts[:, :1] + BETWEEN * starts - rho * shifts[:, 1:], "tau": times}
    with np.errstate(all="ignore"):
        states = function(*(angles[name] for name in function.angles))
    gaps = invariant.model.space.wrap(states[1:] - states[0])
    misses = (np.abs(gaps) / function.scale).max(axis=(1, 2))
    limit = min(1e-7 + 10 * estimate, 1e-3 * misses[: len(controls)].min())
    for (k, _, in_tau), miss in zip(covers, misses[len(controls) :], strict=True):
        if miss < limit:
            angle, effect = ("tau", "T is") if in_tau else ("phi", "rho is")
            factor = f"{k} times" if in_tau else f"1/{k} of"
            return [
                f"The solution covers its {invariant.kind} {k} times in {angle}, so {effect} "
                f"{factor} that of a single cover. Start from a guess that goes round once."
            ]
    return []
