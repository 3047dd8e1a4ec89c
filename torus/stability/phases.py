"""The asymptotic phases of points near an attracting object."""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.declarations import finite_array
from torus.settings.readers import whole
from torus.stability.hyperbolicity import Stability

# In units of the states' scales. Beyond it a first-order phase means little.
FARTHEST = 0.25
MOST_STEPS = 100
MOST_RETURNS = 100_000


def asymptotic_phase(stability: Stability, x: Any, tau: float | None, returns: int) -> Array:
    """Solve q(φ, τ)ᵀ (x − v(φ, τ)) = 0, for x after `returns`, and count those returns back."""
    stability.free_phase()
    function, invariant = stability.smooth.function, stability.smooth.function.invariant
    given, n = finite_array(x, "The points"), len(invariant.model.state)
    if given.shape[-1:] != (n,):
        raise InputError(f"The points need the shape (..., {n}), not {given.shape}.")
    if (tau is None) == bool(invariant.model.forcing) or np.ndim(0.0 if tau is None else tau):
        raise InputError(
            "tau: for a forced flow, and only then, give one number: the forcing angle over 2π."
        )
    start = float(finite_array(tau or 0.0, "tau"))
    returns = whole(0, MOST_RETURNS)(returns, "returns")
    stability.require_attracting("An asymptotic phase")
    points, frame = given.reshape(-1, n), stability.frame
    for _ in range(returns if len(points) else 0):
        points = function.returned(points, 0.0, start)

    angles, free = function.nearest(points, start % 1.0), len(invariant.phases)
    for _ in range(MOST_STEPS):
        states, _, responses = frame.at(*angles.T)
        away = invariant.model.space.wrap(points - states)
        steps = np.nan_to_num(np.einsum("kin,kn->ki", responses, away), nan=1.0)
        angles[:, :free] += np.clip(steps, -0.05, 0.05)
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
        function.advanced(list(angles.T), -returns), (len(angles.T), *given.shape[:-1])
    )
    return result if len(result) > 1 else result[0]


def decay(
    stability: Stability, angles: tuple[Any, ...], size: float, count: int, returns: int | None
) -> Array:
    """Distances (returns + 1, count) of perturbed trajectories from those of predicted phase."""
    function, invariant = stability.smooth.function, stability.smooth.function.invariant
    at, count = function.places(*angles), whole(1, MOST_RETURNS)(count, "count")
    if at.shape or np.ndim(size) or not 0 < finite_array(size, "size") <= FARTHEST:
        raise InputError(f"Give one number for each angle, and a size from 0 to {FARTHEST}.")
    stability.require_attracting("The decay of perturbations")
    if returns is None:
        slowest = stability.exponents.transversal.max(initial=-np.inf)
        returns = int(np.clip(1.5 * np.log(size) / slowest, 8, 100 if invariant.is_flow else 1000))
    returns = whole(0, MOST_RETURNS)(returns, "returns")
    state, _, responses = stability.frame.at(*angles)
    pushes = np.random.default_rng(0).standard_normal((count, len(state)))
    pushes *= size * function.scale / np.linalg.norm(pushes, axis=1, keepdims=True)
    predicted = np.outer(angles, np.ones(count))
    predicted[: len(responses)] += responses @ pushes.T
    path = [state + pushes]
    for turn in range(returns):
        path.append(function.returned(path[-1], at.phi[0] + function.rho * turn, at.tau[0]))
    targets = function(*function.advanced(list(predicted), np.arange(returns + 1)[:, None]))
    return np.linalg.norm(invariant.model.space.wrap(np.array(path) - targets), axis=-1)
