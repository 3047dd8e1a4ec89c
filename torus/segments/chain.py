"""All the segments of a problem as one chain.

A segment with N intervals has N + 1 links. The first N are collocation steps. The last one has
V = 0, and its image is the start of the next segment, which is a set of scalar variables. States
of the same name share a column of the chain, and a column that a segment lacks is zero there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.equations import DiscreteEquations, Transfer
from torus.invariants.scales import LEAST_SHARE, completed, state_sizes
from torus.models import Function
from torus.models.function import Values
from torus.segments.guards import Guard
from torus.segments.segment import Segment, SegmentCurve
from torus.simulation import functions
from torus.simulation.hybrid import Transition


@dataclass(frozen=True, eq=False)
class SegmentChain(DiscreteEquations):
    circle: Circle
    """A single point, on one rank."""
    segments: tuple[Segment, ...]
    meshes: tuple[Array, ...]
    averages: Mapping[str, tuple[int, Function]]
    guards: tuple[Guard, ...]
    transitions: tuple[Transition, ...] = ()
    """The event at the end of each segment, if they close up to a periodic orbit."""
    least: Array | float = 0.0

    @property
    def kind(self) -> str:
        return "hybrid-orbit" if self.transitions else "trajectory"

    @property
    def phases(self) -> tuple[str, ...] | None:
        return ("tau",) * (not self.segments[0].flow.forcing) if self.transitions else None

    def mesh_sizes(self) -> dict[str, int]:
        return {"mesh.intervals": int(self.offsets[-1]) - len(self.segments)}

    @cached_property
    def names(self) -> list[str]:
        every = (name for one in self.segments for name in functions.coordinates(one.flow))
        return list(dict.fromkeys(every))

    @cached_property
    def slots(self) -> list[Array]:
        """The columns of each segment."""
        own = (functions.coordinates(segment.flow) for segment in self.segments)
        return [np.array([self.names.index(name) for name in names]) for names in own]

    @cached_property
    def offsets(self) -> Array:
        """Segment i has the links offsets[i]:offsets[i + 1]."""
        return np.cumsum([0, *map(len, self.meshes)])

    def part(self, links: Array, i: int) -> Array:
        """A copy of what belongs to segment i."""
        return np.ascontiguousarray(links[self.offsets[i] : self.offsets[i + 1], self.slots[i]])

    def averages_of(self, i: int) -> dict[str, Function]:
        return {name: integrand for name, (k, integrand) in self.averages.items() if k == i}

    def spread(self, parts: Mapping[int, Array]) -> Array:
        """Links (L, n) that are zero except for the leading links of some segments."""
        links = np.zeros((self.offsets[-1], len(self.names)))
        for i, part in parts.items():
            links[self.offsets[i] : self.offsets[i] + len(part), self.slots[i]] = part
        return links

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """The scale (n,) of the states, and their magnitude."""
        periods = np.zeros(len(self.names))
        scale, magnitude = np.zeros((2, len(self.names)))
        for i, (segment, slots) in enumerate(zip(self.segments, self.slots, strict=True)):
            periods[slots] = functions.space(segment.flow).periods
            own = state_sizes(
                self.part(x, i), None, periods[slots], scale[slots], self.circle.ranks
            )
            scale[slots], magnitude[slots] = own[0], np.maximum(own[1], magnitude[slots])
        scale = np.maximum(scale, self.least)
        scale[periods == 0] = completed(scale[periods == 0])
        return scale, magnitude

    def paths(self, x: Array, values: Values) -> list[SegmentCurve]:
        scale = self.sizes(x)[0]
        return [
            SegmentCurve(segment, self.meshes[i], self.part(x, i), values, scale[self.slots[i]])
            for i, segment in enumerate(self.segments)
        ]

    def weights(self) -> Array:
        widths = [np.gradient(np.pad(times, 1, "edge"))[1:-1] for times in self.meshes]
        return np.concatenate(widths)[:, None] / len(widths)

    def anchored(self, x: Array, values: Values) -> Self:
        # Without a floor, a state on its way to zero would never seem to converge.
        return replace(self, least=LEAST_SHARE * replace(self, least=0.0).sizes(x)[0])

    def moved(
        self, paths: Sequence[SegmentCurve], meshes: Sequence[Array | None]
    ) -> Transfer | None:
        """To other meshes. A segment for which there is None keeps its own."""
        if all(mesh is None for mesh in meshes):
            return None
        chosen = [old if new is None else new for old, new in zip(self.meshes, meshes, strict=True)]
        other = replace(self, meshes=tuple(chosen))

        def interpolated(links: Array) -> Array:
            from scipy.interpolate import CubicSpline

            splines = (CubicSpline(old, self.part(links, i)) for i, old in enumerate(self.meshes))
            return other.spread({i: spline(chosen[i]) for i, spline in enumerate(splines)})

        x = other.spread({i: path(chosen[i]) for i, path in enumerate(paths)})
        return Transfer(other, x, interpolated)
