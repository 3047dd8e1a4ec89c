"""A guess for an orbit that need not attract, from one state near it and a rough period.

The state is followed for a whole period forwards, and also for half a period each way, which parts
less from a saddle. The way and the period that leave the smallest gap between the ends are taken.
"""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.invariants.objects import InvariantObject
from torus.invariants.scales import positive_scales
from torus.models.initial import initial_state
from torus.models.size import is_large
from torus.simulation.dynamics import Dynamics
from torus.simulation.lsoda import states_at
from torus.starts.orbits import Loop, LoopFunction
from torus.starts.requests import StartRequest, checked_dynamics, checked_state

# The samples in the rough period, which resolve the true one to 0.2%.
SAMPLES = 1000
# The shortest period that is tried, as a multiple of the rough one, which may be well off.
SHORTEST_PERIOD = 0.7
# Those that are tried stay below twice the shortest, lest two turns be taken for one.
LONGEST_PERIOD = 1.4
# A trajectory is integrated in pieces of so many samples, so that all before a failure is kept.
SAMPLES_PER_PIECE = 100
# A trajectory counts as lost at this many times the size of its start, well before it overflows.
LOST_GROWTH = 1e6
# An unstable orbit magnifies errors, so this is tight.
RELATIVE_TOLERANCE = 1e-11
# Relative to the largest entry of the start. It is tighter still, for the small components.
ABSOLUTE_TOLERANCE = 1e-13


def guess_from_state(invariant: InvariantObject, initial: Any, T: float | None) -> Guess:
    """Return the nearly closed orbit through a user's state, or that state for an object at rest.

    T is the rough period, which a forced flow does not need. Raises InputError for any other
    object, and NumericalError if the trajectory is lost within the period.
    """
    model = invariant.model
    if invariant.rotates or model.delays or (invariant.has_time and is_large(model.declared())):
        raise InputError(
            "start.state: this starts an orbit of a small model without delays, or a point at "
            "rest. For the object through a state that it does not leave, use start.simulate."
        )
    if model.vectors:
        initial = initial_state(model, initial, "start.state")
    state = checked_state(model, initial)
    if not invariant.has_time:
        return constant_guess(state)
    dynamics = checked_dynamics(model.dense(), StartRequest("orbit", T=T))
    if dynamics.is_forced:
        return _best_closed_orbit(dynamics, state, 1 / dynamics.forcing[0], np.array([SAMPLES]))
    if T is None:
        raise InputError("start.state: give a rough period too, in solve.T.")
    lengths = np.arange(SHORTEST_PERIOD * SAMPLES, LONGEST_PERIOD * SAMPLES, 2).astype(int)
    return _best_closed_orbit(dynamics, state, T, lengths)


def _best_closed_orbit(dynamics: Dynamics, state: Array, T: float, lengths: Array) -> Guess:
    """Return the path through `state` that closes best, among even `lengths` in steps T/SAMPLES."""
    ahead = _path(dynamics, state, T, lengths[-1])
    behind = _path(dynamics, state, -T, lengths[-1] // 2)
    scale = positive_scales(np.nanmax(np.abs(ahead[: SAMPLES // 2] - state), axis=0))
    forward_misses = ahead[lengths] - state
    two_way_misses = ahead[lengths // 2] - behind[lengths // 2]
    misses = dynamics.wrap(np.array([forward_misses, two_way_misses])) / scale
    gaps = np.nan_to_num(np.linalg.norm(misses, axis=2), nan=np.inf)
    if not np.isfinite(gaps.min()):
        raise NumericalError(
            "The trajectory from start.state leaves the model's domain within solve.T.",
            "not finite",
        )
    is_two_way, best = np.unravel_index(gaps.argmin(), gaps.shape)
    length = lengths[best]
    steps_back = length // 2 if is_two_way else 0
    path = np.vstack([behind[steps_back:0:-1], ahead[: length - steps_back + 1]])

    # Its ends are drawn together, and then τ = 0 is put at the state, where the forcing begins.
    knots = np.linspace(0, 1, length + 1)
    closed = Loop.through(dynamics, knots, path)
    loop = Loop.through(dynamics, knots, closed(knots + steps_back / length))
    return Guess(LoopFunction(loop, is_orbit=True), T=float(T * length / SAMPLES), measured=True)


def _path(dynamics: Dynamics, state: Array, period: float, count: int) -> Array:
    """Return states (count + 1, n) at steps of period/SAMPLES, with NaN once they are lost."""
    path = np.full((count + 1, len(state)), np.nan)
    path[0] = state
    size = np.abs(state).max() or 1.0

    def velocity(time: float, x: Array) -> Array:
        if not np.abs(x).max() < LOST_GROWTH * size:
            return np.nan * x
        return np.asarray(dynamics.evaluate(x[None], np.array([time]))[0])

    tolerances = (RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE * size)
    # A band as wide as the matrix keeps to LSODA, with no trial of another method.
    band = len(state) - 1
    for first in range(0, count, SAMPLES_PER_PIECE):
        rows = np.arange(first, min(first + SAMPLES_PER_PIECE, count) + 1)
        with np.errstate(all="ignore"):
            piece = states_at(velocity, path[first], rows * period / SAMPLES, tolerances, band)
        if piece is None:
            break
        path[rows] = piece
    return path
