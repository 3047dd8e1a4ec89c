"""How far a guess is from being invariant, and from a set of points."""

import numpy as np
from scipy.spatial import KDTree
from torus_solvers.arrays import Array

from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics, Trajectory


def invariance_error(system: Dynamics, guess: Guess, scale: Array) -> float:
    """How far one iterate, or an eighth of T, takes points of the guess from where it predicts."""
    phi, tau = np.random.default_rng(0).random((2, 256 if system.is_map else 12))
    rho, period = guess.rho or 0.0, guess.T or 1.0
    states, lapse = guess.function(phi, tau), 1.0 if system.is_map else 0.125
    if system.is_map:
        inputs = np.column_stack([states, *[2 * np.pi * phi] * len(system.forcing)])
        images = system.rhs.value(inputs, system.p)
    else:
        if len(system.forcing) == 2:  # Both forcing angles follow from the one time.
            tau = tau + np.arange(len(tau))
            phi = rho * tau
            states = guess.function(phi, tau)
        pairs = zip(states, tau, strict=True)
        starts = [Trajectory(system, x, t * period, scale) for x, t in pairs]
        images = np.array([start.sample(1, lapse * period)[-1] for start in starts])
    misses = system.wrap(images - guess.function(phi + lapse * rho, tau + lapse)) / scale
    return float(np.nan_to_num(np.abs(misses).max(), nan=np.inf))


def project(system: Dynamics, guess: Guess, states: Array, scale: Array) -> tuple[Array, Array]:
    """The angles (N, 2) of the points of the guess nearest to `states`, and their distances."""
    cloud = np.random.default_rng(0).random((20_000, 2))
    tree = KDTree(system.embed(guess.function(*cloud.T), scale))
    angles = cloud[tree.query(system.embed(states, scale))[1]]
    distances = np.full(len(states), np.inf)
    for _ in range(4):
        nearest = guess.function(*angles.T)
        misses = system.wrap(states - nearest) / scale
        distances = np.minimum(distances, np.linalg.norm(misses, axis=1))
        slopes = [(guess.function(*(angles + 1e-7 * e).T) - nearest) / scale for e in np.eye(2)]
        inverse = np.linalg.pinv(np.stack(slopes, axis=-1) / 1e-7, 1e-6)
        angles = angles + (inverse @ misses[..., None])[..., 0]
    return angles, distances
