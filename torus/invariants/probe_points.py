"""The fixed places at which a guess is examined before it has a mesh, and its winding there.

A *probe* is a row (φ…, τ). Every object has at least one φ and a τ here, and a guess ignores those
that its object lacks. The probes are a Kronecker sequence, so they cover the torus evenly.
"""

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.errors import InputError

from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject

# The number of probes for a single φ, which resolve a guess's first 127 Fourier modes.
PROBES = 256
# With several φ, modes are found by averages over a sequence, which take more points.
HIGHER_PROBES = 4096
# The square roots of primes are rationally independent steps, one for each angle.
PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23)
# The step in τ beside a single φ: the inverse of the plastic number, which is badly approximable.
TAU_STEP = 0.7548776662466927
# The first probe avoids τ = 0, where formulas tend to take special values.
FIRST_TAU = 0.1
# A guess closes if its ends meet within this share of its largest value. It need not be exact.
CLOSING_GAP = 1e-2


def probes(invariant: InvariantObject) -> Array:
    """Return rows (φ…, τ) that cover the torus. A single φ is evenly spaced and increasing."""
    if invariant.has_rotation_vector:
        steps = np.sqrt(PRIMES[: len(invariant.phi_angles) + 1])
        return np.outer(np.arange(HIGHER_PROBES), steps) % 1
    indices = np.arange(PROBES)
    return np.column_stack([indices / PROBES, (indices * TAU_STEP + FIRST_TAU) % 1])


def guess_inputs(invariant: InvariantObject, guess: Guess, places: Array) -> Array:
    """Return the guess's states and then the forcing angles, at rows (φ…, τ).

    These are the inputs of the model, if its delays are taken as zero.
    """
    return np.hstack([guess.at(places), 2 * np.pi * places[:, invariant.forced_axes]])


def winding_of(invariant: InvariantObject, guess: Guess) -> Array:
    """Return what the guess gains in one turn of each φ, as (k, n) with k at least 1.

    Raises InputError unless that is whole periods of the angle states, and zero for the others.
    """
    model = invariant.model
    places = probes(invariant)[:PROBES]
    states = guess.at(places)
    allowed_gaps = CLOSING_GAP * model.layout.pooled(np.abs(states).max(axis=0)) + TINY
    turns = np.eye(places.shape[1])
    windings = []
    for name, turn in zip(invariant.phi_angles or ("phi",), turns, strict=False):
        change = guess.at(places + turn) - states
        winding = model.space.turns(change[0]) * model.periods
        is_open = np.abs(change - winding).max(axis=0) > allowed_gaps
        if is_open.any():
            raise InputError(
                f"start.guess: '{model.layout.component_name(int(is_open.argmax()))}' does not "
                f"have period 1 in {name}. Write cos(2*pi*{name}), not cos({name}). "
                "A state that winds "
                "must be listed in model.angles, and advance by whole periods."
            )
        windings.append(winding)
    return np.array(windings)
