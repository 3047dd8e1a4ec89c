"""Problems whose stages include trajectory segments, sections and jumps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.builders.problem import DEFAULT_TOLERANCE, Problem
from torus.discretization.equations import Start
from torus.models import Flow, Function, constant, text_function
from torus.models.function import Values
from torus.problems.relations import Relation
from torus.segments.equations import SegmentEquations
from torus.segments.function import index_of
from torus.segments.guards import Guard
from torus.segments.segment import Segment
from torus.simulation import functions
from torus.simulation.events import integrate
from torus.simulation.functions import AtPoint, Bound, Jump, Source, State
from torus.simulation.hybrid import Transition
from torus.simulation.surfaces import Surface, checked_direction
from torus.stepping.time_mesh import FEWEST_INTERVALS, MOST_INTERVALS
from torus.storage.code import Code

SegmentGuess = Sequence[str] | Callable[[Array], Any]
"""An expression in tau for each state, or a function of τ (N,) that returns one entry for each."""
# Collocation has a high order, so one interval spans several steps of the integrator.
STEPS_PER_INTERVAL = 5
# A guess that leads nowhere may only be unresolved, so it is tried on meshes this much finer.
REFINEMENTS = (1, 4, 16)


class TrajectoryProblem(Problem):
    """A `Problem` that also takes segments of flows. See docs/staged-problems.md.

    Only the parameters start out held, and boundary conditions are ordinary stages.
    Segments are small, so under MPI every rank solves the whole problem.
    """

    _distributed = False
    segments: tuple[Segment, ...] = ()
    _guesses: tuple[Callable[[Array], Array] | None, ...] = ()
    _averages: Mapping[str, tuple[int, Function]] = MappingProxyType({})
    _guards: tuple[Guard, ...] = ()
    _transitions: tuple[Transition, ...] = ()
    _from_flows: Values = MappingProxyType({})

    def add_segment(
        self,
        flow: Flow,
        start: State | None = None,
        T: float | str | None = None,
        *,
        name: str = "",
        guess: SegmentGuess | None = None,
        until: Source | None = None,
        direction: int = 0,
    ) -> Segment:
        """x' = T f(x, p), with its start and duration as variables, and its end as monitors.

        The result's `start`, `end`, `T` and `parameters` are their names: x_start, x_end and T, or
        a_x_start and so on with `name="a"`. The flow's monitors are averaged over the segment.
        Forcing angles are further states after the others: they start at 0 unless given, and the
        end does not reduce them modulo 2π. T may be zero or negative.

        The first guess is integrated from `start`. For a flow that is too unstable for that, give
        `guess`: an expression in tau for each state, as in ["1 - tau", "-1"]. With `until`, the
        segment ends on that section, and T may be left out. Parameters of one name are one
        parameter.
        """
        segment = Segment(name, functions.require_flow(flow, "add_segment"))
        if (start is None) == (guess is None):
            raise InputError("Give exactly one of start and guess for a segment.")
        if T is None and (until is None or start is None):
            raise InputError("Give the duration T, or a start and the section `until` to reach.")
        if not isinstance(name, str) or name in (other.name for other in self.segments):
            raise InputError(f"Give each segment a name of its own: {name!r} will not do.")
        with self._all_or_nothing():
            self._share_parameters(flow)
            values = self._stages.values
            shape = None if guess is None else _shape(flow, guess, values, constant(T or 0, "T"))
            given: Any = start if shape is None else shape(np.zeros(1))[0]
            x = functions.state_vector(flow, given, "start")
            if T is None:
                assert until is not None
                T, direction = self._first_crossing(segment, x, until, direction)
            self.add_variables({**dict(zip(segment.start, x.tolist(), strict=True)), segment.T: T})
            self._declare(segment.end, is_zero=False)
            self.segments, self._guesses = (*self.segments, segment), (*self._guesses, shape)
            for monitor, integrand in flow.monitors.items():
                self._average(segment.named(monitor), len(self.segments) - 1, integrand)
            if until is not None:
                self.add_section(segment, until, direction)
        return segment

    def add_section(
        self, segment: Segment | str, surface: Source, direction: int = 0, name: str | None = None
    ) -> Self:
        """The zero function h(x(1), p), which the segment must meet transversally.

        With direction +1 or −1, the end must be the first place where h rises or falls through 0.
        """
        i = index_of(segment, self.segments)
        name = name or self.segments[i].named("section")
        h = functions.bound(self.segments[i].flow, surface, 1, self._scalars(), name)
        return self._end_on(
            i, name, Surface(name, h, checked_direction(direction, (-1, 0, 1), name))
        )

    def add_jump(self, first: Segment | str, second: Segment | str, jump: Jump = None) -> Self:
        """The zero functions x₂(0) − g(x₁(1), p), named like "first_jump_x". By default g(x) = x.

        The two flows may have different states. Angles may differ by as many whole turns as they
        do in the first guess.
        """
        i, k = index_of(first, self.segments), index_of(second, self.segments)
        one, other = self.segments[i], self.segments[k]
        g = functions.jump_function(one.flow, other.flow, jump, self._scalars(), one.named("jump"))
        return self._jump(i, k, g)

    def add_average(self, name: str, source: Source, segment: Segment | str | None = None) -> Self:
        """A monitor: the average in time of a function of the states, over one segment or all."""
        self._require_new([name])
        if not self.segments:
            raise InputError("Add a segment before its averages.")
        chosen = (
            range(len(self.segments)) if segment is None else [index_of(segment, self.segments)]
        )
        integrands = {i: self.segments[i].flow.function(source, name, 1) for i in chosen}
        with self._all_or_nothing():
            for i, integrand in integrands.items():
                self._average(
                    name if len(chosen) == 1 else self.segments[i].named(name), i, integrand
                )
            return self if len(chosen) == 1 else self._overall(name)

    def _overall(self, name: str) -> Self:
        """The average over all segments, from the average on each."""
        total = " + ".join(f"{one.T}*{one.named(name)}" for one in self.segments)
        return self.add_monitor(name, f"({total})/({' + '.join(one.T for one in self.segments)})")

    def _average(self, name: str, i: int, integrand: Function) -> None:
        self._declare([name], is_zero=False)
        self._averages = {**self._averages, name: (i, integrand)}

    def _end_on(self, i: int, name: str, surface: Surface) -> Self:
        reads = (*self.segments[i].end, *surface.h.parameters)
        self._relate(Relation((name,), AtPoint(surface.h.function), reads, True))
        self._guards += (Guard(i, surface, ends=True),)
        return self

    def _jump(self, i: int, k: int, g: Bound) -> Self:
        one, other, values = self.segments[i], self.segments[k], self._stages.values
        turns: Array = np.zeros(len(other.start))
        if (space := functions.space(other.flow)).angles.any():
            landing = g.at(self._first_guess(i)[1][-1], values)[0]
            turns = space.periods * space.turns(landing - [values[v] for v in other.start])
        names = tuple(one.named(f"jump_{name}") for name in functions.coordinates(other.flow))
        reads = (*one.end, *g.parameters, *other.start)
        return self._relate(Relation(names, AtPoint(g.function, turns), reads, True))

    def _share_parameters(self, flow: Flow) -> None:
        for name, value in flow.parameters.items():
            if self._from_flows.get(name, value) != value:
                raise InputError(
                    f"Two flows give the parameter '{name}' the values {self._from_flows[name]} "
                    f"and {value}. Rename one, or set it with add_parameters before the segments."
                )
        scalars = self._scalars()
        new = {name: value for name, value in flow.parameters.items() if name not in scalars}
        self.add_parameters(new)
        self._from_flows = {**self._from_flows, **new}

    def _scalars(self) -> list[str]:
        """The variables that belong to no segment."""
        own = {name for one in self.segments for name in (*one.start, one.T)}
        return [name for name in self._stages.variables if name not in own]

    def _first_crossing(
        self, segment: Segment, x: Array, until: Source, direction: int
    ) -> tuple[float, int]:
        name = segment.named("section")
        h = functions.bound(segment.flow, until, 1, self._scalars(), name)
        signs = [direction] if checked_direction(direction, (-1, 0, 1), name) else [1, -1]
        surfaces = [Surface(name, h, sign) for sign in signs]
        leg = integrate(segment.flow, self._stages.values, x, None, surfaces, surfaces)
        assert leg.surface is not None
        return float(leg.times[-1]), leg.surface.direction

    def _first_guess(self, i: int, refinement: int = 1) -> tuple[Array, Array]:
        """A mesh in τ, and the states on it."""
        segment, shape, values = self.segments[i], self._guesses[i], self._stages.values
        x, T = np.array([values[name] for name in segment.start]), values[segment.T]
        if shape is not None or T == 0:
            times = np.linspace(0, 1, 2 * FEWEST_INTERVALS * refinement + 1)
            return times, np.tile(x, (len(times), 1)) if shape is None else shape(times)
        try:
            leg = integrate(segment.flow, values, x, T)
        except NumericalError as error:
            raise NumericalError(
                f"There is no first guess for {segment.T} = {T:g}: {error}. Take a shorter "
                "duration or another start, or give the segment a `guess`.",
                error.cause,
            ) from None
        steps = len(leg.times) - 1
        count = min(max(steps // STEPS_PER_INTERVAL, FEWEST_INTERVALS) * refinement, MOST_INTERVALS)
        times = np.interp(np.linspace(0, steps, count + 1), np.arange(steps + 1), leg.times / T)
        return times, leg.between(T * times).T

    def _equations(self, meshes: tuple[Array, ...]) -> SegmentEquations:
        parts = self._averages, self._guards, self._transitions
        return SegmentEquations(Circle(0, 1, Ranks()), self.segments, meshes, *parts)

    def _code(self) -> Code:
        return Code(None, self._stages.relations, self._equations(()))

    def _starts(self) -> Iterator[Start]:
        if not self.segments:
            raise InputError("The problem has no segment. Call add_segment, or use a Problem.")
        for refinement in REFINEMENTS:
            guesses = [self._first_guess(i, refinement) for i in range(len(self.segments))]
            equations = self._equations(tuple(times for times, _ in guesses))
            yield Start(equations, equations.spread({i: x for i, (_, x) in enumerate(guesses)}))

    def _reach(self) -> Mapping[str, Sequence[str]]:
        reads = [(*one.start, one.T, *one.parameters) for one in self.segments]
        ends = {name: reads[i] for i, one in enumerate(self.segments) for name in one.end}
        return ends | {name: reads[i] for name, (i, _) in self._averages.items()}


def _shape(
    flow: Flow, guess: SegmentGuess, values: Mapping[str, float], T: float
) -> Callable[[Array], Array]:
    """A guess as a function from τ (N,) to the states and forcing angles (N, n)."""
    p = functions.vector_field(flow).p(values)
    rates = T * flow.rates(p)
    texts = None
    if not callable(guess):
        sources = [guess] if isinstance(guess, str) else [str(text) for text in guess]
        texts = text_function(
            sources, ["tau"], list(flow.parameters), where="guess", compiled=False
        )

    def shape(tau: Array) -> Array:
        rows = guess(tau) if callable(guess) else texts and texts.value(tau[:, None], p).T
        if not isinstance(rows, list | tuple | np.ndarray) or len(rows) != len(flow.state):
            raise InputError(f"guess: expected one entry for each of {', '.join(flow.state)}.")
        states = np.column_stack([np.broadcast_to(row, tau.shape) for row in rows])
        if not np.isfinite(states).all():
            raise InputError("guess: it is not finite for all tau from 0 to 1.")
        return np.hstack([states, np.outer(tau, rates)])

    return shape


def trajectory(
    flow: Flow,
    start: State,
    T: float | str | None = None,
    *,
    until: Source | None = None,
    direction: int = 0,
    tolerance: float = DEFAULT_TOLERANCE,
    engine: str | Engine | None = None,
    comm: Any = None,
    preconditioner: str = "orbit",
    operator: str | None = None,
) -> TrajectoryProblem:
    """The initial-value problem: from a held start, for a held time T or `until` a section.

    The section is where the expression `until` first rises (`direction` +1) or falls (−1) through
    zero, or does either (0). The solution's `segments` name its start, its end and its duration.
    """
    problem = TrajectoryProblem(
        tolerance=tolerance,
        engine=engine,
        comm=comm,
        preconditioner=preconditioner,
        operator=operator,
    )
    segment = problem.add_segment(flow, start, T, until=until, direction=direction)
    return problem.fix(segment.start) if until is not None else problem.fix(segment.start, "T")
