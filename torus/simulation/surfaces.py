"""How a trajectory stands to a surface h(x, p) = 0: where it crosses, and where it grazes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.function import NO_COLUMNS, Values
from torus.simulation.functions import Bound

# Both are relative to the size of h on a segment. A parabola that pokes through a surface by the
# second crosses it at about the first, so the two agree on what is too close to call.
TANGENT = 3e-5
TOUCHING = 1e-9
# In the same measure, how well the trapezoidal rule on its rate must give each change of h.
RESOLVED = 1e-4
MOST_SAMPLES = 50_000


def checked_direction(direction: int, allowed: tuple[int, ...], where: str) -> int:
    if direction not in allowed:
        raise InputError(
            f"{where}: direction is +1 for a surface's function that rises through zero, and -1 "
            f"for one that falls, not {direction!r}."
        )
    return int(direction)


@dataclass(frozen=True, eq=False)
class Surface:
    """The event at which the height, direction · h, rises through zero. Direction 0 is either."""

    name: str
    h: Bound
    direction: int

    def heights(self, x: Array, rhs: Bound, values: Values) -> Array:
        """The height at states (N, n), its rate in time, and the size of its terms: (3, N)."""
        x, sign = np.ascontiguousarray(x), self.direction or 1
        h, slopes, _ = self.h.function.linearize(x, self.h.p(values), NO_COLUMNS)
        rates = (slopes[:, 0] * rhs.function.value(x, rhs.p(values))).sum(axis=1)
        return np.array([sign * h[:, 0], sign * rates, np.abs(slopes[:, 0] * x).sum(axis=1)])


def profile(
    heights: Callable[[Array], Array], times: Array, found: Array, size: float, name: str
) -> tuple[Array, Array]:
    """The samples `found` (3, N) of `heights`, with enough added to be monotone between them."""

    def insert(places: Array, added: Array, values: Array) -> tuple[Array, Array]:
        return np.insert(times, places + 1, added), np.insert(found, places + 1, values, axis=1)

    # A surface may wave faster than the flow does, as a vibrating table under a ball.
    for _ in range(20):
        trapezoids = np.diff(times) * (found[1, 1:] + found[1, :-1]) / 2
        allowed = RESOLVED * max(size, np.abs(found[0]).max()) + 1e-12 * found[2].max()
        rough = np.flatnonzero(np.abs(np.diff(found[0]) - trapezoids) > allowed)
        if not len(rough):
            break
        if len(times) > MOST_SAMPLES:
            raise NumericalError(f"the surface '{name}' varies too fast to follow", "resolution")
        middles = (times[rough] + times[rough + 1]) / 2
        times, found = insert(rough, middles, heights(middles))
    turns = np.flatnonzero(found[1, 1:] * found[1, :-1] < 0)
    if not len(turns):
        return times, found
    before = np.array([times[turns], found[1, turns]])
    after = np.array([times[turns + 1], found[1, turns + 1]])
    for _ in range(5):
        tops = before[0] + (after[0] - before[0]) * before[1] / (before[1] - after[1])
        values = heights(tops)
        early = values[1] * before[1] > 0
        before = np.where(early, [tops, values[1]], before)
        after = np.where(early, after, [tops, values[1]])
    return insert(turns, tops, values)


def saltation(
    before: Bound, after: Bound, h: Bound, jump: Bound, x: Array, values: Values
) -> tuple[Array, Array, dict[str, Array]]:
    """D, ∂ₓD and ∂ₚD by name, of the zero-time discontinuity mapping at a point x of a surface.

    With λ = (f₂(g) − ∂ₓg f₁) / (∂ₓh f₁),    ∂ₓD = ∂ₓg + λ ∂ₓh    and    ∂ₚD = ∂ₚg + λ ∂ₚh.
    """
    (g, g_x, g_p), (_, h_x, h_p) = jump.at(x, values), h.at(x, values)
    arriving = before.function.value(x[None], before.p(values))[0]
    leaving = after.function.value(g[None], after.p(values))[0]
    with np.errstate(all="ignore"):
        lam = (leaving - g_x @ arriving) / (h_x[0] @ arriving)
        by_parameter = dict(zip(jump.parameters, g_p.T, strict=True))
        for name, slope in zip(h.parameters, h_p[0], strict=True):
            by_parameter[name] = by_parameter.get(name, 0.0) + lam * slope
        return g, g_x + np.outer(lam, h_x[0]), by_parameter
