"""Functions of scalars that are given as text, with exact derivatives.

The texts become one graph. Each kind of request, such as the value or a Jacobian with certain
columns, becomes a *program* when it is first made: the nodes that it needs, in computing order. Its
results come in *blocks*, each of a fixed width for every point.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.declarations import entry_labels
from torus.models.expressions.evaluator import Evaluator
from torus.models.expressions.gains import gains, is_multiple
from torus.models.expressions.graph import Graph
from torus.models.expressions.kernels import without_type_checks
from torus.models.expressions.parser import Expression, parse
from torus.models.expressions.program import Block, Program
from torus.models.function import Function


def text_function(
    expressions: Sequence[str],
    inputs: Sequence[str],
    parameters: Sequence[str],
    let: Mapping[str, str] = MappingProxyType({}),
    where: str | Sequence[str] = "expression",
    compiled: bool = True,
) -> "TextFunction":
    """Return the function of the named inputs and parameters with one output for each expression.

    `let` names subexpressions. Every mistake in the texts raises InputError here, and `where` names
    their list in the message, or each of its entries. Unless `compiled`, NumPy does all the work.
    """
    labels = entry_labels(where, len(expressions)) if isinstance(where, str) else where
    graph = Graph()
    input_nodes = [graph.variable("x", j) for j in range(len(inputs))]
    parameter_nodes = [graph.variable("p", j) for j in range(len(parameters))]
    scope = dict(zip([*inputs, *parameters], input_nodes + parameter_nodes, strict=True))
    for name, expression in parse_definitions(let, scope):
        scope[name] = graph.read(expression, scope)
    results = [
        graph.read(parse(text, label), scope)
        for text, label in zip(expressions, labels, strict=True)
    ]
    function = TextFunction(graph, input_nodes, parameter_nodes, results, compiled)
    function.source = {"texts": expressions, "inputs": inputs, "parameters": parameters, "let": let}
    return function


def parse_definitions(
    let: Mapping[str, str], scope: Collection[str]
) -> Iterator[tuple[str, Expression]]:
    """Yield the name and the parsed text of each `let` entry, in order.

    The caller must add each name to `scope` before it asks for the next. Raises InputError for an
    entry that uses itself or a later one.
    """
    for name, text in let.items():
        expression = parse(text, f"model.let.{name}")
        for step in expression.steps:
            if step.kind == "name" and step.text in let and step.text not in scope:
                raise expression.error(
                    step, f"'{step.text}' is not defined yet. An entry may use only earlier ones."
                )
        yield name, expression


class TextFunction(Function):
    """A function whose inputs, parameters and results are nodes of a graph."""

    def __init__(
        self,
        graph: Graph,
        input_nodes: list[int],
        parameter_nodes: list[int],
        results: list[int],
        compiled: bool,
    ) -> None:
        self.inputs = len(input_nodes)
        self.outputs = len(results)
        self.polynomial = all(graph.is_polynomial(node) for node in graph.needed(results))
        self._graph = graph
        self._input_nodes = input_nodes
        self._parameter_nodes = parameter_nodes
        self._results = results
        self._compiled = compiled
        # By "value", "pullback", or a linearization's number of inputs and its columns.
        self._evaluators: dict[Hashable, Evaluator] = {}
        # By an input's index and its period.
        self._gains: dict[tuple[int, float], list[float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A kernel belongs to the process that loaded it.
        return self.__dict__ | {"_evaluators": {}}

    def without_inputs(self, where: str) -> "TextFunction":
        """Return this as a function of the parameters alone. Raises InputError if it is not one."""
        if any(self._graph.varies[node] for node in self._results):
            raise InputError(
                f"{where}: this may depend on parameters, but not on states or angles."
            )
        return TextFunction(self._graph, [], self._parameter_nodes, self._results, self._compiled)

    def value(self, x: Array, p: Array) -> Array:
        x, p = self._checked_arguments(x, p)
        # Only a pullback reads the weights, so elsewhere x stands in for them.
        return self._value_evaluator()(x, p, x).reshape(len(x), self.outputs)

    def surely_repeats(self, index: int, period: float, turns: Array) -> bool:
        if (index, period) not in self._gains:
            angle = self._input_nodes[index]
            self._gains[index, period] = gains(self._graph, self._results, angle, period)
        return all(map(is_multiple, self._gains[index, period], turns.tolist()))

    def at_point(self, point: Array, p: Array) -> Callable[[], Array]:
        evaluator = self._value_evaluator()
        x, p = self._checked_arguments(point, p)
        # A copy of the point would not see what the caller writes into it.
        if evaluator.kernel is None or x is not point:
            return super().at_point(point, p)
        kernel = without_type_checks(evaluator.kernel)
        code, numbers = evaluator.code, evaluator.numbers
        outputs = self.outputs

        def value() -> Array:
            f = np.empty(outputs)
            kernel(code, numbers, x, p, x, f)
            return f

        return value

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        return self.linearize_first(x, p, columns, self.inputs)

    def linearize_first(
        self, x: Array, p: Array, columns: Array, inputs: int
    ) -> tuple[Array, Array, Array]:
        x, p = self._checked_arguments(x, p)
        key = (inputs, *columns.tolist())
        if key not in self._evaluators:
            blocks = [self._value_block(), *self._derivative_blocks(inputs, columns.tolist())]
            self._add_evaluator(key, blocks)
        flat = self._evaluators[key](x, p, x)
        count, outputs = x.shape[0], self.outputs
        end_of_f = count * outputs
        end_of_dx = end_of_f * (1 + inputs)
        f = flat[:end_of_f].reshape(count, outputs)
        dx = flat[end_of_f:end_of_dx].reshape(count, outputs, inputs)
        dp = flat[end_of_dx:].reshape(len(columns), count, outputs)
        return f, dx, dp

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        x, p = self._checked_arguments(x, p)
        weights = np.ascontiguousarray(weights, float)
        if weights.shape != (len(x), self.outputs):
            raise InputError(f"Expected weights {(len(x), self.outputs)}, not {weights.shape}.")
        if "pullback" not in self._evaluators:
            seeds = [(node, self._graph.variable("w", i)) for i, node in enumerate(self._results)]
            gradient = self._graph.gradient(seeds, self._parameter_nodes)
            self._add_evaluator("pullback", [Block(len(p), gradient)], summed=True)
        return self._evaluators["pullback"](x, p, weights)

    def _checked_arguments(self, x: Array, p: Array) -> tuple[Array, Array]:
        """Return x and p as contiguous doubles, and refuse wrong shapes, as kernels do not."""
        x = np.ascontiguousarray(x, float)
        p = np.ascontiguousarray(p, float)
        parameter_count = len(self._parameter_nodes)
        if x.ndim != 2 or x.shape[1] != self.inputs or p.shape != (parameter_count,):
            raise InputError(
                f"Expected points of shape (N, {self.inputs}) and {parameter_count} parameters, "
                f"not shapes {x.shape} and {p.shape}."
            )
        return x, p

    def _value_evaluator(self) -> Evaluator:
        if "value" not in self._evaluators:
            self._add_evaluator("value", [self._value_block()])
        return self._evaluators["value"]

    def _add_evaluator(self, key: Hashable, blocks: list[Block], summed: bool = False) -> None:
        program = Program(self._graph, blocks, summed)
        self._evaluators[key] = Evaluator(program, self._compiled)

    def _value_block(self) -> Block:
        return Block(self.outputs, dict(enumerate(self._results)))

    def _derivative_blocks(self, inputs: int, columns: Sequence[int]) -> list[Block]:
        """Return a block for the Jacobian by the first `inputs` inputs, and one for each column."""
        parameter_nodes = [self._parameter_nodes[column] for column in columns]
        variables = self._input_nodes[:inputs] + parameter_nodes
        jacobian: dict[int, int] = {}
        by_parameter: list[dict[int, int]] = [{} for _ in columns]
        for i, result in enumerate(self._results):
            row = self._graph.gradient([(result, self._graph.number(1))], variables)
            for j, node in row.items():
                if j < inputs:
                    jacobian[i * inputs + j] = node
                else:
                    by_parameter[j - inputs][i] = node
        parameter_blocks = [Block(self.outputs, entries) for entries in by_parameter]
        return [Block(self.outputs * inputs, jacobian), *parameter_blocks]
