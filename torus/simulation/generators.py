"""The basic frequencies of a quasiperiodic signal, from its spectral lines.

A *line* is a peak of the spectrum. On a torus every line is an integer combination k·b of a few
*generators* b. The lines are taken in turn, the strongest first, and for each an integer relation

    d · line = k·b

is sought. If there is none, the line is a new generator. If d = 1, it is explained. If d > 1, a
harmonic was stronger than its fundamental, and Euclid's algorithm makes the generators finer.

Combinations are dense, so some k matches any line, and only those of a low *order* |k|₁ are
believed. With two generators they are still so sparse that the order can grow with the resolution,
as a wrinkled curve needs. With more, a high order is believed only of a weak line.

Frequencies are in cycles per sample, and a *bin* is 1/N, the resolution of N samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations, product
from math import gcd, log10
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.spectral_lines import Lines
from torus.simulation.wave_vectors import MOST_WAVE_VECTORS, highest_order, wave_vectors

# With two generators: how well, in bins, a combination must match a line.
SLACK = 0.02
# The same for a fraction k·b/d. It is tighter, since there are many more fractions.
FRACTION_SLACK = 0.003
# The order for each bin in the first generator. One line in 50 is then matched by chance.
ORDERS_PER_BIN = 0.25
# This order is believed however short the signal is. It is also the limit of d and k in fractions.
LOW_ORDER = 12
# A higher order than this would multiply the error of a generator beyond the slack.
HIGHEST_ORDER = 256

# With more generators the slack is wider, since crowded lines displace each other.
CROWDED_SLACK = 0.03
# The order that the strongest line may have.
ORDER_OF_STRONGEST = 4
# The modes of a smooth torus decay geometrically, so a line ten times weaker may have so many more.
ORDERS_PER_DECADE = 3
# Only a low harmonic outweighs its fundamental there. This limits d in a fraction.
CROWDED_DIVISOR = 4
# And this limits the order of its k, for the same reason.
CROWDED_FRACTION_ORDER = 3

# The search ends with this many generators too many. Chaos would bring one with nearly every line.
MOST_SURPLUS = 3
# Lines of a higher order have no say in which basis is the most compact.
HIGHEST_COMPACTED_ORDER = 40
# A change of basis must bring the orders down by this factor, so that ties cannot cycle.
REQUIRED_COMPACTION = 0.999


@dataclass(frozen=True)
class Lattice:
    """The generators of some lines. Those that were known come first, and then the free ones."""

    basis: tuple[float, ...]
    """As many generators as were expected, or fewer."""
    surplus: tuple[float, ...]
    """The further generators that the lines need."""
    stray: int | None
    """The index of the first line that needs one of those."""
    cover: int
    """The factor by which the known generators had to be made finer: above 1 for a subharmonic."""
    covering: int | None
    """The index of the last line that raised `cover`."""


class _Search(NamedTuple):
    """A search for k with |k·generators − divisor·line| < slack, up to an order."""

    divisor: int
    order: int
    slack: float
    limits_first: bool
    """Whether the first entry of k counts towards the order. If not, it may be anything."""


class _Relation(NamedTuple):
    """The integers of divisor·line = k·generators."""

    divisor: int
    k: Array


def generate(
    lines: Lines, known: Sequence[float], dimension: int = 2, may_cover: bool = True
) -> Lattice:
    """Extend the `known` frequencies, line by line, to generators of all the lines.

    `dimension` is the number of generators that is expected, with the known ones. A map knows the
    frequency 1, which must come first, since its lines are defined only modulo 1. Unless
    `may_cover`, the known ones are never made finer, and a subharmonic is a generator of its own.
    """
    generators = list(known)
    # With two generators, orders are counted by the second alone, and a slow transient is
    # extrapolated with the period of the first. So that one must stay along the strongest line.
    kept_count = max(len(known), 1) if dimension == 2 else len(known)
    cover = 1
    covering = stray = None
    strongest = lines.amplitudes.max(initial=0.0)
    for index, line in enumerate(lines.frequencies):
        share = lines.amplitudes[index] / strongest
        relation = _relation(line, share, generators, lines.bin, dimension)
        line_cover = 1 if relation is None else gcd(relation.divisor, *relation.k[len(known) :])
        if relation is None or (line_cover > 1 and not may_cover):
            generators.append(float(line))
            if len(generators) == dimension + 1:
                stray = index
            if len(generators) == dimension + MOST_SURPLUS:
                break
        # A surplus generator may be the false line of an overlap, and must not spoil the others.
        elif relation.divisor > 1 and stray is None:
            generators = _refined(generators, kept_count, float(line), relation, lines.bin)
            if line_cover > 1:
                cover *= line_cover
                covering = index
    basis = tuple(generators[:dimension])
    return Lattice(basis, tuple(generators[dimension:]), stray, cover, covering)


def _relation(
    line: float, share: float, generators: Sequence[float], bin: float, dimension: int
) -> _Relation | None:
    """Return the credible relation of a line with the least divisor, or None if there is none.

    `share` is the line's amplitude, relative to the strongest.
    """
    if not generators:
        return None
    for search in _credible_searches(share, generators, bin, dimension):
        k = _combination(line, generators, search)
        if k is not None:
            return _Relation(search.divisor, k)
    return None


def _credible_searches(
    share: float, generators: Sequence[float], bin: float, dimension: int
) -> Iterator[_Search]:
    """Yield a search for each divisor in turn, with limits that make a chance match unlikely."""
    if max(dimension, len(generators)) <= 2:
        order = min(max(int(ORDERS_PER_BIN * abs(generators[0]) / bin), LOW_ORDER), HIGHEST_ORDER)
        yield _Search(1, order, SLACK * bin, limits_first=False)
        for divisor in range(2, LOW_ORDER + 1):
            slack = FRACTION_SLACK * divisor * bin
            yield _Search(divisor, min(order // divisor, LOW_ORDER), slack, limits_first=False)
    else:
        # A map's frequency 1 only takes the others modulo 1, and adds nothing to their order.
        limits_first = generators[0] != 1.0
        order = ORDER_OF_STRONGEST - int(ORDERS_PER_DECADE * log10(share))
        yield _Search(1, order, CROWDED_SLACK * bin, limits_first)
        for divisor in range(2, CROWDED_DIVISOR + 1):
            yield _Search(divisor, CROWDED_FRACTION_ORDER, CROWDED_SLACK * bin, limits_first)


def _combination(line: float, generators: Sequence[float], search: _Search) -> Array | None:
    """Return the k of the lowest order that satisfies a search, or None if there is none.

    The first entry is found by rounding, and only the others are enumerated.
    """
    first_generator, *other_generators = generators
    counted = slice(0 if search.limits_first else 1, None)
    affordable_order = highest_order(max(len(generators[counted]), 1), MOST_WAVE_VECTORS)
    order = min(search.order, affordable_order)
    other_entries = wave_vectors(len(other_generators), order)
    remainders = search.divisor * line - other_entries @ np.array(other_generators)
    first_entries = np.rint(remainders / first_generator)
    is_match = np.abs(first_entries * first_generator - remainders) < search.slack
    if not is_match.any():
        return None
    matches = np.column_stack([first_entries[is_match].astype(np.int64), other_entries[is_match]])
    matches = matches[np.abs(matches[:, counted]).sum(axis=1) <= order]
    return matches[np.abs(matches).sum(axis=1).argmin()] if len(matches) else None


def _refined(
    generators: list[float], known_count: int, line: float, relation: _Relation, bin: float
) -> list[float]:
    """Return as many generators, finer ones, of which a related `line` is a combination too.

    This is Euclid's algorithm on Σ cᵢ gᵢ = 0, where the gᵢ are the generators and the line. It
    ends when one of them is a combination of the others, and so can be dropped. The first
    `known_count` are changed only if the line is a subharmonic of them.
    """
    # The generators come from stronger lines, so they give the line better than it was measured.
    # But a loose match may be chance, and is left to show as a misfit.
    fraction = float(relation.k @ np.array(generators)) / relation.divisor
    if abs(fraction - line) < FRACTION_SLACK * bin:
        line = fraction
    frequencies = [*generators, line]
    coefficients = [*map(int, relation.k), -relation.divisor]
    last_free = _eliminate(frequencies, coefficients, range(known_count, len(frequencies)))
    if abs(coefficients[last_free]) > 1:
        # It is now a fraction of the known frequencies, and so goes among them.
        redundant = _eliminate(frequencies, coefficients, [*range(known_count), last_free])
        frequencies[redundant] = frequencies[last_free]
    frequencies[last_free] = frequencies[-1]
    return frequencies[:-1]


def _eliminate(frequencies: list[float], coefficients: list[int], places: Sequence[int]) -> int:
    """Reduce the coefficients at `places` until one is ±1 or only one is left. Return its place.

    Both lists are changed, by unimodular steps that keep Σ cᵢ gᵢ and what the gᵢ generate.
    """
    while True:
        involved = [i for i in places if coefficients[i]]
        pivot = min(involved, key=lambda i: abs(coefficients[i]))
        if abs(coefficients[pivot]) == 1 or len(involved) == 1:
            return pivot
        involved.remove(pivot)
        for i in involved:
            quotient = round(coefficients[i] / coefficients[pivot])
            coefficients[i] -= quotient * coefficients[pivot]
            frequencies[pivot] += quotient * frequencies[i]


def compact_basis(lines: Lines, basis: Sequence[float], known_count: int) -> Array:
    """Return as many equivalent generators, in which the strong lines have low orders.

    One generator is added to another, or subtracted, for as long as that helps. The first
    `known_count` stay as they are.
    """
    search = _Search(1, HIGHEST_COMPACTED_ORDER, SLACK * lines.bin, limits_first=False)
    matches = [_combination(line, basis, search) for line in lines.frequencies]
    explained = [i for i, k in enumerate(matches) if k is not None]
    indices = np.array([matches[i] for i in explained]).reshape(-1, len(basis))
    weights = np.sqrt(lines.amplitudes[explained])

    generators = np.array(basis)
    pairs = [pair for pair in permutations(range(len(basis)), 2) if pair[0] >= known_count]
    has_improved = True
    while has_improved:
        has_improved = False
        for (changed, added), sign in product(pairs, (1, -1)):
            sheared = indices[:, added] - sign * indices[:, changed]
            if weights @ sheared**2 < REQUIRED_COMPACTION * (weights @ indices[:, added] ** 2):
                indices[:, added] = sheared
                generators[changed] += sign * generators[added]
                has_improved = True
    return generators
