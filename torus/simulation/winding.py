"""How the states that are angles wind round a torus.

On the torus such a state is a periodic function of the phases θ, plus w·θ whole periods. The
integers w are its *winding numbers*. So it turns at the mean rate w·b, where b holds the
frequencies of the phases. Rates and frequencies are in turns per sample.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.averages import birkhoff_mean
from torus.simulation.dynamics import Dynamics
from torus.simulation.wave_vectors import MOST_WAVE_VECTORS, highest_order, wave_vectors

# Winding numbers are small in a basis of strong oscillations, so this limit of |w|₁ is ample.
HIGHEST_WINDING_ORDER = 24
# Over all the samples, w·b may miss an angle's turns by this much, as a transient makes it do.
TURNS_SLACK = 0.3


def modulo_sampling(frequencies: Array, is_map: bool) -> Array:
    """Return a map's frequencies modulo 1, in [−½, ½], and a flow's as they are."""
    return frequencies - np.rint(frequencies) if is_map else frequencies


def turning_rates(dynamics: Dynamics, states: Array) -> Array:
    """Return the mean rate (n,) of each angle among the states (N, n), and 0 for other states.

    A flow's angles must be lifted. A map's need not be, and their rates are found modulo 1.
    """
    angles = dynamics.angles
    steps = np.diff(states[:, angles], axis=0) / dynamics.periods[angles]
    rates = np.zeros(states.shape[1])
    if dynamics.is_map:
        # Steps are wrapped about their circular mean, since they may lie around half a turn.
        centre = np.angle(np.exp(2j * np.pi * steps).mean(axis=0)) / (2 * np.pi)
        rates[angles] = centre + birkhoff_mean(modulo_sampling(steps - centre, is_map=True))
    else:
        rates[angles] = birkhoff_mean(steps)
    return rates


def winding_numbers(rates: Array, basis: Array, count: int, is_map: bool) -> Array:
    """Return the winding numbers (n, d) of states that turn at `rates` (n,) over `count` samples.

    They are the shortest that match, or else the nearest, in the frequencies `basis` (d,).
    """
    order = min(highest_order(len(basis), MOST_WAVE_VECTORS), HIGHEST_WINDING_ORDER)
    candidates = wave_vectors(len(basis), order)
    numbers = np.zeros((len(rates), len(basis)), np.int64)
    for component in np.flatnonzero(rates):
        missed_turns = count * np.abs(
            modulo_sampling(candidates @ basis - rates[component], is_map)
        )
        numbers[component] = candidates[np.maximum(missed_turns, TURNS_SLACK).argmin()]
    return numbers
