"""The *cycle time* of a flow: roughly the period of its quickest sizeable oscillation.

It sets how a simulation is sampled, and so must be found before anything else is known.

The *size* of a state is its largest modulus so far, and its *spread* is its range.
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

# The first run of a small flow has about enough steps for a few cycles. Each later one has double.
FIRST_STEPS = 400
# This bounds the work on a flow that neither rests nor oscillates.
MOST_RUNS = 9
# The runs only count crossings, and so need less accuracy than a fit does.
ROUGH_TOLERANCE = 1e-9
# A run may last this many of the fastest time scale for each step. Its steps should end it first.
HORIZON_FACTOR = 1e3
# Steady rotation is integrated exactly in huge steps, so a turn counts as this many of them.
STEPS_PER_TURN = 20

# The first span of time that is tried on a large flow. It is short in any sensible unit.
SHORTEST_SPAN = 1e-9
# A state that has not moved within this span is at rest, in any sensible unit.
LONGEST_SPAN = 1e15
# A move by this share of the state's size shows that a span is a good part of a cycle.
NOTICEABLE_MOVE = 0.02
# So many of the rough integrator's steps span a few cycles.
BUSY_STEPS = 100


def at_rest(integrator: Integrator, states: Array) -> bool:
    """Return whether the states (K, n) hardly move, beside the sizes that they have had."""
    return bool((integrator.dynamics.spread(states) <= AT_REST * integrator.size).all())


def shortest_cycle_time(
    dynamics: Dynamics, times: Array, states: Array, size: Array
) -> float | None:
    """Return the least mean time between a state's rises through the middle of its range.

    The states (K, n) are at `times` (K,), and have had this `size` (n,). Returns None if no
    sizeable one rises three times.
    """
    signal = dynamics.embed(states, dynamics.scale(states, size))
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
    dynamics = integrator.dynamics
    cycle_time = None
    for run in range(MOST_RUNS):
        step_count = FIRST_STEPS * 2**run
        path = integrator.trace(_horizon(integrator, step_count), ROUGH_TOLERANCE, step_count)
        # The last two thirds of the steps are sampled, as densely as the integrator took them.
        step_numbers = np.linspace(len(path.times) / 3, len(path.times) - 1, 4 * step_count)
        times = np.interp(step_numbers, range(len(path.times)), path.times)
        states = path.between(times).T
        if at_rest(integrator, states[times >= (times[0] + times[-1]) / 2]):
            raise outcomes.fixed_point(dynamics, integrator.state)
        shortest = shortest_cycle_time(dynamics, times, states, integrator.size)
        if shortest is not None:
            cycle_time = shortest
            if not _is_ringing(dynamics, states, integrator.size):
                break
    if cycle_time is None:
        raise outcomes.unresolved()
    return cycle_time


def _horizon(integrator: Integrator, step_count: int) -> float:
    """Return a duration that so many steps will hardly reach. Raises NumericalError at rest."""
    dynamics = integrator.dynamics
    (velocity,), (jacobian,) = dynamics.linearize(integrator.state[None], np.zeros(1))
    if not velocity.any():
        raise outcomes.fixed_point(dynamics, integrator.state)
    fastest_rate = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max()
    relative_speed = np.abs(np.nan_to_num(velocity)).max() / (integrator.size.max() or 1.0)
    rate = max(fastest_rate, relative_speed) or 1.0
    horizon = HORIZON_FACTOR * step_count / rate + HORIZON_FACTOR * abs(integrator.time)
    spin = np.abs(velocity[dynamics.angles] / dynamics.periods[dynamics.angles]).max(initial=0.0)
    if spin > 0:
        horizon = min(horizon, step_count / STEPS_PER_TURN / spin)
    return float(horizon)


def _is_ringing(dynamics: Dynamics, states: Array, size: Array) -> bool:
    """Return whether an oscillation is dying out while a slower motion has hardly begun."""
    spread = dynamics.spread(states)
    net_change = np.abs(dynamics.wrap(states[-1] - states[0]))
    early_spread, late_spread = (dynamics.spread(half) for half in np.array_split(states, 2))
    is_creeping = (net_change > ONE_WAY * spread) & (spread > AT_REST * size)
    is_dying = (net_change < ONE_WAY * spread) & (late_spread < DYING * early_spread)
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
        displacement = np.abs(integrator.sample(1, span)[-1] - start).max()
        if integrator.steps > steps_before + BUSY_STEPS:
            return span / 2
        if displacement > NOTICEABLE_MOVE * np.abs(start).max():
            return 8 * span
        span *= 4
    return None
