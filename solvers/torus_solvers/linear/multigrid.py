"""One multigrid V-cycle for (J − z_k M) x_k = b_k, for all the shifts on a single hierarchy.

PyAMG's smoothed aggregation chooses the prolongations P, from each field's coupling with itself.
The coarse matrices are the Galerkin products PᵀJP and PᵀMP, and the smoother is Gauss–Seidel. The
cycle runs here, so that every shift is exact on every level but the coarsest, and one pass over a
matrix serves a *group* of LANES shifts. A *lane vector* interleaves the complex vectors of a group.
A *field* is the components of one physical quantity, such as a velocity.

This module is a part of `Pencil`, through which it is meant to be used.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..jit.lanes import LANES
from .multigrid_kernels import (
    BACKWARDS,
    FORWARDS,
    RESIDUAL,
    add_product,
    pack,
    relax,
    unpack,
    zero_vector,
)
from .shifted import BandedShifts, ShiftedSolver

# Coarsening ends at this many unknowns, whose sparse factors are cheap.
COARSEST = 1000
# The sweeps before, and again after, a coarse correction. They cost less than Krylov iterations.
SWEEPS = 3
# Two symmetric sweeps must leave less than this share of a random error, or they do not smooth.
MOST_ERROR_LEFT = 0.5
# This share of the largest degree, added to a graph Laplacian's diagonal, makes it regular.
REGULARIZATION = 1e-9
# The usual weight of the Jacobi step that smooths the prolongation.
JACOBI_WEIGHT = 4 / 3


class _SharedPattern(NamedTuple):
    """The values of J and M on one CSR pattern, in the order of the arguments of `relax`."""

    pointers: Array
    columns: Array
    J: Array
    M: Array
    size: int

    @classmethod
    def of(cls, J: Any, M: Any) -> "_SharedPattern":
        # As the parts of a complex number, no entries can cancel.
        both = sparse.csr_matrix(J + 1j * M)
        values = both.data
        return cls(both.indptr, both.indices, values.real.copy(), values.imag.copy(), J.shape[0])


class _Transfer(NamedTuple):
    """A CSR matrix between two levels, in the order of the arguments of `add_product`."""

    pointers: Array
    columns: Array
    values: Array
    source_size: int

    @classmethod
    def of(cls, matrix: Any) -> "_Transfer":
        return cls(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])


class _GridLevel(NamedTuple):
    """A level's matrices, and the transfers between it and the next coarser one."""

    matrices: _SharedPattern
    transposes: _SharedPattern
    prolongation: _Transfer
    restriction: _Transfer

    def system(self, adjoint: bool) -> _SharedPattern:
        return self.transposes if adjoint else self.matrices


class _Presmoothed(NamedTuple):
    """The lane vectors that a level keeps for one group while the coarser levels work."""

    b: Array | None
    """It is None on the finest level, which saves memory: the caller's rows still hold it."""
    x: Array


def _real_pairs(shifts: Array) -> Array:
    """Return the real and imaginary parts (K, 2) of the shifts."""
    return np.column_stack([shifts.real, shifts.imag])


def _relaxation_smooths(matrices: _SharedPattern, shift: complex) -> bool:
    """Return whether Gauss–Seidel sweeps damp a random error.

    They fail far from diagonal dominance, as on elastic structures and with strong reactions.
    """
    error = np.random.default_rng(0).standard_normal((1, matrices.size)).astype(complex)
    initial_norm = np.linalg.norm(error)
    x = pack(error)
    zero = zero_vector(matrices.size)
    z = _real_pairs(np.array([shift]))
    for direction in (FORWARDS, BACKWARDS, FORWARDS, BACKWARDS):
        relax(*matrices, z, zero, x, direction, zero)
    unpack(x, error)
    return bool(np.linalg.norm(error) < MOST_ERROR_LEFT * initial_norm)


def _prolongations(J: Any, fields: Array) -> list[Any]:
    """Return the prolongations in CSR format, from the finest level on.

    They are those of the Laplacian of the graph that J makes within each field, so that no
    aggregate mixes fields. There are none if that graph has too few edges to be a mesh.
    """
    import pyamg

    coupling = sparse.coo_matrix(abs(J) + abs(J).T)
    rows, columns = coupling.row, coupling.col
    is_edge = (rows != columns) & (fields[rows] == fields[columns])
    graph = sparse.csr_matrix((coupling.data[is_edge], (rows[is_edge], columns[is_edge])), J.shape)
    if graph.nnz < J.shape[0]:
        return []
    degrees = np.asarray(graph.sum(axis=1)).ravel()
    laplacian = (sparse.diags(degrees + REGULARIZATION * degrees.max()) - graph).tocsr()
    # The default weighting rests on a random estimate of the spectral radius.
    smoother = ("jacobi", {"weighting": "local", "omega": JACOBI_WEIGHT})
    hierarchy = pyamg.smoothed_aggregation_solver(
        laplacian, smooth=smoother, max_coarse=COARSEST, improve_candidates=None
    )
    return [level.P.tocsr() for level in hierarchy.levels[:-1]]


class Multigrid(ShiftedSolver):
    """A V-cycle for each shift. `fields` (n,) labels each component with its physical field.

    The first level on which relaxation does not smooth becomes the coarsest. It is solved by
    `BandedShifts`, which explains the other arguments.
    """

    def __init__(
        self, J: Any, M: Any, fields: Array, shifts: Array, origin: complex, room: float
    ) -> None:
        self._shifts = shifts
        self._levels: list[_GridLevel] = []
        for P in _prolongations(J, fields):
            matrices = _SharedPattern.of(J, M)
            if not _relaxation_smooths(matrices, origin):
                break
            transposes = _SharedPattern.of(J.T, M.T)
            restriction = _Transfer.of(P.T.tocsr())
            self._levels.append(_GridLevel(matrices, transposes, _Transfer.of(P), restriction))
            J = P.T @ J @ P
            M = P.T @ M @ P
        self._coarsest = BandedShifts(J, M, shifts, origin, room)

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        if not (self._levels and len(rhs)):
            return self._coarsest.solve(rhs, adjoint)
        rows = np.ascontiguousarray(rhs)
        shifts = _real_pairs(self._shifts.conj() if adjoint else self._shifts)
        groups = [slice(first, first + LANES) for first in range(0, len(rows), LANES)]
        # All groups go down before any comes up: on the coarsest level, groups share factors.
        coarse = np.empty((len(rows), self._levels[-1].prolongation.source_size), complex)
        descents = [
            self._descend(rows[group], shifts[group], adjoint, coarse[group]) for group in groups
        ]
        coarse = np.ascontiguousarray(self._coarsest.solve(coarse, adjoint))
        for group, descent in zip(groups, descents, strict=True):
            self._ascend(descent, coarse[group], shifts[group], adjoint, rows[group])
        return rows

    def _descend(
        self, rows: Array, shifts: Array, adjoint: bool, coarse: Array
    ) -> list[_Presmoothed]:
        """Smooth and restrict one group's right-hand sides `rows`, level by level, into `coarse`.

        Returns what each level needs on the way up.
        """
        descent: list[_Presmoothed] = []
        b = pack(rows)
        for level in self._levels:
            system = level.system(adjoint)
            x = zero_vector(system.size)
            residual = np.empty_like(b)
            for _ in range(SWEEPS):
                relax(*system, shifts, b, x, FORWARDS, residual)
            relax(*system, shifts, b, x, RESIDUAL, residual)
            descent.append(_Presmoothed(b if descent else None, x))
            b = zero_vector(level.prolongation.source_size)
            add_product(*level.restriction, residual, b)
        unpack(b, coarse)
        return descent

    def _ascend(
        self, descent: list[_Presmoothed], coarse: Array, shifts: Array, adjoint: bool, rows: Array
    ) -> None:
        """Prolong and smooth one group's coarsest solution, and overwrite `rows` with the result.

        It empties `descent`, so that each level's vectors are freed once they have served.
        """
        correction = pack(coarse)
        for level in reversed(self._levels):
            b, x = descent.pop()
            if b is None:
                b = pack(rows)
            add_product(*level.prolongation, correction, x)
            for _ in range(SWEEPS):
                # A sweep ignores its last argument, the residual, for which x only stands in.
                relax(*level.system(adjoint), shifts, b, x, BACKWARDS, x)
            correction = x
        unpack(correction, rows)
