"""Sparse LU factors, and rough solvers of (J − z_k M) x_k = b_k for many complex shifts z_k.

    ⎡ J − z₁M           ⎤ ⎡ x₁ ⎤   ⎡ b₁ ⎤
    ⎢         ⋱         ⎥ ⎢ ⋮  ⎥ = ⎢ ⋮  ⎥
    ⎣           J − z_KM⎦ ⎣ x_K⎦   ⎣ b_K⎦

These systems precondition the Fourier modes of a large model. Where factors for each shift do not
fit or do not pay, a *band* of neighbouring shifts shares those of its middle one. How far factors
*fill in* tells the kind of model: little on a *slender* domain such as a beam, and much in a plane.
The *room* is the number of entries that all factors should keep to. The *origin* is the point of
the complex plane from which the shifts' distances are measured.

This module is a part of `Pencil`, through which it is meant to be used.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs, lu_solve
from scipy.sparse.linalg import SuperLU, spilu, splu

from ..arrays import Array
from ..errors import singular_system
from .shifted_kernels import invert_combinations, multiply_each, solve_triangular

# Pivots are expected to stay on a diagonal that has this share of each row's largest entry.
STRONG_DIAGONAL = 0.1
# A diagonal pivot must have this share of its column's largest entry, which bounds the growth.
PIVOT_THRESHOLD = 0.01

# Incomplete factors drop entries of this relative size, well below the error that they may leave.
DROP_TOLERANCE = 1e-4
# They may have this many entries for each of the matrix, so that the tolerance is what limits them.
MOST_FILL = 30
# They may leave this share of an error, with which an outer iteration still converges quickly.
ROUGH_ERROR = 1e-2
# Later corrections of a random error show its slowest part, which the first one hides.
TRIAL_CORRECTIONS = 3

# Factors with fewer entries than this, for each one of the matrix, are those of a slender domain.
SLENDER_FILL = 4
# Factors for all shifts that take less than this share of the room are too cheap to economize on.
SMALL_SHARE_OF_ROOM = 0.02
# The least ratio of the distances at a band's two edges. Narrower bands would save few iterations,
# except on a slender domain, where this limit does not hold.
NARROWEST_BAND = 1.25
# Wider ones would precondition their outer shifts poorly, so this holds even beyond the room.
WIDEST_BAND = 2.0
# Distances are padded by this, so that a shift at the origin has a logarithm.
LEAST_DISTANCE = 0.1
# They are also padded by this share of the shifts' spacing, lest the few nearest take many bands.
SPACING_SHARE = 0.02
# The width of a band is a divisor, and so must not be zero.
LEAST_LOG_WIDTH = 1e-12
# For a band of more shifts than this, one pass over the factors repays the copy that it needs.
MOST_FOR_SUPERLU = 3


class ShiftedSolver(ABC):
    """An approximate solver of K systems, one for each shift."""

    @abstractmethod
    def solve(self, rhs: Array, adjoint: bool) -> Array:
        """Solve system k, or its conjugate transpose, for each complex row k of `rhs` (K, n).

        `rhs` may be overwritten.
        """


def _incomplete_factors(matrix: Any, pivoting: dict[str, Any]) -> SuperLU | None:
    """Return threshold ILU factors, or None if corrections with them leave too much error."""
    try:
        factors = spilu(matrix, DROP_TOLERANCE, MOST_FILL, **pivoting)
    except RuntimeError:
        return None
    error = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(TRIAL_CORRECTIONS):
        previous_norm = np.linalg.norm(error)
        error = error - factors.solve(matrix @ error)
        if not np.linalg.norm(error) <= ROUGH_ERROR * previous_norm:
            return None
    return factors


def _superlu_factors(matrix: Any, rough: bool) -> SuperLU:
    """Factor a CSC matrix whose rows have the maximum 1. Raises RuntimeError if it is singular."""
    if not np.abs(matrix.diagonal()).min() > STRONG_DIAGONAL:
        return splu(matrix, "COLAMD")
    # A symmetric ordering fills in far less, so long as the pivots stay on the diagonal.
    pivoting = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": PIVOT_THRESHOLD}
    incomplete = _incomplete_factors(matrix, pivoting) if rough else None
    return splu(matrix, **pivoting) if incomplete is None else incomplete


class SparseLu:
    """SuperLU's factors of R A, where the diagonal R gives each row of A the maximum 1.

    If a `rough` solve will do, they lose their small entries where that does little harm. Raises
    NumericalError if A is singular.
    """

    def __init__(self, matrix: Any, rough: bool = False) -> None:
        matrix = sparse.csr_matrix(matrix)
        row_sizes = abs(matrix).max(axis=1).toarray().ravel()
        self.row_scaling = 1 / np.where(row_sizes > 0, row_sizes, 1.0)
        matrix = (sparse.diags(self.row_scaling) @ matrix).tocsc()
        try:
            self.factors = _superlu_factors(matrix, rough)
        except RuntimeError:
            raise singular_system() from None
        self.entries = int(self.factors.nnz)

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """Solve with A, or with its conjugate transpose, for each row of `rhs` (K, n).

        The rows may be complex only if A is.
        """
        if adjoint:
            return np.asarray(self.factors.solve(rhs.T, "H").T * self.row_scaling)
        return np.asarray(self.factors.solve((rhs * self.row_scaling).T).T)


class DenseLu:
    """LAPACK's factors of a small array, which are made and used as those of `SparseLu` are."""

    def __init__(self, matrix: Array) -> None:
        row_sizes = np.abs(matrix).max(axis=1)
        if not (row_sizes.all() and np.isfinite(row_sizes).all()):
            raise singular_system()
        self._row_scaling = 1 / row_sizes
        # SciPy's own wrapper would only warn of a zero pivot.
        (getrf,) = get_lapack_funcs(["getrf"], [matrix])
        lu, pivots, zero_pivot = getrf(self._row_scaling[:, None] * matrix)
        if zero_pivot:
            raise singular_system()
        self._factors = lu, pivots
        self.entries = matrix.size

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """Solve with A, or with its conjugate transpose, for each row of `rhs` (K, n)."""
        if adjoint:
            solution = lu_solve(self._factors, rhs.T, trans=2, check_finite=False)
            return np.asarray(solution.T * self._row_scaling)
        return np.asarray(
            lu_solve(self._factors, (rhs * self._row_scaling).T, check_finite=False).T
        )


class _Triangle(NamedTuple):
    """A complex triangular matrix in CSC form, with sorted rows."""

    pointers: Array
    rows: Array
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "_Triangle":
        matrix = matrix.sorted_indices()
        return cls(matrix.indptr, matrix.indices, matrix.data.astype(complex))


class _SharedLu:
    """A copy of a `SparseLu` that solves for a whole band in one pass over the factors.

    SuperLU would pass over them once for each right-hand side.
    """

    def __init__(self, source: SparseLu) -> None:
        factors = source.factors
        self._row_scaling = source.row_scaling
        # Views would keep SuperLU's own factors alive.
        self._row_order = factors.perm_r.copy()
        self._column_order = factors.perm_c.copy()
        self._lower = _Triangle.of(factors.L)
        self._upper = _Triangle.of(factors.U)

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        """Solve as `SparseLu.solve` does, for complex rows (K, n)."""
        if adjoint:
            parts = _split_parts(rhs, self._column_order)
            solve_triangular(*self._upper, parts, False, adjoint)
            solve_triangular(*self._lower, parts, True, adjoint)
            return np.asarray(_join_parts(parts, self._row_order) * self._row_scaling)
        parts = _split_parts(rhs * self._row_scaling, self._row_order)
        solve_triangular(*self._lower, parts, True, adjoint)
        solve_triangular(*self._upper, parts, False, adjoint)
        return _join_parts(parts, self._column_order)


def _split_parts(rows: Array, order: Array) -> Array:
    """Return complex rows (K, n) as real and imaginary parts (n, 2, K), entry i at order[i]."""
    parts = np.empty((rows.shape[1], 2, len(rows)))
    parts[order, 0] = rows.real.T
    parts[order, 1] = rows.imag.T
    return parts


def _join_parts(parts: Array, order: Array) -> Array:
    """Return the complex rows (K, n) that `_split_parts` would turn into these parts."""
    return np.asarray((parts[order, 0] + 1j * parts[order, 1]).T)


class DenseShifts(ShiftedSolver):
    """The exact inverses of Σ_j w_jk A_j for each k, for a model with few components.

    `terms` pairs each sparse A_j with its weights w_j (K,). Raises NumericalError if any of the
    sums is singular.
    """

    def __init__(self, terms: Sequence[tuple[Any, Array]]) -> None:
        matrices = np.array([matrix.toarray() for matrix, _ in terms], float)
        weights = np.column_stack([weights for _, weights in terms]).astype(complex, copy=False)
        self._inverses = invert_combinations(matrices, np.ascontiguousarray(weights))
        if not np.isfinite(self._inverses.sum()):
            raise singular_system()

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        return multiply_each(self._inverses, np.ascontiguousarray(rhs), adjoint)


def _bands(distances: Array, entries: int, room: float, is_slender: bool) -> list[slice]:
    """Split shifts at these increasing distances (K,) into bands of equal logarithmic width.

    The width is that at which factors of `entries` entries for each band fill the `room`, within
    the limits on it. A slender domain has no lower limit.
    """
    padding = SPACING_SHARE * distances[-1] / len(distances) ** 0.5
    logs = np.log(distances + padding + LEAST_DISTANCE)
    affordable_width = np.ptp(logs) * entries / room
    least_width = 0.0 if is_slender else np.log(NARROWEST_BAND)
    width = np.clip(affordable_width, least_width, np.log(WIDEST_BAND)) + LEAST_LOG_WIDTH
    band_numbers = (logs - logs[0]) // width
    cuts = np.flatnonzero(np.diff(band_numbers)) + 1
    return [slice(low, high) for low, high in pairwise([0, *cuts.tolist(), len(distances)])]


class BandedShifts(ShiftedSolver):
    """Sparse factors of J − z_k M: for each shift where that pays, or else for each band.

    The shifts (K,) lie in the upper half plane, in the order of their distance from `origin`.
    `room` is the number of entries that all the factors should keep to. `others` pairs further
    matrices with their weights (K,), and bands leave those out. Raises NumericalError if a matrix
    that it factors is singular.
    """

    def __init__(
        self,
        J: Any,
        M: Any,
        shifts: Array,
        origin: complex,
        room: float,
        others: Sequence[tuple[Any, Array]] = (),
    ) -> None:
        self._block_diagonal: SparseLu | None = None
        self._bands: list[tuple[slice, SparseLu | _SharedLu]] = []
        if not len(shifts):
            return
        entries = SparseLu(J - shifts[-1] * M).entries
        all_entries = entries * len(shifts)
        # Diffusion fills in, and forgives a wrong shift. A slender structure does neither.
        is_slender = entries < SLENDER_FILL * J.nnz
        if all_entries <= room and (is_slender or all_entries < SMALL_SHARE_OF_ROOM * room):
            terms = [(J, np.ones(len(shifts))), (M, -shifts), *others]
            # The sum gets no name here, so that it is freed before SuperLU runs.
            self._block_diagonal = SparseLu(
                sum(sparse.kron(sparse.diags(weights), matrix) for matrix, weights in terms)
            )
            return
        for band in _bands(np.abs(shifts - origin), entries, room, is_slender):
            middle = shifts[(band.start + band.stop) // 2]
            factors = SparseLu(J - middle * M)
            is_wide = band.stop - band.start > MOST_FOR_SUPERLU
            self._bands.append((band, _SharedLu(factors) if is_wide else factors))

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        if self._block_diagonal is not None:
            return self._block_diagonal.solve(rhs.reshape(1, -1), adjoint).reshape(rhs.shape)
        solution = np.empty(rhs.shape, complex)
        for band, factors in self._bands:
            solution[band] = factors.solve(rhs[band], adjoint)
        return solution
