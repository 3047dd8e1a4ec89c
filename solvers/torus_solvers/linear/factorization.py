"""The exact solve of a bordered cyclic chain A across ranks, which serves as the preconditioner.

Each rank *folds* its stretch into one link E x_0 + F x_L, by eliminating the unknowns between its
ends. Every rank then folds the short chain of those links. That is a factorization
U A W = diag(H, I), whose *head* H is small. With x = W z, the bordered system becomes

    ⎡ H   0   B₁ ⎤ ⎡ z₁ ⎤   ⎡ (U r)₁ ⎤
    ⎢ 0   I   B₂ ⎥ ⎢ z₂ ⎥ = ⎢ (U r)₂ ⎥      where  U B = [B₁; B₂]  and  C W = [C₁ C₂].
    ⎣ C₁  C₂  D  ⎦ ⎣ y  ⎦   ⎣ s      ⎦

The Schur complement of the identity is a small dense system, which every rank solves:

    ⎡ H   B₁       ⎤ ⎡ z₁ ⎤   ⎡ (U r)₁        ⎤
    ⎣ C₁  D − C₂B₂ ⎦ ⎣ y  ⎦ = ⎣ s − C₂ (U r)₂ ⎦

The chain alone may be singular, since only this system is ever inverted.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..parallel.ranks import Ranks
from .dense import checked_solver
from .elimination import Elimination, HouseholderElimination
from .operator import Preconditioner
from .vectors import Borders, subtract_multiples


class Factors(ABC):
    """The factorization U A W = diag(H, I) of a chain. It serves any borders.

    Vectors are this rank's arrays (L, n), and the four products with U and W are collective.
    """

    ranks: Ranks
    head: Array
    """The square matrix H, which all ranks hold."""
    head_terms: Array
    """The sizes of the terms that add up to H."""
    restarts: tuple[int, ...] = ()
    """The links between two segments. They have V = 0, but the identity is factored instead."""

    @abstractmethod
    def move_head(self, z: Array, head: Array) -> None:
        """Move this rank's entries of z₁ from z into their places in `head`, and leave zeros."""

    @abstractmethod
    def set_head(self, z: Array, head: Array) -> None:
        """Copy this rank's entries of z₁ from `head` into z."""

    @abstractmethod
    def eliminate(self, r: Array, z: Array) -> None:
        """Set z = U r."""

    @abstractmethod
    def substitute(self, z: Array) -> None:
        """Set z = W z."""

    @abstractmethod
    def substitute_transposed(self, x: Array, z: Array) -> None:
        """Set z = Wᵀx."""

    @abstractmethod
    def eliminate_transposed(self, z: Array) -> None:
        """Set z = Uᵀz."""


class ChainFactors(Factors):
    """The factors of the cyclic chain V_k x_k − x_{k+1}, with a head (n, n). Collective.

    `fold` eliminates this rank's `blocks` (L, n, n). The *holders* are the ranks with L > 0, and
    their folded stretches are the links of the *coarse* chain. The head belongs to the first link
    of the first holder.
    """

    def __init__(
        self,
        blocks: Array,
        ranks: Ranks,
        fold: Callable[[Array], Elimination],
        restarts: tuple[int, ...] = (),
    ) -> None:
        self.ranks = ranks
        self.restarts = restarts
        n = blocks.shape[1]
        if restarts:
            # V = 0 would leave a segment's end to follow from its start, by unbounded growth.
            blocks = blocks.copy()
            blocks[list(restarts)] = np.eye(n)
        self._local = fold(blocks) if blocks.size else None

        by_rank = ranks.gather(self._local.folded if self._local else None)
        holders = {rank: folded for rank, folded in enumerate(by_rank) if folded is not None}
        self._holder_count = len(holders)
        # This rank's link in the coarse chain. Without one, the index only meets empty arrays.
        self._place = list(holders).index(ranks.rank) if self._local else -1
        self._coarse: Elimination | None = None
        if len(holders) > 1:
            self._coarse = HouseholderElimination.of_folded(np.array(list(holders.values())))
            folded = self._coarse.folded
        else:
            folded = next(iter(holders.values()), np.empty((0, 0)))

        # The chain is cyclic, so that x_L = x_0 in E x_0 + F x_L.
        E, F = folded[:, :n], folded[:, n:]
        self.head = E + F
        self.head_terms = np.abs(E) + np.abs(F)

    def move_head(self, z: Array, head: Array) -> None:
        if self._place == 0:
            head[:] = z[0]
            z[0] = 0.0

    def set_head(self, z: Array, head: Array) -> None:
        if self._place == 0:
            z[0] = head

    def _gather_firsts(self, local: Array) -> Array:
        """Return the entry `local[0]` of each holder, on every rank. Collective."""
        firsts = np.zeros((self._holder_count, *local.shape[1:]))
        if self._local:
            firsts[self._place] = local[0]
        return self.ranks.sum(firsts)

    def eliminate(self, r: Array, z: Array) -> None:
        if self._local:
            self._local.eliminate(r, z)
        if self._coarse:
            firsts = self._gather_firsts(z)
            self._coarse.eliminate(firsts, firsts)
            z[:1] = firsts[self._place]

    def substitute(self, z: Array) -> None:
        firsts = z[:1]
        if self._coarse:
            firsts = self._gather_firsts(z)
            self._coarse.substitute(firsts, ends=firsts[[0, 0]])
        if self._local:
            ends = firsts.take((self._place, self._place + 1), 0, mode="wrap")
            self._local.substitute(z, ends)

    def substitute_transposed(self, x: Array, z: Array) -> None:
        if self._local:
            ends = self._local.substitute_transposed(x, z)
        else:
            ends = np.zeros((2, len(self.head)))
        if self._coarse:
            all_ends = self._gather_firsts(ends[None])
            # Each stretch starts where the one before it ends.
            firsts = all_ends[:, 0] + np.roll(all_ends[:, 1], 1, axis=0)
            firsts[0] = self._coarse.substitute_transposed(firsts, firsts).sum(axis=0)
            z[:1] = firsts[self._place]
        else:
            z[:1] = ends[0] + ends[1]

    def eliminate_transposed(self, z: Array) -> None:
        if self._coarse:
            firsts = self._gather_firsts(z)
            self._coarse.eliminate_transposed(firsts)
            z[:1] = firsts[self._place]
        if self._local:
            self._local.eliminate_transposed(z)


class _SweptBorder(NamedTuple):
    """The columns of B₂, or the rows of C₂, apart from those that are zero."""

    places: Array
    """The index (K,) of each in the small system."""
    vectors: Array
    """This rank's part (K, L · n) of each, with zeros at the head."""


class BorderedFactors(Preconditioner):
    """The inverse of a factored chain with square borders, and of its transpose.

    `shape` is this rank's (L, n). Making it is collective, and raises NumericalError if the
    bordered system is singular.
    """

    def __init__(self, chain: Factors, borders: Borders, shape: tuple[int, ...]) -> None:
        self._chain = chain
        h = len(chain.head)
        # The caller's scalars. Those that the restarts add come after them.
        self._scalars = slice(h, h + len(borders.corner))
        borders = _with_restarts(borders, chain.restarts, shape)
        self._size = h + len(borders.corner)

        small = np.zeros((self._size, self._size))
        columns = self._sweep(borders.columns, chain.eliminate, shape, small[:h, h:].T)
        rows = self._sweep(borders.rows, chain.substitute_transposed, shape, small[h:, :h])
        small[rows.places[:, None], columns.places] = -rows.vectors.dot(columns.vectors.T)
        if chain.ranks.size > 1:
            small[:h, h:] = chain.ranks.sum(small[:h, h:])
            small[h:] = chain.ranks.sum(small[h:])
        self._columns, self._rows = columns, rows

        # The size of the terms, not of their sum: cancellation is what makes a system singular.
        terms = np.abs(small)
        terms[:h, :h] = chain.head_terms
        terms[h:, h:] += np.abs(borders.corner)
        small[:h, :h] = chain.head
        small[h:, h:] += borders.corner
        self._solve_small = checked_solver(small, terms)

    def _sweep(
        self,
        border: tuple[Array | None, ...],
        sweep: Callable[[Array, Array], None],
        shape: tuple[int, ...],
        heads: Array,
    ) -> _SweptBorder:
        """Apply `sweep`, U or Wᵀ, to a border's vectors, and move their heads to `heads`."""
        nonzero = {i: vector for i, vector in enumerate(border) if vector is not None}
        swept = np.empty((len(nonzero), *shape))
        for (i, vector), result in zip(nonzero.items(), swept, strict=True):
            sweep(vector, result)
            self._chain.move_head(result, heads[i])
        places = np.array([len(self._chain.head) + i for i in nonzero], int)
        return _SweptBorder(places, swept.reshape(len(nonzero), shape[0] * shape[1]))

    def solve(self, r: Array, s: Array, x: Array, transposed: bool = False) -> Array:
        chain = self._chain
        h = len(chain.head)
        columns, rows = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        sweep_in = chain.substitute_transposed if transposed else chain.eliminate
        sweep_out = chain.eliminate_transposed if transposed else chain.substitute

        sweep_in(r, x)
        flat = x.reshape(-1)
        small_rhs = np.zeros(self._size)
        chain.move_head(x, small_rhs[:h])
        small_rhs[self._scalars] = s
        small_rhs[rows.places] -= rows.vectors.dot(flat)
        small_solution = self._solve_small(chain.ranks.sum(small_rhs), transposed)

        subtract_multiples(flat, small_solution, columns.places, columns.vectors)
        chain.set_head(x, small_solution[:h])
        sweep_out(x)
        return small_solution[self._scalars]


def _with_restarts(borders: Borders, restarts: tuple[int, ...], shape: tuple[int, ...]) -> Borders:
    """Return wider borders, which cancel the identity that the factors have at each restart.

    With the columns P that pick the restarts' states, the factors are those of A + P Pᵀ. Further
    unknowns w = Pᵀx take that term out again:

        ⎡ A + P Pᵀ  B  −P ⎤ ⎡ x ⎤   ⎡ r ⎤
        ⎢ C         D   0 ⎥ ⎢ y ⎥ = ⎢ s ⎥
        ⎣ Pᵀ        0  −I ⎦ ⎣ w ⎦   ⎣ 0 ⎦
    """
    if not restarts:
        return borders
    m = len(borders.corner)
    n = shape[1]
    added = np.arange(len(restarts) * n)
    pickers = np.zeros((len(added), *shape))
    pickers[added, np.repeat(restarts, n), added % n] = 1.0
    corner = -np.eye(m + len(added))
    corner[:m, :m] = borders.corner
    return Borders((*borders.columns, *-pickers), (*borders.rows, *pickers), corner)
