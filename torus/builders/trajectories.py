"""Multipoint boundary-value problems, built from trajectory segments, sections and jumps.

A *segment* solves x' = T f(x, p) on 0 ≤ τ ≤ 1. Its start x(0) and its duration T are variables, and
its end x(1) is a list of monitors. So boundary conditions are ordinary scalar stages, such as

    a *section*   h(x(1), p) = 0,
    a *jump*      x₂(0) − g(x₁(1), p) = 0.

A section also brings a *guard*, which checks that the segment does not cross it early or touch it.
"""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.builders.problem import DEFAULT_TOLERANCE, Problem
from torus.builders.segment_guesses import (
    Profile,
    SampledGuess,
    SegmentGuess,
    profile_of,
    sample_guess,
)
from torus.discretization.equations import REFINEMENTS, Start
from torus.models import Flow, Function, constant
from torus.models.function import Values
from torus.problems.relations import Relation
from torus.problems.stages import Dependencies
from torus.segments.equations import SegmentEquations
from torus.segments.function import segment_index
from torus.segments.guards import Guard
from torus.segments.segment import Segment
from torus.simulation import functions
from torus.simulation.events import integrate_leg
from torus.simulation.functions import AtPoint, BoundFunction, Jump, Source, State
from torus.simulation.hybrid import Transition
from torus.simulation.surfaces import Surface, checked_direction
from torus.storage.code import Code

# A section is crossed as its function falls, in either way, or as it rises.
DIRECTIONS = (-1, 0, 1)


class TrajectoryProblem(Problem):
    """A `Problem` that also takes trajectory segments of flows. See docs/staged-problems.md.

    Only the parameters start out held, and boundary conditions are ordinary stages.
    Segments are small, so under MPI every rank solves the whole problem.
    """

    _distributed = False
    segments: tuple[Segment, ...] = ()
    _profiles: tuple[Profile | None, ...] = ()
    """The user's guess of each segment, or None where it is integrated."""
    _averages: Mapping[str, tuple[int, Function]] = MappingProxyType({})
    """For each average, the index of its segment and its integrand."""
    _guards: tuple[Guard, ...] = ()
    _transitions: tuple[Transition, ...] = ()
    """The event that ends each segment of a hybrid orbit."""
    _flow_parameters: Values = MappingProxyType({})
    """The parameters that came in with a flow, with the values that it gave them."""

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
        """Add a segment x' = T f(x, p) of `flow`, on 0 ≤ τ ≤ 1, and return it.

        Its start and its duration become variables, with the starting values `start` and `T`, and
        its end becomes monitors. The result's `start`, `end`, `T` and `parameters` are their names:
        x_start, x_end and T, or a_x_start and so on with `name="a"`. The flow's monitors are
        averaged over the segment. Parameters of one name are one parameter.

        Forcing angles are further states after the others: they start at 0 unless given, and the
        end does not reduce them modulo 2π. T may be zero or negative.

        The first guess is integrated from `start`. For a flow that is too unstable for that, give
        `guess` in its place: an expression in tau for each state, as in ["1 - tau", "-1"]. With
        `until` and `direction`, the segment ends on that section, as by `add_section`. T may then
        be left out, if there is a `start`.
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
            profile = None
            if guess is not None:
                profile = profile_of(flow, guess, self._stages.values, constant(T or 0, "T"))
                start = profile(np.zeros(1))[0]
            assert start is not None
            x = functions.state_vector(flow, start, "start")
            if T is None:
                assert until is not None
                T, direction = self._first_crossing(segment, x, until, direction)
            self._append_segment(segment, profile, x, T)
            if until is not None:
                self.add_section(segment, until, direction)
        return segment

    def add_section(
        self, segment: Segment | str, surface: Source, direction: int = 0, name: str | None = None
    ) -> Self:
        """Make a segment end on a surface, by the zero function h(x(1), p).

        `segment` is a segment or its name. `surface` is h, as an expression or a function like the
        flow's, and must be met transversally. With `direction` +1 or −1, the end must be the first
        place where h rises or falls through 0. By default `name` is "section", or "a_section" for
        the segment "a".
        """
        index = segment_index(segment, self.segments)
        name = name or self.segments[index].named("section")
        h = functions.bind_function(
            self.segments[index].flow, surface, 1, self._shared_variables(), name
        )
        section = Surface(name, h, checked_direction(direction, DIRECTIONS, name))
        self._add_end_condition(index, name, section)
        self._guards += (Guard(index, section, ends=True),)
        return self

    def add_jump(self, first: Segment | str, second: Segment | str, jump: Jump = None) -> Self:
        """Join the end of `first` to the start of `second`, by the equations x₂(0) = g(x₁(1), p).

        `jump` is g: the states that change by name, all of them in order, or a function. By default
        g(x) = x. The zero functions are named like "first_jump_x". The two flows may have different
        states. Angles may differ by as many whole turns as they do in the first guess.
        """
        source_index = segment_index(first, self.segments)
        target_index = segment_index(second, self.segments)
        source = self.segments[source_index]
        target = self.segments[target_index]
        g = functions.jump_function(
            source.flow, target.flow, jump, self._shared_variables(), source.named("jump")
        )
        return self._add_jump_condition(source_index, target_index, g)

    def add_average(self, name: str, source: Source, segment: Segment | str | None = None) -> Self:
        """Add the monitor `name`: the average in time of `source`, over one segment or all.

        `source` is an expression in the states and parameters, or a function like the flow's. An
        average over several segments also adds that of each, named like "a_name".
        """
        self._require_new([name])
        if not self.segments:
            raise InputError("Add a segment before its averages.")
        if segment is None:
            indices = list(range(len(self.segments)))
        else:
            indices = [segment_index(segment, self.segments)]
        integrands = [self.segments[index].flow.function(source, name, 1) for index in indices]
        with self._all_or_nothing():
            if len(indices) == 1:
                self._add_segment_average(name, indices[0], integrands[0])
                return self
            for index, integrand in zip(indices, integrands, strict=True):
                self._add_segment_average(self.segments[index].named(name), index, integrand)
            return self._add_overall_average(name)

    # The steps of adding these stages.

    def _append_segment(
        self, segment: Segment, profile: Profile | None, start: Array, T: float | str
    ) -> None:
        """Add a segment with its variables, its end, and the averages of its flow's monitors."""
        index = len(self.segments)
        start_values = dict(zip(segment.start, start.tolist(), strict=True))
        self.add_variables({**start_values, segment.T: T})
        self._declare_functions(segment.end, is_zero=False)
        self.segments += (segment,)
        self._profiles += (profile,)
        for monitor, integrand in segment.flow.monitors.items():
            self._add_segment_average(segment.named(monitor), index, integrand)

    def _share_parameters(self, flow: Flow) -> None:
        """Add a flow's new parameters. Raises InputError if another flow gave other values."""
        for name, value in flow.parameters.items():
            earlier = self._flow_parameters.get(name, value)
            if earlier != value:
                raise InputError(
                    f"Two flows give the parameter '{name}' the values {earlier} "
                    f"and {value}. Rename one, or set it with add_parameters before the segments."
                )
        shared = self._shared_variables()
        new = {name: value for name, value in flow.parameters.items() if name not in shared}
        self.add_parameters(new)
        self._flow_parameters = {**self._flow_parameters, **new}

    def _shared_variables(self) -> list[str]:
        """Return the variables that are neither the start nor the duration of a segment."""
        of_segments = {name for segment in self.segments for name in (*segment.start, segment.T)}
        return [name for name in self._stages.variables if name not in of_segments]

    def _first_crossing(
        self, segment: Segment, start: Array, until: Source, direction: int
    ) -> tuple[float, int]:
        """Integrate up to a section, and return the time and the direction of the crossing."""
        name = segment.named("section")
        h = functions.bind_function(segment.flow, until, 1, self._shared_variables(), name)
        signs = [direction] if checked_direction(direction, DIRECTIONS, name) else [1, -1]
        surfaces = [Surface(name, h, sign) for sign in signs]
        leg = integrate_leg(
            segment.flow,
            self._stages.values,
            start,
            duration=None,
            surfaces=surfaces,
            passing=surfaces,
        )
        assert leg.surface is not None
        return float(leg.times[-1]), leg.surface.direction

    def _add_end_condition(self, index: int, name: str, surface: Surface) -> None:
        """Add the zero function h(x(1), p) of a segment, without a guard."""
        reads = (*self.segments[index].end, *surface.h.parameters)
        self._add_relation(Relation((name,), AtPoint(surface.h.function), reads, is_zero=True))

    def _add_jump_condition(self, source_index: int, target_index: int, g: BoundFunction) -> Self:
        """Add the zero functions x₂(0) − g(x₁(1), p), up to the whole turns in the first guess."""
        source = self.segments[source_index]
        target = self.segments[target_index]
        space = functions.space(target.flow)
        winding: Array = np.zeros(len(target.start))
        if space.angles.any():
            values = self._stages.values
            landing = g.at(self._sampled_guess(source_index).states[-1], values)[0]
            gap = landing - [values[name] for name in target.start]
            winding = space.periods * space.turns(gap)
        names = tuple(source.named(f"jump_{name}") for name in functions.coordinates(target.flow))
        reads = (*source.end, *g.parameters, *target.start)
        mismatch = AtPoint(g.function, winding)
        return self._add_relation(Relation(names, mismatch, reads, is_zero=True))

    def _add_segment_average(self, name: str, index: int, integrand: Function) -> None:
        self._declare_functions([name], is_zero=False)
        self._averages = {**self._averages, name: (index, integrand)}

    def _add_overall_average(self, name: str) -> Self:
        """Add the mean of the segments' averages of this name, weighted by their durations."""
        integral = " + ".join(f"{segment.T}*{segment.named(name)}" for segment in self.segments)
        return self.add_monitor(name, f"({integral})/({self._total_duration()})")

    def _total_duration(self) -> str:
        """Return the expression for the sum of all durations."""
        return " + ".join(segment.T for segment in self.segments)

    # What a solve asks of it.

    def _sampled_guess(self, index: int, refinement: int = 1) -> SampledGuess:
        profile = self._profiles[index]
        return sample_guess(self.segments[index], profile, self._stages.values, refinement)

    def _equations(self, meshes: tuple[Array, ...]) -> SegmentEquations:
        """Return the collocation equations, with a mesh in τ for each segment, on one rank."""
        circle = Circle(0, 1, Ranks())
        return SegmentEquations(
            circle, self.segments, meshes, self._averages, self._guards, self._transitions
        )

    def _starts(self) -> Iterator[Start]:
        """Yield the first guess of all segments, on ever finer meshes."""
        if not self.segments:
            raise InputError("The problem has no segment. Call add_segment, or use a Problem.")
        for refinement in REFINEMENTS:
            guesses = [self._sampled_guess(i, refinement) for i in range(len(self.segments))]
            equations = self._equations(tuple(guess.times for guess in guesses))
            states = {index: guess.states for index, guess in enumerate(guesses)}
            yield Start(equations, equations.spread(states))

    def _dependencies(self) -> Dependencies:
        """Return for each end and each average its segment's start, duration and parameters."""
        reads = [(*segment.start, segment.T, *segment.parameters) for segment in self.segments]
        ends = {name: reads[i] for i, segment in enumerate(self.segments) for name in segment.end}
        averages = {name: reads[index] for name, (index, _) in self._averages.items()}
        return ends | averages

    def _code(self) -> Code:
        return Code(relations=self._stages.relations, segments=self._equations(meshes=()))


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
    """Return the initial-value problem of `flow` from the held state `start`.

    It runs for the held time `T`, or `until` a section, for which a `T` is only a guess. The
    section is where the expression `until` first rises (`direction` +1) or falls (−1) through zero,
    or does either (0). The solution's `segments` name its start, its end and its duration. The
    other keywords are as for a `Problem`.
    """
    problem = TrajectoryProblem(
        tolerance=tolerance,
        engine=engine,
        comm=comm,
        preconditioner=preconditioner,
        operator=operator,
    )
    segment = problem.add_segment(flow, start, T, until=until, direction=direction)
    problem.fix(segment.start)
    if until is None:
        problem.fix(segment.T)
    return problem
