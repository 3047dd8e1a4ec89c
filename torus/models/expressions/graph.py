"""Expressions as a graph in which equal parts are shared, and their exact derivatives.

A node is an index, and its arguments have smaller ones. Nothing is ever expanded, so a
derivative costs a fixed multiple of the expression.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from torus.models.expressions.operations import CONSTANTS, DEFINED, OPERATIONS, called, named
from torus.models.expressions.parser import Expression, Step, parse

MOST_STEPS = 200_000
LARGEST_EXPANSION = 10_000_000
_LARGEST_MULTIPLIED_POWER = 16


class Node(NamedTuple):
    """An operation on earlier nodes, a "number", or entry `payload` of "x", "p" or "w"."""

    operation: str
    arguments: tuple[int, ...] = ()
    payload: Any = None


@cache
def _rule(text: str) -> Expression:
    return parse(text, "a built-in rule")


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.varies: list[bool] = []  # From point to point, rather than with p alone.
        self._supports: list[int] = []  # One bit for each variable on which the node depends.
        self._indices: dict[Node, int] = {}
        self._variable_count = 0
        self._expansions: dict[int, int] = {}
        self._steps_read = 0

    def variable(self, array: str, index: int) -> int:
        return self._intern(Node(array, (), index))

    def number(self, value: float) -> int:
        return self._intern(Node("number", (), float(value) + 0.0))

    def read(self, expression: Expression, scope: Mapping[str, int]) -> int:
        """Add a user's expression, whose names stand for the nodes in `scope`."""
        self._steps_read += len(expression.steps)
        if self._steps_read > MOST_STEPS:
            raise expression.error(
                expression.steps[0],
                f"the model has more than {MOST_STEPS:,} terms. Write it as a Python function.",
            )
        expansion = 0

        def visit(step: Step, arguments: list[int]) -> int:
            nonlocal expansion
            if step.kind == "number":
                node = self.number(float(step.text))
            elif step.kind == "name":
                name = named(expression, step, scope)
                node = scope[name] if name in scope else self.number(CONSTANTS[name])
            else:
                node = self.apply(called(expression, step, scope), *arguments)
            value = self._constant(node)
            if value is not None and not math.isfinite(value):
                raise expression.error(step, "this is too large for a double, or is undefined.")
            expansion += self._expansions.get(node, 1) if step.kind == "name" else 1
            if expansion > LARGEST_EXPANSION:
                raise expression.error(
                    step,
                    f"with its `let` entries written out, this has more than {LARGEST_EXPANSION:,}"
                    " terms, which is the limit. Write the model as a Python function.",
                )
            return node

        node = expression.fold(visit)
        if self.nodes[node].arguments:
            self._expansions.setdefault(node, expansion)
        return node

    def apply(self, operation: str, *arguments: int) -> int:
        if operation in DEFINED:
            return self._follow(DEFINED[operation], {"a": arguments[0]})
        if len(arguments) > 2:
            return reduce(lambda a, b: self.apply(operation, a, b), arguments)
        values = [self._constant(argument) for argument in arguments]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation].array(*values))
        if operation in ("*", "/", "^") and values[1] == 1:
            return arguments[0]
        if operation == "*" and values[0] == 1:
            return arguments[1]
        if operation == "^" and values[1] is not None:
            if values[1] == 0.5:
                return self.apply("sqrt", arguments[0])
            if values[1].is_integer() and 0 < abs(values[1]) <= _LARGEST_MULTIPLIED_POWER:
                return self._whole_power(arguments[0], int(values[1]))
        if operation in ("+", "*"):
            arguments = tuple(sorted(arguments))
        return self._intern(Node(operation, arguments))

    def gradient(
        self, seeds: Iterable[tuple[int, int]], variables: Sequence[int]
    ) -> dict[int, int]:
        """Σ weight · ∂node/∂variables[j] over (node, weight) in seeds, by j; zeros are left out."""
        wanted = 0
        for variable in variables:
            wanted |= self._supports[variable]
        adjoints: dict[int, int] = {}

        def add(node: int, term: int) -> None:
            adjoints[node] = self.apply("+", adjoints[node], term) if node in adjoints else term

        for node, weight in seeds:
            add(node, weight)
        for node in reversed(self.needed(adjoints)):
            operation, arguments, _ = self.nodes[node]
            if node not in adjoints or not arguments:
                continue
            scope = dict(zip("ab", arguments, strict=False), y=node, g=adjoints[node])
            for argument, rule in zip(arguments, OPERATIONS[operation].adjoints, strict=True):
                if rule and self._supports[argument] & wanted:
                    add(argument, self._follow(rule, scope))
        return {j: adjoints[node] for j, node in enumerate(variables) if node in adjoints}

    def needed(self, results: Iterable[int]) -> list[int]:
        """The nodes that the results are made from, themselves included, in computing order."""
        seen = set(results)
        pending = list(seen)
        while pending:
            for argument in self.nodes[pending.pop()].arguments:
                if argument not in seen:
                    seen.add(argument)
                    pending.append(argument)
        return sorted(seen)

    def is_polynomial(self, node: int) -> bool:
        """Whether this one step keeps a trigonometric polynomial of the points one, or nearly."""
        operation, arguments, _ = self.nodes[node]
        if operation == "/":
            return not self.varies[arguments[1]]
        plain = ("+", "-", "*", "(-)", "sin", "cos")
        return operation in plain or not any(self.varies[argument] for argument in arguments)

    def _constant(self, node: int) -> float | None:
        return self.nodes[node].payload if self.nodes[node].operation == "number" else None

    def _whole_power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self.apply("/", self.number(1), self._whole_power(base, -exponent))
        if exponent == 1:
            return base
        half = self._whole_power(base, exponent // 2)
        square = self.apply("*", half, half)
        return self.apply("*", square, base) if exponent % 2 else square

    def _follow(self, rule: str, scope: Mapping[str, int]) -> int:
        def visit(step: Step, arguments: list[int]) -> int:
            if step.kind == "call":
                return self.apply(step.text, *arguments)
            if step.text in scope:
                return scope[step.text]
            return self.number(CONSTANTS.get(step.text) or float(step.text))

        return _rule(rule).fold(visit)

    def _intern(self, node: Node) -> int:
        if node not in self._indices:
            support = 0
            if node.operation in ("x", "p", "w"):
                support = 1 << self._variable_count
                self._variable_count += 1
            for argument in node.arguments:
                support |= self._supports[argument]
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
            self._supports.append(support)
            self.varies.append(
                node.operation in ("x", "w") or any(self.varies[a] for a in node.arguments)
            )
        return self._indices[node]
