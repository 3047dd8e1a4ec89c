"""Vet a guess before it is solved: refuse one that is faulty, and reverse one that runs backwards.

A user who writes (cos 2πφ, sin 2πφ) seldom knows in which sense the motion goes round. With the
wrong sense, T comes out negative or ρ has the wrong sign, and Newton's method starts far away.

Guesses are examined at the *probes*, which are fixed angles that cover the torus evenly. A *misfit*
is the residual of a delay equation there, relative to its terms.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.frequency_fit import FrequencyFit, has_delays, suggested_frequencies
from torus.invariants.guess import Guess
from torus.invariants.kinds import with_article
from torus.invariants.objects import InvariantObject
from torus.invariants.probe_points import PROBES, guess_inputs, probes, winding_of
from torus.models.function import Values
from torus.models.periodicity import require_periodic

# A guess is moved this far along a phase to see that it changes. No low harmonic has this period.
TEST_SHIFT = 0.13
# Derivatives are checked at every so many probes, since each check takes many differences.
DERIVATIVE_STRIDE = 8
# Misfits within this ratio are a tie, which goes to the guess as it was written.
TIED_MISFITS = 1.01
# An angle φ is reversed only if its fitted ρ then misses the given one by this many times less,
REVERSAL_GAIN = 3
# and by this much less again, since both senses fit equally near ρ = 0 and ρ = ½.
REVERSAL_MARGIN = 1e-3


def _axis(invariant: InvariantObject, angle: str) -> int:
    """Return the index of an angle in a row (φ…, τ)."""
    return -1 if angle == "tau" else invariant.phi_angles.index(angle)


def check_guess(invariant: InvariantObject, guess: Guess, values: Values) -> None:
    """Raise InputError for a guess that cannot be meant, or a model that is faulty on it.

    The guess must be finite, depend on every phase, and close in φ. The model must repeat in its
    angles, and its Python functions must agree with their derivatives.
    """
    model = invariant.model.instant()
    places = probes(invariant)[:PROBES]
    inputs = guess_inputs(invariant, guess, places)
    if not np.isfinite(inputs).all():
        raise InputError("start.guess: its values are not all finite.")
    for angle in invariant.phases:
        direction = np.eye(places.shape[1])[_axis(invariant, angle)]
        shifted = guess.at(places + TEST_SHIFT * direction)
        if np.array_equal(shifted, inputs[:, : shifted.shape[1]]):
            raise InputError(
                f"start.guess: it must depend on {angle} to describe "
                f"{with_article(invariant.kind)}, as in cos(2*pi*{angle})."
            )
    winding_of(invariant, guess)  # It refuses a guess that does not close.
    model.check(inputs[::DERIVATIVE_STRIDE].copy(), model.vector(values))
    require_periodic(model, inputs, model.vector(values))


def oriented(invariant: InvariantObject, guess: Guess, values: Values) -> Guess:
    """Return the guess, run backwards in each phase in which it goes against the motion."""
    if guess.measured or not invariant.phases:
        return guess
    if has_delays(invariant, values):
        return _oriented_by_trial(invariant, guess, values)
    return _reflected(guess, _signs_from_fit(invariant, guess, values))


def _forward_signs(invariant: InvariantObject) -> Array:
    """Return a 1 for each column of a row (φ…, τ)."""
    return np.ones(max(len(invariant.phi_angles), 1) + 1)


def _oriented_by_trial(invariant: InvariantObject, guess: Guess, values: Values) -> Guess:
    """Try both senses of every phase, and return the guess that best fits a delay equation."""
    axes = [_axis(invariant, angle) for angle in invariant.phases]
    trials = []
    for senses in product((1, -1), repeat=len(axes)):
        signs = _forward_signs(invariant)
        signs[axes] = senses
        candidate = _reflected(guess, signs)
        fit = FrequencyFit(invariant, candidate, values)
        misfit = fit.delay_misfit({**values, **fit.by_scan(values)})
        trials.append((misfit, candidate))
    least_misfit = min(misfit for misfit, _ in trials)
    return next(candidate for misfit, candidate in trials if misfit <= TIED_MISFITS * least_misfit)


def _signs_from_fit(invariant: InvariantObject, guess: Guess, values: Values) -> Array:
    """Return the sign of each of φ…, τ that makes the fitted T positive and ρ like the given one.

    An angle φ along which a state winds keeps its sense, since that state defines it.
    """
    free_frequencies = set(invariant.free_rhos)
    if "tau" in invariant.phases:
        free_frequencies.add("T")
    held = {name: value for name, value in values.items() if name not in free_frequencies}
    fitted = suggested_frequencies(invariant, guess, held)
    signs = _forward_signs(invariant)
    if fitted.get("T", 1.0) < 0:
        signs[-1] = -1
    winds = winding_of(invariant, guess).any(axis=1)
    for axis, name in enumerate(invariant.rhos):
        if name not in fitted or name not in values or winds[axis]:
            continue
        # Reversing τ reverses every ρ.
        rho = signs[-1] * fitted[name]
        misses = values[name] - np.array([rho, -rho])
        if not invariant.is_flow:
            misses -= np.rint(misses)
        forward_miss, reversed_miss = np.abs(misses)
        if REVERSAL_GAIN * reversed_miss + REVERSAL_MARGIN < forward_miss:
            signs[axis] = -1
    return signs


def _reflected(guess: Guess, signs: Array) -> Guess:
    """Return the guess with each of its angles φ…, τ multiplied by its sign."""
    if (signs == 1).all():
        return guess
    return replace(guess, function=partial(_at_signed_angles, guess.function, signs))


def _at_signed_angles(
    function: Callable[[Array, Array], Array], signs: Array, phi: Array, tau: Array
) -> Array:
    return function(signs[:-1] * phi, signs[-1] * tau)
