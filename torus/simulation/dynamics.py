"""Iteration of a map and integration of a flow, with the scales that they reveal."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.stopping import may_stop

from torus.models import Model
from torus.models.angles import StateSpace
from torus.models.function import NO_COLUMNS
from torus.simulation.integrator import Integrator, Trace, Velocity, states_at

TOLERANCE = 1e-12
ESCAPE = 1e15  # Times the size of the initial condition, or of 1.
MOST_STEPS = 1_500_000  # Between a trajectory's first and last samples.
IMPLICIT_COST = 4  # What an evaluation counts for with Radau's own work, which is in Python.


class Dynamics(StateSpace):
    """A model at its own parameters. It counts the evaluations, which bound the work."""

    def __init__(self, model: Model) -> None:
        self.names = tuple(model.state)
        self.is_map = model.kind == "map"
        super().__init__(model.periods)
        self.rhs = model.rhs
        self.p = model.vector(model.parameters)
        self.forcing = np.empty(0)  # In cycles per iterate or per unit time.
        if model.forcing:
            self.forcing = model.rates(self.p) / (2 * np.pi)
        self.evaluations = 0
        self.stiff = False  # Whether the integrator has needed its implicit method.

    def inputs(self, states: Array, times: Array) -> Array:
        """The states (N, n), and then the forcing angles at the times (N,)."""
        phases = 2 * np.pi * (np.outer(times, self.forcing) % 1)
        return np.ascontiguousarray(np.hstack([states, phases]))

    def at(self, states: Array, times: Array) -> Array:
        """The right-hand side (N, n) at states (N, n) and times (N,)."""
        return self.rhs.value(self.inputs(states, times), self.p)

    def linearize(self, states: Array, times: Array) -> tuple[Array, Array]:
        """The right-hand side as from `at`, and its Jacobians (N, n, n)."""
        values, jacobians, _ = self.rhs.linearize(self.inputs(states, times), self.p, NO_COLUMNS)
        return values, jacobians[:, :, : len(self.names)]

    def spread(self, states: Array) -> Array:
        """The range (n,) of each state; for an angle, at most its period."""
        return np.asarray(np.ptp(self.wrap(states - states[-1]), axis=0))

    def size(self, states: Array) -> Array:
        """The largest magnitude (n,) of each state; for an angle, its period."""
        return np.where(self.angles, self.periods, np.abs(states).max(axis=0))

    def scale(self, states: Array, size: Array) -> Array:
        """The unit (n,) in which to measure each state, given the `size` that it has had.

        That is its range, with a floor that keeps rounding in a resting state from counting.
        """
        size = np.where(size > 0, size, 1.0)
        spread = self.spread(states)
        activity = max((spread / size).max(), 1e-6)
        return np.asarray(np.maximum(spread, 1e-3 * activity * size))


class Trajectory:
    """A state that moves on. The forcing angles are 0 at time 0.

    `size` (n,) is what the states are known to reach, and sets the absolute tolerances.
    """

    def __init__(
        self, system: Dynamics, state: Array, time: float = 0.0, size: Array | float = 0.0
    ) -> None:
        self.system = system
        self.state = np.array(state, float)
        self.time = time
        self.size = np.where(system.angles, system.periods, np.maximum(np.abs(self.state), size))
        self.magnitude = self.size  # Like `size`, but of the latest stretch alone.
        self.bound = ESCAPE * max(1.0, self.size.max())

    def _velocity(self) -> Velocity:
        """It is called for every step, so all that can be is looked up beforehand."""
        system, n = self.system, len(self.state)
        point = np.zeros((1, n + len(system.forcing)))
        states, inputs, value = point[0, :n], point[0], system.rhs.at_point(point, system.p)
        rates = list(enumerate((2 * np.pi * system.forcing).tolist(), n))

        def velocity(time: float, state: Array) -> Array:
            states[...] = state
            for column, rate in rates:
                inputs[column] = rate * time
            system.evaluations += 1
            return value()

        return velocity

    def _tolerances(self, tolerance: float) -> tuple[Array, Array]:
        size = np.maximum(self.magnitude, 1e-3 * self.size)
        unknown = 1e-3 * min(size[size > 0], default=1e-3)
        # An angle's growth must not loosen its accuracy.
        relative = np.where(self.system.angles, 3e-14, tolerance)
        return relative, 0.1 * tolerance * np.where(size > 0, size, unknown)

    def _accept(self, states: Array, time: float) -> None:
        """Move to the last of `states`, unless they escape or leave the model's domain."""
        system = self.system
        with np.errstate(invalid="ignore"):
            sizes = np.where(system.angles, system.periods + 0 * states, np.abs(states))
        bad = ~(sizes < self.bound)
        if bad.any():
            row = int(bad.any(axis=1).argmax())
            escaped = bad[row] & ~np.isnan(sizes[row])
            last = states[row - 1] if row else self.state
            if escaped.any():
                raise self.escape(int(escaped.argmax()))
            raise NumericalError(
                f"The model is not finite just after the state {last.tolist()} of the simulation. "
                "Look for a root, logarithm or division outside its domain, or start elsewhere.",
                "not finite",
            )
        self.magnitude = sizes.max(axis=0)
        self.size = np.maximum(self.size, self.magnitude)
        self.state, self.time = system.wrap(states[-1]), time

    def escape(self, column: int) -> NumericalError:
        return NumericalError(
            f"The trajectory goes to infinity in {self.system.names[column]}. Start nearer to the "
            "attractor; if this state is an angle, list it in model.angles. What does not attract "
            "needs start.guess or start.file.",
            "infinity",
        )

    def _stall(self, time: float, state: Array) -> NumericalError:
        growth = np.abs(self.system.wrap(state)) / np.maximum(self.size, self.size.max() or 1.0)
        if growth.max() > 1e4:
            return self.escape(int(growth.argmax()))
        return NumericalError(
            f"The integration cannot pass t = {time:.6g}, at the state {state.tolist()}. The model "
            "is not finite or not smooth there: check its domain, or start elsewhere.",
            "not finite",
        )

    def sample(self, count: int, step: float) -> Array:
        """The present state and the next `count`, `step` apart: (count + 1, n)."""
        times = self.time + step * np.arange(count + 1)
        states = self._iterate(times) if self.system.is_map else self._integrate(times)
        self._accept(states, times[-1])
        return states

    def _iterate(self, times: Array) -> Array:
        system, n = self.system, len(self.state)
        rows = np.empty((len(times), 1, n + len(system.forcing)))
        rows[:, 0, n:] = 2 * np.pi * (np.outer(times, system.forcing) % 1)
        states = rows[:, 0, :n]
        states[0] = self.state
        point, wraps = np.empty(rows.shape[1:]), system.angles.any()
        value = system.rhs.at_point(point, system.p)
        with np.errstate(invalid="ignore"):
            for k in range(1, len(times)):
                may_stop()
                point[...] = rows[k - 1]
                states[k] = value()
                if wraps and k % 32 == 0:
                    states[k] = system.wrap(states[k])  # A large angle loses digits.
        system.evaluations += len(times)
        return states.copy()

    def _integrate(self, times: Array) -> Array:
        if not self.system.stiff:
            states = states_at(self._velocity(), self.state, times, self._tolerances(TOLERANCE))
            if states is not None:
                return states
        # Stepping one by one copes with any stiffness, or shows where and why it fails.
        path = self.trace(times[-1] - times[0], steps=MOST_STEPS)
        if path.times[-1] < times[-1] - 1e-6 * (times[1] - times[0]):
            raise self._stall(self.time, self.state)
        return np.asarray(path.between(times).T)

    def trace(self, duration: float, tolerance: float = TOLERANCE, steps: int = 200_000) -> Trace:
        """Follow a flow for `duration`, or for at most `steps` steps."""
        system, span = self.system, (self.time, self.time + duration)
        tolerances, before = self._tolerances(tolerance), system.evaluations
        path = Integrator(self._velocity(), self.state, *span, tolerances, stiff=system.stiff)
        refused, time = path.advance(steps, self.bound), path.times[-1]
        if system.stiff:
            system.evaluations += (IMPLICIT_COST - 1) * (system.evaluations - before)
        system.stiff = path.stiff
        if refused is not None:
            if not np.abs(refused).max() < self.bound:
                self._accept(np.array([path.states[-1], refused]), time)
            raise self._stall(time, path.states[-1])
        self._accept(np.array(path.states), time)
        return path.trace()
