"""Rough trajectories of a large model, which is all that Newton's method needs to start from.

LSODA and Radau have dense Jacobians and no mass matrix. This is the L-stable SDIRK method of order
2, with steps that only halve or double, so that one sparse factorization serves very many of them.
"""

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.shifted import SparseLu
from torus_solvers.parallel.stopping import may_stop

from torus.models.model import Model
from torus.simulation.dynamics import ESCAPE, Dynamics

GAMMA = 1 - 0.5**0.5
# Of the third difference of the states, relative to their range: about 30 steps for a sine wave.
TOLERANCE = 5e-3
# From here on the solves take most of the time, and incomplete factors are worth a try.
MANY_STATES = 2000
MOST_ITERATIONS = {False: 6, True: 20}  # With old factors, and with renewed ones.
MOST_HALVINGS = 45
# So many steps must be accurate enough before their length doubles, which costs a factorization.
PATIENCE = 12


class SparseTrajectory:
    def __init__(self, model: Model, state: Array) -> None:
        self.system, self._model, n = Dynamics(model), model, len(state)
        self.state, self.time, self.steps = state, 0.0, 0
        p = self.system.p
        self._mass = (
            sparse.identity(n, format="csr")
            if model.mass is None
            else model.mass.jacobians(state[None], p, n).mean()
        )
        self._low, self._high, self._bound = state, state, ESCAPE * max(1.0, np.abs(state).max())
        self._past: list[Array] = []
        self._factors: dict[float, SparseLu] = {}
        self._length, self._accurate_steps = np.inf, 0

    def _scale(self, state: Array) -> Array:
        pooled = self._model.layout.pooled
        ranges = pooled(np.maximum(self._high, state) - np.minimum(self._low, state))
        found = np.maximum(ranges, 1e-3 * pooled(np.abs(state)))
        return np.where(found > 1e-11 * found.max(), found, found.max() or 1.0)

    def _stage(self, base: Array, y: Array, time: float, h: float, renew: bool) -> Array | None:
        """Solve M (y − base) = γ h f(y), from a guess. With `renew`, by Newton's method proper."""
        rhs, p, last = self._model.rhs, self.system.p, np.inf
        for count in range(MOST_ITERATIONS[renew]):
            inputs = self.system.inputs(y[None], np.array([time]))
            if h not in self._factors or (renew and count % 2 == 0):
                self._factors = dict(list(self._factors.items())[-2:])
                try:
                    jacobian = rhs.jacobians(inputs, p, len(y)).mean()
                    self._factors[h] = SparseLu(
                        self._mass - GAMMA * h * jacobian, len(y) >= MANY_STATES
                    )
                except NumericalError:
                    return None
            residual = GAMMA * h * rhs.value(inputs, p)[0] - self._mass @ (y - base)
            change = self._factors[h].solve(residual[None])[0]
            y = y + change
            size = np.abs(change / self._scale(y)).max()
            if size * min(1.0, 4 * size / last if count else 1.0) < 0.3 * TOLERANCE:
                return y
            if not size < last * (1 + renew):
                return None
            last = size
        return None

    def _step(self, h: float, renew: bool) -> Array | None:
        x, past = self.state, self._past
        slope = bend = 0 * x
        if len(past) > 1:
            slope, bend = x - past[-1], x - 2 * past[-1] + past[-2]
        guess = x + GAMMA * slope + GAMMA * (GAMMA + 1) / 2 * bend
        if (inner := self._stage(x, guess, self.time + GAMMA * h, h, renew)) is None:
            return None
        base = x + (1 / GAMMA - 1) * (inner - x)
        return self._stage(base, x + slope + bend, self.time + h, h, renew)

    def _advance(self, span: float) -> None:
        """In steps of span/2^k. `done` counts the shortest of those."""
        done, whole = 0, 1 << MOST_HALVINGS
        halvings = np.ceil(np.log2(span / min(self._length, span)) - 1e-9)
        level = int(np.clip(halvings, 0, MOST_HALVINGS))
        while done < whole:
            may_stop()
            if (h := span / 2**level) != self._length:
                self._length, self._past, self._accurate_steps = h, [], 0
            if (y := self._step(h, False)) is None:
                y = self._step(h, True)
            error = np.inf if y is None else 0.0
            if y is not None and len(past := self._past) > 1:
                third_difference = y - 3 * self.state + 3 * past[-1] - past[-2]
                error = np.abs(third_difference / self._scale(y)).max()
            if y is None or error > 2 * TOLERANCE:
                if (level := level + 1) > MOST_HALVINGS:
                    raise NumericalError(
                        f"The integration cannot pass t = {self.time:.6g}. The model is not finite "
                        "or not smooth there, or its algebraic equations have no solution.",
                        "not finite",
                    )
                continue
            self._accept(y, h)
            done += whole >> level
            self._accurate_steps = self._accurate_steps + 1 if error < TOLERANCE / 8 else 0
            if self._accurate_steps > PATIENCE and level and not done % (whole >> level - 1):
                level -= 1
                self._length, self._past, self._accurate_steps = 2 * h, [], 0

    def _accept(self, y: Array, h: float) -> None:
        if not np.abs(y).max() < self._bound:
            raise NumericalError(
                "The trajectory goes to infinity. Start nearer to the attractor. What does not "
                "attract needs start.guess.",
                "infinity",
            )
        self._past = [*self._past[-1:], self.state]
        self._low, self._high = np.minimum(self._low, y), np.maximum(self._high, y)
        self.state, self.time, self.steps = y, self.time + h, self.steps + 1

    def sample(self, count: int, step: float) -> Array:
        """The present state and the next `count`, `step` apart: (count + 1, n)."""
        states = np.empty((count + 1, len(self.state)))
        states[0], start = self.state, self.time
        with np.errstate(all="ignore"):
            for k in range(1, count + 1):
                if self.system.is_map:
                    may_stop()
                    self._accept(self.system.at(self.state[None], np.array([self.time]))[0], 1.0)
                else:
                    self._advance(step)
                states[k], self.time = self.state, start + k * step
        late = states[count // 2 :]
        self._low, self._high = late.min(axis=0), late.max(axis=0)
        return states
