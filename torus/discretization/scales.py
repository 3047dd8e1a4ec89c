"""Typical sizes of states, so that no result depends on the units of a model."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel
from torus_solvers.linear.vectors import is_balanced
from torus_solvers.parallel.ranks import Ranks

# A state is judged by how much it varies, but never more finely than this share of its terms.
SHARE_OF_TERMS = 1e-2
# A state may shrink to this share of its former size before its tolerance stops following it.
LEAST_SHARE = 1e-3
NOISE = 1e-11


def _extremes(x: Array, blocks: Array) -> Array:
    """max x, max −x and max Σ_j |V_ij x_j| for each state. `blocks` may be empty."""
    found = np.empty((3, x.shape[1]))
    _fill_extremes(x, blocks, found)
    return found


@kernel
def _fill_extremes(x: Array, blocks: Array, found: Array) -> None:
    n = x.shape[1]
    for i in range(n):
        high, low, terms = -np.inf, -np.inf, 0.0
        for k in range(len(x)):
            high, low = max(high, x[k, i]), max(low, -x[k, i])
        for k in range(len(blocks)):
            total = 0.0
            for j in range(n):
                total += abs(blocks[k, i, j] * x[k, j])
            terms = total if total > terms else terms
        found[0, i], found[1, i], found[2, i] = high, low, terms


def state_sizes(
    x: Array, blocks: Array | None, periods: Array, least: Array, ranks: Ranks
) -> tuple[Array, Array]:
    """The scale (n,) of the states x (L, n), zero if unknown, and their largest terms."""
    n = x.shape[1]
    high, low, terms = ranks.max(_extremes(x, np.empty((0, n, n)) if blocks is None else blocks))
    magnitude = np.maximum(np.maximum(high, low), terms)
    scale = np.maximum((high + low) / 2, SHARE_OF_TERMS * magnitude)
    return np.maximum(np.where(periods > 0, periods / 2, scale), least), magnitude


def variations(x: Array, ranks: Ranks) -> Array:
    """Half the range (n,) of each state."""
    high, low, _ = ranks.max(_extremes(x, np.empty((0, x.shape[1], x.shape[1]))))
    return np.asarray((high + low) / 2)


def completed(scale: Array) -> Array:
    """A state that is zero, or only noise beside the others, borrows the largest scale."""
    if is_balanced(scale):
        return scale
    largest = scale.max(initial=0.0)
    return np.where(scale > NOISE * largest, scale, largest or 1.0)
