"""Functions of vectors that are given as text, with exact derivatives in the form of operators.

The formulas are entrywise pieces between linear maps. The result of such a map, a constant matrix
times an expression, is a variable that is here called a *link*. A *sink* is the end of one piece:
the argument of a link, or a result of the function. The derivative of a sink by a variable is
diagonal, and its entries are called *slopes*. By the chain rule,

    δsink = Σ slope · δvariable,        δlink = matrix · δsink.

A product with the Jacobian runs through the sinks in order, and one with its transpose in reverse.
So a constant matrix is stored once, and a product never forms a dense Jacobian such as that of
mean(x). Only `linearize` and `mean` assemble matrices.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.linear.products import products

from torus.models.function import Function
from torus.models.jacobians import Jacobians
from torus.models.vectors.formulas import (
    Formulas,
    LinearLink,
    NodeValues,
    VectorTerm,
    broadcast_entries,
)
from torus.models.vectors.layout import Layout

# Few enough numbers at a time that temporaries stay in the processor's cache.
_ENTRIES_AT_ONCE = 1 << 16
# A scalar's effect on a vector is an outer product. The mean Jacobian leaves it out if it has more
# entries than this for each component, since it would fill the factors of a preconditioner.
_OUTER_ENTRIES_PER_COMPONENT = 10
# An outer product with up to this many entries is cheap in any model, and is always formed.
_ALWAYS_FORMED_ENTRIES = 40_000


class Sink(NamedTuple):
    """A result or the argument of a link, with the nodes of its nonzero derivatives."""

    term: VectorTerm
    target: int | slice
    """The link's variable, or the result's place among the outputs."""
    by_variable: dict[int, int]
    """The slopes, by the variable's node."""
    by_parameter: dict[int, int]
    """The derivatives with the variables held fixed, by the parameter's index."""


class VectorText(Function):
    """The function of so many `inputs` whose outputs are the `results`, one after another."""

    def __init__(self, formulas: Formulas, results: Sequence[VectorTerm], inputs: int) -> None:
        output_layout = Layout((), tuple(term.size for term in results))
        self.inputs = inputs
        self.outputs = output_layout.size
        self.formulas = formulas
        self._order = formulas.needed(term.node for term in results)
        self.polynomial = all(map(formulas.graph.is_polynomial, self._order))

        sources = {node: formulas.sources[node] for node in self._order if node in formulas.sources}
        # The constant vectors need no slopes.
        variables = [node for node in sources if not isinstance(sources[node], np.ndarray)]
        self.links = {node: link for node, link in sources.items() if isinstance(link, LinearLink)}
        link_sinks = [
            self._differentiate(VectorTerm(link.argument, link.matrix.shape[1]), node, variables)
            for node, link in self.links.items()
        ]
        self._result_sinks = [
            self._differentiate(term, place, variables)
            for term, place in zip(results, output_layout.slices, strict=True)
        ]
        self.sinks = link_sinks + self._result_sinks
        """In computing order."""
        self.slope_nodes = {node for sink in self.sinks for node in sink.by_variable.values()}
        self.full_order = formulas.needed([*self._order, *self.slope_nodes])
        """The nodes that the results and the slopes need, in computing order."""

    def value(self, x: Array, p: Array) -> Array:
        f = np.empty((len(x), self.outputs))
        with np.errstate(all="ignore"):
            for chunk in self.chunks(len(x)):
                self.store_results(self.formulas.evaluate(self._order, x[chunk], p), f[chunk])
        return f

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        return _TextJacobians(self, x, p, states)

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        return self.jacobians(x, p, states=0).pullback(weights)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Form the dense derivatives, with one product for each input. This is for small models."""
        jacobians = self.jacobians(x, p, self.inputs)
        by_input = np.empty((self.inputs, len(x), self.outputs))
        for j, unit in enumerate(np.eye(self.inputs)):
            by_input[j] = jacobians.apply(unit[None])
        dp = np.empty((len(columns), len(x), self.outputs))
        for i, parameter in enumerate(columns):
            dp[i] = jacobians.column(parameter)
        dx = np.ascontiguousarray(np.moveaxis(by_input, 0, -1))
        return jacobians.value, dx, dp

    def chunks(self, count: int) -> list[slice]:
        """Split `count` points into chunks that are evaluated one at a time."""
        longest_vector = max(self.formulas.sizes.values(), default=1)
        length = max(1, _ENTRIES_AT_ONCE // longest_vector)
        return [slice(first, min(first + length, count)) for first in range(0, count, length)]

    def store_results(self, values: NodeValues, out: Array) -> None:
        """Copy the results from the nodes' values into `out` (N, outputs)."""
        for sink in self._result_sinks:
            out[:, sink.target] = values[sink.term.node]

    def _differentiate(self, term: VectorTerm, target: int | slice, variables: list[int]) -> Sink:
        """Add a term's derivatives by the variables and the parameters to the graph."""
        graph = self.formulas.graph
        seeds = [(term.node, graph.number(1))]
        slopes = graph.gradient(seeds, variables)
        by_variable = {variables[j]: node for j, node in slopes.items()}
        by_parameter = graph.gradient(seeds, self.formulas.parameters)
        return Sink(term, target, by_variable, by_parameter)


class _TextJacobians(Jacobians):
    """The slopes of a `VectorText` at N points. Derivatives by p are evaluated on demand."""

    def __init__(self, function: VectorText, x: Array, p: Array, states: int) -> None:
        self._function = function
        self._x = x
        self._p = p
        self._states = states
        # The variables by which it is differentiated, with their places among the inputs.
        self._state_places = {
            node: source
            for node, source in function.formulas.sources.items()
            if isinstance(source, slice) and source.stop <= states
        }
        self.value = np.empty((len(x), function.outputs))
        self._slopes_by_chunk: list[tuple[slice, NodeValues]] = []
        with np.errstate(all="ignore"):
            for chunk in function.chunks(len(x)):
                values = function.formulas.evaluate(function.full_order, x[chunk], p)
                function.store_results(values, self.value[chunk])
                slopes = {node: values[node] for node in function.slope_nodes}
                self._slopes_by_chunk.append((chunk, slopes))

    def apply(self, change: Array) -> Array:
        result = np.empty(self.value.shape)
        no_direct_changes = [None] * len(self._function.sinks)
        for chunk, slopes in self._slopes_by_chunk:
            rows = change if len(change) == 1 else change[chunk]
            changes = {node: rows[:, place] for node, place in self._state_places.items()}
            self._sweep_forward(slopes, changes, no_direct_changes, result[chunk])
        return result

    def column(self, parameter: int) -> Array:
        result = np.empty(self.value.shape)
        nodes = [sink.by_parameter.get(parameter) for sink in self._function.sinks]
        for chunk, slopes in self._slopes_by_chunk:
            values = self._evaluate(chunk, (node for node in nodes if node is not None))
            direct_changes = [None if node is None else values[node] for node in nodes]
            self._sweep_forward(slopes, {}, direct_changes, result[chunk])
        return result

    def transposed(self, weights: Array) -> Array:
        result = np.zeros((len(weights), self._states))
        for chunk, slopes in self._slopes_by_chunk:
            adjoints: NodeValues = {}
            for _ in self._sweep_backward(slopes, weights[chunk], adjoints):
                pass  # Only what the sweep leaves on the variables is wanted.
            for node, place in self._state_places.items():
                if node in adjoints:
                    result[chunk, place] = adjoints[node]
        return result

    def pullback(self, weights: Array) -> Array:
        result = np.zeros(len(self._p))
        nodes = [node for sink in self._function.sinks for node in sink.by_parameter.values()]
        for chunk, slopes in self._slopes_by_chunk:
            values = self._evaluate(chunk, nodes)
            for sink, adjoint in self._sweep_backward(slopes, weights[chunk], {}):
                for j, node in sink.by_parameter.items():
                    result[j] += np.sum(values[node] * adjoint)
        return result

    def mean(self) -> sparse.csr_matrix:
        """Assemble the Jacobian from the means of the slopes, less any large outer product.

        Where entrywise functions are nested between linear maps, that is a product of means, and so
        only near the mean of the products.
        """
        # For each variable, its derivative (size, n) by the states.
        derivatives = {
            node: sparse.eye(place.stop - place.start, self._states, place.start, format="csr")
            for node, place in self._state_places.items()
        }
        output_rows = []
        for sink in self._function.sinks:
            derivative = self._mean_derivative(sink, derivatives)
            if isinstance(sink.target, slice):
                output_rows.append(derivative)
            else:
                matrix = self._function.links[sink.target].matrix
                derivatives[sink.target] = sparse.csr_matrix(matrix) @ derivative
        return sparse.vstack(output_rows, "csr")

    def _mean_derivative(
        self, sink: Sink, derivatives: dict[int, sparse.csr_matrix]
    ) -> sparse.csr_matrix:
        """Return a sink's derivative (size, n) by the states, from those of its variables."""
        size = sink.term.size
        most_entries = max(_OUTER_ENTRIES_PER_COMPONENT * self._states, _ALWAYS_FORMED_ENTRIES)
        total = sparse.csr_matrix((size, self._states))
        for variable in sink.by_variable.keys() & derivatives.keys():
            slope = self._mean_slope(sink.by_variable[variable], size)
            derivative = derivatives[variable]
            if derivative.shape[0] == size:
                total = total + sparse.diags(slope) @ derivative
            elif np.count_nonzero(slope) * derivative.nnz <= most_entries:
                total = total + sparse.csr_matrix(slope[:, None]) @ derivative
        return total

    def _mean_slope(self, node: int, size: int) -> Array:
        """Return the mean (size,) of a slope over all points."""
        total = np.zeros(size)
        for chunk, slopes in self._slopes_by_chunk:
            total += (chunk.stop - chunk.start) * broadcast_entries(slopes[node], size).mean(axis=0)
        return total / max(len(self.value), 1)

    def _evaluate(self, chunk: slice, nodes: Iterable[int]) -> NodeValues:
        """Return the values of these nodes, and of all that they need, at a chunk of the points."""
        formulas = self._function.formulas
        with np.errstate(all="ignore"):
            return formulas.evaluate(formulas.needed(nodes), self._x[chunk], self._p)

    def _sweep_forward(
        self,
        slopes: NodeValues,
        changes: NodeValues,
        direct_changes: Sequence[Array | None],
        out: Array,
    ) -> None:
        """Write into `out` the change of the outputs, from the `changes` of some variables.

        `direct_changes` has what each sink changes besides, or None. The changes of the links are
        added to `changes`. What is missing there is zero, and costs nothing.
        """
        for sink, total in zip(self._function.sinks, direct_changes, strict=True):
            for variable, node in sink.by_variable.items():
                if variable in changes:
                    term = slopes[node] * changes[variable]
                    total = term if total is None else total + term
            if isinstance(sink.target, slice):
                out[:, sink.target] = 0.0 if total is None else total
            elif total is not None:
                matrix = self._function.links[sink.target].matrix
                changes[sink.target] = products(matrix, broadcast_entries(total, sink.term.size))

    def _sweep_backward(
        self, slopes: NodeValues, weights: Array, adjoints: NodeValues
    ) -> Iterator[tuple[Sink, Array]]:
        """Yield the sinks in reverse, each with its adjoint: the derivative of weights · f by it.

        The variables' adjoints are summed in `adjoints`. A link's is removed once it is used, so
        that those of the inputs remain at the end.
        """
        sizes = self._function.formulas.sizes
        for sink in reversed(self._function.sinks):
            if isinstance(sink.target, slice):
                adjoint = weights[:, sink.target]
            elif sink.target in adjoints:
                matrix = self._function.links[sink.target].matrix
                adjoint = products(matrix, adjoints.pop(sink.target), transposed=True)
            else:
                continue
            yield sink, adjoint
            for variable, node in sink.by_variable.items():
                term = slopes[node] * adjoint
                if term.shape[1] != sizes[variable]:
                    # The transpose of broadcasting a scalar over a vector.
                    term = term.sum(axis=1, keepdims=True)
                adjoints[variable] = adjoints[variable] + term if variable in adjoints else term
