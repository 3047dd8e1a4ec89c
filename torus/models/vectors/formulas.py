"""Expressions in vectors and matrices, as entrywise graphs that are joined by linear maps.

Each state, constant vector and result of a linear map is one variable of the graph. So its size,
and that of its derivatives, does not depend on the number of components.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.products import products

from torus.models.expressions.graph import Graph
from torus.models.expressions.operations import CONSTANTS, OPERATIONS, called, named
from torus.models.expressions.parser import Expression, Step, parse
from torus.models.text import definitions
from torus.models.vectors.layout import Layout

_REDUCTIONS = ("sum", "mean")


class Term(NamedTuple):
    """A node of the graph, and its number of entries. A scalar has one."""

    node: int
    size: int


class Combination(NamedTuple):
    """Σ weight · matrix, with scalar nodes as the weights."""

    parts: tuple[tuple[int, Any], ...]

    @property
    def shape(self) -> tuple[int, int]:
        return tuple(self.parts[0][1].shape)

    @property
    def transposed(self) -> "Combination":
        parts = ((weight, matrix.T) for weight, matrix in self.parts)
        return Combination(
            tuple((w, m if isinstance(m, np.ndarray) else m.tocsr()) for w, m in parts)
        )


class Link(NamedTuple):
    """A variable that is a matrix times a node."""

    matrix: Any
    argument: int


def _described(value: Term | Combination) -> str:
    if isinstance(value, Combination):
        return "a {} × {} matrix".format(*value.shape)
    return "a scalar" if value.size == 1 else f"a vector of {value.size} entries"


class Formulas:
    """The expressions of one function. `inputs` gives the size of each of its inputs in order."""

    def __init__(
        self,
        inputs: Mapping[str, int],
        parameters: Sequence[str],
        arrays: Mapping[str, Any],
        let: Mapping[str, str],
    ) -> None:
        self.graph, layout = Graph(), Layout(tuple(inputs), tuple(inputs.values()))
        self.width = layout.size
        self.sources: dict[int, slice | Array | Link] = {}
        """Of each variable: its place among the inputs, its constant (1, size), or a link."""
        self.sizes: dict[int, int] = {}
        self.parameters = [self.graph.variable("p", j) for j in range(len(parameters))]
        self.scope: dict[str, Term | Combination] = {
            name: Term(node, 1) for name, node in zip(parameters, self.parameters, strict=True)
        }
        for name, place in zip(inputs, layout.slices, strict=True):
            self.scope[name] = self._variable(place, inputs[name])
        for name, array in arrays.items():
            matrix = Combination(((self.graph.number(1), array),))
            self.scope[name] = (
                matrix if array.ndim == 2 else self._variable(array[None], len(array))
            )
        self._links: dict[tuple[int, int], Term] = {}
        for name, expression in definitions(let, self.scope):
            self.scope[name] = self._value(expression)

    def read(self, text: str, where: str, size: int | None) -> Term:
        """It must have `size` entries, for which a scalar may stand."""
        found = self._value(parse(text, where))
        if isinstance(found, Combination) or found.size not in (1, size or found.size):
            advice = " Reduce it with sum, mean or an index." * (size == 1)
            wanted = "a vector" if size is None else _described(Term(0, size))
            raise InputError(
                f"{where}: expected {wanted}, but this is {_described(found)}.{advice}"
            )
        return Term(found.node, size or found.size)

    def read_mass(self, text: str, where: str, state: str) -> Term:
        """A scalar, a diagonal or a matrix, times the state."""
        found, term = self._value(parse(text, where)), cast(Term, self.scope[state])
        is_matrix = isinstance(found, Combination)
        nodes = (
            [weight for weight, _ in found.parts]
            if isinstance(found, Combination)
            else [found.node]
        )
        if any(isinstance(self.sources.get(node), slice) for node in self.needed(nodes)):
            raise InputError(
                f"{where}: this may depend on parameters, but not on states or angles."
            )
        if isinstance(found, Combination) and found.shape == (term.size, term.size):
            return self._applied(found, term)
        if is_matrix or cast(Term, found).size not in (1, term.size):
            raise InputError(
                f"{where}: this is {_described(found)}, and '{state}' {_described(term)}."
            )
        return Term(self.graph.apply("*", nodes[0], term.node), term.size)

    def needed(self, results: Iterable[int]) -> list[int]:
        """The nodes that the results are made from, through the links too, in computing order."""
        order = self.graph.needed(results)
        while True:
            links = (self.sources.get(node) for node in order)
            missing = {link.argument for link in links if isinstance(link, Link)} - {*order}
            if not missing:
                return order
            order = self.graph.needed([*order, *missing])

    def _variable(self, source: slice | Array | Link, size: int) -> Term:
        node = self.graph.variable("x", len(self.sources))
        self.sources[node], self.sizes[node] = source, size
        return Term(node, size)

    def _linked(self, matrix: Any, term: Term) -> Term:
        if (key := (id(matrix), term.node)) not in self._links:
            self._links[key] = self._variable(Link(matrix, term.node), matrix.shape[0])
        return self._links[key]

    def _applied(self, matrix: Combination, term: Term) -> Term:
        parts = (self.graph.apply("*", w, self._linked(m, term).node) for w, m in matrix.parts)
        return Term(reduce(partial(self.graph.apply, "+"), parts), matrix.shape[0])

    def _value(self, expression: Expression) -> Term | Combination:
        def visit(step: Step, arguments: list[Any]) -> Term | Combination:
            if step.kind == "number":
                return Term(self.graph.number(float(step.text)), 1)
            if step.kind == "name":
                name = named(expression, step, self.scope)
                return self.scope.get(name) or Term(self.graph.number(CONSTANTS[name]), 1)
            if step.text[0] in "@[" or step.text in (*_REDUCTIONS, "transpose"):
                found = (
                    self._linear(step.text, *arguments)
                    if step.arity == 1 + (step.text == "@")
                    else None
                )
            else:
                found = self._entrywise(called(expression, step, self.scope), arguments)
            if found is None:
                shapes = " and ".join(map(_described, arguments))
                advice = " A matrix times a vector is A @ x." * (
                    step.text == "*" and "matrix" in shapes
                )
                advice += " Indices count from 0." * (step.text[0] == "[")
                raise expression.error(
                    step, f"'{step.text.strip('()')}' cannot act on {shapes}.{advice}"
                )
            return found

        return expression.fold(visit)

    def _linear(self, operation: str, a: Any, b: Any = None) -> Term | Combination | None:
        if operation == "transpose":
            return a.transposed if isinstance(a, Combination) else a
        if operation == "@":
            return self._product(a, b)
        if isinstance(a, Combination):
            return None
        if operation in _REDUCTIONS:
            return self._linked(np.full((1, a.size), 1 / a.size ** (operation == "mean")), a)
        if not -a.size <= (index := int(operation[1:-1])) < a.size:
            return None
        return self._linked(sparse.csr_matrix(([1.0], ([0], [index % a.size])), (1, a.size)), a)

    def _product(self, a: Any, b: Any) -> Term | Combination | None:
        if isinstance(a, Term) and isinstance(b, Term):
            both = Term(self.graph.apply("*", a.node, b.node), a.size)
            return self._linear("sum", both) if a.size == b.size else None
        if isinstance(a, Term):
            a, b = b.transposed, a
        if isinstance(b, Term):
            return self._applied(a, b) if a.shape[1] == b.size else None
        if a.shape[1] != b.shape[0]:
            return None
        pairs = product(a.parts, b.parts)
        return Combination(tuple((self.graph.apply("*", v, w), m @ n) for (v, m), (w, n) in pairs))

    def _entrywise(self, operation: str, arguments: list[Any]) -> Term | Combination | None:
        matrices = [one for one in arguments if isinstance(one, Combination)]
        if not matrices:
            sizes = {one.size for one in arguments} - {1}
            node = self.graph.apply(operation, *(one.node for one in arguments))
            return Term(node, max(sizes, default=1)) if len(sizes) < 2 else None

        def weighted(matrix: Combination, how: str, *others: int) -> Combination:
            return Combination(
                tuple((self.graph.apply(how, w, *others), m) for w, m in matrix.parts)
            )

        if operation == "(-)":
            return weighted(matrices[0], "(-)")
        if (
            operation in ("+", "-")
            and len(matrices) == 2
            and matrices[0].shape == matrices[1].shape
        ):
            second = matrices[1] if operation == "+" else weighted(matrices[1], "(-)")
            return Combination(matrices[0].parts + second.parts)
        scalars = [one for one in arguments[operation == "/" :] if isinstance(one, Term)]
        if operation in ("*", "/") and scalars and scalars[0].size == 1:
            return weighted(matrices[0], operation, scalars[0].node)
        return None

    def evaluate(self, order: Sequence[int], x: Array, p: Array) -> dict[int, Any]:
        """Each node's values, in a shape that broadcasts to (N, size)."""
        values: dict[int, Any] = {}
        for node in order:
            operation, arguments, payload = self.graph.nodes[node]
            if arguments:
                values[node] = OPERATIONS[operation].array(*[values[a] for a in arguments])
            elif operation != "x":
                values[node] = p[payload] if operation == "p" else payload
            elif isinstance(source := self.sources[node], Link):
                values[node] = products(
                    source.matrix, widened(values[source.argument], source.matrix.shape[1])
                )
            else:
                values[node] = x[:, source] if isinstance(source, slice) else source
        return values


def widened(values: Any, size: int) -> Array:
    """With two axes, of which the second has this size."""
    if np.ndim(values) == 2 and values.shape[1] == size:
        return values
    return np.broadcast_to(values, (len(values) if np.ndim(values) else 1, size))
