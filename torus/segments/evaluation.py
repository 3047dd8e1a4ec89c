"""The equations of the segments and their derivatives at one point.

With the mesh points x_k of the whole chain in cyclic order, the residual of link k is

    G_k(x_k, T, p) − x_{k+1}    for a collocation step G_k within a segment,
    s − x_{k+1}                 for a restart, where s are the next segment's start variables.

The functionals on offer to the scalar equations are each segment's end states, and the averages.
"""

from collections import defaultdict
from functools import cached_property, partial
from typing import NamedTuple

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


class _ChainEntry(NamedTuple):
    """The place of one number in an array (L, n) on the chain."""

    row: int
    column: int


class SegmentEvaluation(Evaluation):
    """The residual (L, n) of the chain at the states x, and its derivatives.

    `blocks` (L, n, n) are the derivatives of the links' images by their states, and `paths` are the
    segments as functions of τ.
    """

    def __init__(self, equations: SegmentChain, x: Array, values: Values) -> None:
        self.equations = equations
        self.paths = equations.paths(x, values)
        self.scale, self.magnitude = equations.sizes(x)
        self.steps_per_return = len(x)
        self._x = x

        # A start variable enters the residual of the restart before its segment. For the first
        # segment that is row −1, the last of the chain. An end is an entry of x.
        self._starts: dict[str, _ChainEntry] = {}
        self._ends: dict[str, _ChainEntry] = {}
        for index, segment in enumerate(equations.segments):
            columns = equations.columns[index]
            for start, end, column in zip(segment.start, segment.end, columns, strict=True):
                self._starts[start] = _ChainEntry(equations.offsets[index] - 1, column)
                self._ends[end] = _ChainEntry(equations.offsets[index + 1] - 1, column)

        image = equations.spread({index: path.links.image for index, path in enumerate(self.paths)})
        for name, entry in self._starts.items():
            image[entry] = values[name]
        self.residual = image - np.roll(x, -1, axis=0)

        self.blocks = np.zeros((*x.shape, len(equations.names)))
        for index, (path, columns) in enumerate(zip(self.paths, equations.columns, strict=True)):
            step_rows = slice(equations.offsets[index], equations.offsets[index + 1] - 1)
            self.blocks[step_rows, columns[:, None], columns] = path.links.blocks

    # Derivatives by the states.

    def derivative_samples(self) -> Array:
        return self.blocks

    def transposed(self, multiplier: Array) -> Array:
        return np.asarray(np.einsum("kij,ki->kj", self.blocks, multiplier))

    def operator(self, method: Method) -> Operator:
        to_next_link = Shift(self.equations.circle, len(self.blocks), (1,), np.ones(1))
        restarts = tuple((self.equations.offsets[1:] - 1).tolist())
        return ChainOperator(self.blocks, to_next_link, self.scale, method, restarts)

    # Derivatives by the scalar variables.

    @cached_property
    def _step_derivatives(self) -> dict[str, dict[int, Array]]:
        """For each duration and parameter, the derivatives (N, n) of the steps, by segment."""
        derivatives = defaultdict[str, dict[int, Array]](dict)
        for index, path in enumerate(self.paths):
            segment = path.segment
            derivatives[segment.T][index] = path.links.by_T
            for name, derivative in zip(segment.parameters, path.links.by_parameter, strict=True):
                derivatives[name][index] = derivative
        return dict(derivatives)

    def _unit_array(self, entry: _ChainEntry) -> Array:
        """Return the array (L, n) that is 1 at this entry and zero elsewhere."""
        array = self.equations.spread({})
        array[entry] = 1.0
        return array

    def column(self, name: str) -> Array | None:
        if name in self._starts:
            return self._unit_array(self._starts[name])
        if name in self._step_derivatives:
            return self.equations.spread(self._step_derivatives[name])
        return None

    def pullback(self, multiplier: Array) -> Values:
        products = {name: float(multiplier[entry]) for name, entry in self._starts.items()}
        # A segment's last link is its restart, which reads no duration and no parameter.
        on_steps = [self.equations.part(multiplier, index)[:-1] for index in range(len(self.paths))]
        for name, by_segment in self._step_derivatives.items():
            terms = (np.vdot(on_steps[index], part) for index, part in by_segment.items())
            products[name] = float(sum(terms))
        return products

    def least_sizes(self) -> Values:
        """Return the scale of each start variable: that of its state, even where it is zero."""
        return {name: float(self.scale[entry.column]) for name, entry in self._starts.items()}

    # Functionals.

    def functional(self, name: str) -> float:
        if name in self._ends:
            return float(self._x[self._ends[name]])
        index, integrand = self.equations.averages[name]
        return float(self.paths[index].links.integrals(integrand).sum())

    def gradient(self, name: str) -> Gradient:
        if name in self._ends:
            entry = self._ends[name]
            return Gradient(self._unit_array(entry), {}, self.scale[entry.column])
        index, integrand = self.equations.averages[name]
        path = self.paths[index]
        derivatives = path.links.pullback(multiplier=None, integrand=integrand)
        by_scalars = dict(zip(path.segment.parameters, derivatives.p.tolist(), strict=True))
        by_scalars[path.segment.T] = derivatives.T
        size = float((np.abs(derivatives.x) @ path.scale).sum())
        return Gradient(self.equations.spread({index: derivatives.x}), by_scalars, size)

    # What is found of a solution.

    @cached_property
    def cocycle(self) -> Cocycle | None:
        if not self.equations.transitions:
            return None
        return hybrid_cocycle(SegmentFunction(self.equations, self.paths), self.scale)

    @cached_property
    def margins(self) -> list[list[Margin]]:
        """The margins of each guard, which is a surface that a segment must not cross early.

        In a true motion they are positive, or just nonzero for a surface without a direction.
        """
        with np.errstate(all="ignore"):
            return [guard.margins(self.paths[guard.segment]) for guard in self.equations.guards]

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Return the least and the greatest value of each state, over all segments that have it."""
        ranges: dict[str, tuple[float, float]] = {}
        for path in self.paths:
            lows, highs = extremes(
                self.equations.circle,
                path.links.all_polynomials()[None],
                path.times,
                path.scale,
                partial(_states_at, path),
                smooth=False,
            )
            # The forcing angles come after the states, and are left out.
            for name, low, high in zip(path.segment.flow.state, lows, highs, strict=False):
                candidates = (low, high, *ranges.get(name, ()))
                ranges[name] = (float(min(candidates)), float(max(candidates)))
        return ranges

    def place(self, point: int) -> str:
        equations = self.equations
        index = int(np.searchsorted(equations.offsets, point, "right")) - 1
        tau = equations.meshes[index][point - equations.offsets[index]]
        place = f"after tau = {tau:.6g}"
        name = equations.segments[index].name
        return f"{place} in the segment '{name}'" if name else place


def _states_at(path: SegmentCurve, _phi: Array, tau: Array) -> Array:
    """Return the states (..., n) at times τ of any shape, which are clipped to the segment."""
    return path(np.clip(tau, 0.0, 1.0).ravel()).reshape(*tau.shape, -1)
