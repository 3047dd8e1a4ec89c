"""Sixth-order central differences that find their own step for each point and output.

With odd_m = f(v + mh) − f(v − mh), the derivative is

    f'(v) ≈ (45 odd_1 − 9 odd_2 + odd_3) / (60 h).

The fifth and sixth differences on the same seven points estimate the error of truncation. That of
rounding is about ε |f| / h. The size of a variable says little about the scale on which f varies,
so the step shrinks where truncation dominates, and grows where rounding does. Each entry keeps the
best result that any step gave.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from torus_solvers.arrays import EPSILON, Array

Shifted: TypeAlias = Callable[[Array | slice, float], Array]
"""shifted(rows, h) is f at those of the points, with v + h in place of the variable v."""

# The errors here are estimates. A disagreement proves a mistake only beyond this many times them.
ERROR_MARGIN = 100

# The relative error that is sought. It is a little above what rounding leaves at the first step.
_TOLERANCE = 1e-11
# As a share of the variable's size. It is not round, so as to be no multiple of a model's period.
_FIRST_STEP = 4.73e-4
# From one step to the next. It is not round for the same reason.
_STEP_RATIO = 7.39
# These shrink the step by twelve orders, which takes it to the roundings of the variable.
_MOST_REFINEMENTS = 14
# As a share of the variable's size. A smaller step would move it by only a few roundings.
_SMALLEST_STEP = 16 * EPSILON
# As a multiple of the variable's size, or of 1 if that is more. It ends the search for a step.
_LARGEST_STEP = 1e4
# A variable that is zero shows no size. A small one is assumed, so as not to step over a feature.
_ASSUMED_SIZE_OF_ZERO = 1e-6
# A smaller variable may be noise around zero, whose own steps change nothing in f. So the steps
# that suit a variable of size 1 are tried too.
_SMALL_SIZE = 1e-2
# A result with a larger relative error has not resolved f, and its error estimate means little.
_UNRESOLVED = 1e-4
# A slope replaces an exact zero only if its relative error is below this, so that it is no noise.
_CLEARLY_NONZERO = 1e-6
# Truncation below this multiple of rounding may itself be rounding, which no smaller step cures.
_NOISE_FACTOR = 4
# Cancellation inside f can make this much more noise than the size of f suggests.
_CANCELLATION_MARGIN = 1e3
# A coarser grain in the values of f is taken for true jumps, as of floor, and not for rounding.
_SMALLEST_JUMP = 1e-8
# The bits of a double's mantissa.
_MANTISSA_BITS = 53


class SlopeEstimate(NamedTuple):
    """A derivative and an estimate of its absolute error, both (N, outputs)."""

    slope: Array
    error: Array


class _Stencil(NamedTuple):
    """The derivative from one step, and estimates of its errors from truncation and rounding."""

    slope: Array
    truncation: Array
    rounding: Array

    def is_settled(self) -> Array:
        """Return where a smaller step would gain nothing."""
        return self.truncation <= _TOLERANCE * np.abs(self.slope) + _NOISE_FACTOR * self.rounding


def largest_finite(values: Array) -> Array:
    """Return the largest finite modulus along the first axis, or 0 where there is none."""
    return np.asarray(np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0.0))


def derivative(shifted: Shifted, f: Array, size: float) -> SlopeEstimate:
    """Return ∂f/∂v with an estimate of its error. It is NaN where f is not finite.

    `f` (N, outputs) holds the values at the points, and `size` is the largest |v| among them.
    """
    search = _StepSearch(shifted, f, size)
    with np.errstate(all="ignore"):
        estimate = search.run(_FIRST_STEP * (size or _ASSUMED_SIZE_OF_ZERO))
        if size < _SMALL_SIZE:
            estimate = _prefer_wide(estimate, search.run(_FIRST_STEP))
        estimate.slope[~np.isfinite(f)] = np.nan
    return estimate


def _prefer_wide(narrow: SlopeEstimate, wide: SlopeEstimate) -> SlopeEstimate:
    """Take the result of wide steps where it is accurate, unless narrow steps contradict it."""
    is_near = np.abs(wide.slope - narrow.slope) <= np.abs(wide.slope) / 2
    is_plausible = is_near | ~_is_resolved(narrow.slope, narrow.error)
    is_accurate = wide.error < 10 * _TOLERANCE * np.abs(wide.slope)
    use_wide = is_plausible & is_accurate
    return SlopeEstimate(
        np.where(use_wide, wide.slope, narrow.slope), np.where(use_wide, wide.error, narrow.error)
    )


def _is_resolved(slope: Array, error: Array) -> Array:
    return error < _UNRESOLVED * np.abs(slope)


def _lowest_bit(values: Array) -> Array:
    """Return the value of the lowest bit that is set. Cancellation inside f leaves this large."""
    mantissa, exponent = np.frexp(values)
    whole = (mantissa * 2.0**_MANTISSA_BITS).astype(np.int64)
    return np.ldexp((whole & -whole).astype(float), exponent - _MANTISSA_BITS)


class _StepSearch:
    """The search for the best step of one derivative. `derivative` explains the arguments.

    An entry is *active* while another step may improve it. Only points with an active entry are
    evaluated again.
    """

    def __init__(self, shifted: Shifted, f: Array, size: float) -> None:
        self._shifted = shifted
        self._f = f
        self._size = size

    def run(self, h: float) -> SlopeEstimate:
        """Return the best result of the step h, of smaller ones and of larger ones."""
        first = self._stencil(slice(None), h)
        best = SlopeEstimate(first.slope, first.truncation + first.rounding)
        self._shrink(h, best, active=np.isfinite(self._f) & ~first.is_settled())
        self._grow(h, best)
        return best

    def _stencil(self, rows: Array | slice, h: float) -> _Stencil:
        """Apply the seven-point formulas with the step h at these points."""
        f = self._f
        h = (2 * self._size + h) - 2 * self._size  # So that v + h is a double.
        centre = f[rows]
        odd, even = [], []
        for multiple in (1, 2, 3):
            above = self._shifted(rows, multiple * h) - centre
            below = self._shifted(rows, -multiple * h) - centre
            odd.append(above - below)
            even.append(above + below)
        slope = (45 * odd[0] - 9 * odd[1] + odd[2]) / (60 * h)
        fifth = 5 * odd[0] - 4 * odd[1] + odd[2]
        sixth = 15 * even[0] - 6 * even[1] + even[2]
        truncation = (np.abs(fifth) + np.abs(sixth)) / (60 * h)

        # Where f passes through zero its terms cancel, and are as noisy as anywhere else.
        mean_size = np.sum(np.abs(f), axis=0, where=np.isfinite(f)) / len(f)
        rounding = EPSILON * (mean_size + np.abs(centre) + np.abs(odd[2]) + np.abs(even[2])) / h
        grain = np.minimum(_lowest_bit(odd[1]), _lowest_bit(odd[2]))
        rounding = np.maximum(rounding, np.where(grain < _SMALLEST_JUMP, grain, 0.0) / h)
        return _Stencil(slope, truncation, rounding)

    def _shrink(self, h: float, best: SlopeEstimate, active: Array) -> None:
        """Improve the active entries of `best` in place, with ever smaller steps than h."""
        for _ in range(_MOST_REFINEMENTS):
            h /= _STEP_RATIO
            rows = np.flatnonzero(active.any(axis=1))
            if not len(rows) or h < _SMALLEST_STEP * self._size:
                return
            stencil = self._stencil(rows, h)
            new_error = stencil.truncation + stencil.rounding
            old_error = best.error[rows]
            # A step far above the scale of f has a small but meaningless error estimate.
            is_unresolved = ~_is_resolved(best.slope[rows], old_error)
            is_preferred = (new_error < old_error) | is_unresolved
            is_better = active[rows] & np.isfinite(new_error) & is_preferred
            best.slope[rows] = np.where(is_better, stencil.slope, best.slope[rows])
            best.error[rows] = np.where(is_better, new_error, old_error)
            active[rows] &= (is_better | is_unresolved) & ~stencil.is_settled()

    def _grow(self, h: float, best: SlopeEstimate) -> None:
        """Improve in place, with ever larger steps than h, the entries that rounding spoils."""
        largest_step = _LARGEST_STEP * max(self._size, 1.0)
        largest_slope = largest_finite(best.slope)
        active = best.error > _TOLERANCE * largest_slope
        if (best.slope == 0).any():
            # No change at all may be rounding, unless the output ignores even a huge step.
            responds = self._shifted(slice(None), largest_step * _STEP_RATIO) != self._f
            active = np.where(best.slope == 0, responds, active)
            active &= np.isfinite(self._f)
        h = h * _STEP_RATIO
        while h < largest_step and active.any():
            rows = np.flatnonzero(active.any(axis=1))
            slope, truncation, rounding = self._stencil(rows, h)
            new_error = truncation + rounding
            old_error = best.error[rows]
            old_slope = best.slope[rows]
            is_consistent = np.abs(slope - old_slope) <= _CANCELLATION_MARGIN * old_error
            improves = (new_error < old_error) & is_consistent
            emerges = (old_slope == 0) & (new_error < _CLEARLY_NONZERO * np.abs(slope))
            is_better = active[rows] & (improves | emerges)
            best.slope[rows] = np.where(is_better, slope, old_slope)
            best.error[rows] = np.where(is_better, new_error, old_error)
            is_accurate = new_error <= _TOLERANCE * np.maximum(largest_slope, np.abs(slope))
            is_done = is_better & (slope != 0) & is_accurate
            active[rows] &= ~is_done & (truncation <= _CANCELLATION_MARGIN * rounding)
            h = h * _STEP_RATIO
