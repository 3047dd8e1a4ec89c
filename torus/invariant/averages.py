"""Errors of a monitor's average that a second, similar rule misses.

Two open rules can agree exactly on a monitor with a jump or a kink, such as a duty cycle, and both
be wrong. The measures here cannot vanish in that way.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.polynomial.legendre import Legendre
from torus_solvers.arrays import Array
from torus_solvers.circle import Circle
from torus_solvers.ranks import Ranks

from torus.collocation import Collocation, Intervals
from torus.invariant import interpolation
from torus.models import Function
from torus.models.function import NO_COLUMNS

# A mesh that averages a jump well has an interval shorter than this around it.
SHORT = 1e-4


def aliased_sum(circle: Circle, parts: Array) -> float:
    """The error of the sum of parts (q_local,) over φ, from its modes near q/4 and q/2.

    These are extrapolated to mode q if they fall fast, and taken as they are if they do not.
    """
    near_half, near_quarter = circle.ranks.sum(
        np.array(
            [np.abs(interpolation.highest_modes(circle, parts[:, None], s)).sum() for s in (1, 2)]
        )
    )
    return float(near_half * min(1.0, 4 * near_half / near_quarter) ** 2) if near_quarter else 0.0


@cache
def _lobatto(degree: int) -> tuple[Array, Array]:
    """The nodes and weights on [0, 1] of the closed rule of order 2·degree."""
    legendre = Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], legendre.deriv().roots().real, [1.0]])
    return (nodes + 1) / 2, 1 / (degree * (degree + 1) * legendre(nodes) ** 2)


class ClosedRule:
    """Lobatto quadrature, which sees the ends of the intervals, on states of the full order."""

    def __init__(self, given: Intervals, ends: Array) -> None:
        nodes, self._weights = _lobatto(given.degree)
        inner = [_partial(given, node) for node in nodes[1:-1]]
        self._given = given
        self._inputs = [
            np.hstack([x, given.angles + node * given.widths[:, None] * given.rates])
            for node, x in zip(nodes, [given.x, *inner, ends], strict=True)
        ]

    def integrals(self, function: Function) -> Array:
        """Over each interval (L,)."""
        values = [function.value(inputs, self._given.p)[:, 0] for inputs in self._inputs]
        return self._given.widths * (self._weights @ np.array(values))

    def jumps(self, function: Function, ranks: Ranks) -> bool:
        """Whether it changes over a short interval by far more than its derivative explains."""
        p, short = self._given.p, self._given.widths < SHORT
        if not ranks.max(float(short.any())):
            return False
        size = ranks.max(np.abs(function.value(self._inputs[0], p)).max(initial=0.0))
        found = False
        if short.any():
            path = np.array([inputs[short] for inputs in self._inputs])
            values, slopes, _ = function.linearize(path.reshape(-1, path.shape[2]), p, NO_COLUMNS)
            steepest = np.abs(slopes).reshape(path.shape).max(axis=0)
            explained = (steepest * np.ptp(path, axis=0)).sum(axis=1)
            change = np.ptp(values.reshape(path.shape[:2]), axis=0)
            found = bool((change > 10 * explained + 1e-8 * size).any())
        return bool(ranks.max(float(found)))


def _partial(given: Intervals, share: float) -> Array:
    return Collocation(replace(given, widths=share * given.widths), derivatives=False).image
