"""The mesh on which a critical mode of an equilibrium, a fixed point or an orbit lives.

A mode that does not turn lives on the solution's own mesh. One that turns is a wave Re y e^{2πiφ}
on the object with one more angle, at zero amplitude. Three points in that angle hold it exactly, so
the locus of a bifurcation needs nothing of a discretization but its usual equations.
"""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

# The points along the new angle of a wave.
WAVE_POINTS = 3


@dataclass(frozen=True, eq=False)
class Carrier:
    """The points of a mode's mesh, where that is the solution's own."""

    phi: Array
    """The angle φ (L,) of this rank's points, as it is when τ = 0."""
    tau: Array

    def lifted(self, x: Array) -> Array:
        """Return the solution's states x at the points of the carrier. Collective."""
        return x

    def summed(self, values: Array) -> Array:
        """Apply the transpose of `lifted`. Collective."""
        return values


@dataclass(frozen=True, eq=False)
class WaveCarrier(Carrier):
    """The points of a mesh with one more angle φ, along which the parent solution is constant."""

    sources: Array
    """For each of this rank's points, its point among all of the parent's."""
    parent_points: int
    """How many points the parent has in all."""
    local: slice
    """This rank's points of the parent."""
    ranks: Ranks

    def lifted(self, x: Array) -> Array:
        return np.concatenate(self.ranks.gather(x))[self.sources]

    def summed(self, values: Array) -> Array:
        return self._summed_over_phi(values)[self.local]

    def mode(self, wave: Array) -> Array:
        """Return the y (N, n) of a wave (L, n), at all the parent's points. Collective."""
        angles = 2 * np.pi * self.phi
        cosine = self._summed_over_phi(wave * np.cos(angles)[:, None])
        sine = self._summed_over_phi(wave * np.sin(angles)[:, None])
        return np.asarray(2 / WAVE_POINTS * (cosine - 1j * sine))

    def _summed_over_phi(self, values: Array) -> Array:
        sums = np.zeros((self.parent_points, values.shape[1]))
        np.add.at(sums, self.sources, values)
        return np.asarray(self.ranks.sum(sums))
