"""A second quadrature in τ, for averages of functions with a jump or a kink, such as a duty cycle.

Two open rules can agree exactly on such a function and both be wrong. A closed one cannot.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.polynomial.legendre import Legendre
from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation import Collocation, Intervals
from torus.models import Function
from torus.models.function import NO_COLUMNS

# A mesh that averages a jump well has an interval shorter than this around it.
SHORT = 1e-4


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

    def errors(self, function: Function, own: Array) -> Array:
        """The size (L,) of the errors in Gauss's integrals `own`."""
        # On a smooth function the closed rule errs by about as much as the open one, the other way.
        return np.abs(np.nan_to_num(self.integrals(function) - own, posinf=0, neginf=0)) / 2.5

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


def jump_warning(name: str) -> str:
    return (
        f"The monitor '{name}' jumps or is too rough, so its sensitivities are left empty: they "
        "would leave out how a jump moves. Smooth it, as with tanh."
    )


def _partial(given: Intervals, share: float) -> Array:
    return Collocation(replace(given, widths=share * given.widths), derivatives=False).image
