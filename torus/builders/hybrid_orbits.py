"""Periodic orbits of hybrid systems, as multipoint boundary-value problems.

A *leg* is the motion in one mode from one event to the next. A simulation runs until a sequence of
legs repeats. Each of them then becomes a segment xᵢ, which ends on its event's surface and jumps to
the start of the next, cyclically:

    hᵢ(xᵢ(1), p) = 0,    xᵢ₊₁(0) = gᵢ(xᵢ(1), p).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Engine

from torus.builders.problem import DEFAULT_TOLERANCE
from torus.builders.trajectories import TrajectoryProblem
from torus.formats.names import quoted
from torus.models.periodicity import require_periodic
from torus.segments.guards import Guard
from torus.simulation import functions
from torus.simulation.functions import State
from torus.simulation.hybrid import Hybrid, Transition

# The most events in a period that is searched for. Every length is tried after each event.
LONGEST_SEQUENCE = 64
# A sequence must come so many times in a row, so that one near return of chaos is not taken for it.
OCCURRENCES = 3
# Legs that agree to this share of their sizes are near enough for Newton's method.
SETTLED = 1e-5
# A transient that alternates comes back sooner after two periods than after one. So a shorter
# period is accepted at this looser agreement.
NEARLY_SETTLED = 1e-3
# A state that hardly moves on a leg is measured by this share of its modulus, and not by its range.
SHARE_OF_MODULUS = 1e-2
# A state that decays to zero never settles in its own scale, so it gets this share of the largest.
SHARE_OF_LARGEST = 1e-6


@dataclass(frozen=True, eq=False)
class _LegSummary:
    """What the search for a period keeps of a leg."""

    transition: Transition
    """The event that ends it, whose source is its mode."""
    start: Array
    duration: float
    scale: Array
    """The typical size (n,) of each coordinate on it."""


def _simulate_legs(
    system: Hybrid, start: State, mode: str | None, resumed: bool
) -> Iterator[_LegSummary]:
    """Simulate without end, and yield each leg that takes any time.

    With `resumed`, a start on a surface comes just after its event, and not just before.
    """
    for leg_mode, leg in system._legs(start, mode, T=None, resumed=resumed):
        assert leg.surface is not None
        duration = leg.times[-1]
        if duration > 0:
            transition = system._transitions[leg_mode][leg.surface.name]
            periods = functions.space(system.modes[leg_mode]).periods
            yield _LegSummary(transition, leg.states[0], duration, _scale_of(leg.states, periods))


def _scale_of(states: Array, periods: Array) -> Array:
    """Return the typical size (n,) of the coordinates (N, n): an angle's period, or a range."""
    moduli = np.abs(states).max(axis=0)
    scale = np.maximum(np.ptp(states, axis=0), SHARE_OF_MODULUS * moduli)
    floor = SHARE_OF_LARGEST * scale[periods == 0].max(initial=0.0) or TINY
    return np.where(periods > 0, periods, np.maximum(scale, floor))


def _repeats(
    system: Hybrid, legs: Sequence[_LegSummary], lag: int, span: int, within: float
) -> bool:
    """Return whether each of the last `span` legs is like the one `lag` before it.

    They must end in the same event, and their durations and starts agree to the share `within`.
    """
    for back in range(1, span + 1):
        later = legs[-back]
        earlier = legs[-back - lag]
        if later.transition is not earlier.transition:
            return False
        if abs(later.duration - earlier.duration) > within * later.duration:
            return False
        space = functions.space(system.modes[later.transition.source])
        if (np.abs(space.wrap(later.start - earlier.start)) > within * later.scale).any():
            return False
    return True


def _settled_period(system: Hybrid, legs: Sequence[_LegSummary]) -> int | None:
    """Return the least number of legs after which the motion now repeats, if it does."""
    for lag in range(1, min(LONGEST_SEQUENCE, len(legs) // OCCURRENCES) + 1):
        if _repeats(system, legs, lag, (OCCURRENCES - 1) * lag, SETTLED):
            for divisor in range(1, lag):
                if lag % divisor == 0 and _repeats(system, legs, divisor, lag, NEARLY_SETTLED):
                    return divisor
            return lag
    return None


def _settled_cycle(
    system: Hybrid, simulation: Iterator[_LegSummary], max_events: int
) -> list[_LegSummary]:
    """Run a simulation until it repeats, and return the legs of one period, the longest first.

    Raises NumericalError if that takes more than `max_events` legs.
    """
    legs: list[_LegSummary] = []
    for leg in islice(simulation, max_events):
        legs.append(leg)
        if period := _settled_period(system, legs):
            cycle = legs[-period:]
            longest = int(np.argmax([member.duration for member in cycle]))
            return cycle[longest:] + cycle[:longest]
    raise NumericalError(
        f"The simulation is not periodic after {max_events} events: no sequence of up to "
        f"{LONGEST_SEQUENCE} events repeats. It may be chaotic or quasiperiodic. Raise max_events "
        "if it settles slowly, or start near the orbit and give the number of its `events`.",
        "not periodic",
    )


class HybridOrbitProblem(TrajectoryProblem):
    """The segments of a hybrid system's periodic orbit, as `hybrid_orbit` joins them."""

    _segment_quantities: frozenset[str] = frozenset()
    """The starts, durations, ends and averages of single segments."""

    def _add_cycle(self, system: Hybrid, cycle: Sequence[_LegSummary]) -> None:
        """Add a segment for each leg, the events that join them, and the period and averages."""
        self._transitions = tuple(leg.transition for leg in cycle)
        self.add_parameters(system.parameters)
        for number, leg in enumerate(cycle, 1):
            flow = system.modes[leg.transition.source]
            require_periodic(flow, leg.start[None], flow.vector(system.parameters), coupled=False)
            self.add_segment(flow, leg.start, leg.duration, name=f"s{number}")
        for index in range(len(cycle)):
            self._add_event(system, index)
        quantities = frozenset((*self._stages.variables, *self._stages.monitors))
        self._segment_quantities = quantities.difference(system.parameters)

        self.add_monitor("T", self._total_duration())
        for name in self.segments[0].flow.monitors:
            if all(name in segment.flow.monitors for segment in self.segments):
                self._add_overall_average(name)

    def _add_event(self, system: Hybrid, index: int) -> None:
        """End a segment at its event and join it to the next. Guard all surfaces of its mode."""
        ending = self._transitions[index]
        previous = self._transitions[index - 1]
        self._add_end_condition(index, self.segments[index].named("event"), ending.surface)
        for transition in system._transitions[ending.source].values():
            ends = transition is ending
            resumes = transition.crossing == previous.crossing
            self._guards += (Guard(index, transition.surface, ends, resumes),)
        self._add_jump_condition(index, (index + 1) % len(self.segments), ending.jump)

    def _differentiated(self) -> tuple[str, ...]:
        """Return the quantities of the whole orbit, since each costs a solve at every point."""
        names = super()._differentiated()
        return tuple(name for name in names if name not in self._segment_quantities)


def _require_count(name: str, count: object) -> None:
    if not isinstance(count, Integral) or int(count) < 1:
        raise InputError(f"{name}: expected a positive whole number, not {count!r}.")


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
    """Return the problem of the periodic orbit on which a simulation of `system` settles.

    The simulation starts from the state `simulate` in `mode`, by default the first one. It runs
    until a sequence of up to 64 events repeats, and raises NumericalError after `max_events`. The
    result is a `TrajectoryProblem` with the segments s1, s2, …, each from just after one event up
    to the next. Without `events`, the longest is first. The period is the monitor T. The solution's
    `monodromy` refers to the start of s1, and leaves out the forcing angle.

    With `events`, the first guess is the motion up to that many events, from a state just after
    the last of them. That also finds unstable orbits. The other keywords are as for a `Problem`.
    """
    if not isinstance(system, Hybrid):
        raise InputError(f"A hybrid orbit needs a Hybrid, not {quoted(system)}.")
    if events is not None:
        _require_count("events", events)
    _require_count("max_events", max_events)
    problem = HybridOrbitProblem(
        tolerance=tolerance,
        engine=engine,
        comm=comm,
        preconditioner=preconditioner,
        operator=operator,
    )
    if any(len(flow.forcing) > 1 for flow in system.modes.values()):
        raise InputError("With two imposed angles there is no periodic orbit.")
    simulation = _simulate_legs(system, simulate, mode, resumed=events is not None)
    if events is None:
        cycle = _settled_cycle(system, simulation, max_events)
    else:
        cycle = list(islice(simulation, events))
    first_mode = cycle[0].transition.source
    last_mode = cycle[-1].transition.target
    if first_mode != last_mode:
        raise InputError(
            f"events: {events} events lead from the mode '{first_mode}' to '{last_mode}', "
            "and not back."
        )
    problem._add_cycle(system, cycle)
    return problem
