"""The asymptotic phases of points near an attracting object."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.declarations import finite_array
from torus.models.model import Model
from torus.models.size import is_large
from torus.simulation.integrator import states_at
from torus.stability.hyperbolicity import Stability

# In units of the states' scales. Beyond it a first-order phase means little.
FARTHEST = 0.25
MOST_STEPS = 100
MOST_RETURNS = 100_000


def _require_state(model: Model) -> None:
    if model.delays:
        raise InputError(
            "With delays a state alone has no future, and so no phase. phase_response gives the "
            "shift that a kick causes."
        )


def _returned(function: Any, x: Array, forcing: Array) -> Array:
    """Points (K, n) after an iterate or the time T, from these forcing angles over 2π."""
    invariant, values, (count, n) = function.invariant, function.values, x.shape
    if is_large(invariant.model):
        raise InputError(
            "Trajectories are followed only in small models without algebraic equations."
        )
    model, p, rates = (
        invariant.model.dense(),
        invariant.model.vector(values),
        _forcing_rates(function),
    )
    lost = NumericalError(
        "A trajectory diverges or leaves the model's domain: it is outside the basin.",
        "not finite",
    )

    def slope(time: float, flat: Array) -> Array:
        angles = np.tile(2 * np.pi * invariant.cycle * (forcing + time * rates), (count, 1))
        found = values.get("T", 1.0) * model.rhs.value(
            np.hstack([flat.reshape(count, n), angles]), p
        )
        if not np.abs(found).max(initial=0.0) < 1e100:
            raise lost
        return np.asarray(found.ravel())

    if not invariant.is_flow:
        return reduce(lambda y, _: slope(0.0, y), range(invariant.cycle), x).reshape(count, n)
    tolerances = 1e-12, np.tile(1e-13 * function.scale, count)
    if (path := states_at(slope, x.ravel(), np.array([0.0, 1.0]), tolerances, n - 1)) is None:
        raise lost
    return np.asarray(path[-1].reshape(count, n))


def _forcing_rates(function: Any) -> Array:
    invariant = function.invariant
    return np.append(invariant.rotation(function.values), 1.0)[invariant.forced_axes]


def _advanced(function: Any, angles: Sequence[Any], returns: Any) -> list[Array]:
    """Where the motion from these angles is after whole returns, with each angle in [0, 1)."""
    invariant, (*phi, tau) = function.invariant, function.invariant.broadcast(angles)
    turns = returns + np.floor(tau)
    moved = [
        (one + turns * rho) % 1.0
        for one, rho in zip(phi, invariant.rotation(function.values), strict=True)
    ]
    return moved[: len(invariant.circles)] + [tau % 1.0 + 0 * turns] * invariant.has_time


def asymptotic_phase(stability: Stability, x: Any, tau: Any, returns: int) -> Array:
    """Solve q(φ, τ)ᵀ (x − v(φ, τ)) = 0, for x after `returns`, and count those returns back."""
    stability.free_phase()
    function, invariant = stability.function, stability.function.invariant
    given, n = finite_array(x, "The points"), invariant.model.layout.size
    if given.shape[-1:] != (n,):
        raise InputError(f"The points need the shape (..., {n}), not {given.shape}.")
    _require_state(invariant.model)
    forcing = finite_array(() if tau is None else tau, "tau").ravel() / invariant.cycle
    if len(forcing) != len(invariant.model.forcing):
        raise InputError(
            "tau: for a forced model, and only then, give one number for each forcing angle: "
            "that angle over 2π."
        )
    stability.require_attracting("An asymptotic phase")
    stability.require_frame()
    points, free = given.reshape(-1, n), np.isin(invariant.angles, invariant.phases)
    for _ in range(returns if len(points) else 0):
        points, forcing = _returned(function, points, forcing), forcing + _forcing_rates(function)
    angles = function.nearest(points, forcing % 1.0)
    for _ in range(MOST_STEPS):
        states, responses = stability.with_responses(*angles.T)
        away = invariant.model.space.wrap(points - states)
        steps = np.nan_to_num(np.einsum("kin,kn->ki", responses, away), nan=1.0)
        angles[:, free] += np.clip(steps, -0.05, 0.05)
        if np.abs(steps).max(initial=0.0) < 1e-12:
            break
    far = (np.abs(steps).max(axis=1) > 1e-9) | (
        np.abs(away / function.scale).max(axis=1) > FARTHEST
    )
    if far.any():
        raise NumericalError(
            f"The point {given.reshape(-1, n)[far.argmax()].tolist()} is too far from the "
            f"{invariant.kind} for its phase to be predicted. If it lies in the basin, raise "
            "`returns`, so that it is followed until it is close.",
            "too far",
        )
    result = np.reshape(
        _advanced(function, list(angles.T), -returns), (len(angles.T), *given.shape[:-1])
    )
    return result if len(result) > 1 else result[0]


def decay(
    stability: Stability, angles: tuple[Any, ...], size: float, count: int, returns: int | None
) -> Array:
    """Distances (returns + 1, count) of perturbed trajectories from those of predicted phase."""
    function, invariant = stability.function, stability.function.invariant
    *phi, tau = invariant.broadcast(angles)
    _require_state(invariant.model)
    if tau.shape or np.ndim(size) or not 0 < finite_array(size, "size") <= FARTHEST:
        raise InputError(f"Give one number for each angle, and a size from 0 to {FARTHEST}.")
    stability.require_attracting("The decay of perturbations")
    if returns is None:
        slowest = stability.exponents.transversal.max(initial=-np.inf)
        returns = int(np.clip(1.5 * np.log(size) / slowest, 8, 100 if invariant.is_flow else 1000))
    state, responses = stability.with_responses(*angles)
    pushes = np.random.default_rng(0).standard_normal((count, len(state)))
    pushes *= size * function.scale / np.linalg.norm(pushes, axis=1, keepdims=True)
    predicted = np.outer(angles, np.ones(count))
    predicted[np.isin(invariant.angles, invariant.phases)] += responses @ pushes.T
    path = [state + pushes]
    forcing = np.append(phi, 0.0)[invariant.forced_axes] + tau * _forcing_rates(function)
    for turn in range(returns):
        path.append(_returned(function, path[-1], forcing + turn * _forcing_rates(function)))
    targets = function(*_advanced(function, list(predicted), np.arange(returns + 1)[:, None]))
    return np.linalg.norm(invariant.model.space.wrap(np.array(path) - targets), axis=-1)
