"""How a trajectory stands to a surface h(x, p) = 0: where it crosses, and where it grazes.

The *height* of a state is ±h, with the sign for which the event is a rise through zero. Its *rate*
is its derivative along the flow. The size of its *terms*, Σ |∂h/∂xᵢ · xᵢ|, sets its rounding error.
A *profile* is an array (3, K) of these three, at K times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.function import NO_COLUMNS, Values
from torus.simulation.functions import BoundFunction

# A trajectory touches a surface if it comes this near, relative to the size of h along its way.
# That is well above the errors of integration.
TOUCHING = 1e-9
# It is tangent at this slope, in the same measure. A parabola that pokes through by TOUCHING
# crosses at about this slope, so the two agree on what is too close to call.
TANGENT = 3e-5
# In the same measure, how well the trapezoidal rule on the rate must give each change of h.
RESOLVED = 1e-4
# The share of the terms by which rounding may spoil a change of h.
ROUNDING_SHARE = 1e-12
# A kink is never resolved, so the refinement of a profile ends after so many bisections.
MOST_BISECTIONS = 20
# A surface that waves without end would fill the memory, and is refused at so many samples.
MOST_SAMPLES = 50_000
# The height is flat at an extremum, so a few steps of regula falsi give it accurately.
REGULA_FALSI_STEPS = 5


def checked_direction(direction: int, allowed: tuple[int, ...], where: str) -> int:
    """Return the direction of a crossing as an int. Raises InputError unless it is `allowed`."""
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
    h: BoundFunction
    direction: int

    def profile_at(self, x: Array, rhs: BoundFunction, values: Values) -> Array:
        """Return the profile (3, K) at the states x (K, n) of the flow `rhs`."""
        x = np.ascontiguousarray(x)
        sign = self.direction or 1
        h, jacobians, _ = self.h.function.linearize(x, self.h.parameter_vector(values), NO_COLUMNS)
        gradients = jacobians[:, 0]
        rates = (gradients * rhs.function.value(x, rhs.parameter_vector(values))).sum(axis=1)
        terms = np.abs(gradients * x).sum(axis=1)
        return np.array([sign * h[:, 0], sign * rates, terms])


def refine_profile(
    profile_at: Callable[[Array], Array], times: Array, samples: Array, size: float, name: str
) -> tuple[Array, Array]:
    """Add times to a profile until the height is monotone between them. Return both anew.

    `samples` (3, K) are the values of `profile_at` at `times` (K,), and `size` is what the height
    is already known to reach. Raises NumericalError, with the surface's `name`, if it waves too
    fast.
    """
    # A surface may wave faster than the flow does, as a vibrating table under a ball.
    for _ in range(MOST_BISECTIONS):
        unresolved = _unresolved_intervals(times, samples, size)
        if not len(unresolved):
            break
        if len(times) > MOST_SAMPLES:
            raise NumericalError(f"the surface '{name}' varies too fast to follow", "resolution")
        middles = (times[unresolved] + times[unresolved + 1]) / 2
        times = np.insert(times, unresolved + 1, middles)
        samples = np.insert(samples, unresolved + 1, profile_at(middles), axis=1)

    rates = samples[1]
    turning = np.flatnonzero(rates[1:] * rates[:-1] < 0)
    if len(turning):
        extremum_times, extrema = _extrema(profile_at, times, rates, turning)
        times = np.insert(times, turning + 1, extremum_times)
        samples = np.insert(samples, turning + 1, extrema, axis=1)
    return times, samples


def _unresolved_intervals(times: Array, samples: Array, size: float) -> Array:
    """Return the intervals of a profile over which the rates do not explain the change of h."""
    heights, rates, terms = samples
    trapezoids = np.diff(times) * (rates[1:] + rates[:-1]) / 2
    allowed = RESOLVED * max(size, np.abs(heights).max()) + ROUNDING_SHARE * terms.max()
    return np.flatnonzero(np.abs(np.diff(heights) - trapezoids) > allowed)


def _extrema(
    profile_at: Callable[[Array], Array], times: Array, rates: Array, intervals: Array
) -> tuple[Array, Array]:
    """Return the times (m,) and the profile (3, m) where the rate vanishes in these intervals."""
    left, right = times[intervals], times[intervals + 1]
    left_rates, right_rates = rates[intervals], rates[intervals + 1]
    for _ in range(REGULA_FALSI_STEPS):
        roots = left + (right - left) * left_rates / (left_rates - right_rates)
        samples = profile_at(roots)
        is_early = samples[1] * left_rates > 0
        left = np.where(is_early, roots, left)
        left_rates = np.where(is_early, samples[1], left_rates)
        right = np.where(is_early, right, roots)
        right_rates = np.where(is_early, right_rates, samples[1])
    return roots, samples


def saltation(
    before: BoundFunction,
    after: BoundFunction,
    h: BoundFunction,
    jump: BoundFunction,
    x: Array,
    values: Values,
) -> tuple[Array, Array, dict[str, Array]]:
    """Return D, ∂ₓD and ∂ₚD of the zero-time discontinuity mapping, at a point x of a surface h.

    The flow f₁ `before` meets the surface, the `jump` g is applied, and the flow f₂ `after` goes
    on. Then D = g, and with λ = (f₂(g) − ∂ₓg f₁) / (∂ₓh f₁),

        ∂ₓD = ∂ₓg + λ ∂ₓh,    ∂ₚD = ∂ₚg + λ ∂ₚh.

    The columns of ∂ₚD come by the names of the parameters.
    """
    g, g_x, g_p = jump.at(x, values)
    _, (h_x,), (h_p,) = h.at(x, values)
    arriving = before.function.value(x[None], before.parameter_vector(values))[0]
    leaving = after.function.value(g[None], after.parameter_vector(values))[0]
    with np.errstate(all="ignore"):
        lam = (leaving - g_x @ arriving) / (h_x @ arriving)
        by_parameter = dict(zip(jump.parameters, g_p.T, strict=True))
        for name, slope in zip(h.parameters, h_p, strict=True):
            by_parameter[name] = by_parameter.get(name, 0.0) + lam * slope
        return g, g_x + np.outer(lam, h_x), by_parameter
