"""The links of an invariant object: one iterate of a map, or one mesh interval of a flow.

A link takes the state x_k at its start to its *image*. For a map that is M(x_k, p). For a flow it
is one step of Gauss collocation for ∂_τ v = T f(v, p), whose stages are eliminated. The derivative
of an image by x_k is the link's *block*, and that by a scalar variable is part of a *column*.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.objects import InvariantObject
from torus.models import Function, Model
from torus.models.function import NO_COLUMNS, Values
from torus.stepping.gauss import Collocation, Intervals


def forcing_angles(invariant: InvariantObject, values: Values, phi: Array, tau: Array) -> Array:
    """Return the model's forcing angles (K, ·) in radians, at K points (φ, τ) of a solution.

    That of a map is φ. A flow's first is τ, and its second starts at φ and gains ρ in a return.
    """
    count = len(invariant.model.forcing)
    if count == 0:
        return np.empty((len(phi), 0))
    turns = [tau, phi + values.get("rho", 0.0) * tau] if invariant.is_flow else [phi]
    return 2 * np.pi * invariant.cycle * np.array(turns[:count]).reshape(count, len(phi)).T


def flow_intervals(
    invariant: InvariantObject,
    degree: int,
    values: Values,
    x: Array,
    phi: Array,
    tau: Array,
    widths: Array,
    scale: Array,
) -> Intervals:
    """Return the intervals of these `widths` (K,) that start from x (K, n) at the points (φ, τ)."""
    model = invariant.model
    turns_per_return = [1.0, values.get("rho", 0.0)][: len(model.forcing)]
    rates = 2 * np.pi * invariant.cycle * np.array(turns_per_return)
    angles = forcing_angles(invariant, values, phi, tau)
    parameters = model.vector(values)
    return Intervals(model.rhs, parameters, values["T"], degree, scale, x, widths, angles, rates)


def _parameter_indices(model: Model, names: Sequence[str]) -> dict[str, int]:
    """Return the index of each of these names that is a parameter, in the model's order."""
    return {name: index for index, name in enumerate(model.parameters) if name in names}


class Links(ABC):
    """The images of this rank's links, with their derivatives. Sums are over this rank alone.

    A subclass takes the names `free` of the parameters whose columns are wanted. If that is None,
    it computes no derivatives at all, and only `image` and `integrals` may be used.
    """

    image: Array
    """(L, n)."""
    blocks: Array
    """(L, n, n)."""
    columns: dict[str, Array]
    """The derivatives (L, n) of the images by scalar variables."""

    @abstractmethod
    def integrals(self, function: Function) -> Array:
        """Return a monitor's integral over each of a flow's links (L,), or its value at a map's."""

    @abstractmethod
    def integral_gradient(self, function: Function) -> tuple[Array, dict[str, float]]:
        """Return the derivatives of the sum of `integrals` by the states (L, n) and the scalars."""

    @abstractmethod
    def pullback(self, multiplier: Array) -> dict[str, float]:
        """Return the derivatives of Σ_k multiplier_k · image_k by the scalar variables."""


class MapLinks(Links):
    """One iterate from each of the states x (L, n), at the forcing angles `angles` (L, ·)."""

    def __init__(
        self, model: Model, parameters: Array, x: Array, angles: Array, free: Sequence[str] | None
    ) -> None:
        self._model = model
        self._parameters = parameters
        self._inputs = np.hstack([x, angles]) if angles.shape[1] else x
        if free is None:
            self.image = model.rhs.value(self._inputs, parameters)
            return
        wanted = _parameter_indices(model, free)
        indices = np.array(list(wanted.values()), np.int64)
        self.image, self.blocks, by_parameter = model.rhs.linearize_first(
            self._inputs, parameters, indices, x.shape[1]
        )
        self.columns = dict(zip(wanted, by_parameter, strict=True))

    def _parameter_gradient(self, function: Function, weights: Array) -> dict[str, float]:
        """Return the derivatives of Σ_k weights_k · function(x_k) by all parameters."""
        slopes = function.pullback(self._inputs, self._parameters, weights)
        return dict(zip(self._model.parameters, slopes, strict=True))

    def integrals(self, function: Function) -> Array:
        return function.value(self._inputs, self._parameters)[:, 0]

    def integral_gradient(self, function: Function) -> tuple[Array, dict[str, float]]:
        n = len(self._model.state)
        by_state = function.linearize_first(self._inputs, self._parameters, NO_COLUMNS, n)[1]
        by_state = by_state.reshape(-1, n)
        return by_state, self._parameter_gradient(function, np.ones((len(by_state), 1)))

    def pullback(self, multiplier: Array) -> dict[str, float]:
        return self._parameter_gradient(self._model.rhs, multiplier)


class FlowLinks(Links):
    """One Gauss step over each interval. There are columns for T, and for a ρ that forces."""

    def __init__(self, model: Model, intervals: Intervals, free: Sequence[str] | None) -> None:
        self._model = model
        wanted = _parameter_indices(model, free or ())
        steps = Collocation(intervals, list(wanted.values()), derivatives=free is not None)
        self.collocation = steps
        self.image = steps.image
        self.blocks = steps.blocks
        self.columns = dict(zip(wanted, steps.by_parameter, strict=True))
        self.columns["T"] = steps.by_T
        if steps.by_rho is not None:
            self.columns["rho"] = steps.by_rho

    def _gradient(
        self, multiplier: Array | None, integrand: Function | None
    ) -> tuple[Array, dict[str, float]]:
        """Differentiate Σ_k multiplier_k · image_k + ∫ integrand by the states and the scalars."""
        gradient = self.collocation.pullback(multiplier, integrand)
        by_scalar = dict(zip(self._model.parameters, gradient.p, strict=True))
        by_scalar["T"] = gradient.T
        if "rho" in self.columns:
            by_scalar["rho"] = gradient.rho
        return gradient.x, by_scalar

    def integrals(self, function: Function) -> Array:
        return self.collocation.integrals(function)

    def integral_gradient(self, function: Function) -> tuple[Array, dict[str, float]]:
        return self._gradient(multiplier=None, integrand=function)

    def pullback(self, multiplier: Array) -> dict[str, float]:
        return self._gradient(multiplier, integrand=None)[1]
