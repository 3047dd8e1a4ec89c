"""How far a guess is from being invariant, and from a set of points. Both are in scaled states."""

import numpy as np
from scipy.spatial import KDTree
from torus_solvers.arrays import Array

from torus.invariants.guess import Guess
from torus.simulation.dense import DenseIntegrator
from torus.simulation.dynamics import Dynamics

# The points at which a map's invariance is tested. They are cheap, so they can cover its curve.
MAP_TEST_POINTS = 256
# A flow has fewer, since each costs an integration.
FLOW_TEST_POINTS = 12
# The share of T for which a flow is followed. It is short, lest an unstable object be lost.
FLOW_TEST_DURATION = 0.125
# A projection starts from the nearest of so many points. On a torus they are 0.007 turns apart.
CLOUD_POINTS = 20_000
# From so near, few Gauss–Newton steps are needed.
PROJECTION_STEPS = 4
# In turns, the step of the finite differences along the angles.
ANGLE_INCREMENT = 1e-7
# A direction with less than this share of the largest slope is an angle that the guess lacks.
LEAST_SLOPE = 1e-6


def invariance_error(dynamics: Dynamics, guess: Guess, scale: Array) -> float:
    """Return the largest miss of the images of a guess's random points, from where it predicts.

    A map is applied once, and a flow for an eighth of T. The error is infinite if it is undefined.
    """
    count = MAP_TEST_POINTS if dynamics.is_map else FLOW_TEST_POINTS
    phi, tau = np.random.default_rng(0).random((2, count))
    rho = guess.rho or 0.0
    if dynamics.is_map:
        duration = 1.0
        forcing_angles = [2 * np.pi * phi] * len(dynamics.forcing)
        inputs = np.column_stack([guess.function(phi, tau), *forcing_angles])
        images = dynamics.rhs.value(inputs, dynamics.p)
    else:
        duration = FLOW_TEST_DURATION
        period = guess.T or 1.0
        if len(dynamics.forcing) == 2:  # Both forcing angles follow from the one time.
            tau = tau + np.arange(count)
            phi = rho * tau
        starts = guess.function(phi, tau)
        images = np.empty_like(starts)
        for k, (state, time) in enumerate(zip(starts, tau * period, strict=True)):
            images[k] = DenseIntegrator(dynamics, state, time, scale).sample(1, duration * period)[
                -1
            ]
    predictions = guess.function(phi + duration * rho, tau + duration)
    misses = dynamics.wrap(images - predictions) / scale
    return float(np.nan_to_num(np.abs(misses).max(), nan=np.inf))


def project(dynamics: Dynamics, guess: Guess, states: Array, scale: Array) -> tuple[Array, Array]:
    """Return the angles (K, 2) of the guess's points nearest to `states`, and the distances."""
    cloud = np.random.default_rng(0).random((CLOUD_POINTS, 2))
    tree = KDTree(dynamics.embed(guess.function(*cloud.T), scale))
    _, nearest_in_cloud = tree.query(dynamics.embed(states, scale))
    angles = cloud[nearest_in_cloud]
    distances = np.full(len(states), np.inf)
    for _ in range(PROJECTION_STEPS):
        points = guess.function(*angles.T)
        misses = dynamics.wrap(states - points) / scale
        distances = np.minimum(distances, np.linalg.norm(misses, axis=1))
        shifted = [guess.function(*(angles + ANGLE_INCREMENT * axis).T) for axis in np.eye(2)]
        differences = np.stack([(moved - points) / scale for moved in shifted], axis=-1)
        pseudoinverses = np.linalg.pinv(differences / ANGLE_INCREMENT, LEAST_SLOPE)
        angles = angles + (pseudoinverses @ misses[..., None])[..., 0]
    return angles, distances
