"""Features that lie between the points of a mesh, found by sampling the model far more densely.

A narrow pulse can fall between all the Gauss points of a step and of its halves, so that halving
shows no error. Here a function is integrated along each step's polynomial by composite Gauss rules
of one, two and many pieces. What many pieces add to two is *hidden* if it is far more than what
two add to one.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.models.function import NO_COLUMNS, Function
from torus.stepping.gauss import Collocation, Intervals
from torus.stepping.tableaux import gauss_tableau

# The least number of samples over a whole solution. They see a Gaussian pulse down to a width of
# 1e-5 of the period.
PULSE_SAMPLES = 1 << 14
# The dense rule must be finer than that of two pieces, with which it is compared.
FEWEST_PIECES = 3
# Where a function is smooth, two pieces gain far more over one than many gain over two.
UNEXPLAINED = 10.0
# A difference below this share of the function's terms may be the rounding of the long sums.
ROUNDING = 1e-13


def hidden_integrals(steps: Collocation, function: Function, circle: Circle) -> Array:
    """Return what the steps, and their halves, miss of ∫ function dτ, as (L, outputs).

    Each point of the circle cuts its intervals at other places, so that the samples add up.
    """
    intervals = steps.intervals
    links = len(steps.image)
    hidden_means = np.zeros((links, function.outputs))
    if function.polynomial or links == 0:
        return hidden_means
    wanted_pieces = np.ceil(intervals.widths * PULSE_SAMPLES / (intervals.degree * circle.q))
    pieces = np.maximum(wanted_pieces, FEWEST_PIECES).astype(int)
    shifts = np.repeat(circle.phases() - 0.5 + 0.5 / circle.q, links // circle.count)

    for chunk, polynomials in steps.polynomials():
        count = polynomials.shape[1]
        unshifted = np.zeros(count, int)
        whole = _means(function, intervals, polynomials, np.full(count, 1), unshifted)
        halved = _means(function, intervals, polynomials, np.full(count, 2), unshifted)
        change = _means(function, intervals, polynomials, pieces[chunk], shifts[chunk]) - halved

        midpoints = polynomials[0]
        values, jacobians, _ = function.linearize(midpoints, intervals.p, NO_COLUMNS)
        term_sizes = np.abs(values) + np.einsum("kuv,kv->ku", np.abs(jacobians), np.abs(midpoints))
        is_hidden = np.abs(change) > UNEXPLAINED * np.abs(halved - whole) + ROUNDING * term_sizes
        hidden_means[chunk] = np.where(is_hidden & np.isfinite(change), change, 0.0)
    return hidden_means * intervals.widths[:, None]


def _means(
    function: Function, intervals: Intervals, polynomials: Array, pieces: Array, shifts: Array
) -> Array:
    """Return the means (K, outputs) along polynomials (s + 1, K, inputs), by composite Gauss rules.

    Each interval is cut into so many `pieces` (K,). The inner cuts are moved by `shifts` (K,),
    which are shares of a piece.
    """
    _, weights, points = gauss_tableau(intervals.degree)
    owners = np.repeat(np.arange(len(pieces)), pieces)
    first_pieces = np.cumsum(pieces) - pieces
    place = np.arange(len(owners)) - first_pieces[owners]
    count = pieces[owners]
    low = np.where(place == 0, 0.0, place + shifts[owners]) / count
    high = np.where(place == count - 1, count, place + 1 + shifts[owners]) / count
    lengths = (high - low)[:, None]

    times = low[:, None] + lengths * points - 0.5
    powers = np.vander(times.ravel(), len(polynomials), increasing=True).reshape(*times.shape, -1)
    inputs = powers @ polynomials.swapaxes(0, 1)[owners]
    values = function.value(inputs.reshape(-1, inputs.shape[2]), intervals.p)
    integrals = weights @ values.reshape(*times.shape, -1) * lengths
    return np.asarray(np.add.reduceat(integrals, first_pieces))
