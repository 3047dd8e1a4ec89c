"""Sparse systems (J − z_k M) x_k = b_k for many complex shifts, solved roughly, to precondition."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from ..arrays import Array
from ..errors import NumericalError
from ..jit.kernels import kernel

# Shifts that share a factorization lie within this factor of each other.
NARROWEST_BAND, WIDEST_BAND = 1.25, 2.0
# Factors with fewer entries than this, for each one of the matrix, are those of a slender domain.
SLENDER = 4
# The relative size of the entries that incomplete factors drop, and the error that they may leave.
DROPPED, ROUGH = 1e-4, 1e-2


class ShiftedSolver(ABC):
    @abstractmethod
    def solve(self, rhs: Array, adjoint: bool) -> Array:
        """For complex rows (K, n), with the matrices or with their conjugate transposes."""


def _incomplete(matrix: Any, order: Any, pivoting: Any = None) -> Any:
    """The factors, if each of a few corrections with them removes nearly all of an error."""
    try:
        factors = spilu(matrix, DROPPED, 30, permc_spec=order, diag_pivot_thresh=pivoting)
    except RuntimeError:
        return None
    error = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(3):
        before, error = np.linalg.norm(error), error - factors.solve(matrix @ error)
        if not np.linalg.norm(error) <= ROUGH * before:
            return None
    return factors


class SparseLu:
    """SuperLU's factors, after the rows are brought to one size.

    If a `rough` solve will do, they lose their small entries where that does little harm.
    """

    def __init__(self, matrix: Any, rough: bool = False) -> None:
        matrix = sparse.csr_matrix(matrix)
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        self.rows = 1 / np.where(sizes > 0, sizes, 1.0)
        matrix = (sparse.diags(self.rows) @ matrix).tocsc()
        # A symmetric ordering fills in far less, so long as the pivots stay on the diagonal.
        dominant = np.abs(matrix.diagonal()).min() > 0.1
        try:
            order = ("MMD_AT_PLUS_A", 0.01) if dominant else ("COLAMD",)
            self.factors = (rough and dominant and _incomplete(matrix, *order)) or splu(
                matrix, *order
            )
        except RuntimeError:
            raise NumericalError("the linearized system is singular", "singular") from None
        self.entries = int(self.factors.nnz)

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """For rows (K, n)."""
        if adjoint:
            return np.asarray(self.factors.solve(rhs.T, "H").T * self.rows)
        return np.asarray(self.factors.solve((rhs * self.rows).T).T)


@kernel
def _substitute(
    pointers: Array, rows: Array, values: Array, x: Array, lower: bool, adjoint: bool
) -> None:
    """With a triangular matrix in sorted columns, or its conjugate transpose, on x (n, 2, K).

    Real and imaginary parts lie apart, so that the innermost loops fill vector registers.
    """
    n, lanes = len(x), x.shape[2]
    real, imag = np.empty(lanes), np.empty(lanes)
    for count in range(n):
        j = count if lower != adjoint else n - 1 - count
        first, last = pointers[j] + lower, pointers[j + 1] - 1 + lower
        inverse = 1 / values[first - 1 if lower else last]
        for k in range(lanes):
            real[k], imag[k] = x[j, 0, k], x[j, 1, k]
        if adjoint:
            inverse = inverse.conjugate()
            for entry in range(first, last):
                a, b, other = values[entry].real, values[entry].imag, x[rows[entry]]
                for k in range(lanes):
                    real[k] -= a * other[0, k] + b * other[1, k]
                    imag[k] -= a * other[1, k] - b * other[0, k]
        for k in range(lanes):
            solved = complex(real[k], imag[k]) * inverse
            x[j, 0, k] = real[k] = solved.real
            x[j, 1, k] = imag[k] = solved.imag
        if not adjoint:
            for entry in range(first, last):
                a, b, other = values[entry].real, values[entry].imag, x[rows[entry]]
                for k in range(lanes):
                    other[0, k] -= a * real[k] - b * imag[k]
                for k in range(lanes):
                    other[1, k] -= a * imag[k] + b * real[k]


class _SharedLu:
    """The same factors for a band of modes. SuperLU would pass over them once for each."""

    def __init__(self, source: SparseLu) -> None:
        factors, self._rows = source.factors, source.rows
        self._orders = factors.perm_r.copy(), factors.perm_c.copy()
        triangles = (one.sorted_indices() for one in (factors.L, factors.U))
        self._triangles = [(one.indptr, one.indices, one.data.astype(complex)) for one in triangles]

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        entering, leaving = self._orders[:: -1 if adjoint else 1]
        rhs, x = rhs if adjoint else rhs * self._rows, np.empty((rhs.shape[1], 2, len(rhs)))
        x[entering, 0], x[entering, 1] = rhs.real.T, rhs.imag.T
        for lower in (not adjoint, adjoint):
            _substitute(*self._triangles[not lower], x, lower, adjoint)
        found = (x[leaving, 0] + 1j * x[leaving, 1]).T
        return np.asarray(found * self._rows if adjoint else found)


@kernel
def _inverses(matrices: Array, weights: Array) -> Array:
    """Of Σ_j weights[k, j] matrices[j] for each k, by Gauss–Jordan elimination with pivoting."""
    n = matrices.shape[1]
    found, work = np.empty((len(weights), n, n), np.complex128), np.empty((n, 2 * n), np.complex128)
    for k in range(len(weights)):
        for a in range(n):
            for b in range(n):
                work[a, b], work[a, n + b] = 0.0, 1.0 if a == b else 0.0
                for j in range(len(matrices)):
                    work[a, b] += weights[k, j] * matrices[j, a, b]
        for column in range(n):
            best, most = column, 0.0
            for a in range(column, n):
                size = abs(work[a, column].real) + abs(work[a, column].imag)
                if size > most:
                    best, most = a, size
            factor = 1 / work[best, column] if most else complex(np.nan)
            for b in range(2 * n):
                entry = work[best, b] * factor
                work[best, b] = work[column, b]
                work[column, b] = entry
            for a in range(n):
                factor = work[a, column] * (a != column)
                for b in range(2 * n):
                    work[a, b] -= factor * work[column, b]
        for a in range(n):
            for b in range(n):
                found[k, a, b] = work[a, n + b]
    return found


@kernel
def _multiply(matrices: Array, x: Array, adjoint: bool) -> Array:
    found = np.empty_like(x)
    for k in range(len(x)):
        for a in range(x.shape[1]):
            total = 0j
            for b in range(x.shape[1]):
                total += (matrices[k, b, a].conjugate() if adjoint else matrices[k, a, b]) * x[k, b]
            found[k, a] = total
    return found


class DenseShifts(ShiftedSolver):
    """Σ_j weights_jk A_j, for a few states. `terms` has each sparse A_j with its weights (K,)."""

    def __init__(self, terms: Sequence[tuple[Any, Array]]) -> None:
        matrices = np.array([matrix.toarray() for matrix, _ in terms], float)
        weights = np.column_stack([weights for _, weights in terms]).astype(complex, copy=False)
        self._inverses = _inverses(matrices, np.ascontiguousarray(weights))
        if not np.isfinite(self._inverses.sum()):
            raise NumericalError("the linearized system is singular", "singular")

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        return _multiply(self._inverses, np.ascontiguousarray(rhs), adjoint)


class BandedShifts(ShiftedSolver):
    """One factorization for each shift if `room` entries hold them all, or else for each band.

    The shifts lie in the upper half plane, in the order of their distance from `origin`. `others`
    are more matrices with their weights (K,), which count only where each shift has its factors.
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
        self._bands: list[tuple[slice, SparseLu | _SharedLu]] = []
        self._whole = None
        if not len(shifts):
            return
        last = SparseLu(J - shifts[-1] * M)
        # Diffusion fills in, and forgives a wrong shift. A slender structure does neither.
        if last.entries * len(shifts) <= room and (
            last.entries < SLENDER * J.nnz or last.entries * len(shifts) < 0.02 * room
        ):
            terms = [(J, np.ones(len(shifts))), (M, -shifts), *others]
            self._whole = SparseLu(sum(sparse.kron(sparse.diags(w), A) for A, w in terms))
            return
        distances = np.abs(shifts - origin)
        logs = np.log(distances + 0.02 * distances[-1] / len(shifts) ** 0.5 + 0.1)
        width = np.ptp(logs) * last.entries / room
        width = (
            np.clip(
                width,
                np.log(NARROWEST_BAND) * (last.entries >= SLENDER * J.nnz),
                np.log(WIDEST_BAND),
            )
            + 1e-12
        )
        cuts = np.flatnonzero(np.diff((logs - logs[0]) // width)) + 1
        for low, high in pairwise([0, *cuts.tolist(), len(shifts)]):
            factors = SparseLu(J - shifts[(low + high) // 2] * M)
            self._bands.append(
                (slice(low, high), _SharedLu(factors) if high - low > 3 else factors)
            )

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        if self._whole is not None:
            return self._whole.solve(rhs.reshape(1, -1), adjoint).reshape(rhs.shape)
        found = np.empty(rhs.shape, complex)
        for band, factors in self._bands:
            found[band] = factors.solve(rhs[band], adjoint)
        return found
