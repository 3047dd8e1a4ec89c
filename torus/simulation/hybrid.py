"""Hybrid systems: modes with their flows, and events that jump between them.

In each *mode* the state follows a flow x' = f(x, p). An *event* takes place when a function h(x, p)
passes through zero in a given direction. Then the state jumps to g(x, p), and goes on in the same
mode or in another. A *leg* is the motion from one event to the next. Forcing angles count as
further states, and the two together are a flow's *coordinates*.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.formats.names import quoted, suggestion
from torus.models import Flow, constant, declarations
from torus.simulation import functions
from torus.simulation.events import Leg, integrate_leg
from torus.simulation.functions import BoundFunction, Jump, Source, State
from torus.simulation.surfaces import TANGENT, Surface, checked_direction, saltation

# The name of the mode, in a system that is given as one flow.
ONLY_MODE = "flow"
# Events that follow each other this much faster than before have a finite limit in time.
ACCUMULATING = 1e-7
# How far a state may be off a surface, relative to its own norm, if a user has typed it as on it.
ON_SURFACE = 1e-6
# A start sets off an event at once if |h| is within this share of Σ |∂h/∂xᵢ · xᵢ|. That is as near
# as counts for touching.
STARTS_ON_SURFACE = 1e-9
# The remembered size of a state fades by this factor in each leg, so that the tolerances follow
# a motion that dies out.
SIZE_MEMORY = 0.9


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
    """An event as it applies in one mode, `source`, from which it leads to the mode `target`."""

    surface: Surface
    jump: BoundFunction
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


def _known_name(name: object, known: Mapping[str, object], what: str, where: str) -> str:
    """Return `name` if it is a key of `known`. Else raise InputError, with a suggestion."""
    if not isinstance(name, str) or name not in known:
        raise InputError(f"{where}: there is no {what} {name!r}. {suggestion(str(name), known)}")
    return name


def _shared_parameters(
    modes: Mapping[str, Flow], overrides: Mapping[str, float]
) -> dict[str, float]:
    """Return the parameters of all the modes, with the `overrides` applied and added.

    Raises InputError if modes disagree on a value, or if an override has the name of a coordinate,
    a monitor, T or rho.
    """
    values: dict[str, float] = {}
    for flow in modes.values():
        reserved = {*functions.coordinates(flow), *flow.monitors, "T", "rho"}
        for name in overrides:
            if name in reserved:
                raise InputError(f"parameters.{name}: the name is already in use. Rename it.")
        for name, value in flow.parameters.items():
            first_value = values.setdefault(name, value)
            if first_value != value and name not in overrides:
                raise InputError(
                    f"Two modes give the parameter '{name}' the values {first_value} and "
                    f"{value}. Rename one, or give the shared value in `parameters`."
                )
    return {**values, **overrides}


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
        flows = modes if isinstance(modes, Mapping) else {ONLY_MODE: modes}
        self.modes = MappingProxyType(
            {name: functions.require_flow(flow, f"modes.{name}") for name, flow in flows.items()}
        )
        if not self.modes or not isinstance(events, Mapping) or not events:
            raise InputError("A hybrid system needs a flow, and a dict of events by name.")
        if len({flow.forcing for flow in self.modes.values()}) > 1:
            raise InputError("modes: give every flow the same `forcing`, so that it runs on.")
        overrides = declarations.table(parameters, "parameters", constant)
        self.parameters = MappingProxyType(_shared_parameters(self.modes, overrides))
        self.events = MappingProxyType(dict(events))
        # By the name of the mode, and then by that of the event.
        self._transitions: dict[str, dict[str, Transition]] = {mode: {} for mode in self.modes}
        for name, event in events.items():
            self._add_transitions(name, event)

    def _add_transitions(self, name: str, event: Event) -> None:
        """Check an event, and add its transition to each mode in which it applies."""
        where = f"events.{name}"
        if not isinstance(event, Event):
            raise InputError(f"{where}: expected an Event, not {quoted(event)}.")
        direction = checked_direction(event.direction, (-1, 1), where)
        sources = list(self.modes) if event.mode is None else [event.mode]
        for source in sources:
            flow = self.modes[_known_name(source, self.modes, "mode", where)]
            target = source
            if event.to is not None:
                target = _known_name(event.to, self.modes, "mode", where)
            h = functions.bind_function(flow, event.surface, 1, self.parameters, f"{where}.surface")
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
        """Return the same system at other parameter values."""
        parameters = dict(self.parameters)
        for name, value in {**values, **named}.items():
            number = constant(value, name)
            parameters[_known_name(name, parameters, "parameter", "parameters")] = number
        changed = copy(self)
        changed.parameters = MappingProxyType(parameters)
        return changed

    def simulate(
        self, start: State, T: float | str, mode: str | None = None, *, max_events: int = 10_000
    ) -> tuple[Arc, ...]:
        """Return the motion for a time T from a state in `mode`, by default the first mode."""
        T = constant(T, "T")
        if not T > 0:
            raise InputError(f"T: expected a positive number, not {T:g}.")
        arcs: list[Arc] = []
        clock = 0.0
        for leg_mode, leg in self._legs(start, mode, T):
            event = leg.surface.name if leg.surface else None
            if event is not None and len(arcs) >= max_events:
                raise NumericalError(
                    f"There are more than max_events = {max_events} events by t = {clock:.8g}.",
                    "too many events",
                )
            arcs.append(Arc(leg_mode, event, clock + leg.times, leg.states))
            clock += leg.times[-1]
        return tuple(arcs)

    def _legs(
        self, start: State, mode: str | None, T: float | None, resumed: bool = False
    ) -> Iterator[tuple[str, Leg]]:
        """Yield each leg from event to event, with its mode, for the time T or else without end.

        A start on a surface comes just before its event, or with `resumed` just after it. Raises
        NumericalError if events accumulate, or if a leg or a jump fails.
        """
        if mode is None:
            mode = next(iter(self.modes))
        mode = _known_name(mode, self.modes, "mode", "mode")
        x = functions.state_vector(self.modes[mode], start, "start")
        clock = 0.0
        longest_legs: dict[str, float] = {}
        sizes: dict[str, float] = {}
        previous: Transition | None = None
        while T is None or clock < T:
            leg = None
            if previous is None and not resumed:
                leg = self._immediate_leg(mode, x)
            if leg is None:
                remaining = None if T is None else T - clock
                leg = self._integrate_leg(mode, x, remaining, previous, sizes, clock)
            yield mode, leg
            if leg.surface is None:
                return

            event = leg.surface.name
            duration = leg.times[-1]
            clock = clock + duration
            longest_legs[event] = max(longest_legs.get(event, 0.0), duration)
            if duration < ACCUMULATING * longest_legs[event]:
                raise NumericalError(
                    f"the events '{event}' accumulate at t = {clock:.8g}: the motion chatters. "
                    "Give what follows a mode of its own, or change the parameters",
                    "chattering",
                )
            leg_sizes = np.abs(leg.states).max(axis=0)
            for name, size in zip(self.modes[mode].state, leg_sizes, strict=False):
                sizes[name] = max(size, SIZE_MEMORY * sizes.get(name, 0.0))
            previous = self._transitions[mode][event]
            x = self._jump(previous, leg.states[-1], clock)
            mode = previous.target

    def _immediate_leg(self, mode: str, x: Array) -> Leg | None:
        """Return a leg of no duration, if x is on a surface and about to cross it."""
        rhs = functions.vector_field(self.modes[mode])
        for transition in self._transitions[mode].values():
            height, rate, terms = transition.surface.profile_at(x[None], rhs, self.parameters)[:, 0]
            if abs(height) <= STARTS_ON_SURFACE * terms and rate > 0:
                return Leg(np.zeros(1), x[None], lambda _: x, transition.surface)
        return None

    def _integrate_leg(
        self,
        mode: str,
        x: Array,
        duration: float | None,
        previous: Transition | None,
        sizes: Mapping[str, float],
        clock: float,
    ) -> Leg:
        """Return the leg from x to the mode's next event, or to the end of the `duration`.

        It may start on its way through the surface of the `previous` transition, and the first
        leg through any surface. `sizes` are those that the states have had, by name.
        """
        flow = self.modes[mode]
        transitions = self._transitions[mode].values()
        surfaces = [transition.surface for transition in transitions]
        passing = [
            transition.surface
            for transition in transitions
            if previous is None or transition.crossing == previous.crossing
        ]
        size_vector = np.array([sizes.get(name, 0.0) for name in functions.coordinates(flow)])
        return integrate_leg(
            flow, self.parameters, x, duration, surfaces, passing, size_vector, clock
        )

    def _jump(self, transition: Transition, x: Array, clock: float) -> Array:
        """Return the state just after a transition from x, with its forcing angles in [0, 2π)."""
        jump = transition.jump
        landing = jump.function.value(x[None], jump.parameter_vector(self.parameters))[0]
        if not np.isfinite(landing).all():
            raise NumericalError(
                f"the jump of the event '{transition.surface.name}' is not finite at "
                f"t = {clock:.8g}",
                "not finite",
            )
        landing[len(self.modes[transition.target].state) :] %= 2 * np.pi
        return np.asarray(landing)

    def discontinuity(self, event: str, state: State, mode: str | None = None) -> Discontinuity:
        """Return D, ∂ₓD and ∂ₚD at a state on the event's surface.

        Forcing angles count as states. `mode` is needed if the event applies in several.
        """
        transition = self._transition_of(event, mode)
        values = self.parameters
        flow = self.modes[transition.source]
        x = functions.state_vector(flow, state, "state")
        before = functions.vector_field(flow)
        after = functions.vector_field(self.modes[transition.target])
        h = transition.surface.h

        (height,), (gradient,), _ = h.at(x, values)
        velocity = before.function.value(x[None], before.parameter_vector(values))[0]
        steepness = np.linalg.norm(gradient)
        if not abs(height) <= ON_SURFACE * steepness * np.linalg.norm(x):
            raise InputError(f"The state is not on the surface '{event}': there h = {height:.6g}.")
        # Nothing is integrated here, so a far smaller slope than TANGENT still has a derivative.
        if not abs(gradient @ velocity) > TANGENT**2 * steepness * np.linalg.norm(velocity):
            raise NumericalError(
                f"The flow grazes the surface '{event}' there, so D has no derivative.", "grazing"
            )

        value, by_state, columns = saltation(before, after, h, transition.jump, x, values)
        by_parameter = {name: columns.get(name, np.zeros(len(value))) for name in values}
        return Discontinuity(value, by_state, MappingProxyType(by_parameter))

    def _transition_of(self, event: str, mode: str | None) -> Transition:
        """Return an event's transition in `mode`, or in the only mode in which it applies."""
        _known_name(event, self.events, "event", "discontinuity")
        by_mode = {
            source: transitions[event]
            for source, transitions in self._transitions.items()
            if event in transitions
        }
        if mode is None and len(by_mode) > 1:
            raise InputError(f"The event '{event}' applies in several modes. Give `mode`.")
        mode = mode or next(iter(by_mode))
        return by_mode[_known_name(mode, by_mode, "such event in the mode", event)]
