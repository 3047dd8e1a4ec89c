"""Rational approximants p/q of a rotation number ρ, chosen so that linear solves stay cheap.

A mesh of q points is preconditioned with the rotation by p/q, for which a solve is exact. What the
preconditioner misses is the *offset* s = qρ − p, in mesh widths. That counts against the smallest
divisor |e^{2πikρ} − 1| of the mesh, which is about 1/q. So the number of Krylov iterations grows
with the *roughness* q|s|, and the convergents of ρ's continued fraction make the best meshes.

Throughout, `forced` says that forcing imposes the angle. There are then no small divisors.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from math import gcd

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

# A fraction within this share of max(|ρ|, 1) from ρ, about two roundings, is ρ itself.
ROUNDING_OF_RHO = 4e-16
# Every double is a fraction to rounding, usually with q near 10⁸. A q up to this is no accident.
LARGEST_EXACT_Q = 1_000_000
# Beyond this roughness, Krylov solves are too slow for a mesh to be used.
ROUGHEST = 60.0
# Up to this q, a Krylov space can hold all the modes of a mesh, however rough that is.
ALWAYS_SOLVABLE = 256
# Without small divisors the roughness stops growing with q. It is taken to do so from here on.
LARGEST_FORCED_WEIGHT = 20
# The number of Krylov iterations with no offset, in a fit to measured counts.
LEAST_ITERATIONS = 4
# The further iterations in that fit, for each unit of the square root of the roughness.
ITERATIONS_PER_ROOT = 5
# So many consecutive q are tried, since a rough small mesh may cost less than a distant convergent.
CONSECUTIVE_TRIALS = 2048
# So many semiconvergents are tried for each pair of convergents. Later ones only have more points.
SEMICONVERGENT_TRIALS = 4
# A numerator is sought this far from qρ. One that is further off would make a useless mesh.
NUMERATOR_REACH = 16
# A prescribed q may have this offset, which allows the neighbours of a p that is not coprime to it.
LARGEST_OFFSET = 1.5
# A meaningful sign of ρ is reversed only for a match that is this many times closer.
REVERSAL_ADVANTAGE = 4


def convergents(rho: float) -> Iterator[tuple[int, int]]:
    """Yield the convergents (p, q) of ρ's continued fraction, until one equals ρ to rounding."""
    # Euclid's algorithm on the exact ratio of the double loses nothing to rounding.
    numerator, denominator = float(rho).as_integer_ratio()
    previous_p, previous_q = 0, 1
    p, q = 1, 0
    while True:
        quotient, remainder = divmod(numerator, denominator)
        previous_p, p = p, quotient * p + previous_p
        previous_q, q = q, quotient * q + previous_q
        yield p, q
        if abs(rho - p / q) <= ROUNDING_OF_RHO * max(1.0, abs(rho)):
            return
        numerator, denominator = denominator, remainder


@lru_cache(maxsize=64)
def as_fraction(rho: float) -> tuple[int, int] | None:
    """Return (p, q) if ρ is a fraction with a far smaller denominator than chance would give."""
    *_, (p, q) = convergents(rho)
    return (p, q) if q <= LARGEST_EXACT_Q else None


def resonant_fraction(rho: float, forced: bool) -> tuple[int, int] | None:
    """Return (p, q) if ρ is a fraction and its angle is free, so that mode q is resonant."""
    return None if forced else as_fraction(rho)


def offset(rho: float, p: int, q: int) -> float:
    """Return s = qρ − p, in a form that is exactly zero if ρ is p/q rounded."""
    return q * (rho - p / q)


def _roughness(rho: float, p: Array | int, q: Array | int, forced: bool) -> Array:
    """Return the size of the offset, measured against the smallest divisor of the mesh."""
    weight = np.minimum(q, LARGEST_FORCED_WEIGHT) if forced else q
    return np.abs(q * (rho - p / q)) * weight


def cost(rho: float, p: Array | int, q: Array | int, forced: bool) -> Array:
    """Estimate the work of a linear solve on the mesh p/q, as points times Krylov iterations."""
    iterations = LEAST_ITERATIONS + ITERATIONS_PER_ROOT * np.sqrt(_roughness(rho, p, q, forced))
    return q * iterations


def least_cost(q: int) -> int:
    """Return the `cost` of a mesh of q points that has no offset."""
    return q * LEAST_ITERATIONS


def _is_solvable(rho: float, p: Array | int, q: Array | int, forced: bool) -> Array:
    return (q <= ALWAYS_SOLVABLE) | (_roughness(rho, p, q, forced) <= ROUGHEST)


def _candidate_denominators(rho: float, least: int) -> Array:
    """Return the q that are worth a try: those from `least` on, convergents and semiconvergents.

    They are floats, since some exceed the integers of 64 bits. Some lie below `least`.
    """
    denominators = [q for _, q in convergents(rho)]
    candidates = [np.arange(least, least + CONSECUTIVE_TRIALS), np.array(denominators, float)]
    for earlier, later in pairwise([1, *denominators]):
        # The semiconvergents are earlier + m·later. This m is the first to reach `least`.
        first = max(1, -((earlier - least) // later))
        multiples = np.arange(first, first + SEMICONVERGENT_TRIALS)
        candidates.append(earlier + float(later) * multiples)
    return np.concatenate(candidates)


@lru_cache(maxsize=64)
def approximant(rho: float, least: int, most: int, forced: bool) -> tuple[int, int] | None:
    """Return the cheapest coprime (p, q) with least ≤ q ≤ most, or None if all are too rough.

    A rational ρ that is not imposed allows no mesh beyond its own denominator, since the modes
    that such a mesh adds are exactly resonant. That fraction is returned even below `least`.
    """
    fraction = resonant_fraction(rho, forced)
    if fraction is not None:
        if fraction[1] <= least:
            return fraction
        most = min(most, fraction[1])
    candidates = _candidate_denominators(rho, least)
    q = candidates[(candidates >= least) & (candidates <= most)].astype(np.int64)
    p = np.rint(q * rho).astype(np.int64)
    if forced:
        # Near a whole number, p is a multiple of q. Its neighbour on the side of qρ is coprime.
        is_multiple = (np.gcd(p, q) > 1) & (p % q == 0)
        neighbour = np.where(q * rho < p, p - 1, p + 1)
        p = np.where(is_multiple, neighbour, p)
    is_usable = (np.gcd(p, q) == 1) & _is_solvable(rho, p, q, forced)
    if not is_usable.any():
        return None
    p, q = p[is_usable], q[is_usable]
    cheapest = np.argmin(cost(rho, p, q, forced))
    return int(p[cheapest]), int(q[cheapest])


@lru_cache(maxsize=64)
def nearest_numerator(rho: float, q: int) -> int | None:
    """Return the p nearest to qρ that is coprime to q, or None if there is none nearby."""
    centre = round(q * rho)
    nearby = range(centre - NUMERATOR_REACH, centre + NUMERATOR_REACH + 1)
    coprime = (p for p in nearby if gcd(p, q) == 1)
    return min(coprime, key=lambda p: abs(q * rho - p), default=None)


def approximant_with(rho: float, q: int, forced: bool) -> tuple[int, int] | None:
    """Return (p, q) for this very q, or None if linear solves would crawl or be singular."""
    fraction = resonant_fraction(rho, forced)
    if fraction is not None and fraction[1] < q:
        return None
    p = nearest_numerator(rho, q)
    if p is None or abs(offset(rho, p, q)) > LARGEST_OFFSET or not _is_solvable(rho, p, q, forced):
        return None
    return p, q


def nearest_equivalent(
    measured: float, wanted: float | None, oriented: bool = False
) -> tuple[int, int]:
    """Return the sign ±1 and the integer m that bring sign·measured + m nearest to `wanted`.

    All such numbers describe the same motion. Without `wanted`, the result lies in [0, ½].
    An `oriented` rotation number has a meaningful sign. Only a much better match reverses that,
    and without `wanted` it stays as it is.
    """
    if wanted is None and oriented:
        return 1, 0
    target = 0.25 if wanted is None else wanted
    forward_turns = round(target - measured)
    reversed_turns = round(target + measured)
    forward_miss = abs(forward_turns + measured - target)
    reversed_miss = abs(reversed_turns - measured - target)
    advantage = REVERSAL_ADVANTAGE if oriented else 1
    if advantage * reversed_miss < forward_miss:
        return -1, reversed_turns
    return 1, forward_turns


def closest_circle(rho: float, least: int, like: Circle, span: int | None = None) -> Circle:
    """Return the circle whose p/q is closest to ρ, for least ≤ q < least + span.

    By default `span` is `least`. The circle is shared by the same ranks as `like`.
    """
    denominators = np.arange(least, least + (span or least), dtype=np.int64)
    nearest = np.rint(denominators * rho).astype(np.int64)
    # The nearest numerator may not be coprime to q, so its neighbours compete too.
    p = np.concatenate([nearest, nearest - 1, nearest + 1])
    q = np.tile(denominators, 3)
    distances = np.where(np.gcd(p, q) == 1, np.abs(rho - p / q), np.inf)
    closest = np.argmin(distances)
    return Circle(int(p[closest]), int(q[closest]), like.ranks)
