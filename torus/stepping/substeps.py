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

# Missed volumes below this show that Gauss's steps resolve every direction.
RESOLVED = 1e-7
# With an odd number, R has no real zero.
RADAU_STAGES = 5
MOST_ENTRIES = 1_000_000


def _eigenvalues(given: Intervals, x: Array) -> Array:
    """z (L, n), at these states in the middle of the intervals."""
    inputs = np.hstack([x, given.angles + given.widths[:, None] / 2 * given.rates])
    jacobians = given.rhs.linearize(inputs, given.p, NO_COLUMNS)[1][..., : x.shape[1]]
    steps = np.nan_to_num(jacobians * (given.T * given.widths)[:, None, None])
    if x.shape[1] != 2 or not np.abs(steps).max(initial=0.0) < 1e100:
        return np.linalg.eigvals(steps)
    (a, b), (c, d) = steps.transpose(1, 2, 0)
    mean, root = (a + d) / 2, np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
    # The smaller one would be lost to cancellation in mean ± root.
    large = mean + np.where(mean < 0, -root, root)
    return np.column_stack([large, (a * d - b * c) / np.where(large == 0, 1.0, large)])


def _log_stability(z: Array) -> Array:
    """log |R(z)|. R is the Padé approximant of exp of the degrees (s − 1, s)."""

    def part(degree: int, z: Array) -> Array:
        terms = [
            math.comb(degree, j) / math.perm(2 * RADAU_STAGES - 1, j) for j in range(degree + 1)
        ]
        return np.log(np.abs(np.polynomial.polynomial.polyval(z, terms)))

    return part(RADAU_STAGES - 1, z) - part(RADAU_STAGES, -z)


def missed_volumes(steps: Collocation) -> Array:
    """What log det of each block (L,) lacks."""
    return np.asarray(log_volumes(steps) - signed_logs(steps.blocks)[1])


def substeps(
    steps: Collocation, circle: Circle, stiff: bool, level: int, push: Array | float = 0.0
) -> tuple[Collocation, Array] | None:
    """The steps, each cut into 2^level pieces or more, from states that are moved by `push`.

    Also what they miss of each exponent (n,), slowest first. None if there would be too many.
    """
    given, n = steps.intervals, steps.image.shape[1]
    run = int(circle.ranks.sum(len(given.x))) // circle.q
    cuts = np.ones(run, np.int64)
    if stiff:
        growth = np.maximum(
            *(_eigenvalues(given, x).real.max(axis=1) for x in (given.x, steps.image))
        )
        growth = circle.ranks.max(growth.reshape(circle.count, run).max(axis=0, initial=0.0))
        cuts = np.ceil(np.clip(growth, 2, MOST_ENTRIES)).astype(np.int64)
    cuts <<= level
    if cuts.sum() * circle.q * n * n > MOST_ENTRIES and cuts.max() > 2:
        return None
    cuts = np.tile(cuts, circle.count)
    owners = np.repeat(np.arange(len(cuts)), cuts)
    widths = (given.widths / cuts)[owners]
    before = widths * (np.arange(len(owners)) - (np.cumsum(cuts) - cuts)[owners])
    if stiff:
        given = replace(given, degree=RADAU_STAGES, tableau=radau_tableau)
    lead = replace(given, x=given.x[owners], widths=before, angles=given.angles[owners])
    x = Collocation(lead, derivatives=False).image if before.any() else lead.x
    angles = lead.angles + before[:, None] * lead.rates
    found = Collocation(replace(given, x=x + push, widths=widths, angles=angles))
    if not np.isfinite(circle.ranks.sum(found.blocks.sum() + found.image.sum())):
        return None
    if not stiff:
        return found, np.zeros(n)
    z = _eigenvalues(found.intervals, (x + found.image) / 2)
    logs = _log_stability(z)
    missed = np.take_along_axis(z.real - logs, np.argsort(-logs, axis=1), 1)
    return found, circle.ranks.sum(missed.sum(axis=0)) / circle.q
