"""A trajectory segment: a solution of x' = T f(x, p) on 0 ≤ τ ≤ 1, where T is its duration.

It is known by its states at the points of a mesh in τ. One step of Gauss collocation leads from
each of them to the next, and a shorter step to any τ between them.
"""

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
    """A segment of a flow, as a part of a problem. One in a problem may have an empty name.

    `start`, `end`, `T` and `parameters` are the names of its quantities in that problem. Its
    coordinates are the flow's states, followed by its forcing angles.
    """

    name: str
    flow: Flow = field(repr=False)

    def named(self, quantity: str) -> str:
        """Return the name that one of its quantities has in the problem."""
        return f"{self.name}_{quantity}" if self.name else quantity

    @cached_property
    def start(self) -> tuple[str, ...]:
        """The names of its coordinates at τ = 0, which are variables."""
        return tuple(self.named(f"{name}_start") for name in functions.coordinates(self.flow))

    @cached_property
    def end(self) -> tuple[str, ...]:
        """The names of its coordinates at τ = 1, which are functionals of the solution."""
        return tuple(self.named(f"{name}_end") for name in functions.coordinates(self.flow))

    @property
    def T(self) -> str:
        """The name of its duration."""
        return self.named("T")

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its flow's parameters, which segments share."""
        return tuple(self.flow.parameters)


@dataclass(frozen=True, eq=False)
class SegmentCurve:
    """A segment's states on a mesh of N intervals, as a function of τ."""

    segment: Segment
    times: Array
    """The mesh (N + 1,), from τ = 0 to τ = 1."""
    states: Array
    """The states (N + 1, n) there."""
    values: Values
    """The problem's variables, among them the duration and the parameters."""
    scale: Array
    """The typical size (n,) of each coordinate."""

    @cached_property
    def rhs(self) -> functions.BoundFunction:
        """The vector field f, with the forcing angles as further states."""
        return functions.vector_field(self.segment.flow)

    @property
    def T(self) -> float:
        return self.values[self.segment.T]

    @cached_property
    def links(self) -> Collocation:
        """The steps over all N intervals, with their derivatives."""
        return self._steps(self.states[:-1], np.diff(self.times), derivatives=True)

    def velocity(self, x: Array) -> Array:
        """Return f at the states x (K, n), which is their rate in time and not in τ."""
        return self.rhs.function.value(x, self.rhs.parameter_vector(self.values))

    def __call__(self, tau: Array) -> Array:
        """Return the states (K, n) at the times τ (K,)."""
        intervals = self._intervals_of(tau)
        return self._steps(self.states[intervals], tau - self.times[intervals]).image

    def steps_to_mesh(self, tau: Array, derivatives: bool = False) -> tuple[Array, Collocation]:
        """Return the index of the interval of each τ (K,), and the steps from there to its end."""
        intervals = self._intervals_of(tau)
        return intervals, self._steps(self(tau), self.times[intervals + 1] - tau, derivatives)

    def _intervals_of(self, tau: Array) -> Array:
        """Return the index of the interval that holds each τ. The last one holds τ = 1 too."""
        return np.minimum(np.searchsorted(self.times, tau, "right"), len(self.times) - 1) - 1

    def _steps(self, x: Array, widths: Array, derivatives: bool = False) -> Collocation:
        """Take one step from each of the states x (K, n), with these widths (K,) in τ.

        With `derivatives`, the steps are differentiated by x, by T and by every parameter.
        """
        p = self.rhs.parameter_vector(self.values)
        # The forcing angles are among the states, so no angles are prescribed.
        intervals = Intervals(
            rhs=self.rhs.function,
            p=p,
            T=self.T,
            degree=DEFAULT_DEGREE,
            scale=self.scale,
            x=x,
            widths=widths,
            angles=np.zeros((len(x), 0)),
            rates=np.zeros(0),
        )
        differentiated = range(len(p) if derivatives else 0)
        return Collocation(intervals, differentiated, derivatives)
