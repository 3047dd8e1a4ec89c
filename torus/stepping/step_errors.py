"""The errors of collocation steps, from taking each again in two halves.

Averages are also taken by a closed rule. Two open rules can agree exactly on a function with a jump
or a kink, such as a duty cycle, and both be wrong. A closed one cannot.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import Legendre
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.models import Function
from torus.models.function import NO_COLUMNS
from torus.stepping.gauss import Collocation
from torus.stepping.pulses import hidden_integrals

# A mesh that averages a jump well has an interval shorter than this around it.
SHORT = 1e-4
# Halves whose blocks have no more entries are kept, since the exponents need them too.
MOST_KEPT = 500_000


@cache
def _lobatto(degree: int) -> tuple[Array, Array]:
    """The nodes and weights on [0, 1] of the closed rule of order 2·degree."""
    legendre = Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], legendre.deriv().roots().real, [1.0]])
    return (nodes + 1) / 2, 1 / (degree * (degree + 1) * legendre(nodes) ** 2)


def halves(
    whole: Collocation, derivatives: bool, columns: Sequence[int] = ()
) -> tuple[Collocation, Collocation]:
    """The same intervals in two steps each, whose error is negligible beside that of one."""
    if whole.halved and not len(columns):
        return whole.halved
    given = whole.intervals
    widths = given.widths / 2
    first = Collocation(replace(given, widths=widths), columns, derivatives, (whole, 0.0, 0.5))
    angles = given.angles + widths[:, None] * given.rates
    second = replace(given, x=first.image, widths=widths, angles=angles)
    found = first, Collocation(second, columns, derivatives, (whole, 0.5, 0.5))
    if derivatives and first.blocks.size <= MOST_KEPT:
        whole.halved = found
    return found


class StepErrors:
    """Of this rank's steps `whole`, for states of the sizes `scale` (n,). Each error is (L,)."""

    def __init__(
        self, whole: Collocation, scale: Array, circle: Circle, columns: Sequence[int] = ()
    ) -> None:
        self._whole, self._given, self._scale, self._circle = whole, whole.intervals, scale, circle
        self._first, self._second = halves(whole, True, columns)
        hidden = self._given.T * hidden_integrals(whole, self._given.rhs, circle)
        self.image = self._second.image + hidden
        """More exact images (L, n)."""

    def of_blocks(self) -> Array:
        change = self._second.blocks @ self._first.blocks - self._whole.blocks
        return np.asarray((np.abs(change) @ self._scale / self._scale).max(axis=1))

    def of_columns(self) -> Array:
        """A state at rest needs no mesh at all, but its response to the parameters may."""
        first, second, scale = self._first, self._second, self._scale
        halved = np.einsum("kuv,ckv->cku", second.blocks, first.by_parameter) + second.by_parameter
        sizes = (np.abs(halved) / scale).max(axis=2).sum(axis=1)
        sizes += 1e-6 / np.maximum(np.abs(self._given.p), 1.0)
        errors = (np.abs(halved - self._whole.by_parameter) / scale).max(axis=2) / sizes[:, None]
        return np.asarray(errors.max(axis=0, initial=0.0))

    def of_integrals(self, function: Function) -> tuple[Array, Array]:
        """The signed error that halving shows, and the largest that either rule shows."""
        given, own = self._given, self._whole.integrals(function)
        change: Array = self._first.integrals(function) + self._second.integrals(function) - own
        change += hidden_integrals(self._whole, function, self._circle)[:, 0]
        if function.polynomial:  # It has neither jumps nor kinks.
            change = np.where(np.isfinite(change), change, 0.0)
            return change, np.abs(change)
        values = [function.value(inputs, given.p)[:, 0] for inputs in self._inputs]
        closed = given.widths * (_lobatto(given.degree)[1] @ np.array(values)) - own
        change, closed = (np.where(np.isfinite(part), part, 0.0) for part in (change, closed))
        # On a smooth function the closed rule errs by about as much as the open one, the other way.
        return change, np.maximum(np.abs(change), np.abs(closed) / 2.5)

    @cached_property
    def _inputs(self) -> list[Array]:
        """At the nodes of the closed rule, to the full order."""
        given, nodes = self._given, _lobatto(self._given.degree)[0]
        inner = (
            Collocation(
                replace(given, widths=s * given.widths), (), False, (self._whole, 0, s)
            ).image
            for s in nodes[1:-1].tolist()
        )
        return [
            np.hstack([x, given.angles + node * given.widths[:, None] * given.rates])
            for node, x in zip(nodes, [given.x, *inner, self.image], strict=True)
        ]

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


def integral_size(parts: Array, response: float, ranks: Ranks) -> float:
    """Against which the error of a sum is judged. One that is zero or NaN steers nothing."""
    size = ranks.total(np.abs(parts).sum())
    return max(size, 1e-4 * response) if size > 0 else np.inf
