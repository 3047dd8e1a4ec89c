"""The derivatives, on a grid, of a function that also reads the states at earlier times.

With delays of ℓ_j = d_j/T returns, and angles θ that turn by ω in a return, such a function is

    g(θ) = f(u(θ), u(θ − ℓ_1 ω), …, u(θ − ℓ_m ω), p).

The model gives the derivatives of f by the states at each of the m + 1 *times*, point by point.
The chain rule through the shifts gives those of g by u, ω, T and p. A shift multiplies each
Fourier mode by e^{−2πi ℓ_j k·ω}, for its wave numbers k, and so couples all points of the grid.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.fourier.residual import FourierResidual
from torus.models.delays import SummedJacobians
from torus.models.function import Function, Values
from torus.models.jacobians import Jacobians


class DelayedJacobians(Jacobians):
    """The derivatives of g by u on the whole grid. All methods but `mean` are collective."""

    local: Jacobians
    """The derivatives of f by the states at each time, point by point."""
    delay_factors: Array
    """The factor (delays, modes) by which each delay multiplies each mode."""

    def __init__(
        self, equations: FourierResidual, local: Jacobians, inputs: Array, values: Values
    ) -> None:
        model = equations.model
        n = model.layout.size
        self.local = local
        self.value = local.value
        self._equations = equations
        self._return_time = values.get("T", 1.0)
        self._rates = equations.rates(values)
        self._lags = equations.lags(values)
        self._past_states = np.split(inputs[:, n : n * model.times], len(self._lags), axis=1)
        self.delay_factors = np.exp(-np.outer(self._lags, equations.symbol(values)))
        p = model.vector(values)
        # The delays read no state, so a single point without inputs gives their derivatives.
        linearized = cast(Function, model.delays).linearize(np.empty((1, 0)), p, np.arange(len(p)))
        self._delays_by_parameter = linearized[2][:, 0]

    def apply(self, change: Array) -> Array:
        """Return the change of g for a change (L, n) of u. A single row (1, n) will not do."""
        grid = self._equations.grid
        past = (grid.filtered(change, factors) for factors in self.delay_factors)
        return self.local.apply(np.hstack([change, *past]))

    def transposed(self, weights: Array) -> Array:
        grid = self._equations.grid
        present, *past = np.split(self.local.transposed(weights), len(self._lags) + 1, axis=1)
        pairs = zip(past, self.delay_factors.conj(), strict=True)
        return np.asarray(present + sum(grid.filtered(part, factors) for part, factors in pairs))

    def _moving_back(self, direction: Array, distances: Array) -> Array:
        """Return the derivative of g as each earlier state moves back along a direction (d,) of θ.

        `distances` has the speed of that move for each delay.
        """
        changes = [
            -distance * self._equations.derivative(states, direction)
            for distance, states in zip(distances, self._past_states, strict=True)
        ]
        return self.local.apply(np.hstack([np.zeros(changes[0].shape), *changes]))

    def by_rates(self, direction: Array) -> Array:
        """Return the derivative (L, outputs) of g as the rates ω change in a direction (d,)."""
        return self._moving_back(direction, self._lags)

    def by_return_time(self) -> Array:
        """Return ∂g/∂T (L, outputs), which comes from the lags d_j/T."""
        return self._moving_back(self._rates, -self._lags / self._return_time)

    def column(self, parameter: int) -> Array:
        explicit = self.local.column(parameter)
        delay_slopes = self._delays_by_parameter[parameter]
        if not delay_slopes.any():
            return explicit
        return explicit + self._moving_back(self._rates, delay_slopes / self._return_time)

    def pullback(self, weights: Array) -> Array:
        lags_by_delay = np.eye(len(self._lags)) / self._return_time
        by_delay = [np.vdot(weights, self._moving_back(self._rates, row)) for row in lags_by_delay]
        return np.asarray(self.local.pullback(weights) + self._delays_by_parameter @ by_delay)

    def mean(self) -> Any:
        return without_delays(self).mean()


def jacobians_on_grid(
    equations: FourierResidual, function: Function, x: Array, values: Values
) -> Jacobians:
    """Differentiate the model's right-hand side or a monitor at the states x. Collective."""
    model = equations.model
    inputs = equations.inputs(x, values)
    local = function.jacobians(inputs, model.vector(values), x.shape[1] * model.times)
    return DelayedJacobians(equations, local, inputs, values) if model.delays else local


def without_delays(jacobians: Jacobians) -> Jacobians:
    """Return the derivatives for a change that is the same at all times, such as a constant one.

    They act point by point, so their products are not collective.
    """
    if isinstance(jacobians, DelayedJacobians):
        return SummedJacobians(jacobians.local, len(jacobians.delay_factors) + 1)
    return jacobians


def products_by_time(local: Jacobians, times: int) -> list[Callable[[Array], Array]]:
    """Split derivatives by the states at all times into a product for each time.

    Each product takes a change (1, n) of the states at its time alone.
    """
    if times == 1:
        return [local.apply]

    def apply(time: int, change: Array) -> Array:
        return local.apply(np.kron(np.eye(times)[time], change))

    return [partial(apply, time) for time in range(times)]
