"""Periodic orbits of hybrid systems: one segment up to each event of a repeating sequence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Engine

from torus.builders.problem import DEFAULT_TOLERANCE
from torus.builders.trajectories import TrajectoryProblem
from torus.formats.names import shown
from torus.models.periodicity import require_periodic
from torus.segments.guards import Guard
from torus.simulation import functions
from torus.simulation.functions import State
from torus.simulation.hybrid import Hybrid, Transition

LONGEST_SEQUENCE = 64
# Legs that agree to this share of their sizes are near enough for Newton's method.
SETTLED = 1e-5
# A transient that alternates comes back sooner after two periods than after one.
NEARLY_SETTLED = 1e-3


@dataclass(frozen=True, eq=False)
class _Visit:
    """What the search for a period keeps of a leg."""

    transition: Transition
    start: Array
    duration: float
    scale: Array


def _visits(system: Hybrid, start: State, mode: str | None, resumed: bool) -> Iterator[_Visit]:
    for own, leg in system._legs(start, mode, None, resumed):
        assert leg.surface is not None
        if leg.times[-1] > 0:
            periods = functions.space(system.modes[own]).periods
            size = np.abs(leg.states).max(axis=0)
            scale = np.maximum(np.ptp(leg.states, axis=0), 1e-2 * size)
            scale = np.maximum(scale, 1e-6 * scale[periods == 0].max(initial=0.0) or 1e-300)
            transition = system._transitions[own][leg.surface.name]
            yield _Visit(
                transition, leg.states[0], leg.times[-1], np.where(periods > 0, periods, scale)
            )


def _repeats(system: Hybrid, visits: Sequence[_Visit], lag: int, span: int, within: float) -> bool:
    """Whether each of the last `span` visits is like the one `lag` before it."""
    for k in range(1, span + 1):
        one, other = visits[-k], visits[-k - lag]
        if one.transition is not other.transition:
            return False
        if abs(one.duration - other.duration) > within * one.duration:
            return False
        change = functions.space(system.modes[one.transition.source]).wrap(one.start - other.start)
        if (np.abs(change) > within * one.scale).any():
            return False
    return True


def _settled(system: Hybrid, source: Iterator[_Visit], max_events: int) -> list[_Visit]:
    """The shortest sequence that repeats, from its longest segment on."""
    visits: list[_Visit] = []
    for visit in islice(source, max_events):
        visits.append(visit)
        for lag in range(1, min(LONGEST_SEQUENCE, len(visits) // 3) + 1):
            if _repeats(system, visits, lag, 2 * lag, SETTLED):
                divisors = (d for d in range(1, lag + 1) if lag % d == 0)
                period = next(
                    d for d in divisors if _repeats(system, visits, d, lag, NEARLY_SETTLED)
                )
                cycle = visits[-period:]
                first = int(np.argmax([one.duration for one in cycle]))
                return cycle[first:] + cycle[:first]
    raise NumericalError(
        f"The simulation is not periodic after {max_events} events: no sequence of up to "
        f"{LONGEST_SEQUENCE} events repeats. It may be chaotic or quasiperiodic. Raise max_events "
        "if it settles slowly, or start near the orbit and give the number of its `events`.",
        "not periodic",
    )


class HybridOrbitProblem(TrajectoryProblem):
    def _closed(self, system: Hybrid, cycle: Sequence[_Visit]) -> Self:
        self._transitions = tuple(visit.transition for visit in cycle)
        self.add_parameters(system.parameters)
        for i, visit in enumerate(cycle):
            flow = system.modes[visit.transition.source]
            require_periodic(flow, visit.start[None], flow.vector(system.parameters), False)
            self.add_segment(flow, visit.start, visit.duration, name=f"s{i + 1}")
        for i, way in enumerate(self._transitions):
            self._end_on(i, self.segments[i].named("event"), way.surface)
            self._guards = self._guards[:-1] + tuple(
                Guard(
                    i,
                    other.surface,
                    other is way,
                    other.crossing == cycle[i - 1].transition.crossing,
                )
                for other in system._transitions[way.source].values()
            )
            self._jump(i, (i + 1) % len(cycle), way.jump)
        self._internal = {*self._stages.variables, *self._stages.monitors} - {*system.parameters}
        self.add_monitor("T", " + ".join(one.T for one in self.segments))
        for name in self.segments[0].flow.monitors:
            if all(name in one.flow.monitors for one in self.segments):
                self._overall(name)
        return self

    def _differentiated(self) -> tuple[str, ...]:
        return tuple(name for name in super()._differentiated() if name not in self._internal)


def hybrid_orbit(
    system: Hybrid,
    simulate: State,
    mode: str | None = None,
    *,
    events: int | None = None,
    max_events: int = 600,
    tolerance: float = DEFAULT_TOLERANCE,
    engine: str | Engine | None = None,
    comm: Any = None,
    preconditioner: str = "orbit",
    operator: str | None = None,
) -> HybridOrbitProblem:
    """The periodic orbit on which a simulation from the state `simulate` in `mode` settles.

    The simulation runs until a sequence of up to 64 events repeats, or for `max_events`. The
    result is a `TrajectoryProblem` with the segments s1, s2, …, each from just after one event up
    to the next, and the longest first. The period is the monitor T. The solution's `monodromy`
    refers to the start of s1, and leaves out the forcing angle.

    With `events`, the first guess is the motion up to that many events, from a state just after
    the last of them. That also finds unstable orbits.
    """
    if not isinstance(system, Hybrid):
        raise InputError(f"A hybrid orbit needs a Hybrid, not {shown(system)}.")
    for name, count in (("events", 1 if events is None else events), ("max_events", max_events)):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name}: expected a positive whole number, not {count!r}.")
    problem = HybridOrbitProblem(
        tolerance=tolerance,
        engine=engine,
        comm=comm,
        preconditioner=preconditioner,
        operator=operator,
    )
    if any(len(flow.forcing) > 1 for flow in system.modes.values()):
        raise InputError("With two imposed angles there is no periodic orbit.")
    visits = _visits(system, simulate, mode, resumed=events is not None)
    cycle = _settled(system, visits, max_events) if events is None else list(islice(visits, events))
    first, last = cycle[0].transition.source, cycle[-1].transition.target
    if first != last:
        raise InputError(
            f"events: {events} events lead from the mode '{first}' to '{last}', and not back."
        )
    return problem._closed(system, cycle)
