"""Event location: integration of one flow up to a time, or to the first of some surfaces.

The integrator's steps are taken in batches. After each batch every surface is scanned along the
dense output, so that a crossing there and back within one step is seen too. The piece of trajectory
up to the event is a *leg*. The *height* of a state over a surface h = 0 is ±h, with the sign for
which the event is a rise through zero. Its *rate* is its derivative along the flow, and its
*terms*, Σ |∂h/∂xᵢ · xᵢ|, set its rounding error. A *profile* holds these three at some times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.models import Model
from torus.models.function import Values
from torus.simulation.functions import BoundFunction, coordinates, vector_field
from torus.simulation.lsoda import LsodaRadau
from torus.simulation.surfaces import TANGENT, TOUCHING, Surface, refine_profile
from torus.simulation.trace import Trace

# The relative tolerance. It is well below TOUCHING, so that no error looks like a crossing.
TOLERANCE = 1e-11
# For its absolute tolerance, a state that has only been zero takes this share of the largest.
SHARE_FOR_ZERO_STATES = 1e-3
# A scan has a fixed cost, so this many steps share one.
BATCH_STEPS = 48
# The first batch is short, since an event may follow the last one closely.
FIRST_BATCH_STEPS = 4
# While the steps grow fast a batch ends at this multiple of its first time, lest it run far past
# an event.
BATCH_TIME_GROWTH = 16
# The end of an integration that only an event is meant to stop.
FOREVER = 1e18
# A state has escaped at this modulus, at which its cube is still finite.
ESCAPE_BOUND = 1e100
# The search for an event must end somewhere, since the surface may never be reached.
MOST_STEPS_TO_EVENT = 50_000
# A given duration does end, so only the memory for the steps limits it.
MOST_STEPS_TO_TIME = 1_000_000
# A start passes through a surface, and does not creep off it, if its first rate alone explains
# this share of the height that it gains.
BRISK_SHARE = 0.1
# The time of an event is found to its last digit.
ROOT_TOLERANCE = 1e-16
# A message stays readable with this many states.
MOST_STATES_SHOWN = 8

EVENT = "event"
FAILURES = {
    "chattering": "the motion cannot leave the surface '{}' {}: it chatters, sticks or slides. "
    "Give that motion a mode of its own, or change the parameters or the initial state",
    "grazing": "the trajectory grazes the surface '{}' {}, so it is not known whether the event "
    "takes place. Change the parameters or the initial state a little",
    "not finite": "the function of the surface '{}' is not finite {}",
}


@dataclass(frozen=True, eq=False)
class Leg(Trace):
    """A trace from time 0, and the surface that it reaches, if any."""

    surface: Surface | None


class _Encounter(NamedTuple):
    """What happens at a surface, and when. `kind` is EVENT, or a key of FAILURES."""

    time: float
    kind: str
    surface: Surface


class _SurfaceScanner:
    """Watches one surface along one leg, batch by batch.

    `sizes` (n,) are those of the states. With `may_pass`, the leg may start on its way through.
    """

    def __init__(
        self, surface: Surface, rhs: BoundFunction, values: Values, sizes: Array, may_pass: bool
    ) -> None:
        self._surface = surface
        self._rhs = rhs
        self._values = values
        self._state_sizes = sizes
        self._may_pass = may_pass
        self._largest_height = 0.0
        self._largest_terms = 0.0
        self._first_rate = 0.0
        self._has_left_surface = False

    def _profile_at(self, x: Array) -> Array:
        return self._surface.profile_at(x, self._rhs, self._values)

    def scan(self, batch: Trace) -> _Encounter | None:
        """Return the first encounter with the surface in the next batch of steps, if any."""
        surface = self._surface
        samples = self._profile_at(batch.states)
        is_first_batch = batch.times[0] == 0
        if is_first_batch:
            gradient = surface.h.at(batch.states[0], self._values)[1][0]
            self._largest_terms = np.nan_to_num(np.abs(gradient)) @ self._state_sizes
            self._first_rate = samples[1, 0]
        times, (heights, rates, terms) = refine_profile(
            lambda t: self._profile_at(batch.between(t).T),
            batch.times,
            samples,
            self._largest_height,
            surface.name,
        )
        # Each time is judged by what came before it, so that the batches make no difference.
        largest_heights = np.fmax.accumulate(np.fmax(np.abs(heights), self._largest_height))
        largest_terms = np.fmax.accumulate(np.fmax(terms, self._largest_terms))
        self._largest_height = largest_heights[-1]
        self._largest_terms = largest_terms[-1]
        touching_bands = TOUCHING * np.maximum(largest_heights, largest_terms)

        first = 0
        if not self._has_left_surface:
            is_clear = np.abs(heights) > touching_bands
            if not is_clear.any():
                return None
            self._has_left_surface = True
            first = int(is_clear.argmax())
            if self._is_chattering(times[first], heights[first]):
                return _Encounter(times[first], "chattering", surface)

        k = _first_critical_interval(heights, rates, touching_bands, first)
        if k is None:
            return None
        if np.isnan(heights[k + 1]):
            return _Encounter(times[k + 1], "not finite", surface)
        if heights[k + 1] < 0:
            return _Encounter(times[k + 1], "grazing", surface)
        time = self._crossing_time(batch, times[k], times[k + 1])
        rate = self._profile_at(batch.between(time)[None])[1, 0]
        is_transversal = rate * time > TANGENT * largest_heights[k]
        return _Encounter(time, EVENT if is_transversal else "grazing", surface)

    def _is_chattering(self, time: float, height: float) -> bool:
        """Return whether a leg that is first clear of the surface here has left it wrongly.

        That is on the side beyond the event, unless it was allowed to pass and did so briskly.
        """
        if not (time > 0 and height > 0):
            return False
        is_brisk = self._first_rate * time > BRISK_SHARE * height
        return not (self._may_pass and is_brisk)

    def _crossing_time(self, batch: Trace, early: float, late: float) -> float:
        """Return the root of h between two times, by Brent's method."""
        from scipy.optimize import brentq

        h = self._surface.h.function
        p = self._surface.h.parameter_vector(self._values)

        def height(time: float) -> float:
            return float(h.value(batch.between(time)[None], p)[0, 0])

        # The interpolant can differ from the steps by rounding, and so miss a root at an end.
        if height(early) * height(late) > 0:
            return min(early, late, key=lambda time: abs(height(time)))
        return brentq(height, early, late, xtol=ROOT_TOLERANCE * late)


def _first_critical_interval(
    heights: Array, rates: Array, touching_bands: Array, first: int
) -> int | None:
    """Return the first interval from `first` on where the height crosses, touches or is NaN."""
    starts_below = heights[:-1] < 0
    crosses = starts_below & (heights[1:] >= 0)
    next_rates = np.append(rates[2:], rates[-1])
    ends_at_maximum = (rates[:-1] > 0) & (next_rates <= 0)
    touches = starts_below & ends_at_maximum & (heights[1:] > -touching_bands[1:])
    is_critical = crosses | touches | np.isnan(heights[1:])
    critical = np.flatnonzero(is_critical[first:])
    return first + int(critical[0]) if len(critical) else None


def integrate_leg(
    flow: Model,
    values: Values,
    start: Array,
    duration: float | None,
    surfaces: Sequence[Surface] = (),
    passing: Sequence[Surface] = (),
    sizes: Array | None = None,
    clock: float = 0.0,
) -> Leg:
    """Follow a flow from `start` to the first of the `surfaces`, or else for a `duration`.

    The states (n,) end with the forcing angles. Without surfaces the duration may be negative.
    The leg may start on its way through the surfaces in `passing`. `sizes` (n,) are those that the
    states have had so far, and `clock` is the time at the start, for messages.

    Raises NumericalError if the trajectory grazes, chatters, escapes, or never comes to an end.
    """
    rhs = vector_field(flow)
    sizes = np.abs(start) if sizes is None else np.maximum(sizes, np.abs(start))
    stepper = _stepper(flow, rhs.parameter_vector(values), start, duration, sizes)
    scanners = [
        _SurfaceScanner(surface, rhs, values, sizes, surface in passing) for surface in surfaces
    ]
    most_steps = MOST_STEPS_TO_EVENT if duration is None else MOST_STEPS_TO_TIME
    is_sound = True
    while is_sound and not stepper.finished and len(stepper.times) < most_steps:
        steps_taken = len(stepper.times) - 1
        horizon = BATCH_TIME_GROWTH * abs(stepper.times[-1]) or np.inf
        batch_steps = BATCH_STEPS if steps_taken else FIRST_BATCH_STEPS
        is_sound = stepper.advance(batch_steps, ESCAPE_BOUND, horizon) is None
        if not scanners or len(stepper.times) == steps_taken + 1:
            continue
        batch = stepper.trace(steps_taken)
        encounter = _first_encounter(scanners, batch)
        if encounter is None:
            continue
        state = batch.between(encounter.time)
        if encounter.kind == EVENT:
            return _leg_to_event(stepper, encounter, state)
        place = _describe_place(flow, clock + encounter.time, state)
        message = FAILURES[encounter.kind].format(encounter.surface.name, place)
        raise NumericalError(message, encounter.kind)

    place = _describe_place(flow, clock + stepper.times[-1], stepper.states[-1])
    if not is_sound:
        raise NumericalError(
            f"the trajectory escapes, or the model is not finite, {place}", "not finite"
        )
    if duration is None:
        raise _no_event_error(surfaces, place)
    if not stepper.finished:
        raise NumericalError(
            f"the integration takes too many steps; it ended {place}", "resolution"
        )
    path = stepper.trace()
    return Leg(path.times, path.states, path.between, surface=None)


def _stepper(
    flow: Model, p: Array, start: Array, duration: float | None, sizes: Array
) -> LsodaRadau:
    """Return the stepper for a flow whose forcing angles count as states."""
    forcing_rates = flow.rates(p)
    flow.check(start[None], p)

    def velocity(_: float, x: Array) -> Array:
        return np.concatenate([flow.rhs.value(x[None], p)[0], forcing_rates])

    largest_size = sizes[: len(flow.state)].max() or 1.0
    atol = 0.1 * TOLERANCE * np.where(sizes > 0, sizes, SHARE_FOR_ZERO_STATES * largest_size)
    # A surface may depend on the forcing though the states do not, so no step may skip over it.
    max_step = 1 / np.abs(forcing_rates).max() if forcing_rates.any() else np.inf
    # From rest, LSODA would take its first step in proportion to FOREVER.
    rests_for_ever = duration is None and not velocity(0.0, start).any()
    first_step = 1.0 if rests_for_ever else None
    end = FOREVER if duration is None else duration
    return LsodaRadau(velocity, start, 0.0, end, (TOLERANCE, atol), max_step, first_step)


def _first_encounter(scanners: Sequence[_SurfaceScanner], batch: Trace) -> _Encounter | None:
    """Scan a batch for all the surfaces, and return the earliest encounter, if any."""
    with np.errstate(all="ignore"):
        encounters = [scanner.scan(batch) for scanner in scanners]
    return min(filter(None, encounters), key=lambda encounter: encounter.time, default=None)


def _leg_to_event(stepper: LsodaRadau, event: _Encounter, state: Array) -> Leg:
    """Return the steps before an event, followed by the `state` at it."""
    path = stepper.trace()
    earlier = max(1, int(np.searchsorted(path.times, event.time)))
    times = np.append(path.times[:earlier], event.time)
    states = np.vstack([path.states[:earlier], state])
    return Leg(times, states, path.between, event.surface)


def _describe_place(flow: Model, time: float, x: Array) -> str:
    shown = list(zip(coordinates(flow), x, strict=True))[:MOST_STATES_SHOWN]
    return f"at t = {time:.8g}, where " + ", ".join(f"{name} = {v:.6g}" for name, v in shown)


def _no_event_error(surfaces: Sequence[Surface], place: str) -> NumericalError:
    """Return the error for a search that has ended at `place`, without reaching a surface."""
    names = ", ".join(dict.fromkeys(f"'{surface.name}'" for surface in surfaces)) or "none"
    return NumericalError(
        f"no event is reached (of {names}); the search ended {place}. Check each surface and "
        "its direction, and the initial state",
        "no event",
    )
