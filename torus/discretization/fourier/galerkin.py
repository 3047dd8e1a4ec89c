"""The preconditioner's coarse level: a few shapes times the low modes, solved exactly.

It sees the neutral directions and their small divisors, which the mean Jacobian cannot.
"""

import warnings

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from torus_solvers.arrays import Array
from torus_solvers.linear.reduced_basis import ReducedBasis

from torus.discretization.fourier.point import FourierPoint

MOST_SHAPES, LEAST_WEIGHT = 8, 1e-5
# Its unknowns grow from the first number to the second with those of the problem.
FEWEST_UNKNOWNS, MOST_UNKNOWNS = 1000, 2500
# A slight damping, since the free phases make it singular. The borders then take them out.
# Without small divisors it can be larger, as the double zero at the fold of an orbit needs.
DAMPING = {True: 1e-5, False: 1e-3}


class Galerkin:
    """`system` is T ∂ₓf − symbol · M, for each mode of the grid."""

    def __init__(self, point: FourierPoint) -> None:
        equations, grid = point.equations, point.equations.grid
        samples = point.x / (point.scale * np.sqrt(grid.size))
        shapes = ReducedBasis.first(equations.model.layout.sizes, MOST_SHAPES)
        self._shapes = shapes = shapes.extended(samples, MOST_SHAPES, LEAST_WEIGHT, grid.ranks)
        self._grid, r = grid, shapes.rank
        room = np.clip(2 * np.sqrt(grid.size * len(point.scale)), FEWEST_UNKNOWNS, MOST_UNKNOWNS)
        symbol = point.damped(DAMPING[equations.invariant.rotates])
        nearest = np.argsort(np.abs(symbol - symbol[0])[grid.independent], kind="stable")
        self._modes = modes = grid.independent[nearest[: int(room) // max(2 * r, 1) * bool(r)]]
        self.is_exact = shapes.is_complete and len(modes) == len(nearest)
        if not len(modes):
            return
        blocks = point.projected_jacobians(shapes, 1e-6).reshape(*grid.shape, -1, r, r)
        spectrum = np.fft.fftn(blocks, axes=range(len(grid.shape)), norm="forward")
        k, own = grid.wave_numbers[modes], np.arange(len(modes))
        # A mode acts on the others by itself, and through its conjugate.
        delays = np.exp(-np.outer(point.symbol[modes], [0.0, *equations.lags(point.values)]))
        direct, crossed = (
            np.einsum(
                "kltij,lt->klij",
                spectrum[tuple(np.moveaxis((k[:, None] + sign * k) % grid.shape, -1, 0))],
                factors,
            )
            for sign, factors in ((-1, delays), (1, delays.conj()))
        )
        direct[own, own] -= symbol[modes, None, None] * point.mass_pencil.projected_mass(shapes)
        crossed[0, 0] = direct[0, 0]
        self._weights = np.where(own == 0, 0.5**0.5, 1.0)
        matrix = np.empty((len(modes), 2, r, len(modes), 2, r))
        for column, part in enumerate((direct + crossed, 1j * (direct - crossed))):
            part = (part * np.outer(self._weights, self._weights)[..., None, None]).swapaxes(1, 2)
            matrix[:, 0, :, :, column], matrix[:, 1, :, :, column] = part.real, part.imag
        matrix[0, 1], matrix[:, :, :, 0, 1] = 0.0, 0.0
        matrix[0, 1, :, 0, 1] = np.eye(r)
        matrix = matrix.reshape(2 * r * len(modes), -1)
        sizes = np.abs(matrix) @ np.tile(shapes.coordinate_scale(point.scale), 2 * len(modes))
        self._rows = 1 / np.where(sizes > 0, sizes, 1.0)
        matrix *= self._rows[:, None]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._factors = lu_factor(matrix, overwrite_a=True, check_finite=False)
        if not np.abs(np.diag(self._factors[0])).min() > 0:
            self._modes, self.is_exact = modes[:0], False

    def solve(self, r: Array, transposed: bool) -> Array | None:
        """The spectrum of the shapes' coordinates, unless it has no modes."""
        if not len(self._modes):
            return None
        grid, weights = self._grid, self._weights[:, None]
        spectrum = grid.transform(grid.whole(self._shapes.project(r)))
        low = spectrum[self._modes] * weights
        rhs = np.stack([low.real, low.imag], axis=1).ravel()
        if transposed:
            found = self._rows * lu_solve(self._factors, rhs, 1, check_finite=False)
        else:
            found = lu_solve(self._factors, self._rows * rhs, check_finite=False)
        found = found.reshape(len(low), 2, -1)
        spectrum[:] = 0.0
        spectrum[self._modes] = (found[:, 0] + 1j * found[:, 1]) / weights
        return grid.complete(spectrum)

    def states(self, spectrum: Array) -> Array:
        """(L, n), from such a spectrum."""
        return self._shapes.lift(self._grid.synthesis(spectrum)[self._grid.own])
