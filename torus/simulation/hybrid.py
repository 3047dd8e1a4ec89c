"""Hybrid systems: modes with their flows, and events that jump between them."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.formats.names import shown, suggestion
from torus.models import Flow, constant, declarations
from torus.simulation import functions
from torus.simulation.events import Leg, integrate
from torus.simulation.functions import Bound, Jump, Source, State
from torus.simulation.surfaces import TANGENT, Surface, checked_direction, saltation

ONLY_MODE = "flow"
# Events that follow each other this much faster than before have a finite limit in time.
ACCUMULATING = 1e-7
# How far a state may be off a surface, relative to its terms: as a user gives it, and as a start.
ON_SURFACE, STARTS_ON_SURFACE = 1e-6, 1e-9


@dataclass(frozen=True)
class Event:
    """In `mode`, when `surface` rises (+1) or falls (−1) through zero: `jump`, and go on in `to`.

    Without `mode` it applies in every mode. Without `to` the mode stays.
    """

    surface: Source
    direction: int
    jump: Jump = None
    mode: str | None = None
    to: str | None = None


@dataclass(frozen=True, eq=False)
class Transition:
    """An event in one mode."""

    surface: Surface
    jump: Bound
    source: str
    target: str
    crossing: tuple[Source, int] | None = None
    """The surface and direction as given. One crossing sets off one event, even if modes change."""


@dataclass(frozen=True, eq=False)
class Arc:
    """The motion in one mode: states (N, n) at times (N,), up to an event or else to the end."""

    mode: str
    event: str | None
    times: Array = field(repr=False)
    states: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Discontinuity:
    """The zero-time discontinuity mapping D at a point of an event's surface."""

    value: Array
    by_state: Array
    """∂ₓD, the saltation matrix."""
    by_parameter: Mapping[str, Array]
    """The columns of ∂ₚD."""


def _known(name: Any, known: Mapping[str, Any], what: str, where: str) -> str:
    if not isinstance(name, str) or name not in known:
        raise InputError(f"{where}: there is no {what} {name!r}. {suggestion(str(name), known)}")
    return name


class Hybrid:
    """A flow, or several by the names of their modes, with named events. It is immutable.

    Parameters of one name are one parameter. `parameters` adds those of the events, and overrides.
    """

    def __init__(
        self,
        modes: Flow | Mapping[str, Flow],
        events: Mapping[str, Event],
        parameters: Mapping[str, float | str] = MappingProxyType({}),
    ) -> None:
        named = modes if isinstance(modes, Mapping) else {ONLY_MODE: modes}
        self.modes = MappingProxyType(
            {name: functions.require_flow(flow, f"modes.{name}") for name, flow in named.items()}
        )
        if not self.modes or not isinstance(events, Mapping) or not events:
            raise InputError("A hybrid system needs a flow, and a dict of events by name.")
        if len({flow.forcing for flow in self.modes.values()}) > 1:
            raise InputError("modes: give every flow the same `forcing`, so that it runs on.")
        given = declarations.table(parameters, "parameters", constant)
        values: dict[str, float] = {}
        for flow in self.modes.values():
            for name in given.keys() & {*functions.coordinates(flow), *flow.monitors, "T", "rho"}:
                raise InputError(f"parameters.{name}: the name is already in use. Rename it.")
            for name, value in flow.parameters.items():
                if values.setdefault(name, value) != value and name not in given:
                    raise InputError(
                        f"Two modes give the parameter '{name}' the values {values[name]} and "
                        f"{value}. Rename one, or give the shared value in `parameters`."
                    )
        self.parameters = MappingProxyType(values | given)
        self.events = MappingProxyType(dict(events))
        self._transitions: dict[str, dict[str, Transition]] = {mode: {} for mode in self.modes}
        for name, event in events.items():
            self._add(name, event, f"events.{name}")

    def _add(self, name: str, event: Event, where: str) -> None:
        if not isinstance(event, Event):
            raise InputError(f"{where}: expected an Event, not {shown(event)}.")
        direction = checked_direction(event.direction, (-1, 1), where)
        for source in self.modes if event.mode is None else [event.mode]:
            flow = self.modes[_known(source, self.modes, "mode", where)]
            target = source if event.to is None else _known(event.to, self.modes, "mode", where)
            h = functions.bound(flow, event.surface, 1, self.parameters, f"{where}.surface")
            jump = functions.jump_function(
                flow, self.modes[target], event.jump, self.parameters, f"{where}.jump"
            )
            self._transitions[source][name] = Transition(
                Surface(name, h, direction), jump, source, target, (event.surface, direction)
            )

    def __repr__(self) -> str:
        return f"Hybrid(modes={tuple(self.modes)}, events={tuple(self.events)})"

    def with_parameters(
        self, values: Mapping[str, float | str] = MappingProxyType({}), /, **named: float | str
    ) -> Self:
        """The same system at other parameter values."""
        changed, parameters = copy(self), dict(self.parameters)
        for name, value in {**values, **named}.items():
            parameters[_known(name, parameters, "parameter", "parameters")] = constant(value, name)
        changed.parameters = MappingProxyType(parameters)
        return changed

    def simulate(
        self, start: State, T: float | str, mode: str | None = None, *, max_events: int = 10_000
    ) -> tuple[Arc, ...]:
        """The motion for a time T from a state in `mode`, by default the first mode."""
        T, arcs, clock = constant(T, "T"), list[Arc](), 0.0
        if not T > 0:
            raise InputError(f"T: expected a positive number, not {T:g}.")
        for own, leg in self._legs(start, mode, T):
            event = leg.surface.name if leg.surface else None
            if event is not None and len(arcs) >= max_events:
                raise NumericalError(
                    f"There are more than max_events = {max_events} events by t = {clock:.8g}.",
                    "too many events",
                )
            arcs.append(Arc(own, event, clock + leg.times, leg.states))
            clock += leg.times[-1]
        return tuple(arcs)

    def _legs(
        self, start: State, mode: str | None, T: float | None, resumed: bool = False
    ) -> Iterator[tuple[str, Leg]]:
        """With `resumed`, a start on a surface comes just after its event, and not just before."""
        mode = next(iter(self.modes)) if mode is None else _known(mode, self.modes, "mode", "mode")
        x, values = functions.state_vector(self.modes[mode], start, "start"), self.parameters
        clock, longest, crossed, sizes = 0.0, dict[str, float](), None, dict[str, float]()
        while T is None or clock < T:
            flow, options = self.modes[mode], self._transitions[mode]
            names, surfaces = functions.coordinates(flow), [t.surface for t in options.values()]
            leg = None if crossed or resumed else self._immediate(mode, x)
            leg = leg or integrate(
                flow,
                values,
                x,
                None if T is None else T - clock,
                surfaces,
                [way.surface for way in options.values() if crossed in (None, way.crossing)],
                np.array([sizes.get(name, 0.0) for name in names]),
                clock,
            )
            yield mode, leg
            if leg.surface is None:
                return
            last, duration = leg.surface.name, leg.times[-1]
            clock, longest[last] = clock + duration, max(longest.get(last, 0.0), duration)
            if duration < ACCUMULATING * longest[last]:
                raise NumericalError(
                    f"the events '{last}' accumulate at t = {clock:.8g}: the motion chatters. Give "
                    "what follows a mode of its own, or change the parameters",
                    "chattering",
                )
            for name, size in zip(flow.state, np.abs(leg.states).max(axis=0), strict=False):
                sizes[name] = max(size, 0.9 * sizes.get(name, 0.0))
            jump, mode, crossed = options[last].jump, options[last].target, options[last].crossing
            x = jump.function.value(leg.states[-1:], jump.p(values))[0]
            if not np.isfinite(x).all():
                raise NumericalError(
                    f"the jump of the event '{last}' is not finite at t = {clock:.8g}", "not finite"
                )
            x[len(self.modes[mode].state) :] %= 2 * np.pi

    def _immediate(self, mode: str, x: Array) -> Leg | None:
        """A leg of no duration, if x is on a surface and about to cross it."""
        rhs = functions.vector_field(self.modes[mode])
        for transition in self._transitions[mode].values():
            height, rate, terms = transition.surface.heights(x[None], rhs, self.parameters)[:, 0]
            if abs(height) <= STARTS_ON_SURFACE * terms and rate > 0:
                return Leg(np.zeros(1), x[None], None, transition.surface)
        return None

    def discontinuity(self, event: str, state: State, mode: str | None = None) -> Discontinuity:
        """D, ∂ₓD and ∂ₚD at a state on the event's surface. Forcing angles count as states."""
        _known(event, self.events, "event", "discontinuity")
        found = {own: ways[event] for own, ways in self._transitions.items() if event in ways}
        if mode is None and len(found) > 1:
            raise InputError(f"The event '{event}' applies in several modes. Give `mode`.")
        way = found[_known(mode or next(iter(found)), found, "such event in the mode", event)]
        flow, values = self.modes[way.source], self.parameters
        x, before = functions.state_vector(flow, state, "state"), functions.vector_field(flow)
        (height,), (slopes,), _ = way.surface.h.at(x, values)
        f, size = before.function.value(x[None], before.p(values))[0], np.linalg.norm(slopes)
        if not abs(height) <= ON_SURFACE * size * np.linalg.norm(x):
            raise InputError(f"The state is not on the surface '{event}': there h = {height:.6g}.")
        if not abs(slopes @ f) > TANGENT**2 * size * np.linalg.norm(f):
            raise NumericalError(
                f"The flow grazes the surface '{event}' there, so D has no derivative.", "grazing"
            )
        after = functions.vector_field(self.modes[way.target])
        value, by_state, columns = saltation(before, after, way.surface.h, way.jump, x, values)
        by_parameter = {name: columns.get(name, np.zeros(len(value))) for name in values}
        return Discontinuity(value, by_state, MappingProxyType(by_parameter))
