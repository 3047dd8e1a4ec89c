"""What formulas gain when an angle grows by its period, where their form shows it."""

import math
from collections.abc import Sequence

from torus.models.expressions.graph import Graph

# As a share of the gain: a few roundings of the period and of its factors.
ROUNDING = 1e-15


def is_multiple(gain: float, period: float) -> bool:
    if not (period and math.isfinite(gain)):
        return gain == 0
    return abs(math.remainder(gain, period)) <= ROUNDING * abs(gain)


def gains(graph: Graph, results: Sequence[int], angle: int, period: float) -> list[float]:
    """One for each result. NaN stands for a gain that may depend on the point or the parameters."""
    found: dict[int, float] = {}
    for node in graph.needed(results):
        operation, arguments, _ = graph.nodes[node]
        own = [found[argument] for argument in arguments]
        factors = [
            graph.nodes[a].payload if graph.nodes[a].operation == "number" else math.nan
            for a in arguments
        ]
        if not any(own):
            found[node] = period if node == angle else 0.0
        elif operation in ("+", "-"):
            found[node] = own[0] + own[1] if operation == "+" else own[0] - own[1]
        elif operation == "(-)":
            found[node] = -own[0]
        elif operation == "*":
            found[node] = own[0] * factors[1] if own[0] else factors[0] * own[1]
        elif operation == "/" and factors[1]:
            found[node] = own[0] / factors[1]
        else:
            repeats = operation in ("sin", "cos") and is_multiple(own[0], 2 * math.pi)
            found[node] = 0.0 if repeats else math.nan
    return [found[node] for node in results]
