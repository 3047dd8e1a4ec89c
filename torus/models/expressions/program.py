"""A program: some nodes of a graph to compute at many points. NumPy's way to run one is here too.

The results come in *blocks*, such as a function's value and its Jacobian. The arguments are the
graph's three arrays: inputs x (N, ·), parameters p (P,) and weights w (N, ·).
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.models.expressions.graph import Graph
from torus.models.expressions.operations import OPERATIONS

# Few enough points that the temporaries stay in the processor's cache.
_POINTS_AT_ONCE = 4096


class Block(NamedTuple):
    """A result of `width` numbers for each point. `entries` has the nodes of the nonzero ones."""

    width: int
    entries: Mapping[int, int]


class Program:
    """The nodes that some blocks need, in computing order.

    Each block's result has the shape (N, width). If `summed`, it is the sum (width,) over the
    points instead.
    """

    def __init__(self, graph: Graph, blocks: Sequence[Block], summed: bool = False) -> None:
        self.graph = graph
        self.blocks = blocks
        self.summed = summed
        edges = list(accumulate((block.width for block in blocks), initial=0))
        self.starts = edges[:-1]
        """For each block, the total width of those before it."""
        self.width = edges[-1]
        results = {node for block in blocks for node in block.entries.values()}
        self.order = graph.needed(results)
        self.fixed = [node for node in self.order if not graph.varies[node]]
        """The nodes that are the same at all points, and so are computed once."""
        self.varying = [node for node in self.order if graph.varies[node]]
        self.freed_after = self._last_uses(results)
        """For a node, the temporaries that no later node reads."""

    def run(self, x: Array, p: Array, w: Array, *results: Array) -> None:
        """Compute the blocks by NumPy, and overwrite one of the `results` with each."""
        for block, result in zip(self.blocks, results, strict=True):
            if self.summed or len(block.entries) < block.width:
                result.fill(0.0)
        values: dict[int, Array | float] = {}
        with np.errstate(all="ignore"):
            self._compute(self.fixed, {"p": p}, values)
            for first in range(0, len(x), _POINTS_AT_ONCE):
                points = slice(first, first + _POINTS_AT_ONCE)
                self._compute(self.varying, {"x": x[points].T, "w": w[points].T}, values)
                self._store(values, points, results)

    def _last_uses(self, results: set[int]) -> dict[int, list[int]]:
        """Group the varying nodes, other than the results, by the last node that reads them."""
        last_reader = {
            argument: node for node in self.varying for argument in self.graph.nodes[node].arguments
        }
        freed_after: dict[int, list[int]] = {}
        for argument, node in last_reader.items():
            if self.graph.varies[argument] and argument not in results:
                freed_after.setdefault(node, []).append(argument)
        return freed_after

    def _compute(
        self, nodes: list[int], arrays: dict[str, Array], values: dict[int, Array | float]
    ) -> None:
        """Add the values of these nodes to `values`, and drop temporaries to save memory."""
        for node in nodes:
            operation, arguments, payload = self.graph.nodes[node]
            if arguments:
                values[node] = OPERATIONS[operation].compute(*[values[a] for a in arguments])
                for temporary in self.freed_after.get(node, ()):
                    del values[temporary]
            elif operation == "number":
                values[node] = payload
            else:
                values[node] = arrays[operation][payload]

    def _store(
        self, values: dict[int, Array | float], points: slice, results: Sequence[Array]
    ) -> None:
        """Write the blocks at these points into the results, or add them to the sums."""
        for block, result in zip(self.blocks, results, strict=True):
            for position, node in block.entries.items():
                if self.summed:
                    result[position] += np.sum(values[node])
                else:
                    result[points, position] = values[node]
