"""The bordered cyclic chain, the Jacobian of a map's or a flow's steps.

    ⎡ V₀ −I           B₀ ⎤ ⎡ x₀ ⎤   ⎡ r₀ ⎤
    ⎢    V₁ −I        B₁ ⎥ ⎢ x₁ ⎥   ⎢ r₁ ⎥
    ⎢        ⋱  ⋱     ⋮  ⎥ ⎢ ⋮  ⎥ = ⎢ ⋮  ⎥
    ⎢ −I        V_L   B_L⎥ ⎢ x_L⎥   ⎢ r_L⎥
    ⎣ C₀ C₁  …  C_L   D  ⎦ ⎣ y  ⎦   ⎣ s  ⎦

In the true operator the −I are −S, with S a `Shift`, which is close to the step to the next link.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..jit.kernels import extent
from ..parallel.circle import Circle
from ..parallel.profiling import logged
from .bordered import BorderedSolver
from .chain_kernels import multiply_blocks
from .elimination import ELIMINATIONS
from .engines.base import Engine, Method
from .factorization import BorderedFactors, ChainFactors
from .operator import Operator, Preconditioner
from .vectors import Borders, balancing_units, is_balanced

NEARLY_EXACT = 1e-10


def index_type(largest: int) -> Any:
    """Patterns are as large as the matrices themselves, so their integers are kept short."""
    return np.int32 if largest < 2**31 else np.int64


@dataclass(frozen=True)
class Shift:
    """What follows each link, for q runs of `run` links, one run for each point of the circle.

    Inside a run it is the next link. After the last link of run k it is
    Σ_i weights[i] · (the first link of run k + offsets[i]).
    """

    circle: Circle
    run: int
    offsets: tuple[int, ...]
    weights: Array

    @property
    def links(self) -> int:
        """How many links there are on all ranks."""
        return self.circle.q * self.run

    @cached_property
    def slip(self) -> float:
        """How far it is from the plain step to the next link: about 2|s| for an offset s."""
        pairs = zip(self.offsets, self.weights.tolist(), strict=True)
        return float(sum(abs(weight) for offset, weight in pairs if offset != 1))

    def subtract(self, x: Array, into: Array, transposed: bool = False) -> None:
        """into −= S x, or Sᵀx, for contiguous arrays of shape (L, n)."""
        offsets = [-offset for offset in self.offsets] if transposed else self.offsets
        if self.run == 1:
            self.circle.combine(x, offsets, -self.weights, into)
            return
        shape = (self.circle.count, self.run, x.shape[1])
        source, target = x.reshape(shape), into.reshape(shape)
        if transposed:
            source, target = source[:, ::-1], target[:, ::-1]
        target[:, :-1] -= source[:, 1:]
        if self.circle.q == 1:
            target[:, -1] -= sum(self.weights.tolist()) * source[:, 0]
        else:
            target[:, -1] -= self.circle.combine(source[:, 0], offsets, self.weights)

    def pattern(self, n: int) -> tuple[Array, Array, Array]:
        """This rank's rows of S in CSR form, with indices into `entries` in place of values."""
        circle, run, width = self.circle, self.run, self.run * n
        offsets, first, last = self._merged[0], circle.first, circle.first + circle.count
        index, inner = index_type(self.links * n * len(offsets)), width - n
        columns = np.empty((circle.count, inner + n * len(offsets)), index)
        terms = np.full(columns.shape, -1, np.min_scalar_type(-len(self.offsets) - 1))
        starts = np.arange(first * width, last * width, width, index)[:, None]
        np.add(starts, np.arange(n, width, dtype=index), out=columns[:, :inner])
        # The order of a row's columns changes only where an offset starts to wrap round.
        for low, high in pairwise(
            np.unique(np.clip([0, *(circle.q - offsets), last], first, last))
        ):
            landings, rows = (low + offsets) % circle.q - low, slice(low - first, high - first)
            order = np.argsort(landings)
            steps = (landings[order] * width + np.arange(n)[:, None]).astype(index).ravel()
            np.add(starts[rows], steps, out=columns[rows, inner:])
            terms[rows, inner:] = np.tile(order, n)
        lengths = np.repeat([1] * (run - 1) + [len(offsets)], n).astype(index)
        pointers = np.zeros(circle.count * width + 1, index)
        np.cumsum(np.tile(lengths, circle.count), out=pointers[1:])
        return pointers, columns.ravel(), terms.ravel()

    @cached_property
    def _merged(self) -> tuple[Array, Array]:
        """On a small circle, several offsets can reach one point."""
        offsets, places = np.unique(np.array(self.offsets) % self.circle.q, return_inverse=True)
        return offsets, np.bincount(places, self.weights)

    @property
    def entries(self) -> Array:
        return np.append(self._merged[1], 1.0)

    def sparse_rows(self, blocks: Array) -> Any:
        """This rank's rows of V − S as a SciPy matrix, for its blocks V (L, n, n)."""
        count, n, _ = blocks.shape
        pointers, columns, terms = self.pattern(n)
        shape, own = (count * n, self.links * n), np.arange(count + 1)
        rows = sparse.csr_matrix((-self.entries[terms], columns, pointers), shape)
        pattern = (self.circle.first * self.run + own[:-1], own)
        return rows + sparse.bsr_matrix((blocks, *pattern), shape) if count else rows


def balanced_blocks(blocks: Array, scale: Array) -> Array:
    """The blocks (..., n, n) in the balancing units of states of this scale."""
    if is_balanced(scale):
        return blocks
    units = balancing_units(scale)
    return blocks * (units / units[:, None])


class _Assembled:
    """V and −S as the engine's matrices. A mesh keeps them, and its operators take turns."""

    def __init__(self, shift: Shift, n: int, engine: Engine) -> None:
        count = shift.circle.count * shift.run
        first, size = shift.circle.first * shift.run * n, shift.links * n
        index = index_type((size + 1) * n)
        columns = np.arange(first, first + count * n, dtype=index).reshape(count, n).repeat(n, 0)
        pointers = np.arange(0, count * n * n + 1, n, index)
        self.blocks = engine.matrix(pointers, columns.ravel(), first, size)
        pointers, columns, self._terms = shift.pattern(n)
        self.shift = engine.matrix(pointers, columns, first, size)
        self.owner: object = None
        self._entries = np.zeros(0)

    def refill(self, blocks: Array, shift: Shift) -> None:
        self.blocks.refill(blocks.reshape(-1))
        if not np.array_equal(shift.entries, self._entries):
            self._entries = shift.entries
            self.shift.refill((-self._entries)[self._terms])


class ChainOperator(Operator):
    """x ↦ V x − S x, for this rank's blocks (L, n, n) and states of the typical sizes `scale` (n,).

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
        self._blocks, self._shift, self._restarts = balanced_blocks(blocks, scale), shift, restarts
        self.method, self.units, q = method, balancing_units(scale), shift.circle.q
        self.shape, self.size = blocks.shape[:2], shift.links * len(scale)
        self.typical_norm = float(scale.max()) * math.sqrt(q)
        self.nearly_exact, self.close = shift.slip < NEARLY_EXACT * q, shift.slip * q < 1
        self._token = object()

    def _assembled(self) -> _Assembled:
        shift, engine, n = self._shift, self.method.engine, self.shape[1]
        key, kept = (engine, shift.run, n, shift.offsets), shift.circle.kept
        held, matrices = kept.get(_Assembled, (None, None))
        if held != key or matrices.owner is not self._token:
            with logged("Assembly"):
                if held != key:
                    kept[_Assembled], matrices = (None, None), None  # Free the old ones first.
                    kept[_Assembled] = key, (matrices := _Assembled(shift, n, engine))
                matrices.refill(self._blocks, shift)
                matrices.owner = self._token
        return matrices

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        if self.method.assembled:
            matrices, flat = self._assembled(), (x.reshape(-1), result.reshape(-1))
            matrices.blocks.multiply(*flat, transposed, add=False)
            matrices.shift.multiply(*flat, transposed, add=True)
        else:
            multiply_blocks(extent(x.shape[1], len(x)), self._blocks, x, result, transposed)
            self._shift.subtract(x, result, transposed)

    @cached_property
    def _factors(self) -> ChainFactors:
        fold = ELIMINATIONS[self.method.preconditioner]
        return ChainFactors(self._blocks, self.method.engine.ranks, fold, self._restarts)

    def solver(self, borders: Borders, scalar_scale: Array) -> BorderedSolver:
        return BorderedSolver(self, borders, scalar_scale)

    def prepared(self, borders: Borders) -> Preconditioner:
        if self.method.assembled:
            self._assembled()
        with logged("Factorization"):
            return BorderedFactors(self._factors, borders, self.shape)

    def sparse_rows(self) -> Any:
        return self._shift.sparse_rows(self._blocks)
