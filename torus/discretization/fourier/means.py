"""The preconditioner's fine level: the Jacobian with ∂ₓf replaced by its mean J̄ over the grid.

That operator has constant coefficients, so each Fourier mode k has a system of its own,

    (T J̄ − symbol_k M) z_k = r_k,

to which delays add their terms. A `Pencil` solves all of them approximately, and the ranks share
them. M is the mass matrix.

The *symbol* of a Fourier mode k is the factor by which the motion on the object multiplies it. If
the angles turn by ω in a return, that is 2πi k·ω in a flow and e^{2πi k·ω} in a map.
"""

from typing import Any

import numpy as np
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.grid import Grid, Transposition
from torus_solvers.parallel.profiling import logged
from torus_solvers.parallel.slabs import SlabGrid

from torus.discretization.fourier.point import FourierPoint

# The mean Jacobian may be singular at a mode where the true one is not, so it decays by this more.
DAMPING = 1e-2
# The factors of all modes together may always have so many entries, which any machine can hold.
LEAST_ROOM = 2e7
# Or so many for each unknown, which keeps them small beside the Krylov basis.
ROOM_PER_UNKNOWN = 3
# Rounding is imitated by about so many numbers, which then repeat, to bound their cost.
NOISE_SAMPLES = 1 << 20
# The typical relative error of one rounding, which is at most EPSILON / 2.
TYPICAL_ROUNDING = EPSILON / 4


class MeanSolver:
    """An approximate solver of the systems of all modes, at one point. It is collective throughout.

    `preconditioner` is as for `Pencil.rough_solver`. `correction` is a sparse matrix to add to
    T J̄, if any. Raises NumericalError on all ranks if a system is singular on any.
    """

    noise: float
    """The relative change of the solution that rounding in the equations causes."""

    def __init__(self, point: FourierPoint, preconditioner: str, correction: Any = None) -> None:
        grid = point.equations.grid
        self._grid = grid
        self._n = point.equations.model.layout.size
        symbol = point.damped_symbol(DAMPING)
        symbol_of_mean = point.neutral_symbol + DAMPING
        pencil = point.damping_pencil
        if correction is not None:
            pencil = pencil.plus(correction)
        is_dense = pencil.solves_densely(preconditioner)
        modes = self._share_modes(symbol, symbol_of_mean, is_dense)

        # The sparse solvers take the upper half plane, to which conjugation brings the others.
        self._is_mirrored = None if is_dense else (symbol[modes].imag < 0)[:, None]
        all_delay_factors = point.delayed.delay_factors if point.delayed else ()
        coefficients = np.column_stack([symbol, *all_delay_factors])[modes]
        shifts, *delay_factors = self._mirror(coefficients).T

        room = max(LEAST_ROOM, ROOM_PER_UNKNOWN * grid.size * self._n) / grid.ranks.size
        is_singular = False
        try:
            self._solver = pencil.rough_solver(
                shifts, delay_factors, symbol_of_mean, room, preconditioner
            )
        except NumericalError:
            is_singular = True
        if grid.ranks.max(is_singular):
            raise NumericalError("the mean of the linearized system is singular", "singular")
        self.noise = self._response_to_rounding(point)

    def _share_modes(self, symbol: Array, symbol_of_mean: float, is_dense: bool) -> Array:
        """Order the modes and share them out. Returns the indices of those that this rank solves.

        On a `SlabGrid` each rank's spectra already have all components of some modes. On another
        grid they have some components of all modes, and are transposed for each solve.
        """
        grid = self._grid
        is_slab = isinstance(grid, SlabGrid)
        modes = np.arange(len(symbol)) if is_slab else grid.independent
        if not is_dense:
            modes = modes[np.argsort(np.abs(symbol - symbol_of_mean)[modes], kind="stable")]
        # Where all modes are taken in their own order, a slice saves copying each spectrum.
        self._modes: Array | slice = slice(None) if is_dense and is_slab else modes
        self._transposition = None if is_slab else _transposition(grid, len(modes))
        return modes if self._transposition is None else modes[self._transposition.local]

    def _mirror(self, rows: Array) -> Array:
        """Conjugate, in place, the rows of the modes in the lower half plane, and return all."""
        if self._is_mirrored is not None:
            np.conjugate(rows, out=rows, where=self._is_mirrored)
        return rows

    def _response_to_rounding(self, point: FourierPoint) -> float:
        """Return the largest relative change of a state for a residual of the size of rounding."""
        # By the size of each whole state, since the rounding does not shrink with one component.
        terms = point.mean_pencil.term_sizes(np.maximum(point.scale, point.magnitude))
        rounding = TYPICAL_ROUNDING * terms * _erratic_numbers(self._grid, self._n)
        response = largest_entries(self.solve(rounding, transposed=False)) / point.scale
        return float(self._grid.ranks.max(response.max()))

    def solve(self, residual: Array, transposed: bool) -> Array:
        """Solve the mean system, or its transpose, for a residual (L, n). Returns (L, n)."""
        spectrum = self._grid.spectrum(residual)
        transposition = self._transposition
        rows = spectrum[self._modes]
        if transposition is not None:
            rows = transposition.rows(rows, self._n)
        with logged("Modes"):
            rows = self._mirror(self._solver.solve(self._mirror(rows), transposed))
        if transposition is None:
            spectrum[self._modes] = rows
        else:
            spectrum[self._modes] = transposition.columns(rows)
            spectrum = self._grid.complete(spectrum)
        return self._grid.values(spectrum, self._n)


def _transposition(grid: Grid, modes: int) -> Transposition:
    """Return the exchange that gives each rank all components of some of these many modes."""
    # In the grid's cache, a class is the key of the one object of its kind. Setting
    # up the exchange takes communication, and it serves all solvers on the grid.
    if Transposition not in grid.cache:
        grid.cache[Transposition] = Transposition(grid.ranks, modes)
    transposition: Transposition = grid.cache[Transposition]
    return transposition


def _erratic_numbers(grid: Grid, n: int) -> Array:
    """Return numbers (L, n) in [−1, 1] that look random, but do not depend on the ranks."""
    # The 11 points more keep the period from vanishing on a huge model.
    period = min(grid.size, NOISE_SAMPLES // n + 11)
    points = np.arange(period, dtype=float)[:, None]
    chirp = np.cos(points**2 * 0.7 + np.arange(n) ** 2 * (1 + points % grid.shape[-1]))
    return np.asarray(chirp.take(np.arange(grid.local.start, grid.local.stop) % period, axis=0))
