"""States that are angles: how their whole turns are counted and removed."""

import numpy as np
from torus_solvers.arrays import Array


class StateSpace:
    """A product of lines and circles. `periods` (n,) is 0 where a component is not an angle."""

    def __init__(self, periods: Array) -> None:
        self.periods = periods
        self.angles = periods > 0

    def turns(self, difference: Array) -> Array:
        """Return the nearest whole numbers of periods in a difference of states (..., n).

        They are 0 for the components that are not angles.
        """
        divisors = np.where(self.angles, self.periods, np.inf)
        return np.asarray(np.rint(difference / divisors))

    def wrap(self, difference: Array) -> Array:
        """Return a difference of states (..., n) with its angles taken the short way round."""
        return difference - self.periods * self.turns(difference)

    def lift(self, states: Array) -> Array:
        """Return successive states (N, n) with the jumps of their angles by whole turns removed."""
        jumps = self.turns(np.diff(states, axis=0, prepend=states[:1]))
        return states - self.periods * np.cumsum(jumps, axis=0)

    def embed(self, states: Array, scale: Array) -> Array:
        """Return Euclidean coordinates (N, n + angles) of states (N, n), relative to `scale`.

        Each angle becomes a point of a circle whose length is its period. The columns are the
        other components, then the cosines, then the sines.
        """
        radii = (self.periods / (2 * np.pi))[self.angles]
        phases = states[:, self.angles] / radii
        cosines = np.cos(phases) * radii / scale[self.angles]
        sines = np.sin(phases) * radii / scale[self.angles]
        return np.hstack([(states / scale)[:, ~self.angles], cosines, sines])
