"""Integration of one flow up to a time, or to the first of some surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.models import Model
from torus.models.function import Values
from torus.simulation.functions import Bound, coordinates, vector_field
from torus.simulation.integrator import Integrator, Trace
from torus.simulation.surfaces import TANGENT, TOUCHING, Surface, profile

TOLERANCE = 1e-11
BATCH = 48  # Steps between scans of the surfaces.
FOREVER = 1e18
ESCAPE = 1e100
MOST_STEPS = {"to an event": 50_000, "to a time": 1_000_000}


@dataclass(frozen=True, eq=False)
class Leg(Trace):
    """A trace from time 0, and the surface that it reaches, if any."""

    surface: Surface | None


class _SurfaceScanner:
    """One surface, along one leg."""

    def __init__(
        self, surface: Surface, rhs: Bound, values: Values, sizes: Array, may_pass: bool
    ) -> None:
        self.surface, self._rhs, self._values, self._may_pass = surface, rhs, values, may_pass
        self._sizes, self._size, self._terms, self._on_it = sizes, 0.0, 0.0, True
        self._first_rate = 0.0

    def _heights(self, x: Array) -> Array:
        return self.surface.heights(x, self._rhs, self._values)

    def scan(self, steps: Trace) -> tuple[float, str] | None:
        """The first time in these steps at which something happens, and what."""
        times, states, between = steps.times, steps.states, steps.between
        found, name = self._heights(states), self.surface.name
        if times[0] == 0:
            slopes = self.surface.h.at(states[0], self._values)[1][0]
            self._terms, self._first_rate = np.nan_to_num(np.abs(slopes)) @ self._sizes, found[1, 0]
        times, (heights, rates, terms) = profile(
            lambda t: self._heights(between(t).T), times, found, self._size, name
        )
        sizes = np.fmax.accumulate(np.fmax(np.abs(heights), self._size))
        terms = np.fmax.accumulate(np.fmax(terms, self._terms))
        self._size, self._terms, first = sizes[-1], terms[-1], 0
        bands = TOUCHING * np.maximum(sizes, terms)
        if self._on_it:
            away = np.abs(heights) > bands
            if not away.any():
                return None
            self._on_it, first = False, int(away.argmax())
            if times[first] > 0 and heights[first] > 0:
                briskly = self._first_rate * times[first] > 0.1 * heights[first]
                if not (self._may_pass and briskly):
                    return times[first], "chattering"
        below, above = heights[:-1] < 0, heights[1:] >= 0
        touches = below & (heights[1:] > -bands[1:]) & (rates[:-1] > 0)
        touches &= np.append(rates[2:], rates[-1]) <= 0
        undefined = np.isnan(heights[1:])
        places = first + np.flatnonzero(((below & above) | touches | undefined)[first:])
        if not len(places):
            return None
        k = places[0]
        if undefined[k] or not above[k]:
            return times[k + 1], "not finite" if undefined[k] else "grazing"
        time = self._root(between, times[k], times[k + 1])
        rate = self._heights(between(time)[None])[1, 0]
        return time, "event" if rate * time > TANGENT * sizes[k] else "grazing"

    def _root(self, between: Any, early: float, late: float) -> float:
        from scipy.optimize import brentq

        h, p = self.surface.h.function, self.surface.h.p(self._values)

        def height(time: float) -> float:
            return float(h.value(between(time)[None], p)[0, 0])

        # The interpolant can differ from the steps by rounding, and so miss a root at an end.
        if height(early) * height(late) > 0:
            return min(early, late, key=lambda time: abs(height(time)))
        return brentq(height, early, late, xtol=1e-16 * late)


FAILURES = {
    "chattering": "the motion cannot leave the surface '{}' {}: it chatters, sticks or slides. "
    "Give that motion a mode of its own, or change the parameters or the initial state",
    "grazing": "the trajectory grazes the surface '{}' {}, so it is not known whether the event "
    "takes place. Change the parameters or the initial state a little",
    "not finite": "the function of the surface '{}' is not finite {}",
}


def _place(flow: Model, time: float, x: Array) -> str:
    states = list(zip(coordinates(flow), x, strict=True))[:8]
    return f"at t = {time:.8g}, where " + ", ".join(f"{name} = {v:.6g}" for name, v in states)


def integrate(
    flow: Model,
    values: Values,
    start: Array,
    duration: float | None,
    surfaces: Sequence[Surface] = (),
    passing: Sequence[Surface] = (),
    sizes: Array | None = None,
    clock: float = 0.0,
) -> Leg:
    """Up to the first surface, or else for a `duration`, which may be negative if there are none.

    The leg may start on its way through the surfaces `passing`. `sizes` (n,) are those that the
    states have had so far, and `clock` is the time at the start, for messages.
    """
    rhs, n = vector_field(flow), len(flow.state)
    p, sizes = rhs.p(values), np.abs(start) if sizes is None else np.maximum(sizes, np.abs(start))
    omega = flow.rates(p)
    flow.check(start[None], p)

    def velocity(_: float, x: Array) -> Array:
        return np.concatenate([flow.rhs.value(x[None], p)[0], omega])

    atol = 0.1 * TOLERANCE * np.where(sizes > 0, sizes, 1e-3 * (sizes[:n].max() or 1.0))
    longest = 1 / np.abs(omega).max() if omega.any() else np.inf
    first_step = None if duration is not None or velocity(0.0, start).any() else 1.0
    end = FOREVER if duration is None else duration
    path = Integrator(velocity, start, 0.0, end, (TOLERANCE, atol), longest, first_step)
    scanners = [
        _SurfaceScanner(surface, rhs, values, sizes, surface in passing) for surface in surfaces
    ]
    times, states = path.times, path.states
    while len(times) < MOST_STEPS["to an event" if duration is None else "to a time"]:
        # A batch ends early while the steps grow fast.
        first, horizon = len(times) - 1, 16 * abs(times[-1]) or np.inf
        sound = path.advance(BATCH if first else 4, ESCAPE, horizon) is None
        if scanners and len(times) > first + 1:
            recent = path.trace(first)
            with np.errstate(all="ignore"):
                seen = [(one.scan(recent), one.surface) for one in scanners]
            if hits := [(*what, surface) for what, surface in seen if what]:
                time, kind, surface = min(hits, key=lambda hit: hit[0])
                if kind != "event":
                    place = _place(flow, clock + time, recent.between(time))
                    raise NumericalError(FAILURES[kind].format(surface.name, place), kind)
                kept = max(1, int(np.searchsorted(times, time)))
                reached = np.vstack([states[:kept], recent.between(time)])
                return Leg(np.append(times[:kept], time), reached, path.trace().between, surface)
        if not sound or path.finished:
            break
    place = _place(flow, clock + times[-1], states[-1])
    if not sound:
        raise NumericalError(
            f"the trajectory escapes, or the model is not finite, {place}", "not finite"
        )
    if duration is None:
        names = ", ".join(dict.fromkeys(f"'{surface.name}'" for surface in surfaces)) or "none"
        raise NumericalError(
            f"no event is reached (of {names}); the search ended {place}. Check each surface and "
            "its direction, and the initial state",
            "no event",
        )
    if not path.finished:
        raise NumericalError(
            f"the integration takes too many steps; it ended {place}", "resolution"
        )
    return Leg(np.array(times), np.array(states), path.trace().between, None)
