"""The mesh of the discretization 'collocation'.

A solution is v(φ, τ) at q points in φ, in orbit order, times N mesh points in τ. That is one chain
of qN links, in q returns of N links each. A periodic orbit or a fixed point has q = 1. A map has
N = 1, unless its return is a cycle of N iterates.

Data on the links is held as (L, ...), or *by return* as (q_local, N, ...). An angle state may wind
along φ. It is then the sum of φ times its *winding* and of a *periodic part*, and only the periodic
part can be interpolated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.pickling import PickledWithoutCaches

# A rank with more links computes their coordinates anew each time, to save the memory.
MOST_CACHED_LINKS = 10_000


@dataclass(frozen=True, eq=False)
class Mesh(PickledWithoutCaches):
    """The points in φ and τ, and the way in which a solution's angle states go round on them."""

    circle: Circle
    times: Array
    """The mesh points (N + 1,) in τ, from 0 to 1."""
    winding: Array
    """v(φ + 1, τ) − v(φ, τ), which is whole periods of the angle states (n,)."""
    wrapping: Array
    """The periods (n,) modulo which images are compared, or 0 where they are compared as lifts."""
    least_q: int = 1
    """The number of points that accuracy is known to need."""
    direct: bool = False
    """Whether the shift by ρ is trigonometric and is solved directly. p/q then only orders it."""
    narrow: bool = False
    """Whether three points may serve the shift, until the error estimate objects."""

    @property
    def steps(self) -> int:
        """N, the number of links in a return."""
        return len(self.times) - 1

    @property
    def total_links(self) -> int:
        """qN, the number of links on all ranks."""
        return self.circle.q * self.steps

    def by_return(self, links: Array) -> Array:
        """Return a view (q_local, N, ...) of an array (L, ...) on this rank's links."""
        return links.reshape(self.circle.count, self.steps, *links.shape[1:])

    def section(self, links: Array) -> Array:
        """Return a view (q_local, ...) of the entries at τ = 0 of an array (L, ...)."""
        return self.by_return(links)[:, 0]

    def coordinates(self) -> tuple[Array, Array]:
        """Return the φ (L,) and the τ (L,) at which this rank's links start."""
        if self.circle.count * self.steps <= MOST_CACHED_LINKS:
            return self._cached_coordinates
        return self._compute_coordinates()

    def _compute_coordinates(self) -> tuple[Array, Array]:
        return self.circle.phases().repeat(self.steps), self._in_every_return(self.times[:-1])

    _cached_coordinates = cached_property(_compute_coordinates)

    def _in_every_return(self, numbers: Array) -> Array:
        """Repeat the numbers (N,) of one return's links for all of this rank's links (L,)."""
        return numbers[None].repeat(self.circle.count, axis=0).ravel()

    def intervals_of(self, tau: Array) -> Array:
        """Return the index of the mesh interval in which each time 0 ≤ τ ≤ 1 lies."""
        return np.minimum(np.searchsorted(self.times, tau, "right"), self.steps) - 1

    @cached_property
    def widths(self) -> Array:
        """The lengths (L,) in τ of this rank's links."""
        return self._in_every_return(self.times[1:] - self.times[:-1])

    @cached_property
    def weights(self) -> Array | float:
        """The links' quadrature weights, which broadcast to (L, n) and sum to 1 over all ranks."""
        if self.steps == 1:
            return 1 / self.circle.q
        return self.widths[:, None] / self.circle.q

    @cached_property
    def winds(self) -> bool:
        """Whether any state winds along φ."""
        return bool(self.winding.any())

    def periodic_part(self, states: Array) -> Array:
        """Return v − φ·winding for states (q_local, ..., n), or `states` itself if none winds."""
        return states - self._ramp(states.ndim) if self.winds else states

    def with_winding(self, periodic: Array) -> Array:
        """Return the states (q_local, ..., n) that have this periodic part."""
        return periodic + self._ramp(periodic.ndim) if self.winds else periodic

    def _ramp(self, ndim: int) -> Array:
        """Return φ·winding as an array (q_local, 1, ..., n) with so many axes."""
        phi = self.circle.phases().reshape(-1, *[1] * (ndim - 1))
        return phi * self.winding


def respaced(times: Array, count: int) -> Array:
    """Return a mesh of `count` intervals with the same ends and relative density as `times`."""
    return np.interp(np.linspace(0, 1, count + 1), np.linspace(0, 1, len(times)), times)
