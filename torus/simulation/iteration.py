"""Iteration of a map x ↦ f(x, θ)."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.stopping import may_stop

from torus.simulation.integrator import MOST_LARGE_STEPS, Integrator, large_escape_error

# An angle that grows loses digits, so its whole turns are removed after this many iterates.
ITERATES_PER_WRAP = 32


class MapIterator(Integrator):
    """The iterates of a map. A shallow copy moves on independently."""

    _stops_at_escape = False
    """Whether each iterate is checked. A small map's loop is too quick to spare that time."""

    def _states_at(self, times: Array, step: float) -> Array:
        dynamics = self.dynamics
        n = len(self.state)
        states = np.empty((len(times), n))
        states[0] = self.state
        forcing_angles = dynamics.forcing_angles(times)

        # The loop is the whole cost, so the map reads its arguments from one fixed buffer.
        inputs = np.empty((1, n + len(dynamics.forcing)))
        state_input = inputs[0, :n]
        forcing_input = inputs[0, n:]
        image = dynamics.rhs.at_point(inputs, dynamics.p)
        is_forced = dynamics.is_forced
        has_angles = dynamics.angles.any()

        state = self.state
        with np.errstate(all="ignore"):
            for k in range(1, len(times)):
                may_stop()
                state_input[...] = state
                if is_forced:
                    forcing_input[...] = forcing_angles[k - 1]
                state = image()
                if self._stops_at_escape and not np.abs(state).max() < self._bound:
                    raise large_escape_error()
                if has_angles and k % ITERATES_PER_WRAP == 0:
                    state = dynamics.wrap(state)
                states[k] = state
        dynamics.evaluations += len(times)
        return states


class LargeMapIterator(MapIterator):
    """The iterates of a large map, with a large model's limit on the work and its messages."""

    # A large map may call a solver of its own, which would refuse the infinite states that follow.
    _stops_at_escape = True

    @property
    def is_exhausted(self) -> bool:
        return self.dynamics.evaluations - self._first_evaluation > MOST_LARGE_STEPS

    def _loss_error(self, states: Array) -> NumericalError:
        return large_escape_error()
