"""q equally spaced points on a circle, spread over ranks in the order of a rotation's orbit.

Entry k in *orbit order* belongs to the grid point j = kp mod q, at φ = j/q. In *grid order* entry
j belongs to it. Either way each rank holds one contiguous stretch along the first axis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel
from .ranks import Ranks

# Large stretches travel in parts, so that what a rank borrows stays small beside what it owns.
PARTS = 4
SMALLEST_SPLIT = 1 << 15
MOST_FETCHES = 6


@dataclass(frozen=True)
class _Borrowing:
    """Rows low:high of another rank, and the pieces (term, to, from, length) that read them."""

    rank: int
    low: int
    high: int
    pieces: Array


@dataclass(frozen=True)
class _Plan:
    own_pieces: Array
    rounds: list[tuple[list[_Borrowing], list[_Borrowing]]]


@dataclass(frozen=True, eq=False)
class Circle:
    """The orbit of the rotation by p/q, where p and q are coprime. Methods are collective."""

    p: int
    q: int
    ranks: Ranks
    _plans: dict[tuple[int, ...], _Plan] = field(default_factory=dict, repr=False)

    @cached_property
    def starts(self) -> Array:
        """Rank r holds the entries starts[r]:starts[r + 1]."""
        return np.arange(self.ranks.size + 1, dtype=np.int64) * self.q // self.ranks.size

    @property
    def first(self) -> int:
        return int(self.starts[self.ranks.rank])

    @property
    def count(self) -> int:
        return int(self.starts[self.ranks.rank + 1]) - self.first

    @cached_property
    def neighbour(self) -> int:
        """How far along the orbit the next grid point is."""
        return pow(self.p, -1, self.q)

    def phases(self) -> Array:
        """φ of this rank's entries in orbit order."""
        return self._multiples(self.p) / self.q

    def grid_phases(self) -> Array:
        """φ of this rank's entries in grid order."""
        return np.arange(self.first, self.first + self.count) / self.q

    def to_grid_order(self, values: Array) -> Array:
        return self._permuted(values, self.p)

    def to_orbit_order(self, values: Array) -> Array:
        return self._permuted(values, self.neighbour)

    def _multiples(self, factor: int) -> Array:
        own = np.arange(self.first, self.first + self.count, dtype=np.int64)
        return own * (factor % self.q) % self.q

    def _permuted(self, values: Array, factor: int) -> Array:
        """Move entry k to place k·factor mod q."""
        places = self._multiples(factor)
        if self.ranks.size > 1:
            owners = np.searchsorted(self.starts, places, side="right") - 1
            order = np.argsort(owners.astype(np.min_scalar_type(self.ranks.size)), kind="stable")
            counts = np.bincount(owners, minlength=self.ranks.size)
            places = self.ranks.all_to_all(places[order], counts)[0] - self.first
            values = self.ranks.all_to_all(values[order], counts)[0]
        result = np.empty(values.shape, values.dtype)
        if values.size:
            # NumPy moves whole rows several times faster when each is a single item.
            row = np.dtype((np.void, result[0].size * result.itemsize))
            source, target = (
                a.reshape(-1).view(row) for a in (np.ascontiguousarray(values), result)
            )
            target[places] = source
        return result

    def window(self, values: Array, low: int, high: int) -> Array:
        """The entries low:high of a distributed array, counted cyclically. Ranks may differ."""
        result = np.empty((high - low, *values.shape[1:]))
        me, sends, receives = self.ranks.rank, [], []
        for rank, (start, stop) in enumerate(self.ranks.gather((low, high))):
            for owner, place, source, length in self._runs(start, stop - start):
                if owner == me and rank == me:
                    result[place : place + length] = values[source : source + length]
                elif owner == me:
                    sends.append((rank, np.ascontiguousarray(values[source : source + length])))
                elif rank == me:
                    receives.append((owner, result[place : place + length]))
        self.ranks.exchange(sends, receives)
        return result

    def _runs(self, start: int, length: int) -> Iterator[tuple[int, int, int, int]]:
        """Split a cyclic range by owner: (owner, place in the range, place at owner, length)."""
        done = 0
        while done < length:
            index = (start + done) % self.q
            owner = ((index + 1) * self.ranks.size - 1) // self.q
            run = min(length - done, int(self.starts[owner + 1]) - index)
            yield owner, done, index - int(self.starts[owner]), run
            done += run

    def combine(
        self, values: Array, offsets: Sequence[int], weights: Array, into: Array | None = None
    ) -> Array:
        """Σ_i weights[i] · values[k + offsets[i] mod q], added to `into` if that is given."""
        # In orbit order each term of a stencil in φ fetches a stretch from another rank. In grid
        # order its terms lie side by side, which is worth two permutations when there are many.
        if min(len(offsets), self.ranks.size) <= MOST_FETCHES or self.p == 1:
            return self._fetched(values, offsets, weights, into)
        beside = [offset * self.p for offset in offsets]
        found = self.to_orbit_order(
            self._fetched(self.to_grid_order(values), beside, weights, None)
        )
        return found if into is None else np.add(into, found, out=into)

    def _fetched(
        self, values: Array, offsets: Sequence[int], weights: Array, into: Array | None
    ) -> Array:
        key = tuple(offset % self.q for offset in offsets)
        if key not in self._plans:
            self._plans[key] = self._plan(key)
        plan = self._plans[key]
        values = np.ascontiguousarray(values)
        result = np.zeros(values.shape) if into is None else into
        flat, width = result.reshape(-1), int(np.prod(values.shape[1:]))
        _accumulate(flat, values.reshape(-1), plan.own_pieces, weights, width)
        for lent, borrowed in plan.rounds:
            buffers = [(part.rank, np.empty((part.high - part.low) * width)) for part in borrowed]
            self.ranks.exchange(
                [(part.rank, values[part.low : part.high]) for part in lent], buffers
            )
            for part, (_, buffer) in zip(borrowed, buffers, strict=True):
                _accumulate(flat, buffer, part.pieces, weights, width)
        return result

    def _plan(self, offsets: tuple[int, ...]) -> _Plan:
        me = self.ranks.rank
        needs: dict[int, list[tuple[int, int, int, int]]] = {me: []}
        readers: dict[int, list[tuple[int, int, int, int]]] = {}
        for term, offset in enumerate(offsets):
            for owner, mine, theirs, length in self._runs(self.first + offset, self.count):
                needs.setdefault(owner, []).append((term, mine, theirs, length))
            for owner, mine, theirs, length in self._runs(self.first - offset, self.count):
                readers.setdefault(owner, []).append((term, theirs, mine, length))
        own_pieces = np.array(needs.pop(me), np.int64).reshape(-1, 4)
        readers.pop(me, None)
        parts = PARTS if self.q >= SMALLEST_SPLIT else 1
        rounds = []
        for part in range(parts if self.ranks.size > 1 else 0):
            lent = [self._part(rank, me, runs, part, parts) for rank, runs in readers.items()]
            borrowed = [self._part(rank, rank, runs, part, parts) for rank, runs in needs.items()]
            rounds.append(([one for one in lent if one], [one for one in borrowed if one]))
        return _Plan(own_pieces, rounds)

    def _part(
        self, partner: int, owner: int, runs: list[tuple[int, int, int, int]], part: int, parts: int
    ) -> _Borrowing | None:
        """What the runs read of one part of the owner's stretch."""
        size = int(self.starts[owner + 1] - self.starts[owner])
        term, to, source, length = np.array(runs, np.int64).T
        low = np.maximum(source, part * size // parts)
        high = np.minimum(source + length, (part + 1) * size // parts)
        used = low < high
        if not used.any():
            return None
        first, last = int(low[used].min()), int(high[used].max())
        pieces = np.column_stack([term, to + low - source, low - first, high - low])[used]
        return _Borrowing(partner, first, last, pieces)


@kernel
def _accumulate(result: Array, values: Array, pieces: Array, weights: Array, width: int) -> None:
    # Blocks keep the result in cache while every piece passes over it.
    block = 2048
    for start in range(0, len(result), block):
        for i in range(len(pieces)):
            to, length = pieces[i, 1] * width, pieces[i, 3] * width
            low, high = max(to, start), min(to + length, start + block)
            if low < high:
                weight, shift = weights[pieces[i, 0]], pieces[i, 2] * width - to
                target, source = result[low:high], values[low + shift : high + shift]
                for k in range(len(target)):
                    target[k] += weight * source[k]
