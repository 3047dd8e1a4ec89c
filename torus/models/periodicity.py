"""Whether a model repeats in its angles, as every discretization takes for granted.

An *angle* is a state with a period, or a forcing angle, whose period is 2π. The components of a
vector count as one angle. Where the form of a text proves the period, nothing is evaluated.
Otherwise the function is compared at *probes*: some of the caller's points with the angle scattered
round its circle, and the same points one period later.

A *gain* (inputs,) is an amount by which each input grows. Angles are *coupled* if the equations
repeat only when they all turn at once, as with pendula that are joined by a spring.
"""

from collections.abc import Iterator
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.angles import StateSpace
from torus.models.differences import largest_finite
from torus.models.expressions.operations import CONSTANTS
from torus.models.function import Function
from torus.models.model import Model

# Enough points to meet a term that acts on a small part of the circle, and still cheap.
PROBES = 24
# The first probe's phase, which avoids the zeros that sines have at simple fractions of a turn.
_FIRST_PHASE = 0.1234567
# As a share of the size of the terms. It lets a period pass that is typed with ten digits.
_VALUE_TOLERANCE = 1e-9
# The same for derivatives, which may come from differences.
_SLOPE_TOLERANCE = 1e-6
# A state below this share of the largest may be rounding alone, and so shows no size.
_NEGLIGIBLE_STATE = 1e-13
# Coupled angles may each turn either way. The choices double with every angle, so few are tried.
_MOST_SIGN_CHOICES = 32
# A forcing angle is also tried this many turns later, for a late term such as step(t - 100).
_MANY_TURNS = 10**5
# A derivative by a parameter that spoils the period changes by about its own size in a turn. A
# change below this share of it may be an error of differences.
_PARAMETER_TOLERANCE = 1e-4
# The noise in a derivative by a parameter, as a share of |f| / |p|, where the true one is zero.
_PARAMETER_NOISE = 1e-7
# The floor of |p| in that quotient, for a parameter that is zero.
_SMALLEST_PARAMETER = 1e-3


class _PeriodicInput(NamedTuple):
    """An angle: its place among a function's inputs, and its period."""

    place: slice
    period: float


class _ProbePair(NamedTuple):
    """Points (PROBES, inputs), and the same after a turn."""

    before: Array
    after: Array


def input_name(model: Model, index: int) -> str:
    """Return the name of the state or the forcing angle to which an input belongs."""
    n = model.layout.size
    if index >= n:
        return model.forcing[index - n]
    return model.layout.component_name(index).partition("[")[0]


def require_periodic(model: Model, inputs: Array, p: Array, coupled: bool = True) -> None:
    """Raise InputError unless the equations repeat in each angle, near the points (N, inputs).

    With `coupled`, it is enough that they repeat when those angles all turn at once. The caller
    must then check that a solution turns them so.
    """
    is_aperiodic = aperiodic_angles(model, inputs, p)
    if coupled:
        is_aperiodic &= coupled_gain(model, inputs, p, is_aperiodic) == 0
    refuse_aperiodic(model, is_aperiodic)


def refuse_aperiodic(model: Model, angles: Array) -> None:
    """Raise InputError for the first input that is marked in `angles`, if any is."""
    marked = np.flatnonzero(angles)
    if not len(marked):
        return
    name = input_name(model, marked[0])
    if name in model.forcing:
        raise InputError(
            f"model.forcing.{name}: the equations do not repeat when {name} grows by 2*pi. "
            "Give a second tone an angle of its own in model.forcing, and let the angle be "
            f"that of the lowest harmonic. For a sawtooth or a pulse, write mod({name}, 2*pi)."
        )
    raise InputError(
        f"model.angles.{name}: the equations do not repeat when {name} grows by its period, "
        f"{model.periods[marked[0]]:.10g}. Give the true period with all its digits, as in "
        '"2*pi", or leave the state out of model.angles.'
    )


def aperiodic_angles(model: Model, inputs: Array, p: Array, monitor: str | None = None) -> Array:
    """Return for each input whether it is an angle in which the equations do not repeat.

    With `monitor`, that function is tried instead. Both are tried near the points (N, inputs). A
    map's angles may gain whole turns.
    """
    function = _function(model, monitor)
    is_aperiodic = np.zeros(function.inputs, bool)
    if not len(inputs):
        return is_aperiodic
    n = model.layout.size
    turns = _allowed_turns(model, monitor)
    with np.errstate(all="ignore"):
        for angle in _unproven_angles(model, monitor):
            probes = _probe_angle(inputs, angle)
            is_forcing = angle.place.start >= n
            is_aperiodic[angle.place] = not _agrees(function, probes, p, turns, n, far=is_forcing)
    return is_aperiodic


def repeats_after(
    model: Model, inputs: Array, p: Array, gain: Array, monitor: str | None = None
) -> bool:
    """Return whether a flow, or a monitor, is the same after the inputs have grown by `gain`."""
    if not len(inputs) or not gain.any():
        return True
    function = _function(model, monitor)
    no_turns = np.zeros(function.outputs)
    with np.errstate(all="ignore"):
        return _agrees(function, _probe_gain(inputs, gain), p, no_turns, model.layout.size)


def coupled_gain(model: Model, inputs: Array, p: Array, aperiodic: Array) -> Array:
    """Return a gain in which all states marked `aperiodic` turn once, and the flow repeats.

    Each may turn either way. The result is zeros if no such gain is found, and for a map.
    """
    states = np.flatnonzero(aperiodic[: model.layout.size])
    if model.kind == "flow" and len(states) > 1:
        sign_choices = product((1, -1), repeat=len(states) - 1)
        for signs in islice(sign_choices, _MOST_SIGN_CHOICES):
            gain = np.zeros(len(aperiodic))
            gain[states] = model.periods[states] * (1, *signs)
            if repeats_after(model, inputs, p, gain):
                return gain
    return np.zeros(len(aperiodic))


def aperiodic_parameters(model: Model, inputs: Array, p: Array, together: Array) -> Array:
    """Return for each parameter whether its change would spoil a period, as m in cos(m*theta).

    That shows as a derivative ∂ₚf that does not repeat. `together` is the `coupled_gain`.
    """
    spoils = np.zeros(len(p), bool)
    if not len(inputs) or not len(p):
        return spoils
    all_probes = [
        _probe_angle(inputs, angle)
        for angle in _unproven_angles(model)
        if not together[angle.place].any()
    ]
    with np.errstate(all="ignore"):
        if together.any():
            all_probes.append(_probe_gain(inputs, together))
        for probes in all_probes:
            spoils |= _parameter_slopes_differ(model.rhs, probes, p)
    return spoils


def _function(model: Model, monitor: str | None) -> Function:
    return model.rhs if monitor is None else model.monitors[monitor]


def _allowed_turns(model: Model, monitor: str | None) -> Array:
    """Return the period of which each output may gain multiples. Only a map's angles have one."""
    if monitor is None and model.kind == "map":
        return model.periods
    return np.zeros(_function(model, monitor).outputs)


def _angles(model: Model) -> Iterator[_PeriodicInput]:
    """Yield the states that are angles, and then the forcing angles."""
    for place in model.layout.slices:
        if model.periods[place.start]:
            yield _PeriodicInput(place, model.periods[place.start])
    n = model.layout.size
    for index in range(n, n + len(model.forcing)):
        yield _PeriodicInput(slice(index, index + 1), 2 * np.pi)


def _unproven_angles(model: Model, monitor: str | None = None) -> Iterator[_PeriodicInput]:
    """Yield the angles whose period the form of the equations, or of a monitor, does not prove."""
    function = _function(model, monitor)
    turns = _allowed_turns(model, monitor)
    for angle in _angles(model):
        is_vector = angle.place.stop > angle.place.start + 1
        if is_vector or not function.surely_repeats(angle.place.start, angle.period, turns):
            yield angle


def _sample(inputs: Array) -> Array:
    """Return a copy of PROBES evenly spaced rows."""
    return inputs[np.arange(PROBES) * len(inputs) // PROBES]


def _scattered_phases(width: int) -> Array:
    """Return phases (PROBES, width) in [0, 1), from the rotation by the golden mean."""
    counts = np.arange(PROBES * width).reshape(PROBES, width)
    return (counts * CONSTANTS["golden"] + _FIRST_PHASE) % 1


def _irregular(count: int) -> Array:
    """Return fixed numbers in [−1, 1] with no pattern that a model's symmetry could share."""
    return np.cos(np.arange(count) ** 2.0)


def _probe_angle(inputs: Array, angle: _PeriodicInput) -> _ProbePair:
    """Return some of the points with this angle scattered, and the same a period later."""
    width = angle.place.stop - angle.place.start
    before = _sample(inputs)
    before[:, angle.place] = angle.period * _scattered_phases(width)
    # Every second component of a vector stays behind, so that differences of them are tried too.
    is_turning = np.add.outer(np.arange(PROBES), np.arange(width)) % min(width, 2) == 0
    after = before.copy()
    after[:, angle.place] += np.where(is_turning, angle.period, 0.0)
    return _ProbePair(before, after)


def _probe_gain(inputs: Array, gain: Array) -> _ProbePair:
    """Return some of the points with the inputs that gain scattered, and the same after `gain`."""
    before = np.where(gain != 0, gain * _scattered_phases(len(gain)), _sample(inputs))
    return _ProbePair(before, before + gain)


def _generic_direction(states: Array) -> Array:
    """Return a direction (n,) of no special kind, with about the sizes of these states (N, n)."""
    sizes = largest_finite(states)
    sizes = np.where(sizes > _NEGLIGIBLE_STATE * sizes.max(), sizes, sizes.max() or 1.0)
    return sizes * (1.5 + _irregular(len(sizes)))


def _agrees(
    function: Function, probes: _ProbePair, p: Array, turns: Array, n: int, far: bool = False
) -> bool:
    """Return whether a function and its slopes by the n states are the same after the turn.

    The slopes show a term that happens to vanish at these states. The values may gain multiples of
    `turns`. With `far`, the values must also be the same after many such turns.
    """
    before = function.jacobians(probes.before, p, n)
    after = function.jacobians(probes.after, p, n)
    direction = _generic_direction(probes.after[:, :n])
    slopes_before = before.apply(direction[None])
    slopes_after = after.apply(direction[None])
    term_sizes = (
        largest_finite(before.value)
        + largest_finite(slopes_before)
        + np.nan_to_num(before.term_sizes(direction))
    )
    outputs = StateSpace(turns)
    value_change = largest_finite(outputs.wrap(after.value - before.value))
    if far:
        distant = function.value(probes.before + _MANY_TURNS * (probes.after - probes.before), p)
        change_per_turn = largest_finite(outputs.wrap(distant - before.value)) / _MANY_TURNS
        value_change = np.maximum(value_change, change_per_turn)
    slope_change = largest_finite(slopes_after - slopes_before)
    values_agree = (value_change <= _VALUE_TOLERANCE * term_sizes).all()
    slopes_agree = (slope_change <= _SLOPE_TOLERANCE * term_sizes).all()
    return bool(values_agree and slopes_agree)


def _parameter_slopes_differ(rhs: Function, probes: _ProbePair, p: Array) -> Array:
    """Return for each parameter whether a weighted sum of ∂ₚf over the probes changes in a turn."""
    weights = _irregular(PROBES * rhs.outputs).reshape(PROBES, -1)
    before = rhs.pullback(probes.before, p, weights)
    after = rhs.pullback(probes.after, p, weights)
    # A second sum shows the derivative's size where the first cancels by chance.
    reweighted = rhs.pullback(probes.before, p, weights[::-1])
    slope_size = np.abs(before) + np.abs(reweighted)
    largest_value = largest_finite(rhs.value(probes.after, p)).max()
    natural_size = largest_value / np.maximum(np.abs(p), _SMALLEST_PARAMETER)
    allowed = _PARAMETER_TOLERANCE * slope_size + _PARAMETER_NOISE * natural_size
    return np.abs(after - before) > allowed
