"""q equally spaced points on a circle, spread over ranks in the order of a rotation's orbit.

Entry k in *orbit order* belongs to the grid point j = kp mod q, at φ = j/q. In *grid order* entry
j belongs to it. Either way each rank holds one contiguous stretch along the first axis. In orbit
order, the rotation by p/q is a shift by one entry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..pickling import PickledWithoutCaches
from .gather import Gather, even_starts
from .ranks import Ranks
from .stencil_plan import StencilPlan

# A stencil is a weighted sum over neighbours in φ. In orbit order, each of its terms fetches a
# whole stretch from another rank. That pays for as many terms as the invariance equation's stencil
# has. More are applied in grid order, where they are adjacent.
MOST_FETCHES = 9
# A circle this small is never reordered: the number of messages counts, and not their length.
SMALL_Q = 1024


@dataclass(frozen=True, eq=False)
class Circle(PickledWithoutCaches):
    """The orbit of the rotation by p/q, where p and q are coprime, shared among `ranks`.

    Distributed arrays have the shape (L, ...), for this rank's L = `count` points.
    """

    p: int
    q: int
    ranks: Ranks
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)
    """A cache of what is built once for each mesh: the plans of stencils, and matrices."""

    @cached_property
    def starts(self) -> Array:
        """Rank r holds the entries starts[r]:starts[r + 1]."""
        return even_starts(self.q, self.ranks)

    @cached_property
    def first(self) -> int:
        """The index of this rank's first entry."""
        return int(self.starts[self.ranks.rank])

    @cached_property
    def count(self) -> int:
        """The number of this rank's entries, which may be zero."""
        return int(self.starts[self.ranks.rank + 1]) - self.first

    @cached_property
    def neighbour(self) -> int:
        """The number of steps along the orbit to the next grid point: p⁻¹ mod q."""
        return pow(self.p, -1, self.q)

    def phases(self) -> Array:
        """Return φ (L,) of this rank's entries in orbit order."""
        return self._indices_times(self.p) / self.q

    def grid_phases(self) -> Array:
        """Return φ (L,) of this rank's entries in grid order."""
        return np.arange(self.first, self.first + self.count) / self.q

    def to_grid_order(self, values: Array) -> Array:
        """Return a distributed array, which is in orbit order, in grid order. Collective."""
        return self._permutation(values)

    def to_orbit_order(self, values: Array) -> Array:
        """Return a distributed array, which is in grid order, in orbit order. Collective."""
        return self._permutation.inverse(values)

    @cached_property
    def _permutation(self) -> Gather:
        return Gather(self.ranks, self.starts, self._indices_times(self.neighbour))

    def _indices_times(self, factor: int) -> Array:
        """Return k · factor mod q for the index k of each of this rank's entries."""
        indices = np.arange(self.first, self.first + self.count, dtype=np.int64)
        return indices * (factor % self.q) % self.q

    def window(self, values: Array, low: int, high: int) -> Array:
        """Return the entries low:high of a distributed array, counted cyclically. Collective.

        Each rank may ask for a different range.
        """
        gather = Gather(self.ranks, self.starts, np.arange(low, high) % self.q)
        return gather(values)

    def combine(
        self, values: Array, offsets: Sequence[int], weights: Array, into: Array | None = None
    ) -> Array:
        """Apply a stencil to real values (L, ...) in orbit order. Collective.

        Entry k of the result is Σ_i weights[i] · values[k + offsets[i] mod q]. With `into`, a
        contiguous array, the sums are added to that in place, and it is returned.
        """
        # With p = 1 the two orders are the same.
        needs_reordering = (
            len(offsets) > MOST_FETCHES and self.p != 1 and self.q > SMALL_Q and self.ranks.size > 1
        )
        if not needs_reordering:
            return self._apply_stencil(values, offsets, weights, into)
        grid_offsets = [offset * self.p for offset in offsets]
        sums = self._apply_stencil(self.to_grid_order(values), grid_offsets, weights, into=None)
        sums = self.to_orbit_order(sums)
        return sums if into is None else np.add(into, sums, out=into)

    def _apply_stencil(
        self, values: Array, offsets: Sequence[int], weights: Array, into: Array | None
    ) -> Array:
        """Do as `combine` does, in whichever order the values are, by a plan that is kept."""
        key = tuple(offsets)
        if key not in self.cache:
            self.cache[key] = StencilPlan(self.ranks, self.starts, key)
        plan: StencilPlan = self.cache[key]
        return plan.apply(values, weights, into)
