"""One multigrid cycle for (J − z_k M) x_k = b_k, for all the shifts on a single hierarchy.

PyAMG's smoothed aggregation chooses the coarse spaces, from each state's coupling with itself. The
cycle runs here, so that every shift is exact, and one pass over a matrix serves many of them.
"""

from typing import Any

import numpy as np
from scipy import sparse

from torus_solvers.jit.kernels import unsigned
from torus_solvers.jit.lanes import LANES, carved, load, room_for, store

from ..arrays import Array
from ..jit.kernels import kernel
from .shifted import BandedShifts, ShiftedSolver

COARSEST = 1000
SWEEPS = 3


@kernel
def _relax(
    pointers: Array,
    columns: Array,
    J: Array,
    M: Array,
    n: int,
    z: Array,
    b: Array,
    x: Array,
    way: int,
    into: Array,
) -> None:
    """A Gauss–Seidel sweep over x, forwards for way = 1 or backwards for −1.

    For way = 0 it puts the residual `into` another vector. A vector is the room of (n, 2) lanes:
    real and imaginary parts, with one of the shifts z (count, 2) in each lane.
    """
    rhs, own, residual = carved(b, 0, (n, 2)), carved(x, 0, (n, 2)), carved(into, 0, (n, 2))
    z_real, z_imag = load(z, 0, 2, len(z)), load(z, 1, 2, len(z))
    for count in range(n):
        i = unsigned(n - 1 - count if way < 0 else count)
        real, imag, by_M_real, by_M_imag, own_J, own_M = rhs[i, 0], rhs[i, 1], 0.0, 0.0, 0.0, 0.0
        for entry in range(unsigned(pointers[i]), unsigned(pointers[i + unsigned(1)])):
            column, j, m = unsigned(columns[entry]), J[entry], M[entry]
            if column == i:
                own_J, own_M = j, m
            real, imag = real - j * own[column, 0], imag - j * own[column, 1]
            if m != 0:
                by_M_real, by_M_imag = (
                    by_M_real + m * own[column, 0],
                    by_M_imag + m * own[column, 1],
                )
        real = real + (z_real * by_M_real - z_imag * by_M_imag)
        imag = imag + (z_real * by_M_imag + z_imag * by_M_real)
        if way == 0:
            residual[i, 0], residual[i, 1] = real, imag
            continue
        pivot_real, pivot_imag = own_J - z_real * own_M, -z_imag * own_M
        inverse = 1.0 / (pivot_real * pivot_real + pivot_imag * pivot_imag)
        pivot_real, pivot_imag = pivot_real * inverse, pivot_imag * inverse
        own[i, 0] = own[i, 0] + real * pivot_real + imag * pivot_imag
        own[i, 1] = own[i, 1] + imag * pivot_real - real * pivot_imag


@kernel
def _add_product(
    pointers: Array, columns: Array, values: Array, n: int, x: Array, into: Array
) -> None:
    """into += a real CSR matrix of n columns times x."""
    source, target = carved(x, 0, (n, 2)), carved(into, 0, (len(pointers) - 1, 2))
    for i in range(len(target)):
        real, imag = target[i, 0], target[i, 1]
        for entry in range(unsigned(pointers[i]), unsigned(pointers[i + 1])):
            column = unsigned(columns[entry])
            real, imag = (
                real + values[entry] * source[column, 0],
                imag + values[entry] * source[column, 1],
            )
        target[i, 0], target[i, 1] = real, imag


@kernel
def _exchange(rows: Array, vector: Array, inwards: bool) -> None:
    """Between a vector and up to LANES complex rows, seen as floats (count, 2n)."""
    count, width = rows.shape
    lanes = carved(vector, 0, (width,))
    for k in range(width):
        if inwards:
            lanes[k] = load(rows, k, width, count)
        else:
            store(rows, k, width, count, lanes[k])


def _vector(rows: Array) -> Array:
    _exchange(rows.view(float), found := room_for(2 * rows.shape[1]), True)
    return found


def _zeros(n: int) -> Array:
    (found := room_for(2 * n)).fill(0.0)
    return found


def _pairs(shifts: Array) -> Array:
    return np.column_stack([shifts.real, shifts.imag])


def _on_one_pattern(J: Any, M: Any) -> tuple[Any, ...]:
    both = sparse.csr_matrix(J + 1j * M)
    return both.indptr, both.indices, both.data.real.copy(), both.data.imag.copy(), J.shape[0]


def _parts(matrix: Any) -> tuple[Any, ...]:
    return matrix.indptr, matrix.indices, matrix.data, matrix.shape[1]


def _smooths(parts: tuple[Any, ...], shift: complex) -> bool:
    """Whether sweeps damp a rough error. Not on a structure, or where reactions dominate."""
    error = np.random.default_rng(0).standard_normal((1, parts[-1])).astype(complex)
    before, x, zero = np.linalg.norm(error), _vector(error), _zeros(parts[-1])
    for way in (1, -1) * 2:
        _relax(*parts, _pairs(np.array([shift])), zero, x, way, zero)
    _exchange(error.view(float), x, False)
    return bool(np.linalg.norm(error) < 0.5 * before)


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
            self._levels.append(
                (_parts(P), _parts(P.T.tocsr()), [parts, _on_one_pattern(J.T, M.T)])
            )
            J, M = P.T @ J @ P, P.T @ M @ P
        self._coarsest = BandedShifts(J, M, shifts, origin, room)

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        """It overwrites a contiguous `rhs`."""
        if not (self._levels and len(rhs)):
            return self._coarsest.solve(rhs, adjoint)
        groups = [slice(first, first + LANES) for first in range(0, len(rhs), LANES)]
        shifts, rhs = (
            _pairs(self._shifts.conj() if adjoint else self._shifts),
            np.ascontiguousarray(rhs),
        )
        coarse = np.empty((len(rhs), self._levels[-1][0][-1]), complex)
        descents = [self._down(rhs[some], shifts[some], adjoint, coarse[some]) for some in groups]
        coarse = np.ascontiguousarray(self._coarsest.solve(coarse, adjoint))
        for some, passed in zip(groups, descents, strict=True):
            change = _vector(coarse[some])
            for P, _, matrices in reversed(self._levels):
                b, x = passed.pop()
                b = _vector(rhs[some]) if b is None else b
                _add_product(*P, change, x)
                for _ in range(SWEEPS):
                    _relax(*matrices[adjoint], shifts[some], b, x, -1, x)
                change = x
            _exchange(rhs[some].view(float), change, False)
        return rhs

    def _down(
        self, rows: Array, shifts: Array, adjoint: bool, coarse: Array
    ) -> list[tuple[Any, Array]]:
        """Fill `coarse`, and give b and x of each level. The first b can be had again from rows."""
        passed, b = list[tuple[Any, Array]](), _vector(rows)
        for P, R, matrices in self._levels:
            x, residual = _zeros(R[-1]), np.empty_like(b)
            for way in (1,) * SWEEPS + (0,):
                _relax(*matrices[adjoint], shifts, b, x, way, residual)
            passed.append((b if passed else None, x))
            _add_product(*R, residual, b := _zeros(P[-1]))
        _exchange(coarse.view(float), b, False)
        return passed
