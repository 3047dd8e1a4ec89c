"""The errors of collocation steps, estimated by taking each again in two halves.

Integrals are also taken by Lobatto's closed rule. Two open rules can agree exactly on a function
with a jump or a kink, such as a duty cycle, and both be wrong. A closed one samples the ends of
the interval too, and so sees a jump that lies outside all their points.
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
from torus.stepping.gauss import Collocation, Part
from torus.stepping.pulses import hidden_integrals

# Halves whose blocks have no more entries are kept, since the exponents need them too.
MOST_KEPT_ENTRIES = 500_000
# This, over max(|p|, 1), is added to the response to a parameter p, lest an idle one steer a mesh.
LEAST_RESPONSE = 1e-6
# On a smooth function the closed rule errs by about as much as the open one, the other way. So
# their difference is about this multiple of the error.
RULES_DIFFERENCE = 2.5
# A mesh that averages a jump well has an interval shorter than this around it.
SHORT_WIDTH = 1e-4
# A change of more than this multiple of what the sampled derivatives explain is a jump.
JUMP_FACTOR = 10
# A change below this share of the function's size is too small to count as one.
SMALLEST_JUMP = 1e-8
# An integral that nearly vanishes is judged against this share of its response to the states.
RESPONSE_SHARE = 1e-4


@cache
def _lobatto(degree: int) -> tuple[Array, Array]:
    """Return the degree + 1 nodes and weights on [0, 1] of the closed rule of order 2·degree."""
    legendre = Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], legendre.deriv().roots().real, [1.0]])
    weights = 1 / (degree * (degree + 1) * legendre(nodes) ** 2)
    return (nodes + 1) / 2, weights


def halves(
    whole: Collocation, derivatives: bool, columns: Sequence[int] = ()
) -> tuple[Collocation, Collocation]:
    """Take the same intervals in two steps each, whose error is negligible beside that of one.

    Halves with derivatives are kept in `whole.halved` unless they are large. They are used again
    if no derivatives by the parameters p[columns] are wanted.
    """
    if whole.halved and not len(columns):
        return whole.halved
    intervals = whole.intervals
    widths = intervals.widths / 2
    first_intervals = replace(intervals, widths=widths)
    first = Collocation(first_intervals, columns, derivatives, Part(whole, 0.0, 0.5))
    angles = intervals.angles + widths[:, None] * intervals.rates
    second_intervals = replace(intervals, x=first.image, widths=widths, angles=angles)
    second = Collocation(second_intervals, columns, derivatives, Part(whole, 0.5, 0.5))
    if derivatives and first.blocks.size <= MOST_KEPT_ENTRIES:
        whole.halved = first, second
    return first, second


class StepErrors:
    """The errors of this rank's steps `whole`, for states of the sizes `scale` (n,).

    `image` (L, n) is a more exact end of each step. `of_parameter_derivatives` needs both `columns`
    and the columns of `whole` to list all the parameters.
    """

    def __init__(
        self, whole: Collocation, scale: Array, circle: Circle, columns: Sequence[int] = ()
    ) -> None:
        self._whole = whole
        self._intervals = whole.intervals
        self._scale = scale
        self._circle = circle
        self._first, self._second = halves(whole, derivatives=True, columns=columns)
        hidden = self._intervals.T * hidden_integrals(whole, self._intervals.rhs, circle)
        self.image = self._second.image + hidden

    def of_blocks(self) -> Array:
        """Return the error (L,) of each derivative by x, in the scaled maximum norm."""
        change = self._second.blocks @ self._first.blocks - self._whole.blocks
        return np.asarray((np.abs(change) @ self._scale / self._scale).max(axis=1))

    def of_parameter_derivatives(self) -> Array:
        """Return the largest error (L,) of the derivatives by the parameters.

        Each is relative to the sum of that derivative's sizes over this rank's intervals. A state
        at rest needs no mesh at all, but its response to the parameters may.
        """
        first, second = self._first, self._second
        scale = self._scale
        halved = np.einsum("kuv,ckv->cku", second.blocks, first.by_parameter) + second.by_parameter
        sizes = (np.abs(halved) / scale).max(axis=2).sum(axis=1)
        sizes += LEAST_RESPONSE / np.maximum(np.abs(self._intervals.p), 1.0)
        errors = (np.abs(halved - self._whole.by_parameter) / scale).max(axis=2) / sizes[:, None]
        return np.asarray(errors.max(axis=0, initial=0.0))

    def of_integrals(self, function: Function) -> tuple[Array, Array]:
        """Return two absolute errors (L,) of ∫ function dτ, with zero where they are not finite.

        The first is the signed one that halving and the search for narrow pulses show. The second
        is its modulus, or the error that the closed rule shows if that is larger.
        """
        intervals = self._intervals
        whole = self._whole.integrals(function)
        halved: Array = self._first.integrals(function) + self._second.integrals(function)
        change: Array = halved - whole
        change += hidden_integrals(self._whole, function, self._circle)[:, 0]
        change = _zero_unless_finite(change)
        if function.polynomial:  # It has neither jumps nor kinks.
            return change, np.abs(change)
        _, weights = _lobatto(intervals.degree)
        values = [function.value(inputs, intervals.p)[:, 0] for inputs in self._lobatto_inputs]
        closed = intervals.widths * (weights @ np.array(values))
        closed_change = _zero_unless_finite(closed - whole)
        return change, np.maximum(np.abs(change), np.abs(closed_change) / RULES_DIFFERENCE)

    @cached_property
    def _lobatto_inputs(self) -> list[Array]:
        """The model's inputs (L, inputs) at each node of the closed rule, to the full order."""
        intervals = self._intervals
        nodes, _ = _lobatto(intervals.degree)
        inner_states = [self._states_at(node) for node in nodes[1:-1].tolist()]
        return [
            np.hstack([x, intervals.angles + node * intervals.widths[:, None] * intervals.rates])
            for node, x in zip(nodes, [intervals.x, *inner_states, self.image], strict=True)
        ]

    def _states_at(self, share: float) -> Array:
        """Return the states (L, n) at this share of each interval, by a step of their own."""
        shortened = replace(self._intervals, widths=share * self._intervals.widths)
        return Collocation(shortened, derivatives=False, near=Part(self._whole, 0, share)).image

    def jumps(self, function: Function, ranks: Ranks) -> bool:
        """Return whether `function` jumps within a short interval on any rank. Collective.

        It does if it changes there by far more than its derivative explains.
        """
        p = self._intervals.p
        is_short = self._intervals.widths < SHORT_WIDTH
        if not ranks.max(float(is_short.any())):
            return False
        size = ranks.max(np.abs(function.value(self._lobatto_inputs[0], p)).max(initial=0.0))
        jumps_here = False
        if is_short.any():
            path = np.array([inputs[is_short] for inputs in self._lobatto_inputs])
            values, slopes, _ = function.linearize(path.reshape(-1, path.shape[2]), p, NO_COLUMNS)
            steepest = np.abs(slopes).reshape(path.shape).max(axis=0)
            explained = (steepest * np.ptp(path, axis=0)).sum(axis=1)
            change = np.ptp(values.reshape(path.shape[:2]), axis=0)
            jumps_here = bool((change > JUMP_FACTOR * explained + SMALLEST_JUMP * size).any())
        return bool(ranks.max(float(jumps_here)))


def _zero_unless_finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def jump_warning(name: str) -> str:
    """Return the warning for a monitor that jumps."""
    return (
        f"The monitor '{name}' jumps or is too rough, so its sensitivities are left empty: they "
        "would leave out how a jump moves. Smooth it, as with tanh."
    )


def integral_size(parts: Array, response: float, ranks: Ranks) -> float:
    """Return the size against which the error of the sum of `parts` is judged. Collective.

    `response` is how much the sum would change if the states moved by their scales. If all parts
    are zero, or one is NaN, the size is infinite, so that the sum steers no mesh.
    """
    size = ranks.total(np.abs(parts).sum())
    return max(size, RESPONSE_SHARE * response) if size > 0 else np.inf
