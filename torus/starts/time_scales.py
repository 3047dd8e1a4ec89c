"""The *cycle time* of a flow: roughly the period of its quickest sizeable oscillation.

It sets how a simulation is sampled, and so must be found before anything else is known.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.dense import DenseIntegrator
from torus.simulation.dynamics import Dynamics
from torus.simulation.integrator import Integrator
from torus.simulation.sdirk import SdirkIntegrator
from torus.starts import outcomes

# A spread below this share of a state's size is rest. It is well above the integrator's noise.
AT_REST = 1e-9
# A state whose range is below this share of its scale is too quiet to be timed.
SIZEABLE = 0.1
# A state must pass the middle of its range by this share of it, so that ripples do not count.
HYSTERESIS = 0.05
# A state that ends this share of its range from where it began has moved one way.
ONE_WAY = 0.9
# An oscillation whose range falls by this factor, from one half of a run to the next, is dying.
DYING = 0.99

# The runs of a small flow begin with about enough steps for a few cycles, and double.
FIRST_STEPS = 400
MOST_RUNS = 9
# They only count crossings, and so need less accuracy than a fit does.
ROUGH_TOLERANCE = 1e-9
# A run may last this many of the fastest time scale for each step. Its steps should end it first.
HORIZON_FACTOR = 1e3
# Steady rotation is integrated exactly in huge steps, so a turn counts as this many of them.
STEPS_PER_TURN = 20

# The spans of time that are tried on a large flow cover any sensible unit.
SHORTEST_SPAN = 1e-9
LONGEST_SPAN = 1e15
# A move by this share of the state's size shows that a span is a good part of a cycle.
NOTICEABLE_MOVE = 0.02
# So many of the rough integrator's steps span a few cycles.
BUSY_STEPS = 100


def at_rest(integrator: Integrator, states: Array) -> bool:
    """Return whether the states (K, n) hardly move, beside the sizes that they have had."""
    return bool((integrator.system.spread(states) <= AT_REST * integrator.size).all())


def shortest_cycle_time(system: Dynamics, times: Array, states: Array, size: Array) -> float | None:
    """Return the least mean time between a state's rises through the middle of its range.

    The states (K, n) are at `times` (K,), and have had this `size` (n,). Returns None if no
    sizeable one rises three times.
    """
    signal = system.embed(states, system.scale(states, size))
    signal = signal - (signal.max(axis=0) + signal.min(axis=0)) / 2
    cycle_times = []
    for column in signal.T[np.ptp(signal, axis=0) > SIZEABLE]:
        clear = np.flatnonzero(np.abs(column) > HYSTERESIS * np.ptp(column))
        has_risen = np.diff(np.sign(column[clear])) > 0
        rises = times[clear[1:][has_risen]]
        if len(rises) >= 3:
            cycle_times.append((rises[-1] - rises[0]) / (len(rises) - 1))
    return float(min(cycle_times)) if cycle_times else None


def first_cycle_time(integrator: DenseIntegrator) -> float:
    """Move a small autonomous flow on until it shows a cycle time, and return that.

    Raises NumericalError if it comes to rest, or never oscillates.
    """
    system = integrator.system
    cycle_time = None
    for run in range(MOST_RUNS):
        steps = FIRST_STEPS * 2**run
        path = integrator.trace(_horizon(integrator, steps), ROUGH_TOLERANCE, steps)
        # The last two thirds of the steps are sampled, as densely as the integrator took them.
        step_numbers = np.linspace(len(path.times) / 3, len(path.times) - 1, 4 * steps)
        times = np.interp(step_numbers, range(len(path.times)), path.times)
        states = path.between(times).T
        if at_rest(integrator, states[times >= (times[0] + times[-1]) / 2]):
            raise outcomes.fixed_point(system, integrator.state)
        shortest = shortest_cycle_time(system, times, states, integrator.size)
        if shortest is not None:
            cycle_time = shortest
            if not _is_ringing(system, states, integrator.size):
                break
    if cycle_time is None:
        raise outcomes.unresolved()
    return cycle_time


def _horizon(integrator: Integrator, steps: int) -> float:
    """Return a duration that so many steps will hardly reach. Raises NumericalError at rest."""
    system = integrator.system
    (velocity,), (jacobian,) = system.linearize(integrator.state[None], np.zeros(1))
    if not velocity.any():
        raise outcomes.fixed_point(system, integrator.state)
    fastest_rate = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max()
    relative_speed = np.abs(np.nan_to_num(velocity)).max() / (integrator.size.max() or 1.0)
    rate = max(fastest_rate, relative_speed) or 1.0
    horizon = HORIZON_FACTOR * steps / rate + HORIZON_FACTOR * abs(integrator.time)
    spin = np.abs(velocity[system.angles] / system.periods[system.angles]).max(initial=0.0)
    if spin > 0:
        horizon = min(horizon, steps / STEPS_PER_TURN / spin)
    return float(horizon)


def _is_ringing(system: Dynamics, states: Array, size: Array) -> bool:
    """Return whether an oscillation is dying out while a slower motion has hardly begun."""
    spread = system.spread(states)
    net_move = np.abs(system.wrap(states[-1] - states[0]))
    early_spread, late_spread = (system.spread(half) for half in np.array_split(states, 2))
    is_creeping = (net_move > ONE_WAY * spread) & (spread > AT_REST * size)
    is_dying = (net_move < ONE_WAY * spread) & (late_spread < DYING * early_spread)
    return bool(is_creeping.any() and is_dying.any())


def rough_cycle_time(integrator: SdirkIntegrator, span: float = SHORTEST_SPAN) -> float | None:
    """Move a large flow on by growing spans, longer than `span`, and return a rough cycle time.

    It follows from the first span in which the state moves noticeably, or takes many steps.
    Returns None if there is none, since the state is at rest.
    """
    # The first step puts the state on the algebraic equations.
    start = integrator.sample(1, span)[-1]
    span *= 4
    while span < LONGEST_SPAN:
        steps_before = integrator.steps
        move = np.abs(integrator.sample(1, span)[-1] - start).max()
        if integrator.steps > steps_before + BUSY_STEPS:
            return span / 2
        if move > NOTICEABLE_MOVE * np.abs(start).max():
            return 8 * span
        span *= 4
    return None
