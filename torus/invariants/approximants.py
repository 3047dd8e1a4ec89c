"""Rational approximants p/q of a rotation number ρ, chosen so that linear solves stay cheap.

The preconditioner is exact at p/q. What it misses is the offset s = qρ − p, in mesh widths,
measured against the smallest divisor, which is about 1/q. So the Krylov count grows with q·|s|.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import gcd

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

ROUGHEST = 60.0
ALWAYS_SOLVABLE = 256
SEARCHED = 2048


def convergents(rho: float) -> Iterator[tuple[int, int]]:
    """The continued-fraction convergents (p, q), up to the one that equals ρ to rounding."""
    (above, below), (p0, q0), (p, q) = float(rho).as_integer_ratio(), (0, 1), (1, 0)
    while True:
        whole, rest = divmod(above, below)
        (p0, q0), (p, q) = (p, q), (whole * p + p0, whole * q + q0)
        yield p, q
        if abs(rho - p / q) <= 4e-16 * max(1.0, abs(rho)):
            return
        above, below = below, rest


@lru_cache(maxsize=64)
def as_fraction(rho: float) -> tuple[int, int] | None:
    """(p, q) if ρ is a fraction with a far smaller denominator than chance would give."""
    *_, (p, q) = convergents(rho)
    return (p, q) if q <= 1_000_000 else None


def offset(rho: float, p: int, q: int) -> float:
    """s = qρ − p, which is exactly zero if ρ is p/q rounded."""
    return q * (rho - p / q)


def _roughness(rho: float, p: Array | int, q: Array | int, forced: bool) -> Array:
    # Where forcing imposes the phase there are no small divisors, and only s itself matters.
    return np.abs(q * (rho - p / q)) * (np.minimum(q, 20) if forced else q)


def cost(rho: float, p: Array | int, q: Array | int, forced: bool) -> Array:
    """Points times a fit to measured Krylov counts."""
    return q * (4 + 5 * np.sqrt(_roughness(rho, p, q, forced)))


def _usable(rho: float, p: Array | int, q: Array | int, forced: bool) -> Array:
    return (q <= ALWAYS_SOLVABLE) | (_roughness(rho, p, q, forced) <= ROUGHEST)


@lru_cache(maxsize=64)
def approximant(rho: float, least: int, most: int, forced: bool) -> tuple[int, int] | None:
    """The cheapest (p, q) with least ≤ q ≤ most, if any will do.

    A rational ρ that is not imposed allows no mesh beyond its own denominator, since the modes
    that such a mesh adds are exactly resonant. That denominator is returned even below `least`.
    """
    exact = None if forced else as_fraction(rho)
    if exact is not None and exact[1] <= least:
        return exact
    denominators = [1, *(q for _, q in convergents(rho))]
    candidates = [np.arange(least, least + SEARCHED), np.array(denominators[1:], float)]
    for older, old in zip(denominators, denominators[1:], strict=False):
        first = max(1, -((older - least) // old))
        candidates.append(older + float(old) * np.arange(first, first + 4))
    wanted = np.concatenate(candidates)
    most = min(most, exact[1]) if exact else most
    q = wanted[(wanted >= least) & (wanted <= most)].astype(np.int64)
    p = np.rint(q * rho).astype(np.int64)
    if forced:  # Near a whole number, only the neighbour on the other side is coprime to q.
        p += np.where(q * rho < p, -1, 1) * (np.gcd(p, q) > 1) * (p % q == 0)
    good = (np.gcd(p, q) == 1) & _usable(rho, p, q, forced)
    if not good.any():
        return None
    best = np.argmin(cost(rho, p[good], q[good], forced))
    return int(p[good][best]), int(q[good][best])


@lru_cache(maxsize=64)
def nearest_numerator(rho: float, q: int) -> int | None:
    """The p nearest to qρ that is coprime to q."""
    nearby = range(round(q * rho) - 16, round(q * rho) + 17)
    return min((p for p in nearby if gcd(p, q) == 1), key=lambda p: abs(q * rho - p), default=None)


def approximant_with(rho: float, q: int, forced: bool) -> tuple[int, int] | None:
    """(p, q) for this very q, unless linear solves would crawl or be singular."""
    exact = None if forced else as_fraction(rho)
    if exact is not None and exact[1] < q:
        return None
    p = nearest_numerator(rho, q)
    if p is None or abs(offset(rho, p, q)) > 1.5 or not _usable(rho, p, q, forced):
        return None
    return p, q


def equivalent(measured: float, rough: float | None, oriented: bool = False) -> tuple[int, int]:
    """The s = ±1 and the integer m that bring s·measured + m nearest to `rough`, or into (0, ½).

    An `oriented` rotation number has a meaningful sign, which only a much better match reverses.
    """
    if rough is None and oriented:
        return 1, 0
    target = 0.25 if rough is None else rough
    ahead, back = round(target - measured), round(target + measured)
    advantage = 4 if oriented else 1
    if advantage * abs(back - measured - target) < abs(ahead + measured - target):
        return -1, back
    return 1, ahead


def closest_circle(rho: float, least: int, like: Circle, span: int | None = None) -> Circle:
    """The mesh whose p/q is closest to ρ, for least ≤ q < least + span, or else 2 least."""
    q = np.arange(least, least + (span or least), dtype=np.int64)
    p = np.rint(q * rho).astype(np.int64)
    q, p = np.tile(q, 3), np.concatenate([p, p - 1, p + 1])
    best = np.argmin(np.where(np.gcd(p, q) == 1, np.abs(rho - p / q), np.inf))
    return Circle(int(p[best]), int(q[best]), like.ranks)
