"""The asymptotic phases of points near an attracting object."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.discretization.tori.function import Sampler, finite_array
from torus.stability.hyperbolicity import Linearized

# In units of the states' scales. Beyond it a first-order phase means little.
FARTHEST = 0.25
MOST_STEPS = 100
MOST_RETURNS = 100_000


def _count(value: Any, name: str, least: int) -> int:
    if not (isinstance(value, Integral) and least <= int(value) <= MOST_RETURNS):
        raise InputError(f"{name}: expected a whole number from {least} to {MOST_RETURNS:,}.")
    return int(value)


def _difference(sampler: Sampler, x: Array, y: Array) -> Array:
    """x − y, with angle states reduced by their periods."""
    periods, difference = sampler.field.subject.model.periods, x - y
    return difference - periods * np.rint(difference / np.where(periods > 0, periods, np.inf))


def _returned(sampler: Sampler, x: Array, phi: float, tau: float) -> Array:
    """Points (K, n) after an iterate or the time T. Forcing starts as at (φ, τ)."""
    subject, (count, n) = sampler.field.subject, x.shape
    phis = np.full(count, phi)
    if not subject.is_flow:
        image = subject.model.rhs.value(sampler.inputs(x, phis, 0 * phis), sampler.parameters)
    else:

        def slope(time: float, flat: Array) -> Array:
            found = sampler.velocity(flat.reshape(count, n), phis, np.full(count, time))
            if not np.abs(found).max(initial=0.0) < 1e100:
                raise _lost()
            return found.ravel()

        options = {"rtol": 1e-12, "atol": np.tile(1e-13 * sampler.scale, count)}
        band = {"lband": n - 1, "uband": n - 1}
        path = solve_ivp(slope, (tau, tau + 1), x.ravel(), "LSODA", [tau + 1], **options, **band)
        image = path.y.reshape(count, n) if path.success else np.full(x.shape, np.nan)
    if not np.isfinite(image).all():
        raise _lost()
    return image


def _lost() -> NumericalError:
    return NumericalError(
        "A trajectory diverges or leaves the model's domain: it is outside the basin.", "not finite"
    )


def _nearest(sampler: Sampler, x: Array, tau: float) -> Array:
    """The angles (K, angles) of the mesh point that is nearest to each point."""
    field, periods = sampler.field, sampler.field.subject.model.periods
    nodes, coordinates = sampler.x, dict(zip(("phi", "tau"), field.mesh.coordinates(), strict=True))
    if field.subject.model.forcing:
        at = sampler.places(np.linspace(0, 1, min(2 * field.mesh.circle.q, 1 << 14)), tau)
        nodes, coordinates = sampler.states(at), {"phi": at.phi, "tau": at.tau}

    def embedded(points: Array) -> Array:
        waves = np.exp(2j * np.pi * points[:, periods > 0] / periods[periods > 0]) / np.pi
        return np.hstack([(points / sampler.scale)[:, periods == 0], waves.real, waves.imag])

    distances, angles = np.full(len(x), np.inf), np.zeros((len(x), len(sampler.angles)))
    if len(nodes):
        distances, index = KDTree(embedded(nodes), balanced_tree=False).query(embedded(x))
        angles = np.column_stack([coordinates[name][index] for name in sampler.angles])
    best = distances == -field.ranks.max(-distances)
    winner = field.ranks.max(np.where(best, field.ranks.rank, -1))
    return field.ranks.sum(angles * (winner == field.ranks.rank)[:, None])


def asymptotic_phase(linear: Linearized, x: Any, tau: float | None, returns: int) -> Array:
    """Solve q(φ, τ)ᵀ (x − v(φ, τ)) = 0, for x after `returns`, and count those returns back."""
    linear.require_phases()
    sampler, subject = linear.sampler, linear.sampler.field.subject
    given, n = finite_array(x, "The points"), len(subject.model.state)
    if given.shape[-1:] != (n,):
        raise InputError(f"The points need the shape (..., {n}), not {given.shape}.")
    if (tau is None) == bool(subject.model.forcing) or np.ndim(0.0 if tau is None else tau):
        raise InputError(
            "tau: for a forced flow, and only then, give one number: the forcing angle over 2π."
        )
    start = float(finite_array(tau or 0.0, "tau"))
    returns = _count(returns, "returns", 0)
    linear.require_attracting("An asymptotic phase")
    points, frame = given.reshape(-1, n), linear.frame
    for _ in range(returns if len(points) else 0):
        points = _returned(sampler, points, 0.0, start)

    angles, free = _nearest(sampler, points, start % 1.0), len(subject.phases)
    for _ in range(MOST_STEPS):
        states, _, responses = frame.at(*angles.T)
        away = _difference(sampler, points, states)
        steps = np.nan_to_num(np.einsum("kin,kn->ki", responses, away), nan=1.0)
        angles[:, :free] += np.clip(steps, -0.05, 0.05)
        if np.abs(steps).max(initial=0.0) < 1e-12:
            break
    far = (np.abs(steps).max(axis=1) > 1e-9) | (np.abs(away / sampler.scale).max(axis=1) > FARTHEST)
    if far.any():
        raise NumericalError(
            f"The point {given.reshape(-1, n)[far.argmax()].tolist()} is too far from the "
            f"{subject.object} for its phase to be predicted. If it lies in the basin, raise "
            "`returns`, so that it is followed until it is close.",
            "too far",
        )
    at, rho = sampler.places(*angles.T), sampler.values.get("rho", 0.0)
    found = {"phi": (at.phi - returns * rho) % 1.0, "tau": at.tau}
    result = np.array([found[name].reshape(given.shape[:-1]) for name in sampler.angles])
    return result if len(result) > 1 else result[0]


def decay(
    linear: Linearized, angles: tuple[Any, ...], size: float, count: int, returns: int | None
) -> Array:
    """Distances (returns + 1, count) of perturbed trajectories from those of predicted phase."""
    sampler, subject = linear.sampler, linear.sampler.field.subject
    at, count = sampler.places(*angles), _count(count, "count", 1)
    if at.shape or np.ndim(size) or not 0 < finite_array(size, "size") <= FARTHEST:
        raise InputError(f"Give one number for each angle, and a size from 0 to {FARTHEST}.")
    linear.require_attracting("The decay of perturbations")
    if returns is None:
        slowest = linear.exponents.transversal.max(initial=-np.inf)
        returns = int(np.clip(1.5 * np.log(size) / slowest, 8, 100 if subject.is_flow else 1000))
    returns = _count(returns, "returns", 0)
    start = {"phi": at.phi, "tau": at.tau}
    states, _, responses = linear.frame.at(*(start[name] for name in sampler.angles))
    pushes = np.random.default_rng(0).standard_normal((count, states.shape[1]))
    pushes *= size * sampler.scale / np.linalg.norm(pushes, axis=1, keepdims=True)
    shifts = dict(zip(subject.phases, responses[0] @ pushes.T, strict=True))

    rho, turns = sampler.values.get("rho", 0.0), np.arange(returns + 1)[:, None]
    predicted = {name: value + shifts.get(name, 0.0) for name, value in start.items()}
    predicted["phi"] = predicted["phi"] + rho * turns
    targets = sampler.places(*(predicted[name] for name in sampler.angles))
    path = [states + pushes]
    for turn in range(returns):
        path.append(_returned(sampler, path[-1], at.phi[0] + rho * turn, at.tau[0]))
    away = _difference(sampler, np.array(path), targets.shaped(sampler.states(targets)))
    return np.linalg.norm(away, axis=-1)
