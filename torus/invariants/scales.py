"""Typical sizes of states, so that tolerances do not depend on the units of the states.

The *scale* of a state is half its range over the solution, and that of an angle half its period.
Errors and tolerances are relative to it. The *magnitude* of a state x_i is the size of the largest
terms in its equation,

    max(|x_i|, Σ_j |V_ij x_j|)   over all links, whose derivatives are V,

which sets the level of rounding. A state that hardly varies takes its scale from its magnitude.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel
from torus_solvers.linear.vectors import fill_extremes, is_balanced, signed_extremes
from torus_solvers.parallel.ranks import Ranks

# A state is judged by how much it varies, but never more finely than this share of its terms.
SHARE_OF_TERMS = 1e-2
# A state may shrink to this share of its former size before its tolerance stops following it.
LEAST_SHARE = 1e-3
# A scale below this share of the largest may be only what rounding leaves of a zero.
NOISE_SHARE = 1e-11
# A kernel takes an array in every argument, so this stands for None.
_NO_BLOCKS = np.empty((0, 0, 0))


@kernel
def _fill_maxima(x: Array, blocks: Array, maxima: Array) -> None:
    """Fill the rows of `maxima` (3, n) with max x_i, max −x_i and max Σ_j |V_ij x_j|.

    `blocks` are the V (L, n, n) of the states x (L, n). If they are empty, the last row is zero.
    """
    fill_extremes(x, maxima)
    for i in range(x.shape[1]):
        largest = 0.0
        for k in range(len(blocks)):
            total = 0.0
            for j in range(x.shape[1]):
                total += abs(blocks[k, i, j] * x[k, j])
            largest = total if total > largest else largest
        maxima[2, i] = largest


@kernel
def _overwrite_with_sizes(maxima: Array, periods: Array, least: Array) -> None:
    """Replace the first two rows of `maxima` (3, n) by the scales and the magnitudes."""
    for i in range(len(periods)):
        highest = maxima[0, i]
        minus_lowest = maxima[1, i]
        magnitude = max(highest, minus_lowest, maxima[2, i])
        if periods[i] > 0:
            scale = periods[i] / 2
        else:
            scale = max((highest + minus_lowest) / 2, SHARE_OF_TERMS * magnitude)
        maxima[0, i] = max(scale, least[i])
        maxima[1, i] = magnitude


def state_sizes(
    x: Array, blocks: Array | None, periods: Array, least: Array, ranks: Ranks
) -> tuple[Array, Array]:
    """Return the scales (n,) and the magnitudes (n,) of the states x (L, n). Collective.

    `blocks` (L, n, n) are the links' derivatives, if they are known. `periods` (n,) are zero but
    for angles. No scale is below `least` (n,), but one may be zero: see `positive_scales`.
    """
    maxima = np.empty((3, x.shape[1]))
    _fill_maxima(x, _NO_BLOCKS if blocks is None else blocks, maxima)
    sizes = ranks.max(maxima)
    _overwrite_with_sizes(sizes, periods, least)
    return sizes[0], sizes[1]


def half_ranges(x: Array, ranks: Ranks) -> Array:
    """Return half the range (n,) of each of the states x (L, n). Collective."""
    highest, minus_lowest = ranks.max(signed_extremes(x))
    return np.asarray((highest + minus_lowest) / 2)


def positive_scales(scale: Array, is_measured: Array | bool = False) -> Array:
    """Return the scales (n,), with the largest in place of any that is zero or may be mere noise.

    If all are zero, they become 1. A scale that `is_measured` (n,) is known to be no noise.
    """
    if is_balanced(scale):
        return scale
    largest = scale.max(initial=0.0)
    return np.where(is_measured | (scale > NOISE_SHARE * largest), scale, largest or 1.0)


def nonzero_scales(scale: Array) -> Array:
    """Do as `positive_scales` does, for scales of which none is noise."""
    return positive_scales(scale, is_measured=scale > 0)
