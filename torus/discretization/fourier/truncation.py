"""The truncation error of a Fourier series, extrapolated from its highest modes.

Along one axis, the *shell* j holds all modes whose wave number on that axis is ±j. The shells of a
smooth function decay geometrically, so those beyond the grid are summed as a geometric series.
Shells count in pairs, since a symmetry can empty every second one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array

from torus.discretization.equations import SAFETY
from torus.discretization.fourier.residual import FourierResidual

# A faster decay from one pair of shells to the next is not trusted, since it may be chance.
FASTEST_DECAY = 0.03
# The geometric series is summed with at most this ratio, so that it stays finite without decay.
SLOWEST_SUMMED_DECAY = 0.7


class Tail(NamedTuple):
    """The modes beyond the grid along one axis."""

    error: float
    """SAFETY times their estimated sum, relative to the scales."""
    decay: float
    """The ratio of each pair of shells to the pair before. It is 1 if no decay is seen."""


def shell_sizes(equations: FourierResidual, x: Array, scale: Array) -> list[Array]:
    """Return for each axis the sizes (points // 2 + 1,) of the shells of x (L, n). Collective.

    A size is the sum of the moduli of a shell's modes, in the component for which that is largest
    relative to its `scale` (n,).
    """
    grid = equations.grid
    moduli = np.abs(grid.spectrum(equations.periodic_part(x))) / grid.local_columns(scale)
    # A spectrum leaves out the conjugates of these modes.
    moduli *= np.where(grid.wave_numbers[:, -1:] > 0, 2.0, 1.0)
    modes = len(moduli)
    ones = np.ones(modes)
    column_starts = np.arange(modes + 1)
    shells = []
    for k, points in zip(grid.wave_numbers.T, grid.shape, strict=True):
        membership = sparse.csc_matrix((ones, np.abs(k), column_starts), (points // 2 + 1, modes))
        shells.append(grid.largest_sums(membership @ moduli))
    return shells


def extrapolated_tail(shells: Array) -> Tail:
    """Estimate what lies beyond the shells of one axis, from their last two pairs."""
    harmonics = shells[1:]
    last_pair = harmonics[-2:].sum()
    previous_pair = harmonics[-4:-2].sum()
    decay = 1.0
    if len(harmonics) >= 4 and previous_pair:
        decay = float(np.clip(last_pair / previous_pair, FASTEST_DECAY, 1.0))
    error = SAFETY * float(last_pair) * decay / (1 - min(decay, SLOWEST_SUMMED_DECAY))
    return Tail(error, decay)
