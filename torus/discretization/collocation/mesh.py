"""The mesh of the discretization 'collocation'.

A solution is v(φ, τ) at q points in φ, in orbit order, times N mesh points in τ: one chain of
qN links. A map has N = 1, and a periodic orbit or a fixed point has q = 1.
"""

from dataclasses import dataclass
from functools import cached_property

from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.values import Value

# A mesh of more links computes their coordinates anew, to save the memory.
MOST_KEPT = 10_000


@dataclass(frozen=True, eq=False)
class Mesh(Value):
    circle: Circle
    times: Array
    """The mesh points in τ, from 0 to 1."""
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
    def run(self) -> int:
        return len(self.times) - 1

    def grid(self, links: Array) -> Array:
        """A view (q_local, N, ...) of an array with one entry for each of this rank's links."""
        return links.reshape(self.circle.count, self.run, *links.shape[1:])

    def coordinates(self) -> tuple[Array, Array]:
        """φ and τ of this rank's links."""
        return self._coordinates if self.circle.count * self.run <= MOST_KEPT else self._located()

    def _located(self) -> tuple[Array, Array]:
        return self.circle.phases().repeat(self.run), self.tiled(self.times[:-1])

    _coordinates = cached_property(_located)

    @cached_property
    def widths(self) -> Array:
        """Of the intervals of this rank's links."""
        return self.tiled(self.times[1:] - self.times[:-1])

    @cached_property
    def winds(self) -> bool:
        return bool(self.winding.any())

    def tiled(self, run: Array) -> Array:
        """One number for each of this rank's links, from those (N,) of a run."""
        return run[None].repeat(self.circle.count, axis=0).ravel()

    @cached_property
    def weights(self) -> Array | float:
        if self.run == 1:
            return 1 / self.circle.q
        return self.widths[:, None] / self.circle.q

    def wound(self, grid: Array, turns: float = 1.0) -> Array:
        """grid + turns · winding · φ, for grid (q_local, ..., n). With −1, its periodic part."""
        if not self.winds:
            return grid
        phi = self.circle.phases().reshape(-1, *[1] * (grid.ndim - 1))
        return grid + turns * phi * self.winding
