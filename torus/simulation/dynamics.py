"""A model at fixed parameters, as a simulation sees it: x' = f(x, θ), or x ↦ f(x, θ).

The forcing angles are θ = 2π ν t, so they are 0 at time 0. A map's time counts its iterates.

Three measures (n,) of a set of states are used throughout. The *size* of a component is its largest
modulus, its *spread* is its range, and its *scale* is the unit in which its errors are measured.
Its *activity* is its spread over its size.
"""

from copy import copy
from typing import Self

import numpy as np
from torus_solvers.arrays import Array

from torus.models import Model
from torus.models.angles import StateSpace
from torus.models.function import NO_COLUMNS

# The largest activity counts as at least this, so that rest has a scale too.
LEAST_ACTIVITY = 1e-6
# A state counts as at least this share as active as the most active one. Otherwise the rounding
# errors of a resting state would be magnified into a motion.
LEAST_SHARE_OF_ACTIVITY = 1e-3


class Dynamics(StateSpace):
    """The right-hand side of a model at its parameters, with what integrators learn about it."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.periods)
        self.names = tuple(model.state)
        self.is_map = model.kind == "map"
        self.rhs = model.rhs
        self.p = model.vector(model.parameters)
        self.forcing = np.empty(0)
        """The frequencies ν, in cycles per iterate or per unit time."""
        if model.forcing:
            self.forcing = model.rates(self.p) / (2 * np.pi)
        self.evaluations = 0
        """The work of its map iterators and dense integrators, in evaluations of f.

        Radau's count several times over, and the rough integration of a large flow is not counted.
        """
        self.stiff = False
        """Whether LSODA is known to crawl on it, so that Radau's method is used at once."""

    @property
    def is_forced(self) -> bool:
        return len(self.forcing) > 0

    def imposed_frequencies(self, step: float = 1.0) -> list[float]:
        """Return the frequencies that are known beforehand, in cycles per time `step`.

        They are those of the forcing. A map's begin with 1, since its iterates cannot tell
        frequencies apart that differ by a whole number.
        """
        forcing = list(self.forcing * step)
        return [1.0, *forcing] if self.is_map else forcing

    def in_coordinates(self, count: int) -> Self:
        """Return a stand-in for analysing a trajectory in `count` reduced coordinates.

        It has this model's kind and forcing, and no angles. It cannot be evaluated.
        """
        reduced = copy(self)
        StateSpace.__init__(reduced, np.zeros(count))
        reduced.names = tuple(f"coordinate {i + 1}" for i in range(count))
        return reduced

    def forcing_angles(self, times: Array) -> Array:
        """Return the angles θ (K, forcing), in [0, 2π), at the times (K,)."""
        return np.asarray(2 * np.pi * (np.outer(times, self.forcing) % 1))

    def inputs(self, states: Array, times: Array) -> Array:
        """Return the arguments (x, θ) of f, for states (K, n) at times (K,)."""
        return np.ascontiguousarray(np.hstack([states, self.forcing_angles(times)]))

    def evaluate(self, states: Array, times: Array) -> Array:
        """Return f (K, n) at states (K, n) and times (K,)."""
        return self.rhs.value(self.inputs(states, times), self.p)

    def linearize(self, states: Array, times: Array) -> tuple[Array, Array]:
        """Return f (K, n) and its Jacobians ∂ₓf (K, n, n), at states (K, n) and times (K,)."""
        values, jacobians, _ = self.rhs.linearize(self.inputs(states, times), self.p, NO_COLUMNS)
        return values, jacobians[:, :, : len(self.names)]

    def spread(self, states: Array) -> Array:
        """Return the range (n,) of the states (K, n). An angle's is at most its period."""
        return np.asarray(np.ptp(self.wrap(states - states[-1]), axis=0))

    def size(self, states: Array) -> Array:
        """Return the largest modulus (n,) of the states (K, n). An angle's is its period."""
        return np.where(self.angles, self.periods, np.abs(states).max(axis=0))

    def scale(self, states: Array, size: Array) -> Array:
        """Return the unit (n,) for errors in the states (K, n): their spread, with a floor.

        The floor is in proportion to the `size` (n,) that each state has had.
        """
        size = np.where(size > 0, size, 1.0)
        spread = self.spread(states)
        activity = max((spread / size).max(), LEAST_ACTIVITY)
        return np.asarray(np.maximum(spread, LEAST_SHARE_OF_ACTIVITY * activity * size))
