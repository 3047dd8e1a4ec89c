"""The interface by which a state is moved forward in time, whatever the model and the method.

| class | method | for |
|---|---|---|
| `iteration.MapIterator` | Iteration | Maps |
| `dense.DenseIntegrator` | LSODA, or Radau IIA | Small flows, nearly to rounding |
| `sdirk.SdirkIntegrator` | SDIRK of order 2 | Large flows M x' = f, roughly |

A method supplies `_states_at`. The clock, the sizes that the states reach, the diagnosis of a
trajectory that is *lost* by becoming huge or undefined, and the limit on the work are kept here.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.simulation.dynamics import Dynamics

# A state has gone to infinity at this multiple of the initial size, or of 1 if that is more. By
# then rounding has erased all that is of the initial size.
ESCAPE_FACTOR = 1e15
# The work that a search for an attractor may spend on a small model, in evaluations.
MOST_EVALUATIONS = 1_500_000
# The same for a large model, in steps, each of which costs far more.
MOST_LARGE_STEPS = 200_000


class Integrator(ABC):
    """A state (n,) of `dynamics` at a time, and a method that moves it on.

    `size` (n,) is what the states are already known to reach.
    """

    def __init__(
        self, dynamics: Dynamics, state: ArrayLike, time: float = 0.0, size: Array | float = 0.0
    ) -> None:
        self.dynamics = dynamics
        self.state = np.array(state, float)
        self.time = time
        self.size = np.where(
            dynamics.angles, dynamics.periods, np.maximum(np.abs(self.state), size)
        )
        """The largest modulus (n,) that each state has had. An angle's is its period."""
        self.recent_size = self.size
        """The same, over the latest piece of the trajectory alone."""
        self._bound = ESCAPE_FACTOR * max(1.0, self.size.max())
        self._first_evaluation = dynamics.evaluations

    @abstractmethod
    def _states_at(self, times: Array, step: float) -> Array:
        """Return the states (K, n) at times (K,) that begin now, and are `step` apart."""

    def sample(self, count: int, step: float) -> Array:
        """Move on by `count` times `step`, and return the states (count + 1, n) on the way.

        The first is the present state, and the caller may overwrite them. A map's `step` must be
        1. Raises NumericalError if the trajectory goes to infinity or leaves the model's domain.
        """
        times = self.time + step * np.arange(count + 1)
        states = self._states_at(times, step)
        self._move_to_last(states, times[-1])
        return states

    @property
    def is_exhausted(self) -> bool:
        """Whether it has done all the work that a search for an attractor may spend."""
        return self.dynamics.evaluations - self._first_evaluation > MOST_EVALUATIONS

    def _move_to_last(self, states: Array, time: float) -> None:
        """Move to the last of the states (K, n), at `time`, unless one of them is lost."""
        # The extremes stand for all the states, which may be too many to copy.
        extremes = np.array([states.min(axis=0), states.max(axis=0)])
        sizes = self._moduli(extremes).max(axis=0)
        if not (sizes < self._bound).all():
            raise self._loss_error(states)
        self.recent_size = sizes
        self.size = np.maximum(self.size, sizes)
        self.state = self.dynamics.wrap(states[-1])
        self.time = time

    def _moduli(self, states: Array) -> Array:
        """Return |x| (K, n). An angle's is its period, or NaN where the angle is not finite."""
        with np.errstate(invalid="ignore"):
            return np.where(
                self.dynamics.angles, self.dynamics.periods + 0 * states, np.abs(states)
            )

    def _loss_error(self, states: Array) -> NumericalError:
        """Return the error for the first of the states (K, n) that is too large or undefined."""
        moduli = self._moduli(states)
        is_lost = ~(moduli < self._bound)
        row = int(is_lost.any(axis=1).argmax())
        has_escaped = is_lost[row] & ~np.isnan(moduli[row])
        if has_escaped.any():
            return escape_error(self.dynamics.names[has_escaped.argmax()])
        last_sound = states[row - 1] if row else self.state
        return NumericalError(
            f"The model is not finite just after the state {last_sound.tolist()} of the "
            "simulation. Look for a root, logarithm or division outside its domain, or start "
            "elsewhere.",
            "not finite",
        )


def escape_error(name: str) -> NumericalError:
    """Return the error for a trajectory on which the state of this name grows without bound."""
    return NumericalError(
        f"The trajectory goes to infinity in {name}. Start nearer to the "
        "attractor; if this state is an angle, list it in model.angles. What does not attract "
        "needs start.guess or start.file.",
        "infinity",
    )


def large_escape_error() -> NumericalError:
    """Return the error for a large model's trajectory that grows without bound."""
    return NumericalError(
        "The trajectory goes to infinity. Start nearer to the attractor. What does not "
        "attract needs start.guess.",
        "infinity",
    )
