"""The equations of the segments and their derivatives at one point."""

from collections import defaultdict
from functools import cached_property, partial

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import ChainOperator, Shift
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator

from torus.discretization.equations import Evaluation, Gradient
from torus.models.function import Values
from torus.segments.chain import SegmentChain
from torus.segments.cocycle import hybrid_cocycle
from torus.segments.function import SegmentFunction
from torus.segments.guards import Margin
from torus.segments.segment import SegmentCurve
from torus.stability.cocycles.base import Cocycle
from torus.stepping.extremes import extremes


def _states(path: SegmentCurve, _phi: Array, tau: Array) -> Array:
    return path(np.clip(tau, 0.0, 1.0).ravel()).reshape(*tau.shape, -1)


class SegmentEvaluation(Evaluation):
    def __init__(self, equations: SegmentChain, x: Array, values: Values) -> None:
        self.equations, self.paths = equations, equations.paths(x, values)
        self.scale, self.magnitude = equations.sizes(x)
        image = equations.spread({i: path.links.image for i, path in enumerate(self.paths)})
        self._starts: dict[str, tuple[int, int]] = {}
        self._ends: dict[str, tuple[int, int]] = {}
        for i, segment in enumerate(equations.segments):
            for start, end, slot in zip(
                segment.start, segment.end, equations.slots[i], strict=True
            ):
                self._starts[start] = (equations.offsets[i] - 1, slot)
                self._ends[end] = (equations.offsets[i + 1] - 1, slot)
                image[self._starts[start]] = values[start]
        self._x, self.residual = x, image - np.roll(x, -1, axis=0)
        self.steps, self.blocks = len(x), np.zeros((*x.shape, len(equations.names)))
        for i, (path, slots) in enumerate(zip(self.paths, equations.slots, strict=True)):
            rows = slice(equations.offsets[i], equations.offsets[i + 1] - 1)
            self.blocks[rows, slots[:, None], slots] = path.links.blocks

    def derivative_samples(self) -> Array:
        return self.blocks

    def transposed(self, multiplier: Array) -> Array:
        return np.asarray(np.einsum("kij,ki->kj", self.blocks, multiplier))

    def operator(self, method: Method) -> Operator:
        shift = Shift(self.equations.circle, len(self.blocks), (1,), np.ones(1))
        restarts = tuple((self.equations.offsets[1:] - 1).tolist())
        return ChainOperator(self.blocks, shift, self.scale, method, restarts)

    @cached_property
    def cocycle(self) -> Cocycle | None:
        function = SegmentFunction(self.equations, self.paths)
        return hybrid_cocycle(function, self.scale) if self.equations.transitions else None

    @cached_property
    def margins(self) -> list[list[Margin]]:
        """For each guard. The equations describe a true motion only while all are positive."""
        with np.errstate(all="ignore"):
            return [guard.margins(self.paths[guard.segment]) for guard in self.equations.guards]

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
        links = self.equations.spread({})
        links[place] = 1.0
        return links

    def column(self, name: str) -> Array | None:
        if name in self._starts:
            return self._unit(self._starts[name])
        return self.equations.spread(self._columns[name]) if name in self._columns else None

    def least_sizes(self) -> Values:
        """A start state is measured like the state itself, even where it is zero."""
        return {name: float(self.scale[slot]) for name, (_, slot) in self._starts.items()}

    def pullback(self, multiplier: Array) -> Values:
        parts = [self.equations.part(multiplier, i)[:-1] for i in range(len(self.paths))]
        return {name: float(multiplier[place]) for name, place in self._starts.items()} | {
            name: float(sum(np.vdot(parts[i], column) for i, column in columns.items()))
            for name, columns in self._columns.items()
        }

    def functional(self, name: str) -> float:
        if name in self._ends:
            return float(self._x[self._ends[name]])
        i, integrand = self.equations.averages[name]
        return float(self.paths[i].links.integrals(integrand).sum())

    def gradient(self, name: str) -> Gradient:
        if name in self._ends:
            return Gradient(self._unit(self._ends[name]), {}, self.scale[self._ends[name][1]])
        i, integrand = self.equations.averages[name]
        segment, found = self.equations.segments[i], self.paths[i].links.pullback(None, integrand)
        scalars = dict(zip(segment.parameters, found.p.tolist(), strict=True))
        size = float((np.abs(found.x) @ self.paths[i].scale).sum())
        return Gradient(self.equations.spread({i: found.x}), scalars | {segment.T: found.T}, size)

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Over all segments that have the state."""
        found: dict[str, tuple[float, float]] = {}
        for path in self.paths:
            low, high = extremes(
                self.equations.circle,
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
        i = int(np.searchsorted(self.equations.offsets, point, "right")) - 1
        name, tau = (
            self.equations.segments[i].name,
            self.equations.meshes[i][point - self.equations.offsets[i]],
        )
        return f"after tau = {tau:.6g}" + (f" in the segment '{name}'" if name else "")
