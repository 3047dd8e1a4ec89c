"""The slowest rate in each part of a pencil, roughly, by a few steps of inverse iteration.

A *part* is a strongly connected component: states that all act on each other.
"""

import numpy as np

from ..arrays import TINY, Array
from ..errors import NumericalError
from ..linear.pencil import Pencil

# The shift of the iteration, as a share of each part's fastest rate. No slower rate is seen.
SHIFT_SHARE = 1e-9
# Only the order of magnitude is wanted. The first step aligns the vector, and the others measure.
ITERATIONS = 3


def slowest_rates(pencil: Pencil, is_singular: bool) -> Array:
    """Return for each component (n,) the least |λ| of its part, or 0 if that has no dynamics.

    If the pencil `is_singular` by conservation, the rate is guessed from the part's size instead.
    """
    pencil = pencil.without_delays()
    balancing = pencil.balancing()
    balanced = pencil.balanced(balancing)
    parts = balancing.components

    def largest_in_part(values: Array) -> Array:
        largest = np.zeros(parts.max() + 1)
        np.maximum.at(largest, parts, np.abs(values))
        return np.asarray(largest[parts])

    fastest = largest_in_part(balanced.term_sizes(np.ones(pencil.size)))
    guessed = fastest / np.bincount(parts)[parts]
    if is_singular:
        return np.asarray(guessed)
    shifts = np.where(fastest > 0, SHIFT_SHARE * fastest, 1.0)
    try:
        factors = balanced.with_weighted_mass(shifts).factor_shifted(1.0)
    except NumericalError:
        return np.asarray(guessed)
    x = np.random.default_rng(0).uniform(0.5, 1.5, (1, pencil.size))
    log_growth = []
    for _ in range(ITERATIONS):
        x = factors.solve(balanced.mass_times(x))
        growth = largest_in_part(x[0]) + TINY
        x = x / growth
        log_growth.append(np.log(growth))
    return np.asarray(np.minimum(np.exp(-np.mean(log_growth[1:], axis=0)), fastest))
