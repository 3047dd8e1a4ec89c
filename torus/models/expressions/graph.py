"""Expressions as a directed acyclic graph, and their reverse-mode automatic differentiation.

A node is known by its index, and its arguments have smaller indices. So increasing order is an
order of computation. Equal subexpressions are one node, and nothing is ever expanded, so a gradient
costs a fixed multiple of its expression.

A *variable* is an entry of one of three arrays: the inputs x and the weights w, which differ from
point to point, and the parameters p, which do not. A *step* is one instruction of a parsed
expression: a number, a name or a call.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from torus.models.expressions.operations import (
    CONSTANTS,
    DEFINED,
    OPERATIONS,
    resolve_call,
    resolve_name,
)
from torus.models.expressions.parser import NEGATION, Expression, Step, parse

# In all expressions of one graph. It bounds the time and memory that their derivatives take.
MOST_STEPS = 200_000
# In one expression with its `let` entries written out. It stops a chain of entries that each use
# the last one twice, whose length doubles with every line.
LARGEST_EXPANSION = 10_000_000
# Whole powers up to this become products, which are quicker than pow and lose few roundings.
_LARGEST_MULTIPLIED_POWER = 16


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf.

    A leaf's `operation` is "number", with the value as `payload`, or the array "x", "p" or "w",
    with the index into it as `payload`.
    """

    operation: str
    arguments: tuple[int, ...] = ()
    payload: Any = None


@cache
def _parse_rule(text: str) -> Expression:
    return parse(text, "a built-in rule")


class Graph:
    """A growing set of nodes. A method that adds one returns its index, or that of an equal one."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.varies: list[bool] = []
        """For each node, whether it differs from point to point, and not with p alone."""
        self._indices: dict[Node, int] = {}
        # For each node, a set of bits: one for each variable on which it depends.
        self._supports: list[int] = []
        self._variable_count = 0
        # For the result of each expression, its number of steps with all names written out.
        self._expansions: dict[int, int] = {}
        self._steps_read = 0

    def variable(self, array: str, index: int) -> int:
        """Add the entry `index` of the array "x", "p" or "w"."""
        return self._intern(Node(array, (), index))

    def number(self, value: float) -> int:
        """Add a number."""
        # Adding 0.0 turns −0.0 into 0.0. They compare equal, and so must be one node.
        return self._intern(Node("number", (), float(value) + 0.0))

    def number_at(self, node: int) -> float | None:
        """Return the value of a node that is a number, and None for any other."""
        return self.nodes[node].payload if self.nodes[node].operation == "number" else None

    def read(self, expression: Expression, scope: Mapping[str, int]) -> int:
        """Add a user's expression, whose names stand for the nodes in `scope`.

        Raises InputError for an unknown name, a constant part that is not finite, or a size beyond
        MOST_STEPS or LARGEST_EXPANSION.
        """
        self._steps_read += len(expression.steps)
        if self._steps_read > MOST_STEPS:
            raise expression.error(
                expression.steps[0],
                f"the model has more than {MOST_STEPS:,} terms. Write it as a Python function.",
            )
        expansion = 0

        def visit(step: Step, arguments: list[int]) -> int:
            nonlocal expansion
            node = self._read_step(expression, step, arguments, scope)
            expansion += self._expansions.get(node, 1) if step.kind == "name" else 1
            if expansion > LARGEST_EXPANSION:
                raise expression.error(
                    step,
                    f"with its `let` entries written out, this has more than {LARGEST_EXPANSION:,}"
                    " terms, which is the limit. Write the model as a Python function.",
                )
            return node

        result = expression.fold(visit)
        if self.nodes[result].arguments:
            self._expansions.setdefault(result, expansion)
        return result

    def apply(self, operation: str, *arguments: int) -> int:
        """Add an operation of OPERATIONS or DEFINED. More than two arguments are taken in pairs.

        Operations on numbers are carried out, factors of 1 are dropped, and simple powers become
        roots or products.
        """
        if operation in DEFINED:
            return self._apply_rule(DEFINED[operation], {"a": arguments[0]})
        if len(arguments) > 2:
            return reduce(lambda a, b: self.apply(operation, a, b), arguments)
        numbers = [self.number_at(argument) for argument in arguments]
        if None not in numbers:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation].compute(*numbers))
        if operation in ("*", "/", "^") and numbers[1] == 1:
            return arguments[0]
        if operation == "*" and numbers[0] == 1:
            return arguments[1]
        if operation == "^" and numbers[1] is not None:
            exponent = numbers[1]
            if exponent == 0.5:
                return self.apply("sqrt", arguments[0])
            if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
                return self._whole_power(arguments[0], int(exponent))
        if operation in ("+", "*"):
            arguments = tuple(sorted(arguments))  # So that a*b and b*a are one node.
        return self._intern(Node(operation, arguments))

    def gradient(
        self, seeds: Iterable[tuple[int, int]], variables: Sequence[int]
    ) -> dict[int, int]:
        """Add the gradient of Σ weight · node, over the pairs (node, weight) in `seeds`.

        The weights are nodes too, and are held constant. Returns for each j the node of the
        derivative by `variables[j]`, and leaves out those that are zero by their form.
        """
        wanted_support = 0
        for variable in variables:
            wanted_support |= self._supports[variable]
        adjoints: dict[int, int] = {}

        def accumulate(node: int, term: int) -> None:
            adjoints[node] = self.apply("+", adjoints[node], term) if node in adjoints else term

        for node, weight in seeds:
            accumulate(node, weight)
        for node in reversed(self.needed(adjoints)):
            operation, arguments, _ = self.nodes[node]
            if node not in adjoints or not arguments:
                continue
            scope = dict(zip("ab", arguments, strict=False), y=node, g=adjoints[node])
            for argument, rule in zip(arguments, OPERATIONS[operation].adjoints, strict=True):
                if rule and self._supports[argument] & wanted_support:
                    accumulate(argument, self._apply_rule(rule, scope))
        return {j: adjoints[node] for j, node in enumerate(variables) if node in adjoints}

    def needed(self, results: Iterable[int]) -> list[int]:
        """Return the results and all nodes that they are made from, in computing order."""
        seen = set(results)
        pending = list(seen)
        while pending:
            for argument in self.nodes[pending.pop()].arguments:
                if argument not in seen:
                    seen.add(argument)
                    pending.append(argument)
        return sorted(seen)

    def is_polynomial(self, node: int) -> bool:
        """Return whether a node is a sum, product, sine or cosine, as far as the points enter it.

        Any operation on the parameters alone passes, and so does a division by them. The node's
        arguments are not examined in their turn.
        """
        operation, arguments, _ = self.nodes[node]
        if operation == "/":
            return not self.varies[arguments[1]]
        if operation in ("+", "-", "*", NEGATION, "sin", "cos"):
            return True
        return not any(self.varies[argument] for argument in arguments)

    def _read_step(
        self, expression: Expression, step: Step, arguments: list[int], scope: Mapping[str, int]
    ) -> int:
        """Add one step of a user's expression, whose arguments are already nodes."""
        if step.kind == "number":
            node = self.number(float(step.text))
        elif step.kind == "name":
            name = resolve_name(expression, step, scope)
            node = scope[name] if name in scope else self.number(CONSTANTS[name])
        else:
            node = self.apply(resolve_call(expression, step, scope), *arguments)
        value = self.number_at(node)
        if value is not None and not math.isfinite(value):
            raise expression.error(step, "this is too large for a double, or is undefined.")
        return node

    def _whole_power(self, base: int, exponent: int) -> int:
        """Add a power with a nonzero whole exponent, by repeated squaring."""
        if exponent < 0:
            return self.apply("/", self.number(1), self._whole_power(base, -exponent))
        if exponent == 1:
            return base
        half_power = self._whole_power(base, exponent // 2)
        square = self.apply("*", half_power, half_power)
        return self.apply("*", square, base) if exponent % 2 else square

    def _apply_rule(self, rule: str, scope: Mapping[str, int]) -> int:
        """Add an adjoint rule or a text of DEFINED. Unlike a user's text, it needs no checks."""

        def visit(step: Step, arguments: list[int]) -> int:
            if step.kind == "call":
                return self.apply(step.text, *arguments)
            if step.kind == "number":
                return self.number(float(step.text))
            if step.text in scope:
                return scope[step.text]
            return self.number(CONSTANTS[step.text])

        return _parse_rule(rule).fold(visit)

    def _intern(self, node: Node) -> int:
        """Return the index of a node, which is appended unless the graph has it already."""
        if node not in self._indices:
            support = 0
            if node.operation in ("x", "p", "w"):
                support = 1 << self._variable_count
                self._variable_count += 1
            for argument in node.arguments:
                support |= self._supports[argument]
            varies = node.operation in ("x", "w") or any(self.varies[a] for a in node.arguments)
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
            self._supports.append(support)
            self.varies.append(varies)
        return self._indices[node]
