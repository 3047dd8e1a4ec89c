"""q equally spaced points on a circle, spread over ranks in the order of a rotation's orbit.

Entry k in *orbit order* belongs to the grid point j = kp mod q, at φ = j/q. In *grid order* entry
j belongs to it. Either way each rank holds one contiguous stretch along the first axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel
from ..values import Value
from .gather import Gather
from .ranks import Ranks

# A stencil of more terms is applied in grid order, where they lie side by side. In orbit order each
# fetches a whole stretch from another rank, which pays for as many as the operator has.
MOST_FETCHES = 9
# On a circle this small, the number of messages counts and not their length.
SMALL_Q = 1024


@dataclass(frozen=True, eq=False)
class Circle(Value):
    """The orbit of the rotation by p/q, where p and q are coprime. Methods are collective."""

    p: int
    q: int
    ranks: Ranks
    kept: dict[Any, Any] = field(default_factory=dict, repr=False)
    """What is built once for each mesh: stencils' plans, and matrices."""

    @cached_property
    def starts(self) -> Array:
        """Rank r holds the entries starts[r]:starts[r + 1]."""
        return np.arange(self.ranks.size + 1, dtype=np.int64) * self.q // self.ranks.size

    @cached_property
    def first(self) -> int:
        return int(self.starts[self.ranks.rank])

    @cached_property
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
        return self._permutation(values)

    def to_orbit_order(self, values: Array) -> Array:
        return self._permutation.inverse(values)

    @cached_property
    def _permutation(self) -> Gather:
        return Gather(self.ranks, self.starts, self._multiples(self.neighbour))

    def _multiples(self, factor: int) -> Array:
        own = np.arange(self.first, self.first + self.count, dtype=np.int64)
        return own * (factor % self.q) % self.q

    def window(self, values: Array, low: int, high: int) -> Array:
        """The entries low:high of a distributed array, counted cyclically. Ranks may differ."""
        return Gather(self.ranks, self.starts, np.arange(low, high) % self.q)(values)

    def combine(
        self, values: Array, offsets: Sequence[int], weights: Array, into: Array | None = None
    ) -> Array:
        """Σ_i weights[i] · values[k + offsets[i] mod q], added to `into` if that is given."""
        if len(offsets) <= MOST_FETCHES or self.p == 1 or self.q <= SMALL_Q or self.ranks.size == 1:
            return self._fetched(values, offsets, weights, into)
        beside = [offset * self.p for offset in offsets]
        found = self.to_orbit_order(
            self._fetched(self.to_grid_order(values), beside, weights, None)
        )
        return found if into is None else np.add(into, found, out=into)

    def _fetched(
        self, values: Array, offsets: Sequence[int], weights: Array, into: Array | None
    ) -> Array:
        if (key := tuple(offsets)) not in self.kept:
            self.kept[key] = self._plan(key)
        own, borrowed, gather = self.kept[key]
        values = np.ascontiguousarray(values)
        result = np.zeros(values.shape) if into is None else into
        flat, width = result.reshape(-1), math.prod(values.shape[1:])
        _accumulate(flat, values.reshape(-1), own, weights, width)
        if self.ranks.size > 1:
            _accumulate(flat, gather(values).reshape(-1), borrowed, weights, width)
        return result

    def _plan(self, offsets: tuple[int, ...]) -> tuple[Array, Array, Gather]:
        """The pieces (term, to, from, length) that read own entries, and those that read ghosts."""
        if (
            self.ranks.size == 1
        ):  # Each term has a piece before the end of the orbit, and one after.
            cuts = np.array([offset % self.q for offset in offsets], np.int64)
            near = np.zeros((len(cuts), 2, 4), np.int64)
            near[:, :, 0] = np.arange(len(cuts))[:, None]
            near[:, 0, 2] = near[:, 1, 3] = cuts
            near[:, 0, 3] = near[:, 1, 1] = self.q - cuts
            return near.reshape(-1, 4), near[:0, 0], Gather(self.ranks, self.starts, cuts[:0])
        own, borrowed, first, last = [], [], self.first, self.first + self.count
        for term, offset in enumerate(offsets):
            done = 0
            while done < self.count:
                index = (first + offset + done) % self.q
                stop = first if index < first else last if index < last else self.q
                length = min(self.count - done, stop - index)
                if first <= index < last:
                    own.append((term, done, index - first, length))
                else:
                    borrowed.append((term, done, index, length))
                done += length
        pieces, ghosts, held, end = [], [np.zeros(0, np.int64)], 0, 0
        for term, to, index, length in sorted(borrowed, key=lambda piece: piece[2]):
            pieces.append((term, to, held - max(end - index, 0), length))
            ghosts.append(np.arange(max(index, end), index + length))
            held, end = held + len(ghosts[-1]), max(end, index + length)
        near, far = (np.array(one, np.int64).reshape(-1, 4) for one in (own, pieces))
        return near, far, Gather(self.ranks, self.starts, np.concatenate(ghosts))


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
