"""Periodic orbits of hybrid systems: one segment up to each event of a repeating sequence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.errors import InputError, NumericalError

from torus.builders.trajectories import TrajectoryProblem
from torus.discretization.field import Accuracy, ErrorOf, Values
from torus.models.expressions.names import shown
from torus.problems.adjoint import sensitivities
from torus.problems.segments.field import SegmentEvaluation, SegmentField
from torus.problems.segments.function import TrajectorySolution
from torus.problems.segments.segment import Segment
from torus.simulation import functions
from torus.simulation.functions import State
from torus.simulation.hybrid import Hybrid, Transition
from torus.simulation.surfaces import TOUCHING, Guard, Margin, saltation

LONGEST_SEQUENCE = 64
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
            periods, size = functions.periods(system.modes[own]), np.abs(leg.states).max(axis=0)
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
        change = one.start - other.start
        change -= functions.whole_turns(system.modes[one.transition.source], change)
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


@dataclass(frozen=True, eq=False)
class _OrbitField(SegmentField):
    transitions: tuple[Transition, ...] = ()

    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> "_OrbitEvaluation":
        return _OrbitEvaluation(self, x, values)


class _OrbitEvaluation(SegmentEvaluation):
    field: _OrbitField

    @cached_property
    def closed_blocks(self) -> Array:
        """The chain with ∂ₓD at each event. Forcing angles never respond, so they are left out."""
        field, paths, blocks = self.field, self.paths, self.blocks()
        for i, (path, way) in enumerate(zip(paths, field.transitions, strict=True)):
            k = (i + 1) % len(paths)
            blocks[field.offsets[i + 1] - 1][np.ix_(field.slots[k], field.slots[i])] = saltation(
                path.rhs, paths[k].rhs, way.surface.h, way.jump, path.states[-1], path.values
            )[1]
        return blocks[:, self._states[:, None], self._states]

    @property
    def _states(self) -> Array:
        forcing = self.field.segments[0].flow.forcing
        return np.flatnonzero([name not in forcing for name in self.field.names])

    @cached_property
    def multipliers(self) -> Multipliers:
        n = len(self.field.segments[0].flow.state)
        if not np.isfinite(self.closed_blocks).all():
            return Multipliers(np.full(n, np.nan), np.zeros(n), 1)
        scale = self.scale[self._states]
        balanced = np.ascontiguousarray(self.closed_blocks * scale / scale[:, None])
        found = multipliers(balanced, self.field.ranks)
        return Multipliers(found.log_moduli[:n], found.arguments[:n], 1)

    def accuracy(self, error_of: ErrorOf, tolerance: float) -> Accuracy:
        """Without forcing one multiplier is exactly 1, which tests all the derivatives at once."""
        found = super().accuracy(error_of, tolerance)
        if found.finer is not None or self.field.segments[0].flow.forcing:
            return found
        miss = np.hypot(self.multipliers.log_moduli, self.multipliers.arguments).min()
        if miss <= 1e3 * max(tolerance, 1e-11):
            return found
        warning = f"The multiplier 1 is off by {miss:.1e}, and the others may be as inaccurate."
        return replace(found, warnings=(*found.warnings, warning))

    def _shares(self) -> Array:
        durations = np.array([path.T for path in self.paths])
        return durations / (np.abs(durations).sum() or 1.0)

    def margins(self) -> list[Margin]:
        k = int(self._shares().argmin())
        who = f"the segment '{self.field.segments[k].name}'"
        shrinks = f"{who} shrinks to nothing, so that two events coincide"
        own = Margin(float(self._shares()[k]), TOUCHING, shrinks, f"{who} runs backwards in time")
        return [own, *super().margins()]

    def columns(self) -> dict[str, float]:
        rates = self.multipliers.log_moduli / sum(path.T for path in self.paths)
        exponents = {f"lyapunov.{i}": float(rate) for i, rate in enumerate(rates, 1)}
        return exponents | super().columns()

    def tests(self) -> dict[str, float]:
        found = self.multipliers
        # Each negative multiplier changes the sign as its modulus passes 1.
        flips = np.where(found.arguments == np.pi, -np.tanh(found.log_moduli), 1.0)
        own = {"grazing:duration": self._shares().min(), "period-doubling": flips.prod()}
        return super().tests() | {name: float(value) for name, value in own.items()}


class HybridOrbit(TrajectorySolution):
    """A periodic orbit of period `orbit["T"]`. Each segment ends at one of its `events`."""

    @property
    def _orbit(self) -> _OrbitEvaluation:
        assert isinstance(self._evaluation, _OrbitEvaluation)
        return self._evaluation

    @property
    def events(self) -> tuple[str, ...]:
        return tuple(way.surface.name for way in self._orbit.field.transitions)

    @property
    def modes(self) -> tuple[str, ...]:
        return tuple(way.source for way in self._orbit.field.transitions)

    @property
    def monodromy(self) -> Array:
        """The derivative (n, n) of the flow over one period, from the start of the orbit."""
        n = len(self.segments[0].flow.state)
        return reduce(lambda product, block: block @ product, self._orbit.closed_blocks)[:n, :n]

    @property
    def multipliers(self) -> Array:
        """The eigenvalues (n,) of the monodromy matrix, largest first. Without forcing one is 1."""
        moduli, arguments = (
            np.exp(self._orbit.multipliers.log_moduli),
            self._orbit.multipliers.arguments,
        )
        return moduli * np.where(arguments == np.pi, -1.0, np.exp(1j * arguments))

    def phase_response(self, tau: Any, segment: Segment | str | None = None) -> Array:
        """Z(τ), with Z·f = 1: a small kick δx brings all later events forward by the time Z·δx."""
        if self.segments[0].flow.forcing:
            raise InputError(
                "The forcing sets the phase of this orbit, so no kick has a lasting effect on it. "
                "Use `adjoint` for the response of another quantity."
            )
        # A user's constraints have no part in it: the orbit responds at fixed parameters.
        stages, own = self._system.stages, {v for one in self.segments for v in (*one.start, one.T)}
        held = [name for name in stages.variables if name not in own]
        bare = replace(stages, zeros=stages.zeros[: len(own)])
        found = sensitivities(bare, self._linearization(), ["T"], held)
        return self._adjoint(found, "T", tau, segment)


class HybridOrbitProblem(TrajectoryProblem):
    _solution_type = HybridOrbit

    def __init__(self, system: Hybrid, cycle: Sequence[_Visit], **options: Any) -> None:
        super().__init__(**options)
        self._transitions = tuple(visit.transition for visit in cycle)
        self.add_parameters(system.parameters)
        for i, visit in enumerate(cycle):
            flow = system.modes[visit.transition.source]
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

    def _field(self, meshes: tuple[Array, ...]) -> SegmentField:
        ranks, segments = self._method.engine.ranks, self.segments
        return _OrbitField(
            ranks, segments, meshes, self._averages, self._guards, transitions=self._transitions
        )

    def _differentiated(self) -> tuple[str, ...]:
        return tuple(name for name in super()._differentiated() if name not in self._internal)


def hybrid_orbit(
    system: Hybrid,
    simulate: State,
    mode: str | None = None,
    *,
    events: int | None = None,
    max_events: int = 600,
    **options: Any,
) -> HybridOrbitProblem:
    """The periodic orbit on which a simulation from the state `simulate` in `mode` settles.

    With `events`, the first guess is the motion up to that many events, from a state just after
    the last of them. That also finds unstable orbits.
    """
    if not isinstance(system, Hybrid):
        raise InputError(f"A hybrid orbit needs a Hybrid, not {shown(system)}.")
    for name, count in (("events", 1 if events is None else events), ("max_events", max_events)):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name}: expected a positive whole number, not {count!r}.")
    if any(len(flow.forcing) > 1 for flow in system.modes.values()):
        raise InputError("With two imposed angles there is no periodic orbit.")
    visits = _visits(system, simulate, mode, resumed=events is not None)
    cycle = _settled(system, visits, max_events) if events is None else list(islice(visits, events))
    first, last = cycle[0].transition.source, cycle[-1].transition.target
    if first != last:
        raise InputError(
            f"events: {events} events lead from the mode '{first}' to '{last}', and not back."
        )
    return HybridOrbitProblem(system, cycle, **options)
