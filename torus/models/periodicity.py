"""Whether a model repeats in its angles, as every discretization takes for granted."""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.angles import StateSpace
from torus.models.function import Function
from torus.models.model import Model

PROBES = 24
# A period that is typed with ten digits passes. Derivatives may come from differences.
VALUES, SLOPES = 1e-9, 1e-6
# A state below this share of the largest may be rounding alone.
NOISE = 1e-13
# How many choices of direction are tried for angles that turn together.
MOST_WAYS = 32
# A forcing angle is also tried this many turns later, for a late term such as step(t - 100).
MANY_TURNS = 10**5


def _angles(model: Model) -> Iterator[tuple[slice, float]]:
    """The inputs of each angle, and its period. The components of a vector turn together."""
    n = model.layout.size
    yield from ((s, model.periods[s.start]) for s in model.layout.slices if model.periods[s.start])
    yield from ((slice(n + i, n + i + 1), 2 * np.pi) for i in range(len(model.forcing)))


def _doubtful(model: Model, monitor: str | None = None) -> Iterator[tuple[slice, float]]:
    """The angles in which the form of the equations, or of a monitor, does not show a period."""
    function, turns = _with_turns(model, monitor)
    for angle, period in _angles(model):
        if angle.stop > angle.start + 1 or not function.surely_repeats(angle.start, period, turns):
            yield angle, period


def _with_turns(model: Model, monitor: str | None) -> tuple[Function, Array]:
    """The function, and the periods of which its outputs may gain multiples."""
    function = model.rhs if monitor is None else model.monitors[monitor]
    wraps = monitor is None and model.kind == "map"
    return function, model.periods if wraps else np.zeros(function.outputs)


def input_name(model: Model, index: int) -> str:
    n, layout = model.layout.size, model.layout
    return model.forcing[index - n] if index >= n else layout.component(index).partition("[")[0]


def _pair(inputs: Array, angle: slice, period: float) -> tuple[Array, Array]:
    """Some of the points with this angle spread round its circle, and the same a period later."""
    first, width = inputs[np.arange(PROBES) * len(inputs) // PROBES], angle.stop - angle.start
    places = np.arange(PROBES * width).reshape(PROBES, width) * 0.6180339887498949 + 0.1234567
    first[:, angle] = period * (places % 1)
    second = first.copy()
    # Every second component stays behind, so that a difference of two angles is tried too.
    turning = np.add.outer(np.arange(PROBES), np.arange(width)) % min(width, 2) == 0
    second[:, angle] += period * turning
    return first, second


def _joint_pair(inputs: Array, gain: Array) -> tuple[Array, Array]:
    """The same for several angles, which grow together by `gain` (inputs,)."""
    first = inputs[np.arange(PROBES) * len(inputs) // PROBES]
    first = np.where(gain != 0, gain * _pair(inputs, slice(0, len(gain)), 1.0)[0], first)
    return first, first + gain


def _largest(values: Array) -> Array:
    return np.asarray(np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0.0))


def _repeats(
    function: Function, pair: tuple[Array, Array], p: Array, turns: Array, n: int, far: bool = False
) -> bool:
    """Outputs may gain multiples of `turns`. Slopes show a term that vanishes at these states.

    With `far`, the values must also be the same after MANY_TURNS times the pair's difference.
    """
    first, later = (function.jacobians(x, p, n) for x in pair)
    sizes = _largest(pair[1])[:n]
    sizes = np.where(sizes > NOISE * sizes.max(), sizes, sizes.max() or 1.0)
    sizes *= 1.5 + np.cos(np.arange(len(sizes)) ** 2.0)  # In no special direction.
    slopes, later_slopes = first.apply(sizes[None]), later.apply(sizes[None])
    terms = _largest(first.value) + _largest(slopes) + np.nan_to_num(abs(first.mean()) @ sizes)
    wrap = StateSpace(turns).wrap
    misses = _largest(wrap(later.value - first.value))
    if far:
        distant = function.value(pair[0] + MANY_TURNS * (pair[1] - pair[0]), p)
        misses = np.maximum(misses, _largest(wrap(distant - first.value)) / MANY_TURNS)
    return bool(
        (misses <= VALUES * terms).all()
        and (_largest(later_slopes - slopes) <= SLOPES * terms).all()
    )


def aperiodic_angles(model: Model, inputs: Array, p: Array, monitor: str | None = None) -> Array:
    """For each input, whether it is an angle in which the equations, or a monitor, do not repeat.

    They are tried near the points `inputs` (N, inputs). A map's angles may gain whole turns.
    """
    function, turns = _with_turns(model, monitor)
    found, n = np.zeros(function.inputs, bool), len(model.periods)
    with np.errstate(all="ignore"):
        for angle, period in _doubtful(model, monitor) if len(inputs) else ():
            pair = _pair(inputs, angle, period)
            found[angle] = not _repeats(function, pair, p, turns, n, far=angle.start >= n)
    return found


def repeats(model: Model, inputs: Array, p: Array, gain: Array, monitor: str | None = None) -> bool:
    """Whether a flow, or a monitor, is the same after the inputs have grown by `gain`."""
    if not (len(inputs) and gain.any()):
        return True
    function = model.rhs if monitor is None else model.monitors[monitor]
    with np.errstate(all="ignore"):
        pair = _joint_pair(inputs, gain)
        return _repeats(function, pair, p, np.zeros(function.outputs), len(model.periods))


def coupled_gain(model: Model, inputs: Array, p: Array, aperiodic: Array) -> Array:
    """A turn of all the states among these angles at once, if a flow repeats after it; or zeros.

    That is so for pendula that are joined by a spring. Each may turn either way.
    """
    states = np.flatnonzero(aperiodic[: len(model.periods)] * (model.kind == "flow"))
    ways = product((1, -1), repeat=len(states) - 1) if len(states) > 1 else iter(())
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
    found = np.zeros(len(p), bool)
    if not (len(inputs) and len(p)):
        return found
    pairs = [_pair(inputs, *one) for one in _doubtful(model) if not together[one[0]].any()]
    with np.errstate(all="ignore"):
        for pair in [*pairs, _joint_pair(inputs, together)] if together.any() else pairs:
            weights = np.cos(np.arange(PROBES * model.layout.size) ** 2.0).reshape(PROBES, -1)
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
        name = input_name(model, angle)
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
