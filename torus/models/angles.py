"""States that are angles: the one place where whole turns are counted and removed."""

import numpy as np
from torus_solvers.arrays import Array


class StateSpace:
    """Lines and circles. `periods` (n,) is 0 where a state is not an angle."""

    def __init__(self, periods: Array) -> None:
        self.periods, self.angles = periods, periods > 0

    def turns(self, difference: Array) -> Array:
        """The nearest whole numbers of periods in a difference of states (..., n)."""
        return np.asarray(np.rint(difference / np.where(self.angles, self.periods, np.inf)))

    def wrap(self, difference: Array) -> Array:
        """A difference of states (..., n), with its angles taken the short way round."""
        return difference - self.periods * self.turns(difference)

    def lift(self, states: Array) -> Array:
        """Successive states (N, n) with the jumps of their angles removed."""
        jumps = self.turns(np.diff(states, axis=0, prepend=states[:1]))
        return states - self.periods * np.cumsum(jumps, axis=0)

    def embed(self, states: Array, scale: Array) -> Array:
        """Scaled coordinates (N, n + angles) in which each angle is a point of a circle."""
        radii = (self.periods / (2 * np.pi))[self.angles]
        phases = states[:, self.angles] / radii
        circles = [part(phases) * radii / scale[self.angles] for part in (np.cos, np.sin)]
        return np.hstack([(states / scale)[:, ~self.angles], *circles])
