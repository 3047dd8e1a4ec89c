"""The derivative of a flow on finer steps than its solution needs, as its exponents may.

A long Gauss step neither damps nor amplifies a fast mode. So a stiff flow takes Radau steps, short
enough for every mode that grows. What they miss of a mode that decays follows from the eigenvalues
z of h T ∂ₓf: it is Re z − log |R(z)|, for the method's stability function R.
"""

import math
from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.models.function import NO_COLUMNS
from torus.stepping.gauss import Collocation, Intervals
from torus.stepping.tableaux import radau_tableau
from torus.stepping.volumes import log_volumes, signed_logs

# If `missed_volumes` stay below this, Gauss's steps resolve every direction.
RESOLVED_VOLUME = 1e-7
# With an odd number, R has no real zero.
RADAU_STAGES = 5
# A stiff flow's intervals are at least halved. That at most doubles the solution's own blocks, and
# so is allowed at any size.
FEWEST_PIECES = 2
# This bounds the memory and the time: the entries of all the blocks, on all ranks together.
MOST_ENTRIES = 1_000_000
# The closed form for two states squares the entries, which must stay far from overflow.
LARGEST_SQUARED = 1e100


def missed_volumes(steps: Collocation) -> Array:
    """Return by how much log |det| of each block (L,) falls short of Liouville's formula."""
    exact = log_volumes(steps)
    _, computed = signed_logs(steps.blocks)
    return np.asarray(exact - computed)


def substeps(
    steps: Collocation, circle: Circle, stiff: bool, level: int, push: Array | float = 0.0
) -> tuple[Collocation, Array] | None:
    """Cut each step into 2^level pieces, or into more and by Radau's method if the flow is `stiff`.

    The pieces start from states that are moved by `push`. Returns them, and what they miss of each
    exponent per return (n,), the least damped first, which is zero unless `stiff`. Returns None if
    there would be too many, or if one fails. Collective.
    """
    intervals = steps.intervals
    n = steps.image.shape[1]
    per_return = int(circle.ranks.sum(len(intervals.x))) // circle.q
    pieces = _stiff_pieces(steps, circle, per_return) if stiff else np.ones(per_return, np.int64)
    pieces <<= level
    if pieces.sum() * circle.q * n * n > MOST_ENTRIES and pieces.max() > FEWEST_PIECES:
        return None

    if stiff:
        intervals = replace(intervals, degree=RADAU_STAGES, tableau=radau_tableau)
    cut = _cut(intervals, np.tile(pieces, circle.count))
    finer = Collocation(replace(cut, x=cut.x + push))
    if not np.isfinite(circle.ranks.sum(finer.blocks.sum() + finer.image.sum())):
        return None
    if not stiff:
        return finer, np.zeros(n)

    z = _step_eigenvalues(finer.intervals, (cut.x + finer.image) / 2)
    log_growth = _log_stability(z)
    slowest_first = np.argsort(-log_growth, axis=1)
    missed = np.take_along_axis(z.real - log_growth, slowest_first, 1)
    return finer, circle.ranks.sum(missed.sum(axis=0)) / circle.q


def _stiff_pieces(steps: Collocation, circle: Circle, per_return: int) -> Array:
    """Return the pieces (per_return,) that keep Re z below 1 at both ends of each interval.

    They are the same for all points of the circle. Collective.
    """
    intervals = steps.intervals
    at_starts = _step_eigenvalues(intervals, intervals.x).real.max(axis=1)
    at_ends = _step_eigenvalues(intervals, steps.image).real.max(axis=1)
    growth = np.maximum(at_starts, at_ends).reshape(circle.count, per_return)
    largest = circle.ranks.max(growth.max(axis=0, initial=0.0))
    return np.ceil(np.clip(largest, FEWEST_PIECES, MOST_ENTRIES)).astype(np.int64)


def _cut(intervals: Intervals, pieces: Array) -> Intervals:
    """Cut each interval into so many equal `pieces` (L,).

    One step from the start of the interval gives the start of each piece, so all are independent.
    """
    owners = np.repeat(np.arange(len(pieces)), pieces)
    first_pieces = np.cumsum(pieces) - pieces
    widths = (intervals.widths / pieces)[owners]
    offsets = widths * (np.arange(len(owners)) - first_pieces[owners])
    lead = replace(
        intervals, x=intervals.x[owners], widths=offsets, angles=intervals.angles[owners]
    )
    x = Collocation(lead, derivatives=False).image if offsets.any() else lead.x
    angles = lead.angles + offsets[:, None] * lead.rates
    return replace(intervals, x=x, widths=widths, angles=angles)


def _step_eigenvalues(intervals: Intervals, x: Array) -> Array:
    """Return z (L, n) at the states x, with the forcing angles of the intervals' midpoints."""
    n = x.shape[1]
    inputs = np.hstack([x, intervals.angles + intervals.widths[:, None] / 2 * intervals.rates])
    jacobians = intervals.rhs.linearize(inputs, intervals.p, NO_COLUMNS)[1][..., :n]
    matrices = np.nan_to_num(jacobians * (intervals.T * intervals.widths)[:, None, None])
    if n != 2 or not np.abs(matrices).max(initial=0.0) < LARGEST_SQUARED:
        return np.linalg.eigvals(matrices)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    mean = (a + d) / 2
    root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
    # The smaller one would be lost to cancellation in mean ± root.
    larger = mean + np.where(mean < 0, -root, root)
    smaller = (a * d - b * c) / np.where(larger == 0, 1.0, larger)
    return np.column_stack([larger, smaller])


def _log_stability(z: Array) -> Array:
    """Return log |R(z)|. R is the Padé approximant of exp of the degrees (s − 1, s)."""

    def log_polynomial(degree: int, z: Array) -> Array:
        coefficients = [
            math.comb(degree, j) / math.perm(2 * RADAU_STAGES - 1, j) for j in range(degree + 1)
        ]
        return np.log(np.abs(np.polynomial.polynomial.polyval(z, coefficients)))

    return log_polynomial(RADAU_STAGES - 1, z) - log_polynomial(RADAU_STAGES, -z)
