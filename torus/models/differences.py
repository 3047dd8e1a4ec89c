"""Sixth-order central differences that find their own step for each point and output."""

from collections.abc import Callable

import numpy as np
from torus_solvers.arrays import Array

Shifted = Callable[[Array | slice, float], Array]

_EPS = float(np.finfo(float).eps)
# Neither number is round, so that no step is a multiple of a model's period.
_FIRST_STEP = 4.73e-4
_RATIO = 7.39
_MOST_REFINEMENTS = 14
_ASSUMED_SIZE_OF_ZERO = 1e-6
_TOLERANCE = 1e-11


def derivative(shifted: Shifted, f: Array, size: float) -> tuple[Array, Array]:
    """∂f/∂v and an estimate of its error, both (N, outputs).

    `shifted(rows, h)` is f at those points with v + h for v, and `size` is the largest |v|.
    The size of a variable says little about the scale on which f varies, so the step shrinks
    where truncation dominates the error, and grows where rounding does.
    """
    with np.errstate(all="ignore"):
        first = _FIRST_STEP * (size or _ASSUMED_SIZE_OF_ZERO)
        best, truncation, rounding = _stencil(shifted, slice(None), f, first, size)
        error = truncation + rounding
        coarse = np.isfinite(f) & ~(truncation <= _TOLERANCE * np.abs(best) + 4 * rounding)
        _refine(shifted, f, first, size, best, error, coarse.copy())
        _enlarge(shifted, f, first, size, best, error)
        best[~np.isfinite(f)] = np.nan
    return best, error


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
    rounding = _EPS * (usual + np.abs(centre) + np.abs(odd[2]) + np.abs(even[2])) / h
    return slope, (np.abs(fifth) + np.abs(sixth)) / (60 * h), rounding


def _refine(
    shifted: Shifted, f: Array, h: float, size: float, best: Array, error: Array, active: Array
) -> None:
    for _ in range(_MOST_REFINEMENTS):
        h /= _RATIO
        rows = np.flatnonzero(active.any(axis=1))
        if not len(rows) or h < 16 * _EPS * size:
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
    if (flat := typical == 0).any():
        # An output that ignores even a huge change does not depend on this variable.
        active &= ~(flat & (shifted(slice(None), largest * _RATIO) == f))
    while (h := h * _RATIO) < largest and len(rows := np.flatnonzero(active.any(axis=1))):
        slope, truncation, rounding = _stencil(shifted, rows, f, h, size)
        new, old = truncation + rounding, error[rows]
        # Cancellation inside f makes more noise than its size suggests; hence the wide margin.
        agrees = np.abs(slope - best[rows]) <= 1e3 * old
        better = active[rows] & agrees & (new < old)
        best[rows] = np.where(better, slope, best[rows])
        error[rows] = np.where(better, new, old)
        active[rows] = better & (new > _TOLERANCE * np.maximum(typical, np.abs(slope)))
