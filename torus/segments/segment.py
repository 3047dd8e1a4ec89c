"""A trajectory segment x' = T f(x, p) on 0 ≤ τ ≤ 1, and the names of its quantities."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array

from torus.models import Flow
from torus.models.function import Values
from torus.simulation import functions
from torus.stepping.gauss import Collocation, Intervals
from torus.stepping.time_mesh import DEFAULT_DEGREE


@dataclass(frozen=True, eq=False)
class Segment:
    """`start`, `end`, `T` and `parameters` are names in the problem that holds the segment."""

    name: str
    flow: Flow = field(repr=False)

    def named(self, quantity: str) -> str:
        return f"{self.name}_{quantity}" if self.name else quantity

    @cached_property
    def start(self) -> tuple[str, ...]:
        return tuple(self.named(f"{name}_start") for name in functions.coordinates(self.flow))

    @cached_property
    def end(self) -> tuple[str, ...]:
        return tuple(self.named(f"{name}_end") for name in functions.coordinates(self.flow))

    @property
    def T(self) -> str:
        return self.named("T")

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.flow.parameters)


@dataclass(frozen=True, eq=False)
class SegmentCurve:
    """A segment's states (N + 1, n) on its mesh `times` (N + 1,), and all between them."""

    segment: Segment
    times: Array
    states: Array
    values: Values
    scale: Array

    @cached_property
    def rhs(self) -> functions.Bound:
        return functions.vector_field(self.segment.flow)

    @property
    def T(self) -> float:
        return self.values[self.segment.T]

    def velocity(self, x: Array) -> Array:
        return self.rhs.function.value(x, self.rhs.p(self.values))

    def steps(self, x: Array, widths: Array, derivatives: bool = False) -> Collocation:
        """One step of each width from the states x, with derivatives by every parameter."""
        p, unforced = self.rhs.p(self.values), (np.zeros((len(x), 0)), np.zeros(0))
        given = Intervals(
            self.rhs.function, p, self.T, DEFAULT_DEGREE, self.scale, x, widths, *unforced
        )
        return Collocation(given, range(len(p) * derivatives), derivatives)

    @cached_property
    def links(self) -> Collocation:
        return self.steps(self.states[:-1], np.diff(self.times), True)

    def cells(self, tau: Array) -> Array:
        return np.minimum(np.searchsorted(self.times, tau, "right"), len(self.times) - 1) - 1

    def __call__(self, tau: Array) -> Array:
        cells = self.cells(tau)
        return self.steps(self.states[cells], tau - self.times[cells]).image

    def rest(self, tau: Array, derivatives: bool = False) -> tuple[Array, Collocation]:
        """The interval of each τ, and the step from there to its end."""
        cells = self.cells(tau)
        return cells, self.steps(self(tau), self.times[cells + 1] - tau, derivatives)
