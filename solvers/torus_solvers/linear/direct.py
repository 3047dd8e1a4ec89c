"""The direct solve of the chain's true operator, for a small circle and any shift.

Each rank folds each of its runs into one link, E_k x_k + F_k y_k = z_k. Here x_k starts run k, and
y = S x is where the runs land. Every rank then solves the dense system (E + F S) x = z of size qn.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from torus_solvers.jit.kernels import kernel, unsigned

from ..arrays import Array
from ..jit.kernels import extent
from ..parallel.circle import Circle
from ..parallel.profiling import logged
from . import line_kernels
from .bordered import BorderedSolver
from .chain import Shift, balanced_blocks
from .chain_kernels import multiply_blocks
from .elimination import SMALLEST_FOR_BLAS
from .engines.base import Method
from .factorization import BorderedFactors, Factors
from .operator import Operator, Preconditioner
from .vectors import Borders, balancing_units


def whole(circle: Circle, own: Array) -> Array:
    """All q entries, from this rank's. It may be the same array."""
    if circle.ranks.size == 1:
        return own
    table = np.zeros((circle.q, *own.shape[1:]))
    table[circle.first : circle.first + circle.count] = own
    return circle.ranks.sum(table)


@lru_cache(maxsize=2)
def _circulant(q: int, offsets: tuple[int, ...], weights: bytes) -> Array:
    """The matrix of a stencil. While ρ is held, all operators on a mesh have the same one."""
    row = np.bincount(np.mod(offsets, q), np.frombuffer(weights), q)
    return np.ndarray((q, q), float, np.concatenate([row, row]), 8 * q, (-8, 8)).copy()


@dataclass(frozen=True)
class _Landing:
    """S = circulant ⊗ I + Σ_m columns_m rows_mᵀ, on the starts (q, n) of all runs."""

    circulant: Array
    columns: Array
    rows: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        columns, rows = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        found = (self.circulant.T if transposed else self.circulant).dot(x)
        return found + np.tensordot(np.tensordot(rows, x), columns, 1) if len(rows) else found


@kernel
def _fill_head(ends: Array, circulant: Array, head: Array, terms: Array) -> None:
    """E + F (circulant ⊗ I) and the sizes of its terms, from [E F] (q, n, 2n)."""
    q, n, _ = ends.shape
    for k in range(q):
        for i in range(n):
            row, sizes = head[k * n + i], terms[k * n + i]
            for j in range(n):
                for other in range(q):
                    row[unsigned(other * n + j)] = ends[k, i, n + j] * circulant[k, other]
            for j in range(q * n):
                sizes[j] = abs(row[j])
            for j in range(n):
                row[k * n + j] += ends[k, i, j]
                sizes[k * n + j] += abs(ends[k, i, j])


class _RunFactors(Factors):
    def __init__(self, runs: Array, circle: Circle, landing: _Landing) -> None:
        count, run, n, _ = runs.shape
        self.ranks, self.n, self._circle, self._landing = (
            circle.ranks,
            circle.q * n,
            circle,
            landing,
        )
        self._shape, self._own = (count, run, n), slice(circle.first, circle.first + count)
        self._size = extent(n, count * (run - 1))
        self._factors = np.empty((count, run - 1, 2 * n, 2 * n)), np.empty((count, run - 1, n, n))
        ends = np.empty((count, n, 2 * n))
        if n < SMALLEST_FOR_BLAS:
            line_kernels.factor(self._size, runs, *self._factors, ends)
        else:
            try:
                line_kernels.factor_large(runs, *self._factors, ends)
            except np.linalg.LinAlgError:
                ends[:] = np.nan
        self.head, self.head_terms = np.empty((self.n, self.n)), np.empty((self.n, self.n))
        ends = whole(circle, ends)
        _fill_head(ends, landing.circulant, self.head, self.head_terms)
        if len(landing.rows):
            moved = np.einsum("kij,mkj->kim", ends[..., n:], landing.columns)
            null = np.tensordot(moved, landing.rows, 1).reshape(self.head.shape)
            self.head, self.head_terms = self.head + null, self.head_terms + np.abs(null)

    def _runs(self, z: Array) -> Array:
        return z.reshape(self._shape)

    def move_head(self, z: Array, head: Array) -> None:
        starts = self._runs(z)[:, 0]
        head.reshape(self._circle.q, -1)[self._own] = starts
        starts[:] = 0.0

    def set_head(self, z: Array, head: Array) -> None:
        self._runs(z)[:, 0] = head.reshape(self._circle.q, -1)[self._own]

    def eliminate(self, r: Array, z: Array) -> None:
        r = np.ascontiguousarray(self._runs(r))
        line_kernels.eliminate(self._size, self._factors[0], r, self._runs(z))

    def substitute(self, z: Array) -> None:
        starts = whole(self._circle, self._runs(z)[:, 0])
        ends = np.concatenate([starts[:, None], self._landing(starts)[:, None]], 1)[self._own]
        line_kernels.substitute(self._size, *self._factors, self._runs(z), ends)

    def substitute_transposed(self, x: Array, z: Array) -> None:
        x = np.ascontiguousarray(self._runs(x))
        ends = np.empty((len(x), 2, x.shape[2]))
        line_kernels.substitute_transposed(self._size, *self._factors, x, self._runs(z), ends)
        landed = self._landing(whole(self._circle, ends[:, 1]), transposed=True)
        self._runs(z)[:, 0] = ends[:, 0] + landed[self._own]

    def eliminate_transposed(self, z: Array) -> None:
        line_kernels.eliminate_transposed(self._size, self._factors[0], self._runs(z))


class DirectOperator(Operator):
    """x ↦ V x − S x, as a `ChainOperator` is, but with the exact inverse as its preconditioner.

    `null` may hold m null vectors and their duals, each (q_local, m, n) where the runs start. S is
    then doubled on those, so that a consistent system has one solution, which is free of them.
    """

    nearly_exact = close = True

    def __init__(
        self,
        blocks: Array,
        shift: Shift,
        scale: Array,
        method: Method,
        null: tuple[Array, Array] | None = None,
    ) -> None:
        self._blocks, self._shift, self._null = balanced_blocks(blocks, scale), shift, null
        self.method, self.units = method, balancing_units(scale)
        self.shape, self.size = blocks.shape[:2], shift.links * len(scale)
        self.typical_norm = float(scale.max()) * math.sqrt(shift.circle.q)

    @cached_property
    def _landing(self) -> _Landing:
        shift, circle = self._shift, self._shift.circle
        matrix = _circulant(circle.q, shift.offsets, shift.weights.tobytes())
        if self._null is None:
            return _Landing(matrix, np.zeros(0), np.zeros(0))
        vectors, duals = (whole(circle, part).swapaxes(0, 1) for part in self._null)
        return _Landing(matrix, matrix @ (vectors / self.units), duals * self.units)

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        circle, n = self._shift.circle, self.shape[1]
        multiply_blocks(extent(n, len(x)), self._blocks, x, result, transposed)
        source, target = (part.reshape(circle.count, self._shift.run, n) for part in (x, result))
        if transposed:
            source, target = source[:, ::-1], target[:, ::-1]
        target[:, :-1] -= source[:, 1:]
        landed = self._landing(whole(circle, source[:, 0]), transposed)
        target[:, -1] -= landed[circle.first : circle.first + circle.count]

    @cached_property
    def _factors(self) -> _RunFactors:
        circle, n = self._shift.circle, self.shape[1]
        runs = np.ascontiguousarray(self._blocks).reshape(circle.count, self._shift.run, n, n)
        return _RunFactors(runs, circle, self._landing)

    def solver(self, borders: Borders, scalar_scale: Array) -> BorderedSolver:
        return BorderedSolver(self, borders, scalar_scale)

    def prepared(self, borders: Borders) -> Preconditioner:
        with logged("Factorization"):
            return BorderedFactors(self._factors, borders, self.shape)

    def sparse_rows(self) -> Any:
        circle, run, n = self._shift.circle, self._shift.run, self.shape[1]
        rows, landing = self._shift.sparse_rows(self._blocks), self._landing
        if not len(landing.rows):
            return rows
        columns = landing.columns[:, circle.first : circle.first + circle.count]
        lasts = ((np.arange(circle.count) + 1) * run - 1)[:, None] * n + np.arange(n)
        firsts = np.arange(circle.q)[:, None] * run * n + np.arange(n)
        places = tuple(part.ravel() for part in np.meshgrid(lasts, firsts, indexing="ij"))
        entries = np.tensordot(columns, landing.rows, (0, 0)).ravel()
        return rows - sparse.csr_matrix((entries, places), rows.shape)
