"""The links of an invariant object: one iterate of a map, or one mesh interval of a flow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.objects import InvariantObject
from torus.models import Function, Model
from torus.models.function import NO_COLUMNS, Values
from torus.stepping.gauss import Collocation, Intervals


def forcing_angles(invariant: InvariantObject, values: Values, phi: Array, tau: Array) -> Array:
    """The imposed angles (N, f) in radians, at points (φ, τ) of the solution v."""
    if not (count := len(invariant.model.forcing)):
        return np.empty((len(phi), 0))
    turns = [phi] if not invariant.is_flow else [tau, phi + values.get("rho", 0.0) * tau]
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
    """The intervals that start from x at the points (φ, τ)."""
    model = invariant.model
    rates = (
        2 * np.pi * invariant.cycle * np.array([1.0, values.get("rho", 0.0)][: len(model.forcing)])
    )
    angles, p = forcing_angles(invariant, values, phi, tau), model.vector(values)
    return Intervals(model.rhs, p, values["T"], degree, scale, x, widths, angles, rates)


class Links(ABC):
    """The images (L, n) of this rank's links, with their derivatives. Sums are over this rank."""

    image: Array
    blocks: Array
    columns: dict[str, Array]
    """Derivatives of the images by scalar variables."""

    @abstractmethod
    def integrals(self, function: Function) -> Array:
        """A monitor's contribution from each link (L,). Their sum is q times its average."""

    @abstractmethod
    def integral_gradient(self, function: Function) -> tuple[Array, dict[str, float]]:
        """The derivatives of that sum."""

    @abstractmethod
    def pullback(self, multiplier: Array) -> dict[str, float]:
        """The derivatives of Σ_k multiplier_k · image_k by the scalar variables."""


class MapLinks(Links):
    def __init__(
        self, model: Model, p: Array, x: Array, angles: Array, free: Sequence[str] | None
    ) -> None:
        self._model, self._p = model, p
        self._inputs = np.hstack([x, angles]) if angles.shape[1] else x
        if free is None:
            self.image = model.rhs.value(self._inputs, p)
            return
        wanted = {name: i for i, name in enumerate(model.parameters) if name in free}
        columns = np.array(list(wanted.values()), np.int64)
        linear = model.rhs.linearize_first(self._inputs, p, columns, x.shape[1])
        self.image, self.blocks, by_parameter = linear
        self.columns = dict(zip(wanted, by_parameter, strict=True))

    def _pulled(self, function: Function, weights: Array) -> dict[str, float]:
        slopes = function.pullback(self._inputs, self._p, weights)
        return dict(zip(self._model.parameters, slopes, strict=True))

    def integrals(self, function: Function) -> Array:
        return function.value(self._inputs, self._p)[:, 0]

    def integral_gradient(self, function: Function) -> tuple[Array, dict[str, float]]:
        n = len(self._model.state)
        by_state = function.linearize_first(self._inputs, self._p, NO_COLUMNS, n)[1].reshape(-1, n)
        return by_state, self._pulled(function, np.ones((len(by_state), 1)))

    def pullback(self, multiplier: Array) -> dict[str, float]:
        return self._pulled(self._model.rhs, multiplier)


class FlowLinks(Links):
    def __init__(self, model: Model, intervals: Intervals, free: Sequence[str] | None) -> None:
        self._model = model
        wanted = {name: i for i, name in enumerate(model.parameters) if name in (free or ())}
        self.collocation = steps = Collocation(intervals, list(wanted.values()), free is not None)
        self.image, self.blocks = steps.image, steps.blocks
        self.columns = dict(zip(wanted, steps.by_parameter, strict=True)) | {"T": steps.by_T}
        if steps.by_rho is not None:
            self.columns["rho"] = steps.by_rho

    def _pulled(
        self, multiplier: Array | None, integrand: Function | None
    ) -> tuple[Array, dict[str, float]]:
        found = self.collocation.pullback(multiplier, integrand)
        slopes = dict(zip(self._model.parameters, found.p, strict=True)) | {"T": found.T}
        return found.x, slopes | ({"rho": found.rho} if "rho" in self.columns else {})

    def integrals(self, function: Function) -> Array:
        return self.collocation.integrals(function)

    def integral_gradient(self, function: Function) -> tuple[Array, dict[str, float]]:
        return self._pulled(None, function)

    def pullback(self, multiplier: Array) -> dict[str, float]:
        return self._pulled(multiplier, None)[1]
