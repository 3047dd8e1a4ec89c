"""Sixth-order central differences that find their own step for each point and output."""

from collections.abc import Callable

import numpy as np
from torus_solvers.arrays import EPSILON, Array

Shifted = Callable[[Array | slice, float], Array]

# Neither number is round, so that no step is a multiple of a model's period.
_FIRST_STEP = 4.73e-4
_RATIO = 7.39
_MOST_REFINEMENTS = 14
_ASSUMED_SIZE_OF_ZERO = 1e-6
_SMALL = 1e-2
_SMALLEST_JUMP = 1e-8
_TOLERANCE = 1e-11


def derivative(shifted: Shifted, f: Array, size: float) -> tuple[Array, Array]:
    """∂f/∂v and an estimate of its error, both (N, outputs).

    `shifted(rows, h)` is f at those points with v + h for v, and `size` is the largest |v|.
    The size of a variable says little about the scale on which f varies, so the step shrinks
    where truncation dominates the error, and grows where rounding does.
    """
    with np.errstate(all="ignore"):
        best, error = _search(shifted, f, _FIRST_STEP * (size or _ASSUMED_SIZE_OF_ZERO), size)
        if size < _SMALL:
            # A small v may be rounding noise around zero, whose own steps change nothing in f.
            wide, wide_error = _search(shifted, f, _FIRST_STEP, size)
            agrees = (np.abs(wide - best) <= np.abs(wide) / 2) | ~(error < 1e-4 * np.abs(best))
            resolved = agrees & (wide_error < 10 * _TOLERANCE * np.abs(wide))
            best, error = np.where(resolved, wide, best), np.where(resolved, wide_error, error)
        best[~np.isfinite(f)] = np.nan
    return best, error


def _search(shifted: Shifted, f: Array, h: float, size: float) -> tuple[Array, Array]:
    best, truncation, rounding = _stencil(shifted, slice(None), f, h, size)
    error = truncation + rounding
    coarse = np.isfinite(f) & ~(truncation <= _TOLERANCE * np.abs(best) + 4 * rounding)
    _refine(shifted, f, h, size, best, error, coarse)
    _enlarge(shifted, f, h, size, best, error)
    return best, error


def _last_bit(a: Array) -> Array:
    """The value of the lowest bit that is set. Cancellation inside f leaves this large."""
    mantissa, exponent = np.frexp(a)
    whole = (mantissa * 2.0**53).astype(np.int64)
    return np.ldexp((whole & -whole).astype(float), exponent - 53)


def _stencil(
    shifted: Shifted, rows: Array | slice, f: Array, h: float, size: float
) -> tuple[Array, Array, Array]:
    """The derivative, and bounds on its errors from truncation and from rounding."""
    h = (2 * size + h) - 2 * size  # So that v + h is a double.
    centre = f[rows]
    odd, even = [], []
    for multiple in (1, 2, 3):
        above, below = shifted(rows, multiple * h) - centre, shifted(rows, -multiple * h) - centre
        odd.append(above - below)
        even.append(above + below)
    slope = (45 * odd[0] - 9 * odd[1] + odd[2]) / (60 * h)
    fifth, sixth = 5 * odd[0] - 4 * odd[1] + odd[2], 15 * even[0] - 6 * even[1] + even[2]
    # Where f passes through zero its terms cancel, and are as noisy as anywhere else.
    usual = np.sum(np.abs(f), axis=0, where=np.isfinite(f)) / len(f)
    rounding = EPSILON * (usual + np.abs(centre) + np.abs(odd[2]) + np.abs(even[2])) / h
    grain = np.minimum(_last_bit(odd[1]), _last_bit(odd[2]))
    rounding = np.maximum(rounding, np.where(grain < _SMALLEST_JUMP, grain, 0.0) / h)
    return slope, (np.abs(fifth) + np.abs(sixth)) / (60 * h), rounding


def _refine(
    shifted: Shifted, f: Array, h: float, size: float, best: Array, error: Array, active: Array
) -> None:
    for _ in range(_MOST_REFINEMENTS):
        h /= _RATIO
        rows = np.flatnonzero(active.any(axis=1))
        if not len(rows) or h < 16 * EPSILON * size:
            return
        slope, truncation, rounding = _stencil(shifted, rows, f, h, size)
        new, old = truncation + rounding, error[rows]
        # A step far above the scale of f has a small but meaningless error estimate.
        unresolved = ~(old < 1e-4 * np.abs(best[rows]))
        better = active[rows] & np.isfinite(new) & ((new < old) | unresolved)
        best[rows] = np.where(better, slope, best[rows])
        error[rows] = np.where(better, new, old)
        settled = truncation <= _TOLERANCE * np.abs(slope) + 4 * rounding
        active[rows] &= (better | unresolved) & ~settled


def _enlarge(shifted: Shifted, f: Array, h: float, size: float, best: Array, error: Array) -> None:
    largest = 1e4 * max(size, 1.0)
    typical = np.max(np.abs(best), axis=0, where=np.isfinite(best), initial=0.0)
    active = error > _TOLERANCE * typical
    if (best == 0).any():
        # No change at all may be rounding, unless the output ignores even a huge step.
        active = np.where(best == 0, shifted(slice(None), largest * _RATIO) != f, active)
        active &= np.isfinite(f)
    while (h := h * _RATIO) < largest and len(rows := np.flatnonzero(active.any(axis=1))):
        slope, truncation, rounding = _stencil(shifted, rows, f, h, size)
        new, old, change = truncation + rounding, error[rows], np.abs(slope - best[rows])
        # Cancellation inside f makes more noise than its size suggests; hence the wide margin.
        improves = (new < old) & (change <= 1e3 * old)
        clear = (best[rows] == 0) & (new < 1e-6 * np.abs(slope))
        better = active[rows] & (improves | clear)
        best[rows] = np.where(better, slope, best[rows])
        error[rows] = np.where(better, new, old)
        done = better & (slope != 0) & (new <= _TOLERANCE * np.maximum(typical, np.abs(slope)))
        active[rows] &= ~done & (truncation <= 1e3 * rounding)
