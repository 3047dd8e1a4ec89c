"""One multigrid cycle for (J − z_k M) x_k = b_k, for all the shifts on a single hierarchy.

PyAMG's smoothed aggregation chooses the coarse spaces, from each state's coupling with itself. The
cycle runs here, so that every shift is exact, and one pass over a matrix serves many of them.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..jit.kernels import kernel
from .shifted import BandedShifts, ShiftedSolver

COARSEST = 1000
# Shifts that go through a cycle together.
LANES = 16
SWEEPS = 2


@kernel
def _relax(
    pointers: Array, columns: Array, J: Array, M: Array, z: Array, b: Array, x: Array, way: int
) -> Array:
    """A Gauss–Seidel sweep over x (n, K), forwards for way = 1 or backwards for −1.

    For way = 0 it returns the residual, and leaves x as it is.
    """
    n, lanes = x.shape
    flat, residual = x.view(np.float64), np.empty((n * (way == 0), lanes), np.complex128)
    by_J, by_M = np.empty(lanes, np.complex128), np.empty(lanes, np.complex128)
    flat_J, flat_M = by_J.view(np.float64), by_M.view(np.float64)
    for count in range(n):
        i = n - 1 - count if way < 0 else count
        own_J = own_M = 0.0
        for k in range(2 * lanes):
            flat_J[k] = flat_M[k] = 0.0
        for entry in range(pointers[i], pointers[i + 1]):
            column, j, m = columns[entry], J[entry], M[entry]
            if column == i:
                own_J, own_M = j, m
            for k in range(2 * lanes):
                flat_J[k] += j * flat[column, k]
            if m != 0:
                for k in range(2 * lanes):
                    flat_M[k] += m * flat[column, k]
        for k in range(lanes):
            left = b[i, k] - by_J[k] + z[k] * by_M[k]
            if way == 0:
                residual[i, k] = left
            else:
                pivot = own_J - z[k] * own_M
                x[i, k] += left * pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
    return residual


def _on_one_pattern(J: Any, M: Any) -> tuple[Array, ...]:
    both = sparse.csr_matrix(J + 1j * M)
    return both.indptr, both.indices, both.data.real.copy(), both.data.imag.copy()


def _smooths(parts: tuple[Array, ...], shift: complex) -> bool:
    """Whether sweeps damp a rough error. Not on a structure, or where reactions dominate."""
    x = np.random.default_rng(0).standard_normal((len(parts[0]) - 1, 1)).astype(complex)
    before = np.linalg.norm(x)
    for way in (1, -1) * 2:
        _relax(*parts, np.array([shift], complex), np.zeros_like(x), x, way)
    return bool(np.linalg.norm(x) < 0.5 * before)


def _prolongations(J: Any, states: Array) -> list[Any]:
    import pyamg

    entries = sparse.coo_matrix(abs(J) + abs(J).T)
    kept = (entries.row != entries.col) & (states[entries.row] == states[entries.col])
    links = sparse.csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), J.shape)
    if links.nnz < J.shape[0]:
        return []
    degrees = np.asarray(links.sum(axis=1)).ravel()
    laplacian = (sparse.diags(degrees + 1e-9 * degrees.max()) - links).tocsr()
    # The default weight rests on a random estimate of the spectral radius.
    smooth = ("jacobi", {"weighting": "local", "omega": 4 / 3})
    found = pyamg.smoothed_aggregation_solver(
        laplacian, smooth=smooth, max_coarse=COARSEST, improve_candidates=None
    )
    return [level.P.tocsr() for level in found.levels[:-1]]


class Multigrid(ShiftedSolver):
    """`states` (n,) labels the components of each state. The rest is as for `BandedShifts`."""

    def __init__(
        self, J: Any, M: Any, states: Array, shifts: Array, origin: complex, room: float
    ) -> None:
        self._shifts, self._levels = shifts, list[tuple[Any, Any, list[tuple[Array, ...]]]]()
        for P in _prolongations(J, states):
            if not _smooths(parts := _on_one_pattern(J, M), origin):
                break
            self._levels.append((P, P.T.tocsr(), [parts, _on_one_pattern(J.T, M.T)]))
            J, M = P.T @ J @ P, P.T @ M @ P
        self._coarsest = BandedShifts(J, M, shifts, origin, room)

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        if not (self._levels and len(rhs)):
            return self._coarsest.solve(rhs, adjoint)
        groups = [slice(first, first + LANES) for first in range(0, len(rhs), LANES)]
        shifts = self._shifts.conj() if adjoint else self._shifts
        descents = [
            self._down(np.ascontiguousarray(rhs[some].T), shifts[some], adjoint) for some in groups
        ]
        coarse = self._coarsest.solve(np.vstack([b.T for _, b in descents]), adjoint)
        for some, (passed, _) in zip(groups, descents, strict=True):
            change = np.ascontiguousarray(coarse[some].T)
            for P, _, matrices in reversed(self._levels):
                b, x = passed.pop()
                x += (P @ change.view(float)).view(complex)
                for _ in range(SWEEPS):
                    _relax(*matrices[adjoint], shifts[some], b, x, -1)
                change = x
            rhs[some] = change.T
        return rhs

    def _down(
        self, b: Array, shifts: Array, adjoint: bool
    ) -> tuple[list[tuple[Array, Array]], Array]:
        passed = []
        for _, R, matrices in self._levels:
            passed.append((b, x := np.zeros_like(b)))
            for way in (1,) * SWEEPS + (0,):
                residual = _relax(*matrices[adjoint], shifts, b, x, way)
            b = (R @ residual.view(float)).view(complex)
        return passed, b
