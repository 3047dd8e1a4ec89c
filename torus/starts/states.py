"""A guess for an orbit that need not attract, from one state near it and a rough period."""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.invariants.objects import InvariantObject
from torus.invariants.scales import completed
from torus.models.initial import initial_state
from torus.models.size import is_large
from torus.simulation.dynamics import Dynamics
from torus.simulation.integrator import states_at
from torus.starts.orbits import Loop, LoopFunction
from torus.starts.requests import checked_dynamics, checked_state

SAMPLES = 1000  # In the rough period.
# The periods that are tried, as multiples of the rough one.
SHORTEST, LONGEST = 0.7, 1.4
# A trajectory is lost once it is this many times as large as its start.
LOST = 1e6


def guess_from_state(invariant: InvariantObject, given: Any, T: float | None) -> Guess:
    """Half a period forwards and half backwards parts least from an unstable orbit."""
    model = invariant.model
    if invariant.rotates or model.delays or (invariant.has_time and is_large(model)):
        raise InputError(
            "start.state: this starts an orbit of a small model without delays, or a point at "
            "rest. For the object through a state that it does not leave, use start.simulate."
        )
    if model.vectors:
        given = initial_state(model, given, "start.state")
    state = checked_state(model, given, False)
    if not invariant.has_time:
        return constant_guess(state)
    system = checked_dynamics(model.dense(), "orbit", None, T)
    if len(system.forcing):
        T, lengths = 1 / system.forcing[0], np.array([SAMPLES])
    elif T is None:
        raise InputError("start.state: give a rough period too, in solve.T.")
    else:
        lengths = np.arange(SHORTEST * SAMPLES, LONGEST * SAMPLES, 2).astype(int)
    ahead = _path(system, state, T, lengths[-1])
    behind = _path(system, state, -T, lengths[-1] // 2)
    scale = completed(np.nanmax(np.abs(ahead[: SAMPLES // 2] - state), axis=0))
    ways = [ahead[lengths] - state, ahead[lengths // 2] - behind[lengths // 2]]
    gaps = np.nan_to_num(np.linalg.norm(system.wrap(np.array(ways)) / scale, axis=2), nan=np.inf)
    both, best = np.unravel_index(gaps.argmin(), gaps.shape)
    if not np.isfinite(gaps.min()):
        raise NumericalError(
            "The trajectory from start.state leaves the model's domain within solve.T.",
            "not finite",
        )
    count, back = lengths[best], both * lengths[best] // 2
    path = np.vstack([behind[back:0:-1], ahead[: count - back + 1]])
    # Its ends are drawn together, and then τ = 0 is put at the state, where the forcing begins.
    knots = np.linspace(0, 1, count + 1)
    loop = Loop.through(system, knots, Loop.through(system, knots, path)(knots + back / count))
    return Guess(LoopFunction(loop, True), T=float(T * count / SAMPLES), measured=True)


def _path(system: Dynamics, state: Array, period: float, count: int) -> Array:
    """States (count + 1, n), with NaN from where the trajectory is lost."""
    found, size = np.full((count + 1, len(state)), np.nan), np.abs(state).max() or 1.0
    found[0] = state

    def velocity(time: float, x: Array) -> Array:
        if not np.abs(x).max() < LOST * size:
            return np.nan * x
        return np.asarray(system.at(x[None], np.array([time]))[0])

    # A band as wide as the matrix keeps to LSODA, with no trial of another method.
    tolerances, band = (1e-11, 1e-13 * size), len(state) - 1
    for first in range(0, count, SAMPLES // 10):
        steps = np.arange(first, min(first + SAMPLES // 10, count) + 1)
        with np.errstate(all="ignore"):
            states = states_at(velocity, found[first], steps * period / SAMPLES, tolerances, band)
        if states is None:
            break
        found[steps] = states
    return found
