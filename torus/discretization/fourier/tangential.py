"""The preconditioner's second level on three angles or more, where the small divisors are many.

A change Lξ along the tangents L of the free phases changes the residual by −Λ (symbol − origin) ξ,
with Λ their landings. So ξ follows from the residual mode by mode.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.linear.pencil import MOST_DENSE_ROWS
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.fourier.point import FourierPoint

# The free phases make it singular. The borders then take them out.
DAMPING = 1e-5


def _duals(columns: Array, ranks: Ranks, pooled: Callable[[Array], Array]) -> Array:
    """The pseudo-inverses (L, k, n) of these (L, k, n), with each state in its own units."""
    sizes = pooled(ranks.max(np.abs(columns).max(axis=(0, 1), initial=0.0)))
    weighted = columns / np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0) ** 2
    grams = weighted @ columns.swapaxes(1, 2) + 1e-10 * np.eye(columns.shape[1])
    return np.asarray(np.linalg.inv(grams) @ weighted)


class Tangential:
    def __init__(self, point: FourierPoint) -> None:
        equations, grid, (count, n) = (
            point.equations,
            point.equations.grid,
            (len(point.equations.phases), point.x.shape[1]),
        )
        self._grid, origin = grid, float(not equations.invariant.is_flow)
        self._tangents = np.stack(
            [equations.tangent(point.x, point.values, a) for a in equations.phases], 1
        )
        landings = np.stack([point.landing(angle) for angle in equations.phases], 1)
        self._duals = _duals(landings, grid.ranks, equations.pooled)
        self._factors = -1 / (point.symbol - origin + DAMPING + self._aliasing(point))
        self.damping = None
        """A matrix that takes the tangents' small divisors out of the mean Jacobian."""
        if n <= MOST_DENSE_ROWS:
            own = _duals(self._tangents, grid.ranks, equations.pooled)
            projector = grid.ranks.sum(np.tensordot(landings, own, ((0, 1), (0, 1)))) / grid.size
            rate = abs(point.mean_pencil.without_delays().jacobian_trace() - n * origin) / max(
                n - count, 1
            )
            self.damping = sparse.csr_matrix(-np.clip(rate, 1e-2, 1.0) * projector)

    def _aliasing(self, point: FourierPoint) -> Array:
        """Near the grid's edge, part of Lξ folds back to other modes. That counts as damping."""
        grid, equations = self._grid, point.equations
        spectra = (grid.spectrum(one / point.scale) for one in self._tangents.swapaxes(0, 1))
        power = sum((np.abs(one) ** 2).sum(axis=1) for one in spectra)
        found = np.zeros(len(grid.wave_numbers))
        for size, k, rate in zip(
            grid.shape, grid.wave_numbers.T, equations.rates(point.values), strict=True
        ):
            shells = grid.ranks.sum(np.bincount(np.abs(k), power, size // 2 + 1))
            beyond = 1 - np.cumsum(shells) / (shells.sum() or 1.0)
            jump = np.pi * size * abs(rate) if equations.invariant.is_flow else 1.0
            found += jump * np.maximum(beyond, 0.0)[size // 2 - np.abs(k)]
        return found

    def solve(self, r: Array, transposed: bool) -> Array:
        into, back = (self._tangents, self._duals) if transposed else (self._duals, self._tangents)
        factors = self._factors.conj() if transposed else self._factors
        shifts = self._grid.filtered(np.einsum("lkn,ln->lk", into, r), factors)
        return np.asarray(np.einsum("lkn,lk->ln", back, shifts))
