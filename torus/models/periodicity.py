"""Whether a model repeats in its angles, as every discretization takes for granted."""

from itertools import islice, product

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.angles import StateSpace
from torus.models.function import NO_COLUMNS, Function
from torus.models.model import Model

PROBES = 24
# A period that is typed with ten digits passes. Derivatives may come from differences.
VALUES, SLOPES = 1e-9, 1e-6
# How many choices of direction are tried for angles that turn together.
MOST_WAYS = 32


def _periods(model: Model) -> Array:
    return np.append(model.periods, np.full(len(model.forcing), 2 * np.pi))


def _pair(inputs: Array, gain: Array) -> tuple[Array, Array]:
    """Some of the points, spread along a gain (inputs,) of the angles, and the same after it."""
    first, lead = inputs[np.arange(PROBES) * len(inputs) // PROBES], np.abs(gain).argmax()
    shares = (np.arange(PROBES) * 0.6180339887498949 + 0.1234567) % 1
    first += np.outer(shares - first[:, lead] / gain[lead], gain)
    # On a solution in step, a coupling vanishes, and only rounding would be left to compare.
    first += 0.01 * gain * np.cos(np.arange(len(gain))) * (np.arange(len(gain)) != lead)
    return first, first + gain


def _alone(model: Model, angle: int) -> Array:
    periods = _periods(model)
    return periods * (np.arange(len(periods)) == angle)


def _largest(values: Array) -> Array:
    return np.asarray(np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0.0))


def _repeats(function: Function, pair: tuple[Array, Array], p: Array, turns: Array) -> bool:
    """Outputs may gain multiples of `turns`. Slopes show a term that vanishes at these states."""
    (f, slopes, _), (later, later_slopes, _) = (function.linearize(x, p, NO_COLUMNS) for x in pair)
    sizes = _largest(pair[1])
    terms = _largest(f) + _largest(slopes) @ sizes
    steepest = _largest(slopes) + 1e-3 * terms[:, None] / np.where(sizes > 0, sizes, np.inf)
    return bool(
        (_largest(StateSpace(turns).wrap(later - f)) <= VALUES * terms).all()
        and (_largest(later_slopes - slopes) <= SLOPES * steepest + 1e-13 * steepest.max()).all()
    )


def repeats(model: Model, inputs: Array, p: Array, gain: Array, monitor: str | None = None) -> bool:
    """Whether the equations, or a monitor, are the same after the inputs have grown by `gain`.

    They are tried near the points `inputs` (N, inputs). A map's angles may gain whole turns.
    """
    function = model.rhs if monitor is None else model.monitors[monitor]
    turns = model.periods if monitor is None and model.kind == "map" else np.zeros(function.outputs)
    with np.errstate(all="ignore"):
        return not (len(inputs) and gain.any()) or _repeats(function, _pair(inputs, gain), p, turns)


def aperiodic_angles(model: Model, inputs: Array, p: Array, monitor: str | None = None) -> Array:
    """For each input, whether it is an angle whose turn changes the equations, or a monitor."""
    angles = range(len(_periods(model)))
    return np.array([not repeats(model, inputs, p, _alone(model, i), monitor) for i in angles])


def coupled_gain(model: Model, inputs: Array, p: Array, aperiodic: Array) -> Array:
    """A turn of all the states among these angles at once, if a flow repeats after it; or zeros.

    That is so for pendula that are joined by a spring. Each may turn either way.
    """
    n = len(model.state)
    states = np.flatnonzero(aperiodic[:n]) if model.kind == "flow" else np.zeros(0, int)
    ways = product((1, -1), repeat=len(states) - 1) if len(states) > 1 else ()
    for signs in islice(ways, MOST_WAYS):
        gain = np.zeros(len(aperiodic))
        gain[states] = model.periods[states] * (1, *signs)
        if repeats(model, inputs, p, gain):
            return gain
    return np.zeros(len(aperiodic))


def aperiodic_parameters(model: Model, inputs: Array, p: Array, together: Array) -> Array:
    """For each parameter, whether changing it would spoil the period, as m does in cos(m*theta).

    `together` is the gain of the angles that turn only together.
    """
    found, alone = np.zeros(len(p), bool), np.flatnonzero(_periods(model) * (together == 0))
    gains = [_alone(model, angle) for angle in alone] + [together] * bool(together.any())
    with np.errstate(all="ignore"):
        for gain in gains if len(inputs) and len(p) else ():
            pair = _pair(inputs, gain)
            weights = np.cos(np.arange(PROBES * len(model.state)) ** 2.0).reshape(PROBES, -1)
            first, later, other = (
                model.rhs.pullback(x, p, w)
                for x, w in ((pair[0], weights), (pair[1], weights), (pair[0], weights[::-1]))
            )
            noise = _largest(model.rhs.value(pair[1], p)).max() / np.maximum(np.abs(p), 1e-3)
            found |= np.abs(later - first) > 1e-4 * (np.abs(first) + np.abs(other)) + 1e-7 * noise
    return found


def refuse_aperiodic(model: Model, angles: Array) -> None:
    """Raises InputError for the first that `aperiodic_angles` found."""
    for angle in np.flatnonzero(angles):
        name = (*model.state, *model.forcing)[angle]
        if name in model.forcing:
            raise InputError(
                f"model.forcing.{name}: the equations do not repeat when {name} grows by 2*pi. "
                "Give a second tone an angle of its own in model.forcing, and let the angle be "
                f"that of the lowest harmonic. For a sawtooth or a pulse, write mod({name}, 2*pi)."
            )
        raise InputError(
            f"model.angles.{name}: the equations do not repeat when {name} grows by its period, "
            f"{model.periods[angle]:.10g}. Give the true period with all its digits, as in "
            '"2*pi", or leave the state out of model.angles.'
        )


def require_periodic(model: Model, inputs: Array, p: Array, coupled: bool = True) -> None:
    """With `coupled`, angles may repeat only together. A solution must be checked for that."""
    found = aperiodic_angles(model, inputs, p)
    refuse_aperiodic(model, found & (coupled * coupled_gain(model, inputs, p, found) == 0))
