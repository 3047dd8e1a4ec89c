"""Rough integration of a large flow M x' = f(x, θ), which is all that a starting guess needs.

The method is Alexander's L-stable SDIRK method of order 2. With γ = 1 − 1/√2, a step h solves

    M (y − x) = γ h f(y),    then    M (x₊ − b) = γ h f(x₊),    where b = x + (1/γ − 1)(y − x).

M may be singular. Both stages are solved by Newton's method with the matrix M − γ h J. Steps are
the sampling step halved some number of times, so that one factorization of it serves very many of
them. The error is estimated by the third difference of the states.

A *field* is one named state of the model. Its components share one unit for their errors.
"""

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.pencil import Pencil, PencilFactors
from torus_solvers.parallel.stopping import may_stop

from torus.models.model import Model
from torus.simulation.dynamics import Dynamics
from torus.simulation.integrator import MOST_LARGE_STEPS, Integrator, large_escape_error

# This root of γ² − 2γ + ½ gives order 2, with the first stage inside the step.
GAMMA = 1 - 0.5**0.5
# The third difference that is aimed at, relative to the range of the states: about 30 steps for a
# sine wave. A step is refused at twice this.
TOLERANCE = 5e-3
# A stage is solved well within that, lest its error be taken for the step's.
STAGE_TOLERANCE = 0.3 * TOLERANCE
# From here on the solves take most of the time, and incomplete factors are worth a try.
FEWEST_FOR_ROUGH_FACTORS = 2000
# Old factors get few iterations, since renewing them is the remedy.
MOST_CHORD_ITERATIONS = 6
# Renewed factors get more, since the only remedy left is a shorter step.
MOST_NEWTON_ITERATIONS = 20
# Factors are kept for this many other step lengths, to which the step may soon return.
SPARE_FACTORS = 2
# A step that is shorter than 2⁻⁴⁵ of the sampling step is nearly lost in the rounding of the time.
MOST_HALVINGS = 45
# Doubling the step costs a factorization, so more than so many in a row must allow it first.
STEPS_BEFORE_DOUBLING = 12
# Keeps the rounding of a logarithm from adding a halving.
LOG_SLACK = 1e-9
# A field that hardly moves is measured by this share of its size, and not by its range.
LEAST_SHARE_OF_SIZE = 1e-3
# A field below this share of the largest is taken for rounding error, and borrows that scale.
NOISE_SHARE = 1e-11


class SdirkIntegrator(Integrator):
    """The rough trajectory of a large flow, from `state` (n,) at time 0. It has no angles."""

    def __init__(self, model: Model, state: Array) -> None:
        super().__init__(Dynamics(model), state)
        self.steps = 0
        """How many steps it has accepted."""
        self._layout = model.layout
        n = len(state)
        if model.mass is None:
            mass = sparse.identity(n, format="csr")
        else:
            mass = model.mass.jacobians(state[None], self.dynamics.p, n).mean()
        self._pencil = Pencil.of_mass(mass)
        self._factors_by_step: dict[float, PencilFactors] = {}
        # The range of each component, since the middle of the last call of `sample`.
        self._lowest = state
        self._highest = state
        self._restart(np.inf)

    @property
    def is_exhausted(self) -> bool:
        return self.steps > MOST_LARGE_STEPS

    def _states_at(self, times: Array, step: float) -> Array:
        states = np.empty((len(times), len(self.state)))
        states[0] = self.state
        with np.errstate(all="ignore"):
            for k in range(1, len(times)):
                self._advance(step)
                states[k] = self.state
                self.time = times[k]
        # The range of an early transient must not set the accuracy for ever.
        late_states = states[(len(times) - 1) // 2 :]
        self._lowest = late_states.min(axis=0)
        self._highest = late_states.max(axis=0)
        return states

    def _restart(self, h: float) -> None:
        """Change to steps of length h. Differences need equal steps, so the past is dropped."""
        self._step_length = h
        self._past_states: list[Array] = []
        self._accurate_steps = 0

    def _advance(self, span: float) -> None:
        """Move on by the time `span`, in steps of span/2^level.

        Progress is counted exactly, in *ticks* of the shortest step that is allowed.
        """
        halvings = np.ceil(np.log2(span / min(self._step_length, span)) - LOG_SLACK)
        level = int(np.clip(halvings, 0, MOST_HALVINGS))
        all_ticks = 1 << MOST_HALVINGS
        ticks = 0
        while ticks < all_ticks:
            may_stop()
            h = span / 2**level
            if h != self._step_length:
                self._restart(h)
            if not self._try_step(h):
                level += 1
                if level > MOST_HALVINGS:
                    raise NumericalError(
                        f"The integration cannot pass t = {self.time:.6g}. The model is not finite "
                        "or not smooth there, or its algebraic equations have no solution.",
                        "not finite",
                    )
                continue
            step_ticks = all_ticks >> level
            ticks += step_ticks
            longer_steps_fit = level > 0 and ticks % (2 * step_ticks) == 0
            if self._accurate_steps > STEPS_BEFORE_DOUBLING and longer_steps_fit:
                level -= 1
                self._restart(2 * h)

    def _try_step(self, h: float) -> bool:
        """Take a step h if it can be solved and is accurate enough, and return whether it was."""
        new_state = self._solve_step(h, renew=False)
        if new_state is None:
            new_state = self._solve_step(h, renew=True)
        if new_state is None:
            return False
        error = self._error(new_state)
        if error > 2 * TOLERANCE:
            return False
        if not np.abs(new_state).max() < self._bound:
            raise large_escape_error()

        # Twice the step has eight times the third difference.
        self._accurate_steps = self._accurate_steps + 1 if error < TOLERANCE / 8 else 0
        self._past_states = [*self._past_states[-1:], self.state]
        self._lowest = np.minimum(self._lowest, new_state)
        self._highest = np.maximum(self._highest, new_state)
        self.state = new_state
        self.time += h
        self.steps += 1
        return True

    def _error(self, new_state: Array) -> float:
        """Return the relative third difference up to a new state, or 0 if the past is too short."""
        if len(self._past_states) < 2:
            return 0.0
        older, old = self._past_states
        third_difference = new_state - 3 * self.state + 3 * old - older
        return float(np.abs(third_difference / self._scale(new_state)).max())

    def _scale(self, state: Array) -> Array:
        """Return the unit (n,) for errors: the range of each field, with `state` included."""
        pooled = self._layout.pooled
        ranges = pooled(np.maximum(self._highest, state) - np.minimum(self._lowest, state))
        scale = np.maximum(ranges, LEAST_SHARE_OF_SIZE * pooled(np.abs(state)))
        largest = scale.max()
        return np.where(scale > NOISE_SHARE * largest, scale, largest or 1.0)

    def _solve_step(self, h: float, renew: bool) -> Array | None:
        """Return the state after a step h, or None if a stage does not converge.

        The stages start from the parabola through the last three states.
        """
        x = self.state
        first_difference = second_difference = 0 * x
        if len(self._past_states) == 2:
            older, old = self._past_states
            first_difference = x - old
            second_difference = x - 2 * old + older
        prediction = x + GAMMA * first_difference + GAMMA * (GAMMA + 1) / 2 * second_difference
        stage = self._solve_stage(x, prediction, self.time + GAMMA * h, h, renew)
        if stage is None:
            return None
        base = x + (1 / GAMMA - 1) * (stage - x)
        prediction = x + first_difference + second_difference
        return self._solve_stage(base, prediction, self.time + h, h, renew)

    def _solve_stage(
        self, base: Array, y: Array, time: float, h: float, renew: bool
    ) -> Array | None:
        """Solve M (y − base) = γ h f(y) from a prediction y, or return None if that fails.

        This is the chord method, with the factors that are kept for h. With `renew` they are made
        anew in every other iteration, and a correction may be up to twice the one before.
        """
        dynamics = self.dynamics
        most_iterations = MOST_NEWTON_ITERATIONS if renew else MOST_CHORD_ITERATIONS
        allowed_growth = 2 if renew else 1
        last_norm = np.inf
        for iteration in range(most_iterations):
            inputs = dynamics.inputs(y[None], np.array([time]))
            if h not in self._factors_by_step or (renew and iteration % 2 == 0):
                try:
                    self._factor(inputs, h)
                except NumericalError:
                    return None
            velocity = dynamics.rhs.value(inputs, dynamics.p)
            residual = GAMMA * h * velocity - self._pencil.mass_times((y - base)[None])
            correction = self._factors_by_step[h].solve(residual)[0]
            y = y + correction
            norm = np.abs(correction / self._scale(y)).max()
            # What is left is about the next correction, which is estimated with a margin.
            contraction = min(1.0, 4 * norm / last_norm) if iteration else 1.0
            if norm * contraction < STAGE_TOLERANCE:
                return y
            if not norm < last_norm * allowed_growth:
                return None
            last_norm = norm
        return None

    def _factor(self, inputs: Array, h: float) -> None:
        """Factor M − γ h J at the inputs (1, n + forcing). Raises NumericalError if singular."""
        # Old factors are dropped first, to make room.
        self._factors_by_step = dict(list(self._factors_by_step.items())[-SPARE_FACTORS:])
        n = self._pencil.size
        jacobian = self.dynamics.rhs.jacobians(inputs, self.dynamics.p, n).mean()
        pencil = self._pencil.with_jacobian(jacobian)
        self._factors_by_step[h] = pencil.factor(
            1.0, GAMMA * h, rough=n >= FEWEST_FOR_ROUGH_FACTORS
        )
