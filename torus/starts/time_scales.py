"""The time scale of a flow's oscillation, before anything else is known of it."""

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.dynamics import Dynamics, Trajectory
from torus.starts import outcomes

AT_REST = 1e-9  # Relative to the size that each state has had.


def cycle_times(system: Dynamics, times: Array, states: Array, size: Array) -> Array:
    """The mean time between upward crossings, for each state that makes at least three."""
    scale = system.scale(states, size)
    signal = system.embed(states, scale)
    signal = signal - (signal.max(axis=0) + signal.min(axis=0)) / 2
    found = []
    for column in signal.T[np.ptp(signal, axis=0) > 0.1]:
        clear = np.flatnonzero(np.abs(column) > 0.05 * np.ptp(column))
        rises = times[clear[1:][np.diff(np.sign(column[clear])) > 0]]
        if len(rises) >= 3:
            found.append((rises[-1] - rises[0]) / (len(rises) - 1))
    return np.array(found)


def at_rest(trajectory: Trajectory, states: Array) -> bool:
    return bool((trajectory.system.spread(states) <= AT_REST * trajectory.size).all())


def _is_ringing(system: Dynamics, states: Array, size: Array) -> bool:
    """Whether an oscillation is dying out while a slower motion has hardly begun."""
    spread, net = system.spread(states), np.abs(system.wrap(states[-1] - states[0]))
    slow = (net > 0.9 * spread) & (spread > AT_REST * size)
    first, last = (system.spread(half) for half in np.array_split(states, 2))
    return bool(slow.any() and ((net < 0.9 * spread) & (last < 0.99 * first)).any())


def first_cycle_time(trajectory: Trajectory) -> float:
    """The time scale of an autonomous flow, from a rough integration of as many steps as needed."""
    system = trajectory.system
    cycle_time = None
    for steps in 400 * 2 ** np.arange(9):
        point = trajectory.state[None]
        velocity, jacobian = system.linearize(point, np.zeros(1))
        if not velocity.any():
            raise outcomes.fixed_point(system, trajectory.state)
        rates = np.r_[np.abs(np.linalg.eigvals(np.nan_to_num(jacobian[0]))), 0.0]
        speed = np.abs(np.nan_to_num(velocity)).max() / (trajectory.size.max() or 1.0)
        # The horizon only has to be long: the number of steps ends the run.
        horizon = 1e3 * steps / (max(rates.max(), speed) or 1.0) + 1e3 * abs(trajectory.time)
        if system.angles.any():  # Steady rotation is integrated exactly, in huge steps.
            spin = np.abs(velocity[0, system.angles] / system.periods[system.angles]).max()
            horizon = min(horizon, steps / 20 / spin) if spin > 0 else horizon
        path = trajectory.trace(horizon, 1e-9, int(steps))
        late = np.interp(
            np.linspace(len(path.times) / 3, len(path.times) - 1, 4 * steps),
            range(len(path.times)),
            path.times,
        )
        states = path.between(late).T
        if at_rest(trajectory, states[late >= (late[0] + late[-1]) / 2]):
            raise outcomes.fixed_point(system, trajectory.state)
        found = cycle_times(system, late, states, trajectory.size)
        if len(found):
            cycle_time = float(found.min())
            if not _is_ringing(system, states, trajectory.size):
                break
    if cycle_time is None:
        raise outcomes.unresolved(np.inf)
    return cycle_time
