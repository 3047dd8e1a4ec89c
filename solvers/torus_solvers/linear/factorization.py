"""The exact solve of a bordered chain across ranks: the preconditioner.

Each rank folds its stretch into one link, and every rank folds the short chain of those. That
gives U (chain) W = diag(H, I), with H of size n. The borders become U B and C W, and meet H in
one small dense system. The chain alone may be singular: only that small system is ever inverted.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..parallel.ranks import Ranks
from .elimination import Elimination, HouseholderElimination
from .operator import Preconditioner, checked_solver
from .vectors import Borders, subtract_multiples


class Factors(ABC):
    """U, W and the head H (n, n), which all ranks hold. They serve any borders."""

    ranks: Ranks
    n: int
    head: Array
    head_terms: Array
    """The sizes of the terms that add up to H."""
    restarts: tuple[int, ...] = ()

    @abstractmethod
    def move_head(self, z: Array, head: Array) -> None:
        """Move this rank's entries of z that belong to H into `head` (n,), and leave zeros."""

    @abstractmethod
    def set_head(self, z: Array, head: Array) -> None: ...

    @abstractmethod
    def eliminate(self, r: Array, z: Array) -> None:
        """z = U r."""

    @abstractmethod
    def substitute(self, z: Array) -> None:
        """z = W z."""

    @abstractmethod
    def substitute_transposed(self, x: Array, z: Array) -> None:
        """z = Wᵀx."""

    @abstractmethod
    def eliminate_transposed(self, z: Array) -> None:
        """z = Uᵀz."""


class ChainFactors(Factors):
    """For this rank's blocks (L, n, n)."""

    def __init__(
        self,
        blocks: Array,
        ranks: Ranks,
        fold: Callable[[Array], Elimination],
        restarts: tuple[int, ...] = (),
    ) -> None:
        self.ranks, self.restarts = ranks, restarts
        self.n = n = blocks.shape[1]
        if restarts:
            # V = 0 would leave a segment's end to follow from its start, by unbounded growth.
            blocks = blocks.copy()
            blocks[list(restarts)] = np.eye(n)
        self._own = fold(blocks) if blocks.size else None
        ends = ranks.gather(None if self._own is None else self._own.ends)
        self._holders = [rank for rank, pair in enumerate(ends) if pair is not None]
        self._place = self._holders.index(ranks.rank) if self._own else -1
        self._joint: Elimination | None = None
        whole = next((pair for pair in ends if pair is not None), np.empty((0, 0)))
        if len(self._holders) > 1:
            pairs = np.array([pair for pair in ends if pair is not None])
            self._joint = HouseholderElimination(pairs[:, :, :n].copy(), pairs[:, :, n:].copy())
            whole = self._joint.ends
        self.head = whole[:, :n] + whole[:, n:]
        self.head_terms = np.abs(whole[:, :n]) + np.abs(whole[:, n:])

    def move_head(self, z: Array, head: Array) -> None:
        if self._place == 0:
            head[:], z[0] = z[0], 0.0

    def set_head(self, z: Array, head: Array) -> None:
        if self._place == 0:
            z[0] = head

    def _shared(self, own: Array) -> Array:
        """One item from each rank that holds links."""
        table = np.zeros((len(self._holders), *own.shape[1:]))
        if self._own:
            table[self._place] = own[0]
        return self.ranks.sum(table)

    def eliminate(self, r: Array, z: Array) -> None:
        if self._own:
            self._own.eliminate(r, z)
        if self._joint:
            firsts = self._shared(z)
            self._joint.eliminate(firsts, firsts)
            z[:1] = firsts[self._place]

    def substitute(self, z: Array) -> None:
        firsts = z[:1]
        if self._joint:
            firsts = self._shared(z)
            self._joint.substitute(firsts, firsts[[0, 0]])
        if self._own:
            self._own.substitute(z, firsts.take((self._place, self._place + 1), 0, mode="wrap"))

    def substitute_transposed(self, x: Array, z: Array) -> None:
        ends = self._own.substitute_transposed(x, z) if self._own else np.zeros((2, self.n))
        if self._joint:
            table = self._shared(ends[None])
            firsts = table[:, 0] + np.roll(table[:, 1], 1, axis=0)
            firsts[0] = self._joint.substitute_transposed(firsts, firsts).sum(axis=0)
            z[:1] = firsts[self._place]
        else:
            z[:1] = ends[0] + ends[1]

    def eliminate_transposed(self, z: Array) -> None:
        if self._joint:
            firsts = self._shared(z)
            self._joint.eliminate_transposed(firsts)
            z[:1] = firsts[self._place]
        if self._own:
            self._own.eliminate_transposed(z)


class BorderedFactors(Preconditioner):
    """The inverse of a chain with square borders, and of its transpose."""

    def __init__(self, chain: Factors, borders: Borders, shape: tuple[int, ...]) -> None:
        self._chain, self._given = chain, len(borders.corner)
        borders = _with_restarts(borders, chain.restarts, shape)
        n, m = chain.n, len(borders.corner)
        small = np.zeros((n + m, n + m))
        self._columns = self._carried(borders.columns, chain.eliminate, shape, small[:n, n:].T)
        self._rows = self._carried(borders.rows, chain.substitute_transposed, shape, small[n:, :n])
        small[self._rows[0][:, None], self._columns[0]] = -self._rows[1].dot(self._columns[1].T)
        if chain.ranks.size > 1:
            small[:n, n:], small[n:] = chain.ranks.sum(small[:n, n:]), chain.ranks.sum(small[n:])
        # The size of the terms, not of their sum: cancellation is what makes a system singular.
        terms = np.abs(small)
        terms[:n, :n], small[:n, :n] = chain.head_terms, chain.head
        terms[n:, n:] += np.abs(borders.corner)
        small[n:, n:] += borders.corner
        self._size, self._solved = n + m, checked_solver(small, terms)

    def _carried(
        self,
        border: tuple[Array | None, ...],
        sweep: Callable[[Array, Array], None],
        shape: tuple[int, ...],
        heads: Array,
    ) -> tuple[Array, Array]:
        """The places of the vectors that are not zero, and those after the sweep, without heads."""
        present = {i: vector for i, vector in enumerate(border) if vector is not None}
        swept = np.empty((len(present), *shape))
        for (i, vector), result in zip(present.items(), swept, strict=True):
            sweep(vector, result)
            self._chain.move_head(result, heads[i])
        return np.array([self._chain.n + i for i in present], int), swept.reshape(
            len(present), shape[0] * shape[1]
        )

    def solve(self, r: Array, s: Array, x: Array, transposed: bool = False) -> Array:
        chain, n = self._chain, self._chain.n
        columns, rows = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        (chain.substitute_transposed if transposed else chain.eliminate)(r, x)
        flat = x.reshape(-1)
        rhs = np.zeros(self._size)
        chain.move_head(x, rhs[:n])
        rhs[n : n + self._given] = s
        rhs[rows[0]] -= rows[1].dot(flat)
        small = self._solved(chain.ranks.sum(rhs), transposed)
        subtract_multiples(flat, small, *columns)
        chain.set_head(x, small[:n])
        (chain.eliminate_transposed if transposed else chain.substitute)(x)
        return small[n : n + self._given]


def _with_restarts(borders: Borders, restarts: tuple[int, ...], shape: tuple[int, ...]) -> Borders:
    """More unknowns w = x_k, which cancel the identity that the factors have at each restart k."""
    if not restarts:
        return borders
    m, count = len(borders.corner), len(restarts) * shape[1]
    units = np.zeros((count, *shape))
    units[np.arange(count), np.repeat(restarts, shape[1]), np.arange(count) % shape[1]] = 1.0
    corner = -np.eye(m + count)
    corner[:m, :m] = borders.corner
    return Borders((*borders.columns, *-units), (*borders.rows, *units), corner)
