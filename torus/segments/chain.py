"""The layout of all the segments of a problem as one cyclic chain, as in multiple shooting.

A segment with N intervals has N + 1 mesh points, and so N + 1 links. The first N are collocation
steps. The last is a *restart*: its image is the start of the next segment, which is a set of scalar
variables, so its derivative by the states is zero. The problem's scalar equations tie the starts to
the ends, if anything does.

Arrays on the chain have the shape (L, n), with a column for each name that any segment has among
its coordinates. A column that a segment lacks is zero in its rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.equations import DiscreteEquations, Transfer
from torus.invariants.scales import LEAST_SHARE, positive_scales, state_sizes
from torus.models import Function
from torus.models.function import Values
from torus.segments.guards import Guard
from torus.segments.segment import Segment, SegmentCurve
from torus.simulation import functions
from torus.simulation.hybrid import Transition


@dataclass(frozen=True, eq=False)
class SegmentChain(DiscreteEquations):
    """The segments of a problem and their meshes. `SegmentEquations` adds their evaluation."""

    circle: Circle
    """A single point, on one rank."""
    segments: tuple[Segment, ...]
    meshes: tuple[Array, ...]
    """The points in τ of each segment."""
    averages: Mapping[str, tuple[int, Function]]
    """For each average by name, the index of its segment, and its integrand."""
    guards: tuple[Guard, ...]
    transitions: tuple[Transition, ...] = ()
    """The event at the end of each segment, if they close up to a periodic orbit."""
    least_scale: Array | float = 0.0
    """The least typical sizes (n,) of the states, once it is `anchored`."""

    @property
    def kind(self) -> str:
        return "hybrid-orbit" if self.transitions else "trajectory"

    @property
    def phases(self) -> tuple[str, ...] | None:
        if not self.transitions:
            return None
        is_forced = bool(self.segments[0].flow.forcing)
        return () if is_forced else ("tau",)

    def mesh_sizes(self) -> dict[str, int]:
        return {"mesh.intervals": int(self.offsets[-1]) - len(self.segments)}

    @cached_property
    def names(self) -> list[str]:
        """The coordinate in each of the n columns."""
        coordinates = (functions.coordinates(segment.flow) for segment in self.segments)
        return list(dict.fromkeys(name for names in coordinates for name in names))

    @cached_property
    def columns(self) -> list[Array]:
        """For each segment, the indices of the columns that hold its coordinates."""
        coordinates = (functions.coordinates(segment.flow) for segment in self.segments)
        return [np.array([self.names.index(name) for name in names]) for names in coordinates]

    @cached_property
    def offsets(self) -> Array:
        """Segment i has the rows offsets[i]:offsets[i + 1]."""
        return np.cumsum([0, *map(len, self.meshes)])

    def part(self, array: Array, index: int) -> Array:
        """Return a copy of one segment's rows and columns of an array (L, n)."""
        rows = slice(self.offsets[index], self.offsets[index + 1])
        return np.ascontiguousarray(array[rows, self.columns[index]])

    def spread(self, parts: Mapping[int, Array]) -> Array:
        """Return the array (L, n) that has these parts, by the index of their segment.

        A part fills the leading rows of its segment. All other entries are zero.
        """
        array = np.zeros((self.offsets[-1], len(self.names)))
        for index, part in parts.items():
            first_row = self.offsets[index]
            array[first_row : first_row + len(part), self.columns[index]] = part
        return array

    def integrands_of(self, index: int) -> dict[str, Function]:
        """Return the integrands of the averages over one segment, by name."""
        return {
            name: integrand for name, (owner, integrand) in self.averages.items() if owner == index
        }

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the scale (n,) of each state over all segments, and its largest terms (n,)."""
        periods = np.zeros(len(self.names))
        scale = np.zeros(len(self.names))
        magnitude = np.zeros(len(self.names))
        for index, (segment, columns) in enumerate(zip(self.segments, self.columns, strict=True)):
            periods[columns] = functions.space(segment.flow).periods
            # The scale so far is passed as the least one, so that the largest prevails.
            segment_scale, segment_magnitude = state_sizes(
                self.part(x, index),
                blocks=None,
                periods=periods[columns],
                least=scale[columns],
                ranks=self.circle.ranks,
            )
            scale[columns] = segment_scale
            magnitude[columns] = np.maximum(segment_magnitude, magnitude[columns])
        scale = np.maximum(scale, self.least_scale)
        not_angles = periods == 0
        scale[not_angles] = positive_scales(scale[not_angles])
        return scale, magnitude

    def paths(self, x: Array, values: Values) -> list[SegmentCurve]:
        """Return each segment of the states x (L, n) as a function of τ."""
        scale, _ = self.sizes(x)
        return [
            SegmentCurve(segment, self.meshes[i], self.part(x, i), values, scale[self.columns[i]])
            for i, segment in enumerate(self.segments)
        ]

    def weights(self) -> Array:
        """Return the weights (L, 1) of the trapezoidal rule, in which all segments count alike."""
        trapezoidal = [np.gradient(np.pad(times, 1, "edge"))[1:-1] for times in self.meshes]
        return np.concatenate(trapezoidal)[:, None] / len(trapezoidal)

    def anchored(self, x: Array, values: Values) -> Self:
        scale, _ = replace(self, least_scale=0.0).sizes(x)
        # Without a floor, a state on its way to zero would never seem to converge.
        return replace(self, least_scale=LEAST_SHARE * scale)

    def transfer(
        self, paths: Sequence[SegmentCurve], meshes: Sequence[Array | None]
    ) -> Transfer | None:
        """Move a solution to other meshes. A segment whose new mesh is None keeps its own.

        Returns None if all do. The states move by collocation steps, and directions, which solve
        no differential equation, by cubic splines.
        """
        if all(mesh is None for mesh in meshes):
            return None
        new_meshes = tuple(
            old if new is None else new for old, new in zip(self.meshes, meshes, strict=True)
        )
        target = replace(self, meshes=new_meshes)

        def carry(direction: Array) -> Array:
            from scipy.interpolate import CubicSpline  # It is slow to import, and often not needed.

            parts = {}
            for index, old_mesh in enumerate(self.meshes):
                spline = CubicSpline(old_mesh, self.part(direction, index))
                parts[index] = spline(new_meshes[index])
            return target.spread(parts)

        x = target.spread({index: path(new_meshes[index]) for index, path in enumerate(paths)})
        return Transfer(target, x, carry)
