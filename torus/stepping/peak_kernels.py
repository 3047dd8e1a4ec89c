"""Compiled searches for the maxima of many small polynomials on [−½, ½].

Coefficients have the lowest power first. Minima are maxima of the negative, so n states have 2n
*sides*: the sides 0 to n − 1 are the states, and the next n their negatives.
"""

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.jit.kernels import inlined, kernel

# Peaks this close to the highest one, relative to the state's scale, may prove to be higher.
RIVALRY = 1e-4
# A rise between mesh points below this share of the scale is rounding.
LEVEL = 1e-13
# The best sample is close to the maximum, so a few steps of Newton's method suffice.
NEWTON_STEPS = 3


@inlined
def _maximum(coefficients: Array, sign: float) -> tuple[float, float]:
    """Return the maximum of sign times a polynomial, and its place.

    Newton's method starts from the highest of some equally spaced samples.
    """
    count = len(coefficients)
    if count == 1:
        return sign * coefficients[0], 0.0
    best_place = -0.5
    best_sample = np.nan
    for i in range(2 * count + 1):
        place = i / (2 * count) - 0.5
        value = 0.0
        for j in range(count - 1, -1, -1):
            value = value * place + sign * coefficients[j]
        if i == 0 or value > best_sample:
            best_place = place
            best_sample = value

    place = best_place
    value = best_sample
    for step in range(NEWTON_STEPS + 1):
        value = slope = curvature = 0.0
        for j in range(count - 1, -1, -1):
            curvature = curvature * place + 2 * slope
            slope = slope * place + value
            value = value * place + sign * coefficients[j]
        if step < NEWTON_STEPS:
            # Where the polynomial is not concave, this goes uphill to the end of the interval.
            place -= slope / (curvature if curvature < -TINY else -TINY)
            if place < -0.5:
                place = -0.5
            elif place > 0.5:
                place = 0.5
    return (value, place) if value > best_sample else (best_sample, best_place)


@kernel
def fill_maxima(polynomials: Array, maxima: Array) -> None:
    """Fill `maxima` (2, K) with the greatest value of each polynomial (K, s + 1), and its place."""
    for k in range(len(polynomials)):
        maxima[0, k], maxima[1, k] = _maximum(polynomials[k], 1.0)


@kernel
def mark_candidates(
    polynomials: Array, halo: int, scale: Array, heights: Array, marks: Array
) -> None:
    """Mark in `marks` (2n, rows, N) the links that may hold the highest peak of each side.

    `polynomials` is (rows, N, s + 1, n), with a row for each point in φ. The first and last `halo`
    rows are only neighbours. Without a halo, rows are not compared with their neighbours.
    `heights` (rows, N) is scratch.
    """
    rows, cells, count, n = polynomials.shape
    beside = 1 if halo else 0
    for side in range(2 * n):
        state = side % n
        sign = 1.0 if side < n else -1.0
        # Constants, as of a map, are exact at the points, and need no allowance for their order.
        rivalry = RIVALRY * scale[state] if count > 1 else 0.0
        for row in range(halo - beside, rows - halo + beside):
            for cell in range(cells):
                heights[row, cell] = _maximum(polynomials[row, cell, :, state], sign)[0]

        # The first pass finds the highest link, and the second marks it and its rivals.
        highest = -np.inf
        leader = (-1, -1)
        for marking in (False, True):
            least = highest - rivalry
            for row in range(halo, rows - halo):
                for cell in range(cells):
                    height = heights[row, cell]
                    before = heights[row - beside, cell]
                    after = heights[row + beside, cell]
                    if not (height >= before and height >= after):
                        continue
                    if not marking and height > highest:
                        highest = height
                        leader = (row, cell)
                    # Four times what a parabola could rise between the points.
                    rise = height - (before + after) / 2
                    if marking and height + rise >= least:
                        # On a level stretch every row is a peak, and the leader stands for all.
                        is_level = halo > 0 and not rise > LEVEL * scale[state]
                        marks[side, row, cell] = not is_level or (row, cell) == leader
