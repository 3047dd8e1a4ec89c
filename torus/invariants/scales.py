"""Typical sizes of states, so that no result depends on the units of a model."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel
from torus_solvers.linear.vectors import fill_extremes, is_balanced, signed_extremes
from torus_solvers.parallel.ranks import Ranks

# A state is judged by how much it varies, but never more finely than this share of its terms.
SHARE_OF_TERMS = 1e-2
# A state may shrink to this share of its former size before its tolerance stops following it.
LEAST_SHARE = 1e-3
NOISE = 1e-11
_NO_BLOCKS = np.empty((0, 0, 0))


@kernel
def _fill_sizes(x: Array, blocks: Array, found: Array) -> None:
    """max x, max −x and max Σ_j |V_ij x_j| for each state. `blocks` may be empty."""
    fill_extremes(x, found)
    for i in range(x.shape[1]):
        terms = 0.0
        for k in range(len(blocks)):
            total = 0.0
            for j in range(x.shape[1]):
                total += abs(blocks[k, i, j] * x[k, j])
            terms = total if total > terms else terms
        found[2, i] = terms


@kernel
def _to_scales(found: Array, periods: Array, least: Array) -> None:
    """From those three rows, write the scales and the magnitudes over the first two."""
    for i in range(len(periods)):
        high, low = found[0, i], found[1, i]
        magnitude = max(high, low, found[2, i])
        scale = (
            periods[i] / 2 if periods[i] > 0 else max((high + low) / 2, SHARE_OF_TERMS * magnitude)
        )
        found[0, i], found[1, i] = max(scale, least[i]), magnitude


def state_sizes(
    x: Array, blocks: Array | None, periods: Array, least: Array, ranks: Ranks
) -> tuple[Array, Array]:
    """The scale (n,) of the states x (L, n), zero if unknown, and their largest terms."""
    _fill_sizes(x, _NO_BLOCKS if blocks is None else blocks, found := np.empty((3, x.shape[1])))
    _to_scales(found := ranks.max(found), periods, least)
    return found[0], found[1]


def variations(x: Array, ranks: Ranks) -> Array:
    """Half the range (n,) of each state."""
    high, low = ranks.max(signed_extremes(x))
    return np.asarray((high + low) / 2)


def completed(scale: Array) -> Array:
    """A state that is zero, or only noise beside the others, borrows the largest scale."""
    if is_balanced(scale):
        return scale
    largest = scale.max(initial=0.0)
    return np.where(scale > NOISE * largest, scale, largest or 1.0)
