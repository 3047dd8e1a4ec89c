"""What formulas gain when an angle grows by its period, as far as their form shows it.

The *gain* of f is f(θ + period) − f(θ), if that is one number for all points and parameters. The
gain of θ is its period. Gains pass linearly through sums and numerical factors, and a sine or
cosine turns a multiple of 2π into zero. Any other operation on something that gains has an unknown
gain, which is written NaN.
"""

import math
from collections.abc import Sequence

from torus.models.expressions.graph import Graph, Node
from torus.models.expressions.parser import NEGATION

# As a share of the gain: a few roundings of the period and of its factors.
ROUNDING = 1e-15


def is_multiple(gain: float, period: float) -> bool:
    """Return whether a gain is a whole multiple of a period, which may be 0, up to rounding."""
    if period == 0 or not math.isfinite(gain):
        return gain == 0
    return abs(math.remainder(gain, period)) <= ROUNDING * abs(gain)


def gains(graph: Graph, results: Sequence[int], angle: int, period: float) -> list[float]:
    """Return the gain of each result, or NaN, when the variable `angle` grows by `period`."""
    gain_of: dict[int, float] = {}
    for node in graph.needed(results):
        argument_gains = [gain_of[argument] for argument in graph.nodes[node].arguments]
        if node == angle:
            gain_of[node] = period
        elif any(argument_gains):
            gain_of[node] = _operation_gain(graph, graph.nodes[node], argument_gains)
        else:
            gain_of[node] = 0.0
    return [gain_of[node] for node in results]


def _operation_gain(graph: Graph, node: Node, argument_gains: list[float]) -> float:
    """Return the gain of an operation, some argument of which has a gain that is not zero."""
    numbers = [graph.number_at(argument) for argument in node.arguments]
    factors = [math.nan if number is None else number for number in numbers]
    if node.operation == "+":
        return argument_gains[0] + argument_gains[1]
    if node.operation == "-":
        return argument_gains[0] - argument_gains[1]
    if node.operation == NEGATION:
        return -argument_gains[0]
    if node.operation == "*":
        if argument_gains[0] != 0:
            return argument_gains[0] * factors[1]
        return factors[0] * argument_gains[1]
    if node.operation == "/" and factors[1] != 0:
        return argument_gains[0] / factors[1]
    if node.operation in ("sin", "cos") and is_multiple(argument_gains[0], 2 * math.pi):
        return 0.0
    return math.nan
