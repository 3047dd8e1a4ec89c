"""Features that lie between the points of a mesh, found by sampling the model far more densely."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.models.function import NO_COLUMNS, Function
from torus.stepping.gauss import Collocation, Intervals
from torus.stepping.tableaux import gauss_tableau

# Over a whole solution. They see a Gaussian pulse down to a width of 1e-5 of the period.
SAMPLES = 1 << 14
# Where a function is smooth, two pieces gain far more over one than many gain over two.
UNEXPLAINED = 10.0


def _integrals(
    function: Function, given: Intervals, terms: Array, pieces: Array, stagger: Array
) -> Array:
    """Means (L, outputs) along polynomials, by Gauss's rule on so many pieces (L,) of each."""
    _, weights, points = gauss_tableau(given.degree)
    owners, firsts = np.repeat(np.arange(len(pieces)), pieces), np.cumsum(pieces) - pieces
    place, count = np.arange(len(owners)) - firsts[owners], pieces[owners]
    low = np.where(place == 0, 0.0, place + stagger[owners]) / count
    high = np.where(place == count - 1, count, place + 1 + stagger[owners]) / count
    times = low[:, None] + (high - low)[:, None] * points - 0.5
    powers = np.vander(times.ravel(), len(terms), increasing=True).reshape(*times.shape, -1)
    inputs = powers @ terms.swapaxes(0, 1)[owners]
    values = function.value(inputs.reshape(-1, inputs.shape[2]), given.p)
    means = weights @ values.reshape(*times.shape, -1) * (high - low)[:, None]
    return np.asarray(np.add.reduceat(means, firsts))


def hidden_integrals(steps: Collocation, function: Function, circle: Circle) -> Array:
    """What the steps, and their halves, miss of ∫ function dτ (L, outputs).

    Each point of the circle cuts its intervals at other places, so that the samples add up.
    """
    given, found = steps.intervals, np.zeros((len(steps.image), function.outputs))
    if function.polynomial or not len(found):
        return found
    pieces = np.maximum(np.ceil(given.widths * SAMPLES / (given.degree * circle.q)), 3).astype(int)
    stagger = np.repeat(circle.phases() - 0.5 + 0.5 / circle.q, len(found) // circle.count)
    for chunk, terms in steps.polynomials():
        ones = np.ones(terms.shape[1], int)
        one, two = (_integrals(function, given, terms, k * ones, 0 * ones) for k in (1, 2))
        change = _integrals(function, given, terms, pieces[chunk], stagger[chunk]) - two
        f, slopes, _ = function.linearize(terms[0], given.p, NO_COLUMNS)
        rounding = 1e-13 * (np.abs(f) + np.einsum("kuv,kv->ku", np.abs(slopes), np.abs(terms[0])))
        hidden = np.abs(change) > UNEXPLAINED * np.abs(two - one) + rounding
        found[chunk] = np.where(hidden & np.isfinite(change), change, 0.0)
    return found * given.widths[:, None]
