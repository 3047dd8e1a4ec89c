"""Functions of vectors that are given as text, with exact sparse derivatives.

A Jacobian is kept as the entrywise derivatives between the linear maps, so that a constant part is
stored once, and a dense one such as that of mean(x) is never formed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.linear.products import products

from torus.models.function import Function
from torus.models.jacobians import Jacobians
from torus.models.vectors.formulas import Formulas, Link, Term, widened
from torus.models.vectors.layout import Layout

# Few enough numbers at a time that temporaries stay in the processor's cache.
CHUNK_ENTRIES = 1 << 16
# For each component, the entries that a scalar's effect on a vector may add to the mean Jacobian.
DENSE_SHARE, ALWAYS_FORMED = 10, 40_000


class Sink(NamedTuple):
    """A result, or the argument of a link, with its derivatives by variables and by parameters."""

    term: Term
    target: int | slice
    """The link's variable, or the place among the outputs."""
    by_variable: dict[int, int]
    by_parameter: dict[int, int]


class VectorText(Function):
    def __init__(self, formulas: Formulas, results: Sequence[Term]) -> None:
        self.formulas, graph = formulas, formulas.graph
        places = Layout((), tuple(term.size for term in results))
        self.inputs, self.outputs = formulas.width, places.size
        self.order = formulas.needed(term.node for term in results)
        self.polynomial = all(map(graph.is_polynomial, self.order))
        sources = {node: formulas.sources[node] for node in self.order if node in formulas.sources}
        variables = [node for node, one in sources.items() if not isinstance(one, np.ndarray)]

        def sink(term: Term, target: int | slice) -> Sink:
            seeds = [(term.node, graph.number(1))]
            slopes = {variables[j]: node for j, node in graph.gradient(seeds, variables).items()}
            return Sink(term, target, slopes, graph.gradient(seeds, formulas.parameters))

        self.links = {node: link for node, link in sources.items() if isinstance(link, Link)}
        self.sinks = [
            sink(Term(k.argument, k.matrix.shape[1]), node) for node, k in self.links.items()
        ]
        self.results = list(map(sink, results, places.slices))
        self.sinks += self.results
        self.slopes = {node for one in self.sinks for node in one.by_variable.values()}
        self.full_order = formulas.needed([*self.order, *self.slopes])

    def chunks(self, count: int) -> list[slice]:
        length = max(1, CHUNK_ENTRIES // max(self.formulas.sizes.values(), default=1))
        return [slice(first, min(first + length, count)) for first in range(0, count, length)]

    def fill(self, values: Mapping[int, Any], into: Array) -> None:
        for one in self.results:
            into[:, one.target] = values[one.term.node]

    def value(self, x: Array, p: Array) -> Array:
        found = np.empty((len(x), self.outputs))
        with np.errstate(all="ignore"):
            for chunk in self.chunks(len(x)):
                self.fill(self.formulas.evaluate(self.order, x[chunk], p), found[chunk])
        return found

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        return _TextJacobians(self, x, p, states)

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        return self.jacobians(x, p, 0).pullback(weights)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        found = self.jacobians(x, p, self.inputs)
        dx = np.empty((self.inputs, *found.value.shape))
        dp = np.empty((len(columns), *found.value.shape))
        for j, unit in enumerate(np.eye(self.inputs)):
            dx[j] = found.apply(unit[None])
        for c, parameter in enumerate(columns):
            dp[c] = found.column(parameter)
        return found.value, np.ascontiguousarray(np.moveaxis(dx, 0, -1)), dp


def _summed_to(values: Array, size: int) -> Array:
    """The transpose of broadcasting a scalar over a vector."""
    return values if values.shape[1] == size else values.sum(axis=1, keepdims=True)


class _TextJacobians(Jacobians):
    def __init__(self, function: VectorText, x: Array, p: Array, states: int) -> None:
        self._function, self._x, self._p, self._states = function, x, p, states
        self._places = {
            node: place
            for node, place in function.formulas.sources.items()
            if isinstance(place, slice) and place.stop <= states
        }
        self.value, self._slopes = np.empty((len(x), function.outputs)), []
        with np.errstate(all="ignore"):
            for chunk in function.chunks(len(x)):
                values = function.formulas.evaluate(function.full_order, x[chunk], p)
                function.fill(values, self.value[chunk])
                self._slopes.append((chunk, {node: values[node] for node in function.slopes}))

    def _forward(
        self, slopes: Mapping[int, Any], changes: dict[int, Any], direct: Sequence[Any], into: Array
    ) -> None:
        """`direct` is what each sink changes by itself, or None."""
        for sink, total in zip(self._function.sinks, direct, strict=True):
            for variable, node in sink.by_variable.items():
                if variable in changes:
                    term = slopes[node] * changes[variable]
                    total = term if total is None else total + term
            if isinstance(sink.target, slice):
                into[:, sink.target] = 0.0 if total is None else total
            elif total is not None:
                matrix = self._function.links[sink.target].matrix
                changes[sink.target] = products(matrix, widened(total, sink.term.size))

    def _backward(self, slopes: Mapping[int, Any], weights: Array) -> Iterator[tuple[Any, Array]]:
        """The weights on each sink, and then on each state's variable."""
        sums, sizes = dict[int, Array](), self._function.formulas.sizes
        for sink in reversed(self._function.sinks):
            if isinstance(sink.target, slice):
                own = weights[:, sink.target]
            elif sink.target in sums:
                own = products(
                    self._function.links[sink.target].matrix, sums.pop(sink.target), True
                )
            else:
                continue
            yield sink, own
            for variable, node in sink.by_variable.items():
                term = _summed_to(slopes[node] * own, sizes[variable])
                sums[variable] = sums[variable] + term if variable in sums else term
        yield from sums.items()

    def _by_parameter(self, chunk: slice, nodes: Iterable[int]) -> dict[int, Any]:
        formulas = self._function.formulas
        with np.errstate(all="ignore"):
            return formulas.evaluate(formulas.needed(nodes), self._x[chunk], self._p)

    def apply(self, change: Array) -> Array:
        found, nothing = np.empty(self.value.shape), [None] * len(self._function.sinks)
        for chunk, slopes in self._slopes:
            own = change if len(change) == 1 else change[chunk]
            changes = {node: own[:, place] for node, place in self._places.items()}
            self._forward(slopes, changes, nothing, found[chunk])
        return found

    def column(self, parameter: int) -> Array:
        found = np.empty(self.value.shape)
        nodes = [sink.by_parameter.get(parameter) for sink in self._function.sinks]
        for chunk, slopes in self._slopes:
            values = self._by_parameter(chunk, (node for node in nodes if node is not None))
            self._forward(slopes, {}, [values.get(cast(int, node)) for node in nodes], found[chunk])
        return found

    def transposed(self, weights: Array) -> Array:
        found = np.zeros((len(weights), self._states))
        for chunk, slopes in self._slopes:
            for key, own in self._backward(slopes, weights[chunk]):
                if not isinstance(key, Sink) and key in self._places:
                    found[chunk, self._places[key]] = own
        return found

    def pullback(self, weights: Array) -> Array:
        found = np.zeros(len(self._p))
        nodes = [node for sink in self._function.sinks for node in sink.by_parameter.values()]
        for chunk, slopes in self._slopes:
            values = self._by_parameter(chunk, nodes)
            for sink, own in self._backward(slopes, weights[chunk]):
                for j, node in sink.by_parameter.items() if isinstance(sink, Sink) else ():
                    found[j] += np.sum(values[node] * own)
        return found

    def _mean_slope(self, node: int, size: int) -> Array:
        total = np.zeros(size)
        for chunk, slopes in self._slopes:
            total += (chunk.stop - chunk.start) * widened(slopes[node], size).mean(axis=0)
        return total / max(len(self.value), 1)

    def mean(self) -> Any:
        """Where entrywise functions are nested between linear maps, the product of their means."""
        n, function, rows = self._states, self._function, []
        changes = {
            k: sparse.eye(s.stop - s.start, n, s.start, format="csr")
            for k, s in self._places.items()
        }
        for sink in function.sinks:
            size = sink.term.size
            total = sparse.csr_matrix((size, n))
            for variable in sink.by_variable.keys() & changes.keys():
                slope, inner = self._mean_slope(sink.by_variable[variable], size), changes[variable]
                if inner.shape[0] == size:
                    total = total + sparse.diags(slope) @ inner
                elif np.count_nonzero(slope) * inner.nnz <= max(DENSE_SHARE * n, ALWAYS_FORMED):
                    total = total + sparse.csr_matrix(slope[:, None]) @ inner
            if isinstance(sink.target, slice):
                rows.append(total)
            else:
                changes[sink.target] = sparse.csr_matrix(function.links[sink.target].matrix) @ total
        return sparse.vstack(rows, "csr")
