"""The attracting periodic orbit towards which a trajectory creeps, from its return map."""

from copy import copy
from functools import reduce

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.stopping import may_stop

from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics, Trajectory
from torus.simulation.integrator import Trace
from torus.starts import outcomes
from torus.starts.envelopes import implicit_jump
from torus.starts.frequencies import birkhoff_mean
from torus.starts.orbits import crossing_time, orbit_guess, return_time, upward_crossings

MOST_STATES = 100  # Each step of the integrator costs a dense solve.
MOST_JUMPS = 60
STROBES = 64  # Their mean is rid of a superposed oscillation.
LONGEST_JUMP = 0.3  # In ranges, like the next.
CLOSE = 1e-3
WEAKEST = 1e-8  # A contraction over one period that can be told from none.
VANISHED = 1e-4

# The three-stage Radau IIA method, by collocation at its nodes.
_NODES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1.0])
_POWERS = _NODES[:, None] ** np.arange(3)
_WEIGHTS = (_POWERS * _NODES[:, None] / np.arange(1, 4)) @ np.linalg.inv(_POWERS)


def _monodromy(system: Dynamics, path: Trace, end: float) -> Array:
    """The derivative (n, n) of the state at the time `end` by the first state."""
    n, times = len(system.names), np.r_[path.times[path.times < end], end]
    product, batch = np.eye(n), max(2**18 // n**2, 1)
    for first in range(0, len(times) - 1, batch):
        may_stop()
        knots = times[first : first + batch + 1]
        widths = np.diff(knots)
        stages = (knots[:-1, None] + np.outer(widths, _NODES)).ravel()
        jacobians = system.linearize(path.between(stages).T, stages)[1].reshape(-1, 3, n, n)
        coupling = np.einsum("k,ij,kjab->kiajb", widths, _WEIGHTS, jacobians)
        matrices = np.eye(3 * n) - coupling.reshape(-1, 3 * n, 3 * n)
        steps = np.linalg.solve(matrices, np.tile(np.eye(n), (1, 3, 1)))[:, -n:]
        product = reduce(lambda earlier, later: later @ earlier, steps, product)
    return product


def _section_return(
    system: Dynamics, path: Trace, scale: Array, period: float
) -> tuple[float, Array] | None:
    """When, nearest to `period`, an autonomous path meets the plane across its start again.

    With it comes the projection (n, n) along the flow onto that plane.
    """
    start, tick = path.states[0], 1e-5 * period
    # Chords, since the velocity is all rounding error on a stiff slow manifold.
    normal = (path.between(tick) - start) / scale**2
    steps = upward_crossings(system, path, normal)
    if not len(steps := steps[path.times[steps + 1] > period / 2]):
        return None
    time = crossing_time(system, path, normal, steps[np.abs(path.times[steps] - period).argmin()])
    along = path.between(time + tick) - path.between(time - tick)
    return time, np.eye(len(start)) - np.outer(along, normal) / (along @ normal)


def attracting_orbit(trajectory: Trajectory, period: float, beats: bool) -> Guess | None:
    """The orbit of about this period that lies ahead, or None unless there is one that attracts.

    `beats` says that an oscillation of another period is still superposed. An oscillation
    that dies out altogether raises a NumericalError.
    """
    system, forced = trajectory.system, len(trajectory.system.forcing) > 0
    if len(system.names) > MOST_STATES:
        return None
    ahead, size = copy(trajectory), trajectory.magnitude
    if forced:  # On to where the forcing angle is 0.
        ahead.sample(1, period + -ahead.time % period)
    state = ahead.state
    if beats:
        state = state + birkhoff_mean(system.wrap(ahead.sample(STROBES, period) - state))
    close, largest = 0, np.zeros(len(state))
    for _ in range(MOST_JUMPS):
        start = Trajectory(system, state, 0.0, size)
        path = start.trace(1.5 * period)
        size, spread = start.magnitude, system.spread(path.states)
        scale, largest = system.scale(path.states, size), np.maximum(largest, spread)
        projection = np.eye(len(state))
        if not forced:
            if (spread <= VANISHED * largest).all():
                jacobian = system.linearize(state[None], np.zeros(1))[1][0]
                if not beats and np.linalg.eigvals(jacobian).real.max() < 0:
                    raise outcomes.fixed_point(system, state, slowly=True)
                return None
            if (found := _section_return(system, path, scale, period)) is None:
                return None
            period, projection = found
        drift = system.wrap(path.between(period) - state) / scale
        slopes = projection @ _monodromy(system, path, period) * scale / scale[:, None]
        if close == 2:
            if not np.abs(np.linalg.eigvals(slopes)).max() < 1 - WEAKEST:
                return None
            # The period that was asked for may go round several times.
            period = period if forced else return_time(system, path, scale)[0]
            return orbit_guess(system, path, period)
        jump = scale * implicit_jump(drift, slopes - np.eye(len(state)))
        # A slow state hardly moves within a period, and may have far to go.
        activity = (spread / np.where(size > 0, size, 1.0)).max()
        length = np.abs(jump / np.maximum(scale, min(activity, 1.0) * start.size)).max()
        close = close + 1 if length < CLOSE else 0
        state = state + jump / max(length / LONGEST_JUMP, 1.0)
    return None
