"""The bordered cyclic chain, which is the Jacobian of a map's or a flow's steps.

    ⎡ V₀ −I           B₀ ⎤ ⎡ x₀ ⎤   ⎡ r₀ ⎤
    ⎢    V₁ −I        B₁ ⎥ ⎢ x₁ ⎥   ⎢ r₁ ⎥
    ⎢        ⋱  ⋱     ⋮  ⎥ ⎢ ⋮  ⎥ = ⎢ ⋮  ⎥
    ⎢ −I        V_L   B_L⎥ ⎢ x_L⎥   ⎢ r_L⎥
    ⎣ C₀ C₁  …  C_L   D  ⎦ ⎣ y  ⎦   ⎣ s  ⎦

The links come in q *runs*: a run is the steps of one return, from one point of the circle. This
matrix is exact for the rotation number p/q, with which each run lands on the start of the next.

With the true ρ a run lands a little beside that point, where the states are interpolated. So the
true operator is V − S, in which the `Shift` S is close to the step to the next link. Krylov methods
solve with it, and the factors of the plain chain (factorization.py) are their preconditioner.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..jit.kernels import extent
from ..parallel.circle import Circle
from ..parallel.profiling import logged
from .bordered import BorderedSolver
from .chain_kernels import multiply_blocks
from .cut_elimination import LuElimination, MultigridElimination
from .elimination import Elimination, orthogonal_elimination
from .engines.base import Engine, Method
from .factorization import BorderedFactors, ChainFactors
from .operator import Operator, Preconditioner
from .vectors import Borders, balancing_units, is_balanced

# On a smooth vector the plain chain errs by about `Shift.slip` / q, where the slip is the distance
# of S from the plain step. Below this, that meets most tolerances.
NEARLY_EXACT = 1e-10

# How a rank condenses its links into one equation, by the name of the preconditioner.
ELIMINATIONS: dict[str, Callable[[Array], Elimination]] = {
    "orbit": orthogonal_elimination,
    "lu": LuElimination,
    "amg": MultigridElimination,
}


def _index_type(largest: int) -> type[np.integer[Any]]:
    """Return the shortest type of index that will do, since a pattern is as large as its matrix."""
    return np.int32 if largest < 2**31 else np.int64


class ShiftPattern(NamedTuple):
    """One rank's rows of a shift in CSR form, with sorted columns."""

    pointers: Array
    columns: Array
    value_indices: Array
    """For each entry, where its value stands in `Shift.distinct_values`."""


@dataclass(frozen=True)
class Shift:
    """The matrix S, which gives the state that follows each link, for q runs of `run` links.

    Inside a run that is the next link's. After the last link of run k it is
    Σ_i weights[i] · (the first state of run k + offsets[i]), with the runs in orbit order.
    """

    circle: Circle
    run: int
    offsets: tuple[int, ...]
    weights: Array

    @property
    def links(self) -> int:
        """The number of links on all ranks."""
        return self.circle.q * self.run

    @cached_property
    def slip(self) -> float:
        """How far S is from the plain step: about 2|s|, if runs land s spacings beside a point."""
        pairs = zip(self.offsets, self.weights.tolist(), strict=True)
        return float(sum(abs(weight) for offset, weight in pairs if offset != 1))

    def subtract(self, x: Array, into: Array, transposed: bool = False) -> None:
        """Subtract S x, or Sᵀx, from `into`. Both arrays are contiguous (L, n). Collective."""
        offsets = [-offset for offset in self.offsets] if transposed else self.offsets
        if self.run == 1:
            self.circle.combine(x, offsets, -self.weights, into)
            return
        source, target = self.subtract_within_runs(x, into, transposed)
        if self.circle.q == 1:
            target -= sum(self.weights.tolist()) * source
        else:
            target -= self.circle.combine(source, offsets, self.weights)

    def subtract_within_runs(self, x: Array, into: Array, transposed: bool) -> tuple[Array, Array]:
        """Do the part of `subtract` that stays inside the runs, and return the views that are left.

        Those are x at each run's first link and `into` at its last, or the other way round if
        `transposed`. Each has one row for each of this rank's runs.
        """
        shape = (self.circle.count, self.run, x.shape[1])
        source = x.reshape(shape)
        target = into.reshape(shape)
        if transposed:
            source, target = source[:, ::-1], target[:, ::-1]
        target[:, :-1] -= source[:, 1:]
        return source[:, 0], target[:, -1]

    @cached_property
    def _merged_stencil(self) -> tuple[Array, Array]:
        """The distinct offsets modulo q, and their weights. On a small circle some coincide."""
        offsets, places = np.unique(np.array(self.offsets) % self.circle.q, return_inverse=True)
        return offsets, np.bincount(places, self.weights)

    @property
    def distinct_values(self) -> Array:
        """The values in S: the weight of each distinct offset, and last the 1 inside a run."""
        _, weights = self._merged_stencil
        return np.append(weights, 1.0)

    def pattern(self, n: int) -> ShiftPattern:
        """Return the pattern of this rank's rows of S, for states of n components."""
        circle = self.circle
        offsets, _ = self._merged_stencil
        first, last = circle.first, circle.first + circle.count
        index = _index_type(self.links * n * len(offsets))
        run_size = self.run * n
        inner_rows = run_size - n

        # These tables have a row for each run: one entry for each inner row, and then the stencils.
        columns = np.empty((circle.count, inner_rows + n * len(offsets)), index)
        # The index −1 picks the last of the distinct values, which is the 1 of an inner row.
        value_indices = np.full(columns.shape, -1, np.min_scalar_type(-len(self.offsets) - 1))
        run_starts = np.arange(first * run_size, last * run_size, run_size, index)[:, None]
        np.add(run_starts, np.arange(n, run_size, dtype=index), out=columns[:, :inner_rows])
        # The order of a row's columns changes only where an offset starts to wrap round.
        wraps = np.unique(np.clip([0, *(circle.q - offsets), last], first, last))
        for low, high in pairwise(wraps):
            runs = slice(low - first, high - first)
            runs_ahead = (low + offsets) % circle.q - low
            order = np.argsort(runs_ahead)
            relative = (runs_ahead[order] * run_size + np.arange(n)[:, None]).astype(index)
            np.add(run_starts[runs], relative.ravel(), out=columns[runs, inner_rows:])
            value_indices[runs, inner_rows:] = np.tile(order, n)

        row_lengths = np.ones(run_size, index)
        row_lengths[inner_rows:] = len(offsets)
        pointers = np.zeros(circle.count * run_size + 1, index)
        np.cumsum(np.tile(row_lengths, circle.count), out=pointers[1:])
        return ShiftPattern(pointers, columns.ravel(), value_indices.ravel())

    def sparse_rows(self, blocks: Array) -> Any:
        """Return this rank's rows of V − S as a SciPy matrix, for its blocks V (L, n, n)."""
        links, n, _ = blocks.shape
        shape = (links * n, self.links * n)
        pattern = self.pattern(n)
        values = -self.distinct_values[pattern.value_indices]
        minus_shift = sparse.csr_matrix((values, pattern.columns, pattern.pointers), shape)
        if not links:
            return minus_shift
        block_pointers = np.arange(links + 1)
        block_columns = self.circle.first * self.run + block_pointers[:-1]
        return minus_shift + sparse.bsr_matrix((blocks, block_columns, block_pointers), shape)


def balanced_blocks(blocks: Array, scale: Array) -> Array:
    """Return the blocks (..., n, n) in units that give states of the sizes `scale` (n,) like sizes.

    That is the same array if their sizes are alike already.
    """
    if is_balanced(scale):
        return blocks
    units = balancing_units(scale)
    return blocks * (units / units[:, None])


class _ChainMatrices:
    """V and −S as the engine's matrices. Making them is collective.

    That is costly, so a circle keeps one pair, and its operators take turns to fill them.
    """

    def __init__(self, shift: Shift, n: int, engine: Engine) -> None:
        self.layout = self.layout_of(shift, n, engine)
        self.owner: object = None
        """The token of the operator whose values they hold."""
        links = shift.circle.count * shift.run
        first = shift.circle.first * shift.run * n
        size = shift.links * n
        index = _index_type((size + 1) * n)
        columns = np.arange(first, first + links * n, dtype=index).reshape(links, n).repeat(n, 0)
        pointers = np.arange(0, links * n * n + 1, n, index)
        self._blocks = engine.matrix(pointers, columns.ravel(), first, size)
        pointers, columns, self._value_indices = shift.pattern(n)
        self._minus_shift = engine.matrix(pointers, columns, first, size)
        self._shift_values = np.zeros(0)

    @staticmethod
    def layout_of(shift: Shift, n: int, engine: Engine) -> tuple[object, ...]:
        """Return what operators on one circle must have in common to share their matrices."""
        return (engine, shift.run, n, shift.offsets)

    def refill(self, blocks: Array, shift: Shift) -> None:
        """Take an operator's values. Those of S stay the same for as long as ρ does."""
        self._blocks.refill(blocks.reshape(-1))
        values = shift.distinct_values
        if not np.array_equal(values, self._shift_values):
            self._shift_values = values
            self._minus_shift.refill((-values)[self._value_indices])

    def multiply(self, x: Array, result: Array, transposed: bool) -> None:
        """Put (V − S) x, or the transpose's product, into `result`, for flat arrays. Collective."""
        self._blocks.multiply(x, result, transposed, add=False)
        self._minus_shift.multiply(x, result, transposed, add=True)


class ChainOperator(Operator):
    """The operator V − S, for this rank's blocks (L, n, n) and states of the sizes `scale` (n,).

    `restarts` are links with V = 0 that part one segment from the next, on a single rank.
    """

    def __init__(
        self,
        blocks: Array,
        shift: Shift,
        scale: Array,
        method: Method,
        restarts: tuple[int, ...] = (),
    ) -> None:
        q = shift.circle.q
        self.method = method
        self.shape = blocks.shape[:2]
        self.size = shift.links * len(scale)
        self.units = balancing_units(scale)
        self.typical_norm = float(scale.max()) * math.sqrt(q)
        self.nearly_exact = shift.slip < NEARLY_EXACT * q
        self.preconditioner_is_close = shift.slip * q < 1
        self._blocks = balanced_blocks(blocks, scale)
        self._shift = shift
        self._restarts = restarts
        # It stands for this operator in the circle's cache, which must not keep the blocks alive.
        self._token = object()

    def _assemble(self) -> _ChainMatrices:
        """Return the circle's matrices, filled with this operator's values. Collective."""
        shift, engine = self._shift, self.method.engine
        n = self.shape[1]
        kept = shift.circle.cache
        layout = _ChainMatrices.layout_of(shift, n, engine)
        matrices: _ChainMatrices | None = kept.get(_ChainMatrices)
        if matrices and matrices.layout == layout and matrices.owner is self._token:
            return matrices
        with logged("Assembly"):
            if matrices is None or matrices.layout != layout:
                kept[_ChainMatrices] = matrices = None  # Free the old ones first.
                kept[_ChainMatrices] = matrices = _ChainMatrices(shift, n, engine)
            matrices.refill(self._blocks, shift)
            matrices.owner = self._token
        return matrices

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        if self.method.assembled:
            self._assemble().multiply(x.reshape(-1), result.reshape(-1), transposed)
        else:
            multiply_blocks(extent(x.shape[1], len(x)), self._blocks, x, result, transposed)
            self._shift.subtract(x, result, transposed)

    @cached_property
    def _factors(self) -> ChainFactors:
        fold = ELIMINATIONS[self.method.preconditioner]
        return ChainFactors(self._blocks, self.method.engine.ranks, fold, self._restarts)

    def solver(self, borders: Borders, scalar_scale: Array) -> BorderedSolver:
        return BorderedSolver(self, borders, scalar_scale)

    def factor(self, borders: Borders) -> Preconditioner:
        if self.method.assembled:
            self._assemble()
        with logged("Factorization"):
            return BorderedFactors(self._factors, borders, self.shape)

    def sparse_rows(self) -> Any:
        return self._shift.sparse_rows(self._blocks)
