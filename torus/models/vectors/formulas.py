"""Expressions in vectors and matrices, as entrywise graphs that are joined by linear maps.

A node of the graph stands for a whole vector, and its operation acts entry by entry. Anything that
mixes entries, such as A @ u, sum(u) or u[3], is a constant matrix times a node. Its result enters
the graph as a new variable, which is called a *link*. The other variables are the inputs and the
constant vectors. So the size of the graph, and that of its derivatives, does not depend on the
number of components.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.products import products

from torus.models.expressions.graph import Graph
from torus.models.expressions.operations import CONSTANTS, OPERATIONS, resolve_call, resolve_name
from torus.models.expressions.parser import NEGATION, Expression, Step, parse
from torus.models.text import parse_definitions
from torus.models.vectors.arrays import DenseOrCsr
from torus.models.vectors.layout import Layout

NodeValues: TypeAlias = dict[int, Array]
"""The values of nodes at N points, each in a shape that broadcasts to (N, size), or a number."""


class VectorTerm(NamedTuple):
    """A node of the graph, and its number of entries. A scalar has one."""

    node: int
    size: int


class MatrixTerm(NamedTuple):
    """The sum Σ weight · matrix. Each part is a scalar's node and a constant matrix."""

    parts: tuple[tuple[int, DenseOrCsr], ...]

    @property
    def shape(self) -> tuple[int, int]:
        _, matrix = self.parts[0]
        return tuple(matrix.shape)

    def transposed(self) -> "MatrixTerm":
        parts = []
        for weight, matrix in self.parts:
            transpose = matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()
            parts.append((weight, transpose))
        return MatrixTerm(tuple(parts))


Operand: TypeAlias = VectorTerm | MatrixTerm


class LinearLink(NamedTuple):
    """The definition of a variable as a constant matrix times the node `argument`."""

    matrix: DenseOrCsr
    argument: int


class Formulas:
    """The expressions of one function. `inputs` gives the size of each of its inputs in order."""

    def __init__(
        self,
        inputs: Mapping[str, int],
        parameters: Sequence[str],
        arrays: Mapping[str, DenseOrCsr],
        let: Mapping[str, str],
    ) -> None:
        self.graph = Graph()
        self.parameters = [self.graph.variable("p", j) for j in range(len(parameters))]
        self.sources: dict[int, slice | Array | LinearLink] = {}
        """For each variable: its place among the inputs, its constant (1, size), or its link."""
        self.sizes: dict[int, int] = {}
        """For each variable, its number of entries."""
        # By the identity of the matrix and the argument's node, so that a product is made once.
        self._links: dict[tuple[int, int], VectorTerm] = {}
        self._scope: dict[str, Operand] = {}

        for name, node in zip(parameters, self.parameters, strict=True):
            self._scope[name] = VectorTerm(node, 1)
        layout = Layout(tuple(inputs), tuple(inputs.values()))
        for name, place in zip(inputs, layout.slices, strict=True):
            self._scope[name] = self._add_variable(place, inputs[name])
        for name, array in arrays.items():
            unit_weight = self.graph.number(1)
            if array.ndim == 2:
                self._scope[name] = MatrixTerm(((unit_weight, array),))
            else:
                self._scope[name] = self._add_variable(array[None], len(array))
        for name, expression in parse_definitions(let, self._scope):
            self._scope[name] = self._read_expression(expression)

    def read(self, text: str, where: str, size: int) -> VectorTerm:
        """Add an expression with `size` entries, for which a scalar may stand.

        Raises InputError for a mistake in it, or for a result of another size.
        """
        result = self._read_expression(parse(text, where))
        if isinstance(result, MatrixTerm) or result.size not in (1, size):
            advice = " Reduce it with sum, mean or an index." if size == 1 else ""
            wanted = _describe_size(size)
            raise InputError(
                f"{where}: expected {wanted}, but this is {_describe(result)}.{advice}"
            )
        return VectorTerm(result.node, size)

    def read_mass(self, text: str, where: str, state: str) -> VectorTerm:
        """Add the product of a state with its mass: a scalar, a diagonal's vector, or a matrix.

        Raises InputError if the mass depends on an input, or does not fit the state.
        """
        mass = self._read_expression(parse(text, where))
        vector = self._scope[state]
        assert isinstance(vector, VectorTerm)
        nodes = [mass.node] if isinstance(mass, VectorTerm) else [node for node, _ in mass.parts]
        if any(isinstance(self.sources.get(node), slice) for node in self.needed(nodes)):
            raise InputError(
                f"{where}: this may depend on parameters, but not on states or angles."
            )
        if isinstance(mass, MatrixTerm) and mass.shape == (vector.size, vector.size):
            return self._matrix_times_vector(mass, vector)
        if isinstance(mass, VectorTerm) and mass.size in (1, vector.size):
            return VectorTerm(self.graph.apply("*", mass.node, vector.node), vector.size)
        raise InputError(f"{where}: this is {_describe(mass)}, and '{state}' {_describe(vector)}.")

    def needed(self, results: Iterable[int]) -> list[int]:
        """Return the results and all that they are made from, through links, in computing order."""
        order = self.graph.needed(results)
        while True:
            sources = (self.sources.get(node) for node in order)
            arguments = {source.argument for source in sources if isinstance(source, LinearLink)}
            missing = arguments - set(order)
            if not missing:
                return order
            order = self.graph.needed([*order, *missing])

    def evaluate(self, order: Sequence[int], x: Array, p: Array) -> NodeValues:
        """Return the values at points x (N, inputs) of the nodes in an `order` from `needed`."""
        values: NodeValues = {}
        for node in order:
            operation, arguments, payload = self.graph.nodes[node]
            source = self.sources.get(node)
            if arguments:
                values[node] = OPERATIONS[operation].compute(*[values[a] for a in arguments])
            elif source is None:
                values[node] = p[payload] if operation == "p" else payload
            elif isinstance(source, LinearLink):
                argument = broadcast_entries(values[source.argument], source.matrix.shape[1])
                values[node] = products(source.matrix, argument)
            elif isinstance(source, slice):
                values[node] = x[:, source]
            else:
                values[node] = source
        return values

    def _add_variable(self, source: slice | Array | LinearLink, size: int) -> VectorTerm:
        node = self.graph.variable("x", len(self.sources))
        self.sources[node] = source
        self.sizes[node] = size
        return VectorTerm(node, size)

    def _add_link(self, matrix: DenseOrCsr, vector: VectorTerm) -> VectorTerm:
        """Return the variable that is a constant matrix times a vector."""
        key = (id(matrix), vector.node)
        if key not in self._links:
            self._links[key] = self._add_variable(LinearLink(matrix, vector.node), matrix.shape[0])
        return self._links[key]

    def _read_expression(self, expression: Expression) -> Operand:
        return expression.fold(partial(self._read_step, expression))

    def _read_step(self, expression: Expression, step: Step, operands: list[Operand]) -> Operand:
        """Return the result of one step. Raises InputError if its operands' shapes do not fit."""
        if step.kind == "number":
            return VectorTerm(self.graph.number(float(step.text)), 1)
        if step.kind == "name":
            name = resolve_name(expression, step, self._scope)
            if name in self._scope:
                return self._scope[name]
            return VectorTerm(self.graph.number(CONSTANTS[name]), 1)

        if step.text == "@":
            result = self._product(*operands)
        elif step.text in ("transpose", "sum", "mean") or step.text.startswith("["):
            result = self._linear_map(step.text, operands[0]) if step.arity == 1 else None
        else:
            result = self._entrywise(resolve_call(expression, step, self._scope), operands)
        if result is None:
            raise expression.error(step, _explain_mismatch(step.text, operands))
        return result

    # Each of the operations below returns None if the shapes of its operands do not fit.

    def _linear_map(self, operation: str, operand: Operand) -> Operand | None:
        """Apply transpose, sum, mean, or an index such as "[3]". A vector is its own transpose."""
        if isinstance(operand, MatrixTerm):
            return operand.transposed() if operation == "transpose" else None
        size = operand.size
        if operation == "transpose":
            return operand
        if operation == "sum":
            return self._add_link(np.ones((1, size)), operand)
        if operation == "mean":
            return self._add_link(np.full((1, size), 1 / size), operand)
        index = int(operation[1:-1])
        if not -size <= index < size:
            return None
        unit_row = sparse.csr_matrix(([1.0], ([0], [index % size])), (1, size))
        return self._add_link(unit_row, operand)

    def _product(self, left: Operand, right: Operand) -> Operand | None:
        """Apply @, with NumPy's meaning for any pair of vectors and matrices."""
        if isinstance(left, VectorTerm):
            if isinstance(right, MatrixTerm):
                return self._product(right.transposed(), left)
            if left.size != right.size:
                return None
            entrywise = VectorTerm(self.graph.apply("*", left.node, right.node), left.size)
            return self._linear_map("sum", entrywise)
        if isinstance(right, VectorTerm):
            return self._matrix_times_vector(left, right) if left.shape[1] == right.size else None
        if left.shape[1] != right.shape[0]:
            return None
        parts = [
            (self.graph.apply("*", left_weight, right_weight), left_matrix @ right_matrix)
            for left_weight, left_matrix in left.parts
            for right_weight, right_matrix in right.parts
        ]
        return MatrixTerm(tuple(parts))

    def _matrix_times_vector(self, matrix: MatrixTerm, vector: VectorTerm) -> VectorTerm:
        """Return Σ weight · (matrix @ vector), with a link for each part. The shapes must fit."""
        terms = (
            self.graph.apply("*", weight, self._add_link(constant, vector).node)
            for weight, constant in matrix.parts
        )
        total = reduce(partial(self.graph.apply, "+"), terms)
        return VectorTerm(total, matrix.shape[0])

    def _entrywise(self, operation: str, operands: list[Operand]) -> Operand | None:
        """Apply an operation of the scalar language to each entry. Scalars are broadcast."""
        vectors = [operand for operand in operands if isinstance(operand, VectorTerm)]
        if len(vectors) < len(operands):
            return self._matrix_arithmetic(operation, operands)
        sizes = {vector.size for vector in vectors} - {1}
        if len(sizes) > 1:
            return None
        node = self.graph.apply(operation, *(vector.node for vector in vectors))
        return VectorTerm(node, max(sizes, default=1))

    def _matrix_arithmetic(self, operation: str, operands: list[Operand]) -> MatrixTerm | None:
        """Negate, add or subtract matrices, or multiply or divide one by a scalar."""
        match operands:
            case [MatrixTerm() as matrix] if operation == NEGATION:
                return self._reweighted(matrix, NEGATION)
            case [MatrixTerm() as left, MatrixTerm() as right] if left.shape == right.shape:
                if operation == "+":
                    return MatrixTerm(left.parts + right.parts)
                if operation == "-":
                    return MatrixTerm(left.parts + self._reweighted(right, NEGATION).parts)
            case [MatrixTerm() as matrix, VectorTerm(size=1) as scalar] if operation in ("*", "/"):
                return self._reweighted(matrix, operation, scalar.node)
            case [VectorTerm(size=1) as scalar, MatrixTerm() as matrix] if operation == "*":
                return self._reweighted(matrix, operation, scalar.node)
        return None

    def _reweighted(self, matrix: MatrixTerm, operation: str, *arguments: int) -> MatrixTerm:
        """Return the matrix with operation(weight, *arguments) in place of each weight."""
        parts = [
            (self.graph.apply(operation, weight, *arguments), constant)
            for weight, constant in matrix.parts
        ]
        return MatrixTerm(tuple(parts))


def broadcast_entries(values: Array, size: int) -> Array:
    """Return a node's values with two axes, (N, size) or (1, size), without copying them."""
    if np.ndim(values) == 2 and values.shape[1] == size:
        return values
    rows = len(values) if np.ndim(values) else 1
    return np.broadcast_to(values, (rows, size))


def _describe_size(size: int) -> str:
    return "a scalar" if size == 1 else f"a vector of {size} entries"


def _describe(operand: Operand) -> str:
    if isinstance(operand, VectorTerm):
        return _describe_size(operand.size)
    rows, columns = operand.shape
    return f"a {rows} × {columns} matrix"


def _explain_mismatch(operation: str, operands: list[Operand]) -> str:
    """Return the message for an operation that cannot act on operands of these shapes."""
    shapes = " and ".join(map(_describe, operands))
    advice = ""
    if operation == "*" and any(isinstance(operand, MatrixTerm) for operand in operands):
        advice = " A matrix times a vector is A @ x."
    elif operation.startswith("["):
        advice = " Indices count from 0."
    symbol = "-" if operation == NEGATION else operation
    return f"'{symbol}' cannot act on {shapes}.{advice}"
