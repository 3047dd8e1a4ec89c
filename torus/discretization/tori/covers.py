"""Whether a solution runs over its object several times, which multiplies T or divides ρ."""

import numpy as np

from torus.discretization.tori.function import Sampler

PRIMES = (2, 3, 5, 7)
# Irrational, so that no symmetry shifts an angle by this much.
GENERIC = 0.3819660112501051


def cover_warnings(sampler: Sampler, estimate: float) -> list[str]:
    """A k-fold cover has u(φ + i/k, τ + j/k) = u(φ, τ), for a shift of its free phases."""
    subject, rho = sampler.field.subject, sampler.values.get("rho", 0.0)
    phi, tau = ("phi" in subject.phases), ("tau" in subject.phases)
    if not subject.phases or not estimate < 1e-4:
        return []
    covers = [(k, 1 / k, 0.0) for k in PRIMES if phi]
    covers += [(k, i / k, 1 / k) for k in PRIMES if tau for i in range(k if phi else 1)]
    controls = [(GENERIC, 0.0)] * phi + [(0.0, GENERIC)] * tau
    shifts = np.array([(0.0, 0.0), *controls, *(cover[1:] for cover in covers)])
    starts = np.array([0.0, 0.13, 0.29])
    times = shifts[:, 1:] + starts
    angles = {"phi": shifts[:, :1] + GENERIC * starts - rho * shifts[:, 1:], "tau": times}
    at = sampler.places(*(angles[name] for name in sampler.angles))
    with np.errstate(all="ignore"):
        states = at.shaped(sampler.states(at))
    gaps, periods = states[1:] - states[0], subject.model.periods
    gaps -= periods * np.rint(gaps / np.where(periods > 0, periods, 1.0))
    misses = (np.abs(gaps) / sampler.scale).max(axis=(1, 2))
    limit = min(1e-7 + 10 * estimate, 1e-3 * misses[: len(controls)].min())
    for (k, _, in_tau), miss in zip(covers, misses[len(controls) :], strict=True):
        if miss < limit:
            angle, effect = ("tau", "T is") if in_tau else ("phi", "rho is")
            factor = f"{k} times" if in_tau else f"1/{k} of"
            return [
                f"The solution covers its {subject.object} {k} times in {angle}, so {effect} "
                f"{factor} that of a single cover. Start from a guess that goes round once."
            ]
    return []
