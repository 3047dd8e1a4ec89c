"""Derivatives on a grid of a function that reads the states at earlier times too."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.fourier.residual import FourierResidual
from torus.models.delays import Folded
from torus.models.function import Function, Values
from torus.models.jacobians import Jacobians


class Delayed(Jacobians):
    """By u on the whole grid, so methods are collective. `inner` is by the states at each time."""

    def __init__(
        self, equations: FourierResidual, inner: Jacobians, inputs: Array, values: Values
    ) -> None:
        model, n = equations.model, equations.model.layout.size
        self._equations, self.inner, self.value, self._time = (
            equations,
            inner,
            inner.value,
            values.get("T", 1.0),
        )
        self._rates, self._lags = equations.rates(values), equations.lags(values)
        self._past = np.split(inputs[:, n : n * model.times], len(self._lags), axis=1)
        self.factors = np.exp(-np.outer(self._lags, equations.symbol(values)))
        """By which each delay multiplies each mode."""
        p = model.vector(values)
        delays = cast(Function, model.delays)
        self._slopes = delays.linearize(np.empty((1, 0)), p, np.arange(len(p)))[2][:, 0]

    def apply(self, change: Array) -> Array:
        """As it is collective, it takes changes (L, n) only."""
        grid = self._equations.grid
        return self.inner.apply(
            np.hstack([change, *(grid.filtered(change, one) for one in self.factors)])
        )

    def transposed(self, weights: Array) -> Array:
        now, *past = np.split(self.inner.transposed(weights), len(self._lags) + 1, axis=1)
        pairs = zip(past, self.factors.conj(), strict=True)
        return np.asarray(now + sum(self._equations.grid.filtered(*pair) for pair in pairs))

    def _earlier(self, direction: Array, lags: Array) -> Array:
        """The change when the earlier states move back along a direction, by these lags."""
        moves = [
            -lag * self._equations.slope(x, direction)
            for lag, x in zip(lags, self._past, strict=True)
        ]
        return self.inner.apply(np.hstack([np.zeros(moves[0].shape), *moves]))

    def by_rates(self, direction: Array) -> Array:
        """The derivative by the rates ω, in this direction."""
        return self._earlier(direction, self._lags)

    def by_time(self) -> Array:
        return self._earlier(self._rates, -self._lags / self._time)

    def column(self, parameter: int) -> Array:
        found, slopes = self.inner.column(parameter), self._slopes[parameter]
        return found + self._earlier(self._rates, slopes / self._time) if slopes.any() else found

    def pullback(self, weights: Array) -> Array:
        units = np.eye(len(self._lags)) / self._time
        by_delay = [np.vdot(weights, self._earlier(self._rates, unit)) for unit in units]
        return np.asarray(self.inner.pullback(weights) + self._slopes @ by_delay)

    def mean(self) -> Any:
        return Folded(self.inner, len(self._lags) + 1).mean()


def jacobians_on(
    equations: FourierResidual, function: Function, x: Array, values: Values
) -> Jacobians:
    model, inputs = equations.model, equations.inputs(x, values)
    found = function.jacobians(inputs, model.vector(values), x.shape[1] * model.times)
    return Delayed(equations, found, inputs, values) if model.delays else found


def pointwise(jacobians: Jacobians) -> Jacobians:
    """By a change that is the same at all times, such as a constant one. It is not collective."""
    return (
        Folded(jacobians.inner, len(jacobians.factors) + 1)
        if isinstance(jacobians, Delayed)
        else jacobians
    )


def at_each_time(jacobians: Jacobians, times: int) -> list[Callable[[Array], Array]]:
    """From those by the states at all times, the products with a change at one of them."""
    if times == 1:
        return [jacobians.apply]

    def apply(time: int, change: Array) -> Array:
        return jacobians.apply(np.kron(np.eye(times)[time], change))

    return [partial(apply, time) for time in range(times)]
