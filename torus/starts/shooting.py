"""Extrapolation of a slow transient to the attracting periodic orbit on which it would end.

This is single shooting for a fixed point of the Poincaré map P. Each *jump* is a long backward
Euler step along the drift P(x) − x, as in pseudo-transient continuation. So it follows the motion
away from what repels, and becomes Newton's step near what attracts.
"""

from copy import copy

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.stopping import may_stop

from torus.invariants.guess import Guess
from torus.simulation.averages import birkhoff_mean
from torus.simulation.dense import DenseIntegrator
from torus.simulation.dynamics import Dynamics
from torus.simulation.trace import Trace
from torus.starts import outcomes
from torus.starts.envelopes import implicit_jump
from torus.starts.orbits import crossing_time, orbit_guess, return_time, upward_crossings
from torus.stepping.tableaux import radau_tableau

# Each step of the integrator costs a dense solve, which is too slow for more states.
MOST_STATES = 100
# Jumps are limited in length, so a far orbit takes many.
MOST_JUMPS = 60
# Relative to the range of each state, or a slow one's size. A longer jump might leave the basin.
LONGEST_JUMP = 0.3
# After two jumps in a row that are shorter than this, the orbit is reached.
CLOSE = 1e-3
# The mean of so many returns is rid of a superposed oscillation.
AVERAGED_RETURNS = 64
# The least contraction over one period that can be told from none.
WEAKEST_CONTRACTION = 1e-8
# An oscillation that has shrunk by this factor is dying out.
VANISHED = 1e-4
# The share of the period over which a chord stands for the direction of the flow.
CHORD_DURATION = 1e-5
# The Jacobians that are held at once have about this many entries for each stage.
ENTRIES_PER_BATCH = 2**18


def attracting_orbit(integrator: DenseIntegrator, period: float, beats: bool) -> Guess | None:
    """Return the orbit of about this period that lies ahead, or None unless one attracts.

    `beats` says that an oscillation of another period is still superposed. The integrator itself
    does not move. Raises NumericalError if, without `beats`, the oscillation dies out at a stable
    equilibrium.
    """
    dynamics = integrator.dynamics
    n = len(dynamics.names)
    if n > MOST_STATES:
        return None
    state = _first_state(copy(integrator), period, beats)
    size = integrator.recent_size
    largest_spread = np.zeros(n)
    short_jumps = 0
    for _ in range(MOST_JUMPS):
        shot = DenseIntegrator(dynamics, state, 0.0, size)
        path = shot.trace(1.5 * period)
        size = shot.recent_size
        spread = dynamics.spread(path.states)
        scale = dynamics.scale(path.states, size)
        largest_spread = np.maximum(largest_spread, spread)

        projection = np.eye(n)
        if not dynamics.is_forced:
            if (spread <= VANISHED * largest_spread).all():
                if not beats and _is_stable_at(dynamics, state):
                    raise outcomes.fixed_point(dynamics, state, slowly=True)
                return None
            section_return = _section_return(dynamics, path, scale, period)
            if section_return is None:
                return None
            period, projection = section_return
        drift = dynamics.wrap(path.between(period) - state) / scale
        return_jacobian = projection @ _monodromy(dynamics, path, period) * scale / scale[:, None]
        # One short jump may be chance, as where the drift is slow.
        if short_jumps == 2:
            return _orbit_if_attracting(dynamics, path, scale, period, return_jacobian)

        jump = scale * implicit_jump(drift, return_jacobian - np.eye(n))
        # A slow state hardly moves within a period, and may have far to go.
        activity = (spread / np.where(size > 0, size, 1.0)).max()
        length = np.abs(jump / np.maximum(scale, min(activity, 1.0) * shot.size)).max()
        short_jumps = short_jumps + 1 if length < CLOSE else 0
        state = state + jump / max(length / LONGEST_JUMP, 1.0)
    return None


def _first_state(integrator: DenseIntegrator, period: float, beats: bool) -> Array:
    """Move on, and return a state (n,) to shoot from, at which any forcing angle is 0."""
    dynamics = integrator.dynamics
    if dynamics.is_forced:
        time_to_whole_period = -integrator.time % period
        integrator.sample(1, period + time_to_whole_period)
    state = integrator.state
    if not beats:
        return state
    returns = integrator.sample(AVERAGED_RETURNS, period)
    return np.asarray(state + birkhoff_mean(dynamics.wrap(returns - state)))


def _is_stable_at(dynamics: Dynamics, state: Array) -> bool:
    _, (jacobian,) = dynamics.linearize(state[None], np.zeros(1))
    return bool(np.linalg.eigvals(jacobian).real.max() < 0)


def _orbit_if_attracting(
    dynamics: Dynamics, path: Trace, scale: Array, period: float, return_jacobian: Array
) -> Guess | None:
    """Return a closed path as a guess, or None unless its Poincaré map contracts."""
    if not np.abs(np.linalg.eigvals(return_jacobian)).max() < 1 - WEAKEST_CONTRACTION:
        return None
    if not dynamics.is_forced:  # The period that was asked for may go round several times.
        period, _ = return_time(dynamics, path, scale)
    return orbit_guess(dynamics, path, period)


def _section_return(
    dynamics: Dynamics, path: Trace, scale: Array, period: float
) -> tuple[float, Array] | None:
    """Return when, nearest to `period`, an autonomous path meets the plane across its start again.

    With the time comes the projection (n, n) along the flow onto that plane. Returns None if the
    path does not come back.
    """
    start = path.states[0]
    # Chords are used, since the velocity is all rounding error on a stiff slow manifold.
    moment = CHORD_DURATION * period
    normal = (path.between(moment) - start) / scale**2
    steps = upward_crossings(dynamics, path, normal)
    steps = steps[path.times[steps + 1] > period / 2]
    if not len(steps):
        return None
    nearest_step = steps[np.abs(path.times[steps] - period).argmin()]
    time = crossing_time(dynamics, path, normal, nearest_step)
    direction = path.between(time + moment) - path.between(time - moment)
    return time, np.eye(len(start)) - np.outer(direction, normal) / (direction @ normal)


def _monodromy(dynamics: Dynamics, path: Trace, end: float) -> Array:
    """Return the derivative (n, n) of the state at the time `end` by the path's first state.

    The variational equation is solved by Radau IIA on the path's own steps.
    """
    n = len(dynamics.names)
    times = np.r_[path.times[path.times < end], end]
    radau = radau_tableau(3)
    steps_per_batch = max(ENTRIES_PER_BATCH // n**2, 1)
    monodromy = np.eye(n)
    for first in range(0, len(times) - 1, steps_per_batch):
        may_stop()
        knots = times[first : first + steps_per_batch + 1]
        widths = np.diff(knots)
        stage_times = (knots[:-1, None] + np.outer(widths, radau.c)).ravel()
        _, jacobians = dynamics.linearize(path.between(stage_times).T, stage_times)
        coupling = np.einsum("k,ij,kjab->kiajb", widths, radau.a, jacobians.reshape(-1, 3, n, n))
        matrices = np.eye(3 * n) - coupling.reshape(-1, 3 * n, 3 * n)
        stages = np.linalg.solve(matrices, np.tile(np.eye(n), (1, 3, 1)))
        # The last stage is at the end of its step.
        for step_jacobian in stages[:, -n:]:
            monodromy = step_jacobian @ monodromy
    return monodromy
