"""All the segments of a problem as one chain.

A segment with N intervals has N + 1 links. The first N are collocation steps. The last one has
V = 0, and its image is the start of the next segment, which is a set of scalar variables. States
of the same name share a column of the chain, and a column that a segment lacks is zero there.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import Chain, Shift
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.field import Accuracy, ErrorOf, Evaluation, Field, Gradient, Move, Values
from torus.discretization.scales import completed, state_sizes
from torus.models import Function
from torus.problems.segments.accuracy import judge
from torus.problems.segments.segment import Segment, SegmentCurve
from torus.simulation import functions
from torus.simulation.surfaces import Guard, Margin


@dataclass(frozen=True, eq=False)
class SegmentField(Field):
    ranks: Ranks = field()
    segments: tuple[Segment, ...]
    meshes: tuple[Array, ...]
    averages: Mapping[str, tuple[int, Function]]
    guards: tuple[Guard, ...]
    least: Array | float = 0.0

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
            periods[slots] = functions.periods(segment.flow)
            own = state_sizes(self.part(x, i), None, periods[slots], scale[slots], self.ranks)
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

    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> "SegmentEvaluation":
        return SegmentEvaluation(self, x, values)

    def link_weights(self) -> Array:
        widths = [np.gradient(np.pad(times, 1, "edge"))[1:-1] for times in self.meshes]
        return np.concatenate(widths)[:, None] / len(widths)

    def anchored(self, x: Array, values: Values) -> "SegmentField":
        # Without a floor, a state on its way to zero would never seem to converge.
        return replace(self, least=1e-4 * replace(self, least=0.0).sizes(x)[0])

    def moved(self, paths: Sequence[SegmentCurve], meshes: Sequence[Array | None]) -> Move | None:
        """To other meshes. A segment for which there is None keeps its own."""
        if all(mesh is None for mesh in meshes):
            return None
        chosen = [old if new is None else new for old, new in zip(self.meshes, meshes, strict=True)]
        other = replace(self, meshes=tuple(chosen))

        def interpolated(links: Array) -> Array:
            splines = (CubicSpline(old, self.part(links, i)) for i, old in enumerate(self.meshes))
            return other.spread({i: spline(chosen[i]) for i, spline in enumerate(splines)})

        x = other.spread({i: path(chosen[i]) for i, path in enumerate(paths)})
        return Move(other, x, interpolated)


class SegmentEvaluation(Evaluation):
    def __init__(self, field: SegmentField, x: Array, values: Values) -> None:
        self.field, self.paths = field, field.paths(x, values)
        self.scale, self.magnitude = field.sizes(x)
        image = field.spread({i: path.links.image for i, path in enumerate(self.paths)})
        self._rough: tuple[str, ...] = ()
        self._starts: dict[str, tuple[int, int]] = {}
        self._ends: dict[str, tuple[int, int]] = {}
        for i, segment in enumerate(field.segments):
            for start, end, slot in zip(segment.start, segment.end, field.slots[i], strict=True):
                self._starts[start] = (field.offsets[i] - 1, slot)
                self._ends[end] = (field.offsets[i + 1] - 1, slot)
                image[self._starts[start]] = values[start]
        self._x, self.residual = x, image - np.roll(x, -1, axis=0)
        shift = Shift(Circle(0, 1, field.ranks), len(x), (1,), np.ones(1))
        self.chain = Chain(self.blocks(), shift, tuple((field.offsets[1:] - 1).tolist()))

    def blocks(self) -> Array:
        field = self.field
        blocks = np.zeros((*self._x.shape, len(field.names)))
        for i, (path, slots) in enumerate(zip(self.paths, field.slots, strict=True)):
            rows = slice(field.offsets[i], field.offsets[i + 1] - 1)
            blocks[rows, slots[:, None], slots] = path.links.blocks
        return blocks

    @cached_property
    def _columns(self) -> dict[str, dict[int, Array]]:
        """For each duration and parameter, its columns within the segments that read it."""
        columns = defaultdict[str, dict[int, Array]](dict)
        for i, path in enumerate(self.paths):
            columns[path.segment.T][i] = path.links.by_T
            for name, column in zip(path.segment.parameters, path.links.by_parameter, strict=True):
                columns[name][i] = column
        return dict(columns)

    def _unit(self, place: tuple[int, int]) -> Array:
        links = self.field.spread({})
        links[place] = 1.0
        return links

    def column(self, name: str) -> Array | None:
        if name in self._starts:
            return self._unit(self._starts[name])
        return self.field.spread(self._columns[name]) if name in self._columns else None

    def least_sizes(self) -> Values:
        """A start state is measured like the state itself, even where it is zero."""
        return {name: float(self.scale[slot]) for name, (_, slot) in self._starts.items()}

    def pullback(self, multiplier: Array) -> Values:
        parts = [self.field.part(multiplier, i)[:-1] for i in range(len(self.paths))]
        return {name: float(multiplier[place]) for name, place in self._starts.items()} | {
            name: float(sum(np.vdot(parts[i], column) for i, column in columns.items()))
            for name, columns in self._columns.items()
        }

    def functional(self, name: str) -> float:
        if name in self._ends:
            return float(self._x[self._ends[name]])
        i, integrand = self.field.averages[name]
        return float(self.paths[i].links.integrals(integrand).sum())

    def gradient(self, name: str) -> Gradient:
        if name in self._ends:
            return Gradient(self._unit(self._ends[name]), {}, self.scale[self._ends[name][1]])
        i, integrand = self.field.averages[name]
        segment, found = self.field.segments[i], self.paths[i].links.pullback(None, integrand)
        scalars = dict(zip(segment.parameters, found.p.tolist(), strict=True))
        size = float((np.abs(found.x) @ self.paths[i].scale).sum())
        links = found.x * np.nan if name in self._rough else found.x
        return Gradient(self.field.spread({i: links}), scalars | {segment.T: found.T}, size)

    def accuracy(self, error_of: ErrorOf, tolerance: float) -> Accuracy:
        with np.errstate(all="ignore"):
            accuracy = judge(self, error_of, tolerance)
        self._rough = accuracy.rough
        return accuracy

    def describe_failure(self, link: int) -> str:
        i = int(np.searchsorted(self.field.offsets, link, "right")) - 1
        name, tau = self.field.segments[i].name, self.field.meshes[i][link - self.field.offsets[i]]
        return f"after tau = {tau:.6g}" + (f" in the segment '{name}'" if name else "")

    def columns(self) -> dict[str, float]:
        return {"mesh.intervals": len(self._x) - len(self.paths)}

    @cached_property
    def _guarded(self) -> list[list[Margin]]:
        with np.errstate(all="ignore"):
            return [guard.margins(self.paths[guard.segment]) for guard in self.field.guards]

    def margins(self) -> list[Margin]:
        """All that must be positive. A section without a direction may be met either way."""
        return [
            margin if guard.surface.direction else replace(margin, value=abs(margin.value))
            for guard, margins in zip(self.field.guards, self._guarded, strict=True)
            for margin in margins
        ]

    def tests(self) -> dict[str, float]:
        least = (min((one.value for one in margins), default=1.0) for margins in self._guarded)
        return {f"grazing:{i}": value for i, value in enumerate(least)}

    def why_undefined(self, responding: Sequence[str]) -> str | None:
        return next((one.at_zero for one in self.margins() if one.value <= one.doubt), None)
