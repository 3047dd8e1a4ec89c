"""The direct solve of a chain's true operator (see chain.py), for a small circle and any shift.

A *run* is the links of one return, from one of the q points. The true operator is V − S, in which
the *shift* S interpolates the states where a run lands, beside a point.

The method is condensation. Each rank folds each of its runs into one link, E_k x_k + F_k y_k = z_k.
Here x_k starts run k, and y = S x is where the runs land. Every rank then holds the dense system

    ⎛ ⎡ E₀      ⎤   ⎡ F₀      ⎤ ⎡ w₀I  w₁I  …  ⎤ ⎞ ⎡ x₀ ⎤   ⎡ z₀ ⎤
    ⎜ ⎢   E₁    ⎥ + ⎢   F₁    ⎥ ⎢ w₋₁I w₀I  …  ⎥ ⎟ ⎢ x₁ ⎥ = ⎢ z₁ ⎥
    ⎝ ⎣      ⋱  ⎦   ⎣      ⋱  ⎦ ⎣ ⋮    ⋮    ⋱  ⎦ ⎠ ⎣ ⋮  ⎦   ⎣ ⋮  ⎦

of size qn, with the interpolation weights w. Its matrix E + F S is the *head* of the factorization:
the small part that is left once all else has been eliminated.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..jit.kernels import extent, kernel, unsigned
from ..parallel.circle import Circle
from ..parallel.profiling import logged
from . import run_kernels
from .bordered import BorderedSolver
from .chain import Shift, balanced_blocks
from .chain_kernels import SMALLEST_FOR_BLAS, multiply_blocks
from .engines.base import Method
from .factorization import BorderedFactors, Factors
from .operator import Operator, Preconditioner
from .vectors import Borders, balancing_units


def _local_points(circle: Circle) -> slice:
    """Return this rank's stretch of the q points."""
    return slice(circle.first, circle.first + circle.count)


def _gather_points(circle: Circle, local: Array) -> Array:
    """Return the entries of all q points from this rank's, perhaps the same array. Collective."""
    if circle.ranks.size == 1:
        return local
    table = np.zeros((circle.q, *local.shape[1:]))
    table[_local_points(circle)] = local
    return circle.ranks.sum(table)


@lru_cache(maxsize=2)
def _circulant(q: int, offsets: tuple[int, ...], weights: bytes) -> Array:
    """Return the matrix (q, q) of a stencil, whose weights are given as bytes so as to be a key.

    While ρ is held, all operators on a mesh have the same one.
    """
    first_row = np.bincount(np.mod(offsets, q), np.frombuffer(weights), q)
    # Row k is the window of the doubled row that begins at q − k.
    doubled = np.concatenate([first_row, first_row])
    step = doubled.itemsize
    return np.ndarray((q, q), float, doubled, offset=step * q, strides=(-step, step)).copy()


@dataclass(frozen=True)
class _Landing:
    """The matrix S = circulant ⊗ I + Σ_m columns_m rows_mᵀ, from the runs' starts to their ends.

    `columns` and `rows` are (m, q, n), or empty if there is no term of low rank.
    """

    circulant: Array
    columns: Array
    rows: Array

    @property
    def has_low_rank_term(self) -> bool:
        return len(self.rows) > 0

    def multiply(self, x: Array, transposed: bool = False) -> Array:
        """Return S x, or Sᵀx, for x (q, n)."""
        interpolated = (self.circulant.T if transposed else self.circulant).dot(x)
        if not self.has_low_rank_term:
            return interpolated
        columns, rows = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        coefficients = np.tensordot(rows, x)
        return interpolated + np.tensordot(coefficients, columns, 1)


@kernel
def _fill_head(folded: Array, circulant: Array, head: Array, terms: Array) -> None:
    """Put E + F (circulant ⊗ I) into `head` (qn, qn), and the sizes of its terms into `terms`.

    `folded` (q, n, 2n) has each run's [E F].
    """
    q, n, _ = folded.shape
    for k in range(q):
        for i in range(n):
            row = head[k * n + i]
            sizes = terms[k * n + i]
            for j in range(n):
                for point in range(q):
                    row[unsigned(point * n + j)] = folded[k, i, n + j] * circulant[k, point]
            for j in range(q * n):
                sizes[j] = abs(row[j])
            for j in range(n):
                row[k * n + j] += folded[k, i, j]
                sizes[k * n + j] += abs(folded[k, i, j])


class _RunFactors(Factors):
    """The factors of the true operator, whose head belongs to the starts of all runs. Collective.

    `runs` holds this rank's blocks as (runs, links of a run, n, n).
    """

    def __init__(self, runs: Array, circle: Circle, landing: _Landing) -> None:
        count, run, n, _ = runs.shape
        self.ranks = circle.ranks
        self._circle = circle
        self._landing = landing
        self._points = _local_points(circle)
        self._shape = (count, run, n)
        self._size = extent(n, count * (run - 1))
        self._transforms = np.empty((count, run - 1, 2 * n, 2 * n))
        self._spikes = np.empty((count, run - 1, n, n))
        folded = _gather_points(circle, self._fold(runs))

        head_size = circle.q * n
        self.head = np.empty((head_size, head_size))
        self.head_terms = np.empty((head_size, head_size))
        _fill_head(folded, landing.circulant, self.head, self.head_terms)
        if landing.has_low_rank_term:
            F_columns = np.einsum("kij,mkj->kim", folded[..., n:], landing.columns)
            low_rank = np.tensordot(F_columns, landing.rows, 1).reshape(self.head.shape)
            self.head += low_rank
            self.head_terms += np.abs(low_rank)

    def _fold(self, runs: Array) -> Array:
        """Factor this rank's runs, and return their [E F] (runs, n, 2n)."""
        count, _, n = self._shape
        folded = np.empty((count, n, 2 * n))
        if n < SMALLEST_FOR_BLAS:
            run_kernels.factor(self._size, runs, self._transforms, self._spikes, folded)
            return folded
        try:
            run_kernels.factor_large(runs, self._transforms, self._spikes, folded)
        except np.linalg.LinAlgError:
            # One rank must not raise alone. All of them will see the NaN.
            folded[:] = np.nan
        return folded

    def _by_run(self, z: Array) -> Array:
        return z.reshape(self._shape)

    def move_head(self, z: Array, head: Array) -> None:
        starts = self._by_run(z)[:, 0]
        head.reshape(self._circle.q, -1)[self._points] = starts
        starts[:] = 0.0

    def set_head(self, z: Array, head: Array) -> None:
        self._by_run(z)[:, 0] = head.reshape(self._circle.q, -1)[self._points]

    def eliminate(self, r: Array, z: Array) -> None:
        r = np.ascontiguousarray(self._by_run(r))
        run_kernels.eliminate(self._size, self._transforms, r, self._by_run(z))

    def substitute(self, z: Array) -> None:
        z = self._by_run(z)
        starts = _gather_points(self._circle, z[:, 0])
        landings = self._landing.multiply(starts)
        ends = np.concatenate([starts[:, None], landings[:, None]], axis=1)
        run_kernels.substitute(self._size, self._transforms, self._spikes, z, ends[self._points])

    def substitute_transposed(self, x: Array, z: Array) -> None:
        x = np.ascontiguousarray(self._by_run(x))
        z = self._by_run(z)
        ends = np.empty((len(x), 2, x.shape[2]))
        run_kernels.substitute_transposed(self._size, self._transforms, self._spikes, x, z, ends)
        at_landings = _gather_points(self._circle, ends[:, 1])
        pulled_back = self._landing.multiply(at_landings, transposed=True)
        z[:, 0] = ends[:, 0] + pulled_back[self._points]

    def eliminate_transposed(self, z: Array) -> None:
        run_kernels.eliminate_transposed(self._size, self._transforms, self._by_run(z))


class DirectOperator(Operator):
    """The operator V − S, as a `ChainOperator` is, but with the exact inverse as preconditioner.

    `null` may hold m null vectors and their duals at the starts of this rank's runs, each
    (runs, m, n). They are *deflated*: S is doubled on them, so that a consistent system has one
    solution, which is free of them.
    """

    nearly_exact = True
    preconditioner_is_close = True

    def __init__(
        self,
        blocks: Array,
        shift: Shift,
        scale: Array,
        method: Method,
        null: tuple[Array, Array] | None = None,
    ) -> None:
        self.method = method
        self.shape = blocks.shape[:2]
        self.size = shift.links * len(scale)
        self.units = balancing_units(scale)
        self.typical_norm = float(scale.max()) * math.sqrt(shift.circle.q)
        self._blocks = balanced_blocks(blocks, scale)
        self._shift = shift
        self._null = null

    @cached_property
    def _landing(self) -> _Landing:
        """S between the runs, with the deflation. Its first use is collective."""
        shift, circle = self._shift, self._shift.circle
        circulant = _circulant(circle.q, shift.offsets, shift.weights.tobytes())
        if self._null is None:
            return _Landing(circulant, np.zeros(0), np.zeros(0))
        vectors, duals = (_gather_points(circle, part).swapaxes(0, 1) for part in self._null)
        return _Landing(circulant, circulant @ (vectors / self.units), duals * self.units)

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        circle = self._shift.circle
        multiply_blocks(extent(self.shape[1], len(x)), self._blocks, x, result, transposed)
        source, target = self._shift.subtract_within_runs(x, result, transposed)
        shifted = self._landing.multiply(_gather_points(circle, source), transposed)
        target -= shifted[_local_points(circle)]

    @cached_property
    def _factors(self) -> _RunFactors:
        circle = self._shift.circle
        n = self.shape[1]
        runs = np.ascontiguousarray(self._blocks).reshape(circle.count, self._shift.run, n, n)
        return _RunFactors(runs, circle, self._landing)

    def solver(self, borders: Borders, scalar_scale: Array) -> BorderedSolver:
        return BorderedSolver(self, borders, scalar_scale)

    def factor(self, borders: Borders) -> Preconditioner:
        with logged("Factorization"):
            return BorderedFactors(self._factors, borders, self.shape)

    def sparse_rows(self) -> Any:
        undeflated = self._shift.sparse_rows(self._blocks)
        landing = self._landing
        if not landing.has_low_rank_term:
            return undeflated
        # The deflation couples the last link of each run here to the first link of every run.
        circle, run = self._shift.circle, self._shift.run
        n = self.shape[1]
        last_links = (np.arange(circle.count) + 1) * run - 1
        first_links = np.arange(circle.q) * run
        rows, columns = np.meshgrid(
            last_links[:, None] * n + np.arange(n),
            first_links[:, None] * n + np.arange(n),
            indexing="ij",
        )
        values = np.tensordot(landing.columns[:, _local_points(circle)], landing.rows, (0, 0))
        places = (rows.ravel(), columns.ravel())
        return undeflated - sparse.csr_matrix((values.ravel(), places), undeflated.shape)
