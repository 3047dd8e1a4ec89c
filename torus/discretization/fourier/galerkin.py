"""The preconditioner's coarse level without a rotation vector: a Galerkin model, solved exactly.

The model's space is a small POD basis of the solution, times the Fourier modes whose symbol is
nearest to that of the mean. It sees the neutral directions and their small divisors, which the
mean Jacobian cannot.

Let Ĵ_k be the Fourier coefficients of T ∂ₓf in the basis. A real function has the coefficient z̄_l
at −l, so the equation of the mode k is

    Σ_l (Ĵ_{k−l} z_l + Ĵ_{k+l} z̄_l) − symbol_k M z_k = r_k.

This is linear only over the reals, and is solved for the real and imaginary parts of z by dense LU.

The *symbol* of a Fourier mode k is the factor by which the motion on the object multiplies it. If
the angles turn by ω in a return, that is 2πi k·ω in a flow and e^{2πi k·ω} in a map.
M is the mass matrix.
"""

import warnings

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from torus_solvers.arrays import Array
from torus_solvers.linear.reduced_basis import ReducedBasis

from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.projection import projected_jacobians

# The most POD modes of a state. Each one more leaves room for fewer Fourier modes.
MOST_POD_MODES = 8
# A POD mode with a smaller amplitude, relative to the scales, is not worth that room.
LEAST_POD_AMPLITUDE = 1e-5
# A dense LU with this many unknowns is cheap beside any solve.
FEWEST_UNKNOWNS = 1000
# The unknowns grow with those of the problem up to this, since the LU costs their cube.
MOST_UNKNOWNS = 2500
# The relative error of the projected Jacobians, which lies below the damping.
PROJECTION_ACCURACY = 1e-6
# The free phases make the model singular, so it is damped, and the borders then take them out.
# On a curve or torus the damping must be slight, or it would hide the small divisors.
DAMPING_WITH_ROTATION = 1e-5
# Without small divisors it can be larger, as the double zero at the fold of an orbit needs.
DAMPING_WITHOUT_ROTATION = 1e-3


class GalerkinSolver:
    """The factored Galerkin model of the Jacobian at one point. Making one is collective.

    Every rank holds all of it. If it has no basis or is singular, it keeps no modes.
    """

    is_exact: bool
    """Whether it has all components and all modes, and so leaves nothing to another level."""

    def __init__(self, point: FourierPoint) -> None:
        rotates = point.equations.invariant.rotates
        symbol = point.damped_symbol(DAMPING_WITH_ROTATION if rotates else DAMPING_WITHOUT_ROTATION)
        self._grid = point.equations.grid
        self._basis = _pod_basis(point)
        self._modes = _slowest_modes(point, symbol, self._basis.rank)
        has_all_modes = len(self._modes) == len(self._grid.independent)
        self.is_exact = self._basis.is_complete and has_all_modes
        if not len(self._modes):
            return
        # The mean is its own conjugate, and so would count twice in the sum over l.
        self._weights = np.ones(len(self._modes))
        self._weights[0] = 0.5**0.5
        direct, conjugate = self._couplings(point, symbol)
        self._factor(_real_matrix(direct, conjugate, self._weights), point.scale)

    def _couplings(self, point: FourierPoint, symbol: Array) -> tuple[Array, Array]:
        """Return the blocks (modes, modes, r, r) that multiply z_l and z̄_l in the equation of k."""
        grid = self._grid
        modes = self._modes
        rank = self._basis.rank
        blocks = projected_jacobians(point, self._basis, PROJECTION_ACCURACY)
        blocks = blocks.reshape(*grid.shape, -1, rank, rank)
        coefficients = np.fft.fftn(blocks, axes=range(len(grid.shape)), norm="forward")

        def summed_over_times(wave_numbers: Array, factors: Array) -> Array:
            index = tuple(np.moveaxis(wave_numbers % grid.shape, -1, 0))
            return np.asarray(np.einsum("kltij,lt->klij", coefficients[index], factors))

        k = grid.wave_numbers[modes]
        delay_factors = np.exp(-np.outer(point.symbol[modes], [0.0, *point.lags]))
        direct = summed_over_times(k[:, None] - k, delay_factors)
        conjugate = summed_over_times(k[:, None] + k, delay_factors.conj())
        diagonal = np.arange(len(modes))
        mass = point.damping_pencil.projected_mass(self._basis)
        direct[diagonal, diagonal] -= symbol[modes, None, None] * mass
        # The mean acts on itself half by each block, so both need the term of the motion.
        conjugate[0, 0] = direct[0, 0]
        return direct, conjugate

    def _factor(self, matrix: Array, scale: Array) -> None:
        """Equilibrate the matrix's rows and factor it, in place. If singular, keep no modes."""
        unknown_scale = np.tile(self._basis.coordinate_scale(scale), 2 * len(self._modes))
        row_sizes = np.abs(matrix) @ unknown_scale
        self._row_scaling = 1 / np.where(row_sizes > 0, row_sizes, 1.0)
        matrix *= self._row_scaling[:, None]
        # SciPy warns of a zero pivot, which is dealt with below.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._lu = lu_factor(matrix, overwrite_a=True, check_finite=False)
        pivots = np.abs(np.diag(self._lu[0]))
        if not pivots.min() > 0:
            self._modes = self._modes[:0]
            self.is_exact = False

    def solve(self, residual: Array, transposed: bool) -> Array | None:
        """Solve the model, or its transpose, for the projection of a residual (L, n). Collective.

        Returns the whole grid's spectrum (modes, r) of the solution's coordinates in the basis, or
        None if the model has no modes.
        """
        if not len(self._modes):
            return None
        grid = self._grid
        weights = self._weights[:, None]
        spectrum = grid.transform(grid.gathered(self._basis.project(residual)))
        retained = spectrum[self._modes] * weights
        rhs = np.stack([retained.real, retained.imag], axis=1).ravel()
        if transposed:
            solution = self._row_scaling * lu_solve(self._lu, rhs, trans=1, check_finite=False)
        else:
            solution = lu_solve(self._lu, self._row_scaling * rhs, check_finite=False)
        parts = solution.reshape(len(retained), 2, -1)
        spectrum[:] = 0.0
        spectrum[self._modes] = (parts[:, 0] + 1j * parts[:, 1]) / weights
        return grid.complete(spectrum)

    def states(self, spectrum: Array) -> Array:
        """Return the states (L, n) of a spectrum such as `solve` gives. It is not collective."""
        return self._basis.lift(self._grid.synthesis(spectrum)[self._grid.local])


def _pod_basis(point: FourierPoint) -> ReducedBasis:
    """Return the leading POD modes of the solution. Small states keep all their components."""
    grid = point.equations.grid
    snapshots = point.x / (point.scale * np.sqrt(grid.size))
    basis = ReducedBasis.first(point.equations.model.layout.sizes, MOST_POD_MODES)
    return basis.extended(snapshots, MOST_POD_MODES, LEAST_POD_AMPLITUDE, grid.ranks)


def _slowest_modes(point: FourierPoint, symbol: Array, rank: int) -> Array:
    """Return the indices of as many Fourier modes as fit beside a basis of this rank.

    They are those with the smallest divisors, in order, so the first is the mean.
    """
    grid = point.equations.grid
    unknowns = np.clip(2 * np.sqrt(grid.size * len(point.scale)), FEWEST_UNKNOWNS, MOST_UNKNOWNS)
    count = int(unknowns) // (2 * rank) if rank else 0
    divisors = np.abs(symbol - symbol[0])[grid.independent]
    return grid.independent[np.argsort(divisors, kind="stable")[:count]]


def _real_matrix(direct: Array, conjugate: Array, weights: Array) -> Array:
    """Return the real matrix of z ↦ direct z + conjugate z̄, with weighted rows and columns.

    The blocks are (modes, modes, r, r). Unknowns and equations are ordered by mode, then by real
    and imaginary part, and then by coordinate.
    """
    count, _, rank, _ = direct.shape
    pair_weights = np.outer(weights, weights)[..., None, None]
    matrix = np.empty((count, 2, rank, count, 2, rank))
    by_real_part = direct + conjugate
    by_imaginary_part = 1j * (direct - conjugate)
    for part, blocks in enumerate((by_real_part, by_imaginary_part)):
        weighted = (blocks * pair_weights).swapaxes(1, 2)
        matrix[:, 0, :, :, part] = weighted.real
        matrix[:, 1, :, :, part] = weighted.imag
    # The mean has no imaginary part, so an identity takes the place of its rows and columns.
    matrix[0, 1] = 0.0
    matrix[:, :, :, 0, 1] = 0.0
    matrix[0, 1, :, 0, 1] = np.eye(rank)
    return matrix.reshape(2 * rank * count, -1)
