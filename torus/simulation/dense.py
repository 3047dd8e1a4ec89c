"""Accurate integration of a small flow x' = f(x, θ), by LSODA or else Radau IIA.

Their Jacobians are dense matrices. The absolute tolerances follow the *sizes* of the states: the
largest moduli that they have had.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.simulation.integrator import Integrator, escape_error
from torus.simulation.lsoda import LsodaRadau, Tolerances, Velocity, states_at
from torus.simulation.trace import Trace

# The relative tolerance. It is well below the misfit at which a trajectory counts as settled.
TOLERANCE = 1e-12
# An angle's relative tolerance is about the least that SciPy allows, since the angle's growth
# must not loosen its accuracy.
ANGLE_TOLERANCE = 3e-14
# The absolute tolerance follows a dying state down to this share of its largest size, and no
# further. A state that has only been zero takes this share of the smallest other state.
LEAST_SHARE_OF_SIZE = 1e-3
# The default limit on the steps of one call of `trace`, since every step is kept in memory.
MOST_TRACE_STEPS = 200_000
# The limit where `sample` falls back on `trace`. It is higher, since stopping short is a failure.
MOST_SAMPLE_STEPS = 1_500_000
# Radau's own work is done in Python, so each of its evaluations counts as this many.
RADAU_EVALUATION_COST = 4
# An integration that stalls after growth by this factor has met a blow-up in finite time.
BLOW_UP_GROWTH = 1e4
# The share of a sampling step by which rounding may leave an integration short of its end.
END_SLACK = 1e-6


class DenseIntegrator(Integrator):
    """The trajectory of a small flow, with dense output. A shallow copy moves on independently."""

    def _states_at(self, times: Array, step: float) -> Array:
        if not self.dynamics.stiff:
            states = states_at(self._velocity(), self.state, times, self._tolerances(TOLERANCE))
            if states is not None:
                return states
        # Stepping one by one copes with any stiffness, or shows where and why it fails.
        path = self.trace(times[-1] - times[0], most_steps=MOST_SAMPLE_STEPS)
        if path.times[-1] < times[-1] - END_SLACK * step:
            raise self._stall_error(self.time, self.state)
        return np.asarray(path.between(times).T)

    def trace(
        self, duration: float, tolerance: float = TOLERANCE, most_steps: int = MOST_TRACE_STEPS
    ) -> Trace:
        """Move on for `duration`, or until `most_steps` are spent, and return all the steps.

        Raises NumericalError as `sample` does.
        """
        dynamics = self.dynamics
        evaluations_before = dynamics.evaluations
        stepper = LsodaRadau(
            self._velocity(),
            self.state,
            self.time,
            self.time + duration,
            self._tolerances(tolerance),
            stiff=dynamics.stiff,
        )
        refused_state = stepper.advance(most_steps, self._bound)
        if dynamics.stiff:
            evaluations = dynamics.evaluations - evaluations_before
            dynamics.evaluations += (RADAU_EVALUATION_COST - 1) * evaluations
        dynamics.stiff = stepper.stiff

        time = stepper.times[-1]
        if refused_state is not None:
            if not np.abs(refused_state).max() < self._bound:
                # This raises the error that names the lost state, unless that is a finite angle.
                self._move_to_last(np.array([stepper.states[-1], refused_state]), time)
            raise self._stall_error(time, stepper.states[-1])
        self._move_to_last(np.array(stepper.states), time)
        return stepper.trace()

    def _velocity(self) -> Velocity:
        """Return f as a function of (t, x), which counts its calls.

        It is called in every step, so all that can be is looked up beforehand.
        """
        dynamics = self.dynamics
        n = len(self.state)
        point = np.zeros((1, n + len(dynamics.forcing)))
        inputs = point[0]
        state_input = inputs[:n]
        evaluate = dynamics.rhs.at_point(point, dynamics.p)
        forcing_rates = list(enumerate((2 * np.pi * dynamics.forcing).tolist(), n))

        def velocity(time: float, state: Array) -> Array:
            state_input[...] = state
            for column, rate in forcing_rates:
                inputs[column] = rate * time
            dynamics.evaluations += 1
            return evaluate()

        return velocity

    def _tolerances(self, tolerance: float) -> Tolerances:
        """Return the relative and the absolute tolerances (n,) for the next move."""
        size = np.maximum(self.recent_size, LEAST_SHARE_OF_SIZE * self.size)
        smallest_size = min(size[size > 0], default=LEAST_SHARE_OF_SIZE)
        size = np.where(size > 0, size, LEAST_SHARE_OF_SIZE * smallest_size)
        relative = np.where(self.dynamics.angles, ANGLE_TOLERANCE, tolerance)
        return relative, 0.1 * tolerance * size

    def _stall_error(self, time: float, state: Array) -> NumericalError:
        """Return the error for an integration that cannot get past this time and state."""
        largest_size = self.size.max() or 1.0
        growth = np.abs(self.dynamics.wrap(state)) / largest_size
        if growth.max() > BLOW_UP_GROWTH:
            return escape_error(self.dynamics.names[growth.argmax()])
        return NumericalError(
            f"The integration cannot pass t = {time:.6g}, at the state {state.tolist()}. The model "
            "is not finite or not smooth there: check its domain, or start elsewhere.",
            "not finite",
        )
