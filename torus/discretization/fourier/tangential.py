"""The preconditioner's second level for a rotation vector, where the small divisors are many.

It is the tangential step of the parameterization method. Let the columns of V(θ) be the tangents of
the free phases, and those of Λ(θ) the *advanced* tangents: V(θ + ω) in a map, and the mass matrix
times V in a flow, with further terms for any delays. At a solution, a change V ξ changes the
residual by

    −Λ (symbol − neutral symbol) ξ.

So ξ follows from a residual by a pseudo-inverse of Λ at each point, and a division in each mode.

The *symbol* of a Fourier mode k is the factor by which the motion on the object multiplies it. If
the angles turn by ω in a return, that is 2πi k·ω in a flow and e^{2πi k·ω} in a map.
The *neutral symbol* is that of k = 0.
"""

from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.linear.pencil import MOST_DENSE_ROWS

from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.residual import FourierResidual

# The divisor of the mean mode is zero, so all get this more. The borders then take the phases out.
DAMPING = 1e-5
# A state whose tangents are below this share of the largest is at rest. In units of its own size,
# its rounding would count as much as the other states.
LEAST_SHARE_OF_TANGENT = 1e-9
# Tikhonov's term, which keeps the pseudo-inverse finite where tangents vanish or are parallel.
REGULARIZATION = 1e-10
# In the mean Jacobian the tangents are made to decay at least at this rate, to lose their divisors.
SLOWEST_DECAY = 1e-2
# And at most at this rate, lest the stiff directions of a model set it.
FASTEST_DECAY = 1.0


class TangentSolver:
    """A solver for the part of a change that lies along the tangents. It is collective."""

    mean_correction: Any
    """A sparse matrix that takes the tangents' small divisors out of the mean Jacobian, when it
    is added to that. It would be dense, so it is None for all but a small model."""

    def __init__(self, point: FourierPoint) -> None:
        equations = point.equations
        phases = equations.phases
        self._grid = equations.grid
        self._tangents = np.stack(
            [equations.tangent(point.x, point.values, angle) for angle in phases], axis=1
        )
        advanced = np.stack([point.advanced_tangent(angle) for angle in phases], axis=1)
        self._duals = _pseudo_inverses(equations, advanced)
        self._reciprocal_divisors = -1 / (
            point.symbol - point.neutral_symbol + DAMPING + self._aliasing_damping(point)
        )
        is_small = point.x.shape[1] <= MOST_DENSE_ROWS
        self.mean_correction = self._tangential_decay(point, advanced) if is_small else None

    def _tangential_decay(self, point: FourierPoint, advanced: Array) -> Any:
        """Return the mean (n, n) of −σ Λ V⁺, where σ is the other directions' mean rate of decay.

        `advanced` is Λ (L, phases, n).
        """
        grid = self._grid
        _, phases, n = advanced.shape
        duals = _pseudo_inverses(point.equations, self._tangents)
        projector = grid.ranks.sum(np.tensordot(advanced, duals, ((0, 1), (0, 1)))) / grid.size
        trace = point.mean_pencil.without_delays().jacobian_trace()
        rate = abs(trace - n * point.neutral_symbol) / max(n - phases, 1)
        return sparse.csr_matrix(-np.clip(rate, SLOWEST_DECAY, FASTEST_DECAY) * projector)

    def _aliasing_damping(self, point: FourierPoint) -> Array:
        """Return the damping (modes,) that stands for the part of V ξ which the grid cannot hold.

        For a mode of ξ near the edge of the spectrum, part of the product folds back to other
        modes. The damping is that part's share of the tangents' power, times the order of the
        change in its symbol.
        """
        grid = self._grid
        equations = point.equations
        tangents = self._tangents.swapaxes(0, 1)
        spectra = (grid.spectrum(tangent / point.scale) for tangent in tangents)
        power = sum((np.abs(spectrum) ** 2).sum(axis=1) for spectrum in spectra)
        damping = np.zeros(len(grid.wave_numbers))
        rates = equations.rates(point.values)
        for size, k, rate in zip(grid.shape, grid.wave_numbers.T, rates, strict=True):
            highest = size // 2
            shell_power = grid.ranks.sum(np.bincount(np.abs(k), power, highest + 1))
            share_beyond = 1 - np.cumsum(shell_power) / (shell_power.sum() or 1.0)
            symbol_change = np.pi * size * abs(rate) if equations.invariant.is_flow else 1.0
            damping += symbol_change * np.maximum(share_beyond, 0.0)[highest - np.abs(k)]
        return damping

    def solve(self, residual: Array, transposed: bool) -> Array:
        """Return the change V ξ (L, n) for a residual (L, n), or apply that map's transpose."""
        if transposed:
            restriction, prolongation = self._tangents, self._duals
            factors = self._reciprocal_divisors.conj()
        else:
            restriction, prolongation = self._duals, self._tangents
            factors = self._reciprocal_divisors
        xi = self._grid.filtered(np.einsum("lkn,ln->lk", restriction, residual), factors)
        return np.asarray(np.einsum("lkn,lk->ln", prolongation, xi))


def _pseudo_inverses(equations: FourierResidual, vectors: Array) -> Array:
    """Return at each point the dual vectors (L, k, n) of these k vectors (L, k, n). Collective.

    They are those of least squares, with each state in units of its largest entry.
    """
    sizes = equations.pooled(equations.ranks.max(np.abs(vectors).max(axis=(0, 1), initial=0.0)))
    units = np.where(sizes > LEAST_SHARE_OF_TANGENT * sizes.max(), sizes, sizes.max() or 1.0)
    weighted = vectors / units**2
    grams = weighted @ vectors.swapaxes(1, 2) + REGULARIZATION * np.eye(vectors.shape[1])
    return np.asarray(np.linalg.inv(grams) @ weighted)
