"""Functions given as text, with exact derivatives."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.declarations import places
from torus.models.expressions.evaluator import Evaluator
from torus.models.expressions.gains import gains, is_multiple
from torus.models.expressions.graph import Graph
from torus.models.expressions.kernels import unchecked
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
    """One output for each expression. Every mistake in the text is raised here.

    `where` names the list in messages, or each of its entries. With `compiled`, kernels
    evaluate the formulas; without, NumPy does.
    """
    where = places(where, len(expressions)) if isinstance(where, str) else where
    graph = Graph()
    x = [graph.variable("x", j) for j in range(len(inputs))]
    p = [graph.variable("p", j) for j in range(len(parameters))]
    scope = dict(zip([*inputs, *parameters], x + p, strict=True))
    for name, expression in definitions(let, scope):
        scope[name] = graph.read(expression, scope)
    results = [graph.read(parse(t, w), scope) for t, w in zip(expressions, where, strict=True)]
    function = TextFunction(graph, x, p, results, compiled)
    function.source = {"texts": expressions, "inputs": inputs, "parameters": parameters, "let": let}
    return function


def definitions(let: Mapping[str, str], scope: Collection[str]) -> Iterator[tuple[str, Expression]]:
    """The `let` entries in order. The caller adds each to `scope`."""
    for name, text in let.items():
        expression = parse(text, f"model.let.{name}")
        for step in expression.steps:
            if step.kind == "name" and step.text in let and step.text not in scope:
                raise expression.error(
                    step, f"'{step.text}' is not defined yet. An entry may use only earlier ones."
                )
        yield name, expression


class TextFunction(Function):
    def __init__(
        self, graph: Graph, x: list[int], p: list[int], results: list[int], compiled: bool
    ) -> None:
        self.inputs, self.outputs = len(x), len(results)
        self._graph, self._x, self._p, self._results = graph, x, p, results
        self._compiled = compiled
        self.polynomial = all(graph.is_polynomial(node) for node in graph.needed(results))
        self._programs: dict[object, Evaluator] = {}
        self._gains: dict[tuple[int, float], list[float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_programs": {}}

    def without_inputs(self, where: str) -> "TextFunction":
        """The same function of the parameters alone, which it must be."""
        if any(self._graph.varies[node] for node in self._results):
            raise InputError(
                f"{where}: this may depend on parameters, but not on states or angles."
            )
        return TextFunction(self._graph, [], self._p, self._results, self._compiled)

    def value(self, x: Array, p: Array) -> Array:
        x, p = self._arguments(x, p)
        return self._value_program()(x, p, x).reshape(len(x), self.outputs)

    def _value_program(self) -> Evaluator:
        if "value" not in self._programs:
            self._prepare("value", [self._values()])
        return self._programs["value"]

    def surely_repeats(self, index: int, period: float, turns: Array) -> bool:
        if (index, period) not in self._gains:
            self._gains[index, period] = gains(self._graph, self._results, self._x[index], period)
        return all(map(is_multiple, self._gains[index, period], turns.tolist()))

    def at_point(self, point: Array, p: Array) -> Callable[[], Array]:
        program, (x, p) = self._value_program(), self._arguments(point, p)
        kernel, code, numbers, width = program.kernel, program.code, program.numbers, self.outputs
        if kernel is None or x is not point:
            return super().at_point(point, p)
        kernel = unchecked(kernel)

        def value() -> Array:
            f = np.empty(width)
            kernel(code, numbers, x, p, x, f)
            return f

        return value

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        return self.linearize_first(x, p, columns, self.inputs)

    def linearize_first(
        self, x: Array, p: Array, columns: Array, inputs: int
    ) -> tuple[Array, Array, Array]:
        x, p = self._arguments(x, p)
        key = (inputs, *columns.tolist())
        if key not in self._programs:
            self._prepare(key, [self._values(), *self._derivatives(inputs, key[1:])])
        count, m = len(x), self.outputs
        out, first, second = self._programs[key](x, p, x), count * m, count * m * (1 + inputs)
        f, dx = out[:first].reshape(count, m), out[first:second].reshape(count, m, inputs)
        return f, dx, out[second:].reshape(len(columns), count, m)

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        x, p = self._arguments(x, p)
        weights = np.ascontiguousarray(weights, float)
        if weights.shape != (len(x), self.outputs):
            raise InputError(f"Expected weights {(len(x), self.outputs)}, not {weights.shape}.")
        if "pullback" not in self._programs:
            seeds = [(node, self._graph.variable("w", i)) for i, node in enumerate(self._results)]
            self._prepare("pullback", [Block(len(p), self._graph.gradient(seeds, self._p))], True)
        return self._programs["pullback"](x, p, weights)

    def _arguments(self, x: Array, p: Array) -> tuple[Array, Array]:
        x, p = np.ascontiguousarray(x, float), np.ascontiguousarray(p, float)
        # Kernels do not check their indices.
        if x.ndim != 2 or x.shape[1] != self.inputs or p.shape != (len(self._p),):
            raise InputError(
                f"Expected points of shape (N, {self.inputs}) and {len(self._p)} parameters, "
                f"not shapes {x.shape} and {p.shape}."
            )
        return x, p

    def _values(self) -> Block:
        return Block(self.outputs, dict(enumerate(self._results)))

    def _derivatives(self, inputs: int, columns: tuple[int, ...]) -> list[Block]:
        variables = self._x[:inputs] + [self._p[column] for column in columns]
        jacobian: dict[int, int] = {}
        by_column: list[dict[int, int]] = [{} for _ in columns]
        for i, result in enumerate(self._results):
            row = self._graph.gradient([(result, self._graph.number(1))], variables)
            for j, node in row.items():
                if j < inputs:
                    jacobian[i * inputs + j] = node
                else:
                    by_column[j - inputs][i] = node
        blocks = [Block(self.outputs, entries) for entries in by_column]
        return [Block(self.outputs * inputs, jacobian), *blocks]

    def _prepare(self, key: object, blocks: list[Block], summed: bool = False) -> None:
        program = Program(self._graph, blocks, summed)
        self._programs[key] = Evaluator(program, self._compiled)
