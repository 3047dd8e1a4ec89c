"""What a solve starts from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.interpolant import Parameterization
from torus.invariants.objects import InvariantObject
from torus.models import Model, evaluate
from torus.models.typed import from_sympy


@dataclass(frozen=True)
class Guess:
    """An approximate torus function, with what is known of its frequencies."""

    function: Callable[[Array, Array], Array]
    """u(φ, τ): (N,), (N,) → (N, n), of period 1 up to whole periods of angle states.

    With several angles φ, that is (N, k), and ρ is a tuple.
    """
    rho: Any = None
    T: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    """Values that differ from the model's."""
    points: int | None = None
    """A number of points in φ that resolves it."""
    times: Array | None = None
    """A mesh on [0, 1] in τ that resolves it."""
    measured: bool = False
    """Whether ρ and T belong to this function at these parameters, and are not just wished for."""
    remark: str = ""
    """What the user should know of how it was made."""

    def at(self, places: Array) -> Array:
        """At rows (φ…, τ)."""
        phi = places[:, 0] if places.shape[1] == 2 else places[:, :-1]
        return np.ascontiguousarray(self.function(phi, places[:, -1]))

    def frequencies(self, invariant: InvariantObject) -> dict[str, float]:
        """Those that it knows."""
        rhos = () if self.rho is None else np.atleast_1d(self.rho).tolist()
        return dict(zip(invariant.rhos, rhos, strict=False)) | (
            {} if self.T is None else {"T": self.T}
        )


def constant_guess(state: Array) -> Guess:
    """For a fixed point (n,)."""
    return Guess(_Constant(state))


@dataclass(frozen=True)
class _Constant:
    """Unlike a closure, it can be sent to other ranks."""

    state: Array

    def __call__(self, phi: Array, tau: Array) -> Array:
        return np.tile(self.state, (len(phi), 1))


Given = Sequence[str | float] | Callable[..., Sequence[Array | float]]
"""One expression or number for each state, or a function of the object's angles that gives them."""


def guess_from(given: Given, invariant: InvariantObject) -> Guess:
    given = from_sympy(given)
    return Guess(partial(_typed, [given] if isinstance(given, str) else given, invariant))


def _typed(given: Given, invariant: InvariantObject, phi: Array, tau: Array) -> Array:
    model, names = invariant.model, invariant.angles
    known = dict(zip(invariant.circles, np.atleast_2d(phi.T), strict=False), tau=tau)
    angles = {name: known[name] for name in names}
    if model.vectors:
        return _of_vectors(given, model, angles, len(tau))
    if callable(given):
        states = list(given(*angles.values()))
    else:
        scope: dict[str, float | Array] = {**model.parameters, **angles}
        states = [
            evaluate(str(text), scope, f"start.guess[{i}]") for i, text in enumerate(given, 1)
        ]
    if len(states) != len(model.state):
        raise InputError(
            f"start.guess: expected one entry for each state, {len(model.state)} in all, "
            f"not {len(states)}."
        )
    return np.stack([np.broadcast_to(x, tau.shape) for x in states], axis=1).astype(float)


def _of_vectors(given: Any, model: Model, angles: Mapping[str, Array], count: int) -> Array:
    """A function gives each state as a model's does: a scalar, or with a row for each component."""
    layout, parts = model.layout, given(*angles.values()) if callable(given) else given
    parts = [parts] if len(layout.sizes) == 1 and np.ndim(parts) == 2 else list(parts)
    if len(parts) != len(layout.sizes):
        raise InputError(
            f"start.guess: expected one entry for each state, {len(layout.sizes)} in all, not "
            f"{len(parts)}."
        )
    assert model.vectors is not None
    texts = [part if isinstance(part, str) else "0" for part in parts]
    found = model.vectors.states(
        texts, {**model.parameters, **angles, "": np.zeros(count)}, "start.guess"
    )
    pairs = zip(parts, layout.sizes, strict=True)
    others = [
        0.0
        if isinstance(part, str)
        else np.reshape(part, (-1, 1))
        if size == 1
        else np.transpose(part)
        for part, size in pairs
    ]
    return found + layout.joined(others, count, "start.guess")


def guess_of(function: Parameterization) -> Guess:
    """From a solution's function, on whatever discretization. All ranks must call it together."""
    invariant, values, own = function.invariant, function.values, partial(_sampled, function)

    known = {name: values[name] for name in function.model.parameters}
    points = function.points_in_phi
    rho = tuple(invariant.rotation(values)) if invariant.is_higher else values.get("rho")
    return Guess(own, rho, values.get("T"), known, points and min(points, 1000), measured=True)


def _sampled(function: Parameterization, phi: Array, tau: Array) -> Array:
    invariant, ranks, values = function.invariant, function.ranks, function.values
    for rank, (first, second) in enumerate(ranks.gather((phi, tau))):
        starts = first.T - np.outer(invariant.rotation(values), second)
        states = function(*starts[: len(invariant.circles)], *[second] * invariant.has_time)
        if rank == ranks.rank:
            found = np.broadcast_to(states, (len(tau), states.shape[-1]))
    return found
