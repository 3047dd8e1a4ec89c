"""A list of results to compute from a graph at many points, and its interpretation in NumPy."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.models.expressions.graph import Graph
from torus.models.expressions.operations import OPERATIONS

# Few enough points that the temporaries stay in the processor's cache.
_POINTS_AT_ONCE = 4096


class Block(NamedTuple):
    """A result of `width` numbers for each point: nodes by position, and zero elsewhere."""

    width: int
    entries: Mapping[int, int]


class Program:
    """Called as program(x, p, w, *results), with x (N, ·), p (P,) and w (N, ·).

    It fills one (N, width) result for each block, or, if `summed`, one (width,) sum over points.
    """

    def __init__(self, graph: Graph, blocks: Sequence[Block], summed: bool = False) -> None:
        self.graph, self.blocks, self.summed = graph, blocks, summed
        *self.starts, self.width = accumulate((block.width for block in blocks), initial=0)
        results = {node for block in blocks for node in block.entries.values()}
        self.order = graph.needed(results)
        self.fixed = [node for node in self.order if not graph.varies[node]]
        self.varying = [node for node in self.order if graph.varies[node]]
        last_use = {a: node for node in self.varying for a in graph.nodes[node].arguments}
        self.spent: dict[int, list[int]] = {}
        for argument, node in last_use.items():
            if graph.varies[argument] and argument not in results:
                self.spent.setdefault(node, []).append(argument)

    def __call__(self, x: Array, p: Array, w: Array, *results: Array) -> None:
        for block, result in zip(self.blocks, results, strict=True):
            if self.summed or len(block.entries) < block.width:
                result.fill(0.0)
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            self._compute(self.fixed, {"p": p}, values)
            for first in range(0, len(x), _POINTS_AT_ONCE):
                rows = slice(first, first + _POINTS_AT_ONCE)
                self._compute(self.varying, {"x": x[rows].T, "w": w[rows].T}, values)
                for block, result in zip(self.blocks, results, strict=True):
                    for position, node in block.entries.items():
                        if self.summed:
                            result[position] += np.sum(values[node])
                        else:
                            result[rows, position] = values[node]

    def _compute(self, order: list[int], arrays: dict[str, Array], values: dict[int, Any]) -> None:
        for node in order:
            operation, arguments, payload = self.graph.nodes[node]
            if arguments:
                values[node] = OPERATIONS[operation].array(*[values[a] for a in arguments])
                for argument in self.spent.get(node, ()):
                    del values[argument]
            else:
                values[node] = payload if operation == "number" else arrays[operation][payload]
