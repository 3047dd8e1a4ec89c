"""How a model is simulated and looked at, which depends on whether it is small or large.

A small model is followed accurately, and its states are analysed as they are. A large flow is
integrated roughly, and a large model is analysed in its leading modes, by proper orthogonal
decomposition (POD). A start that serves both kinds of model holds a `Simulator`, and does not ask
which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.guess import Guess
from torus.models import Model
from torus.simulation.dense import DenseIntegrator
from torus.simulation.dynamics import Dynamics
from torus.simulation.integrator import Integrator
from torus.simulation.methods import large_integrator, small_integrator
from torus.simulation.sdirk import SdirkIntegrator
from torus.starts.reduction import common_scale, decompose
from torus.starts.time_scales import first_cycle_time, rough_cycle_time


class Observables(NamedTuple):
    """The few coordinates in which a piece of trajectory is analysed."""

    dynamics: Dynamics
    values: Array
    """(K, m)."""
    scale: Array
    """(m,)."""
    expand: Callable[[Guess], Guess]
    """Gives the guess for the states, from one for these coordinates."""


class Simulator(ABC):
    """A trajectory of `model`, with the ways of looking at it that suit the model's size."""

    model: Model
    integrator: Integrator
    noise_level: float
    """The share of the motion below which a feature of it is ignored."""

    @abstractmethod
    def find_cycle_time(self) -> float:
        """Move an autonomous flow on until it shows its time scale, and return that."""

    @abstractmethod
    def observables(self, states: Array) -> Observables:
        """Return the coordinates in which to analyse the states (K, n). It may overwrite them."""

    @abstractmethod
    def negligible_change(self, ranges: Array) -> Array | float:
        """Return how much components with these ranges may err, without harm to a guess."""


class _SmallSimulator(Simulator):
    """Follows a small model accurately, and analyses its states as they are."""

    noise_level = 1e-3

    def __init__(self, model: Model, state: Array) -> None:
        self.model = model
        self.integrator = small_integrator(Dynamics(model), state)

    def find_cycle_time(self) -> float:
        assert isinstance(self.integrator, DenseIntegrator)
        return first_cycle_time(self.integrator)

    def observables(self, states: Array) -> Observables:
        dynamics = self.integrator.dynamics
        size = np.abs(dynamics.wrap(states)).max(axis=0)
        scale = dynamics.scale(states[len(states) // 2 :], size)
        return Observables(dynamics, states, scale, lambda guess: guess)

    def negligible_change(self, ranges: Array) -> Array:
        return self.noise_level * ranges


class _LargeSimulator(Simulator):
    """Follows a large model, and analyses the coordinates of its leading POD modes."""

    noise_level = 1e-2

    def __init__(self, model: Model, state: Array) -> None:
        self.model = model
        self.integrator = large_integrator(model, state)

    def find_cycle_time(self) -> float:
        assert isinstance(self.integrator, SdirkIntegrator)
        # A state at rest has no time scale, and then any will do.
        return rough_cycle_time(self.integrator) or 1.0

    def observables(self, states: Array) -> Observables:
        pod, coordinates = decompose(self.model, states)
        dynamics = self.integrator.dynamics.in_coordinates(len(pod.modes))
        return Observables(dynamics, coordinates, common_scale(coordinates), pod.expand)

    def negligible_change(self, ranges: Array) -> float:
        return float(self.noise_level * ranges.max(initial=0.0))


def simulator_for(model: Model, state: Array, large: bool) -> Simulator:
    """Return the simulator of a small or a `large` model, from `state` (n,) at time 0."""
    return _LargeSimulator(model, state) if large else _SmallSimulator(model, state)
