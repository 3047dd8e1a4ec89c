"""The equations of the segments and their derivatives at one point."""

from collections import defaultdict
from functools import cached_property, partial

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import ChainOperator, Shift
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator

from torus.discretization.cocycle import Cocycle
from torus.discretization.extremes import extremes
from torus.discretization.field import Evaluation, Gradient
from torus.models.function import Values
from torus.problems.segments.cocycle import HybridCocycle
from torus.problems.segments.equations import SegmentChain
from torus.problems.segments.function import SegmentFunction
from torus.problems.segments.guards import Margin
from torus.problems.segments.segment import SegmentCurve


def _states(path: SegmentCurve, _phi: Array, tau: Array) -> Array:
    return path(np.clip(tau, 0.0, 1.0).ravel()).reshape(*tau.shape, -1)


class SegmentEvaluation(Evaluation):
    def __init__(self, field: SegmentChain, x: Array, values: Values) -> None:
        self.field, self.paths = field, field.paths(x, values)
        self.scale, self.magnitude = field.sizes(x)
        image = field.spread({i: path.links.image for i, path in enumerate(self.paths)})
        self._starts: dict[str, tuple[int, int]] = {}
        self._ends: dict[str, tuple[int, int]] = {}
        for i, segment in enumerate(field.segments):
            for start, end, slot in zip(segment.start, segment.end, field.slots[i], strict=True):
                self._starts[start] = (field.offsets[i] - 1, slot)
                self._ends[end] = (field.offsets[i + 1] - 1, slot)
                image[self._starts[start]] = values[start]
        self._x, self.residual = x, image - np.roll(x, -1, axis=0)
        self.steps, self.blocks = len(x), np.zeros((*x.shape, len(field.names)))
        for i, (path, slots) in enumerate(zip(self.paths, field.slots, strict=True)):
            rows = slice(field.offsets[i], field.offsets[i + 1] - 1)
            self.blocks[rows, slots[:, None], slots] = path.links.blocks

    def operator(self, method: Method) -> Operator:
        shift = Shift(self.field.circle, len(self.blocks), (1,), np.ones(1))
        restarts = tuple((self.field.offsets[1:] - 1).tolist())
        return ChainOperator(self.blocks, shift, self.scale, method, restarts)

    @cached_property
    def cocycle(self) -> Cocycle | None:
        function = SegmentFunction(self.field, self.paths)
        return HybridCocycle(function, self.scale) if self.field.transitions else None

    @cached_property
    def margins(self) -> list[list[Margin]]:
        """For each guard. The equations describe a true motion only while all are positive."""
        with np.errstate(all="ignore"):
            return [guard.margins(self.paths[guard.segment]) for guard in self.field.guards]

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
        return Gradient(self.field.spread({i: found.x}), scalars | {segment.T: found.T}, size)

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Over all segments that have the state."""
        found: dict[str, tuple[float, float]] = {}
        for path in self.paths:
            low, high = extremes(
                self.field.circle,
                path.links.all_polynomials()[None],
                path.times,
                path.scale,
                partial(_states, path),
                smooth=False,
            )
            for name, *pair in zip(path.segment.flow.state, low, high, strict=False):
                pair += found.get(name, ())
                found[name] = float(min(pair)), float(max(pair))
        return found

    def place(self, point: int) -> str:
        i = int(np.searchsorted(self.field.offsets, point, "right")) - 1
        name, tau = self.field.segments[i].name, self.field.meshes[i][point - self.field.offsets[i]]
        return f"after tau = {tau:.6g}" + (f" in the segment '{name}'" if name else "")
