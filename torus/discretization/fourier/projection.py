"""The Jacobians T ∂ₓf at all points of a grid, projected on a reduced basis.

A projection takes r products at each point, for a basis of rank r. On a large model the projected
Jacobians are nearly combinations of those at a few *skeleton* points. An interpolative
decomposition of a random sketch finds those points, and only they are then projected in full.

In shapes, `times` counts the present and each delay.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from torus_solvers.arrays import TINY, Array
from torus_solvers.linear.reduced_basis import ReducedBasis

from torus.discretization.fourier.delayed import products_by_time
from torus.discretization.fourier.point import FourierPoint

# With no more unknowns on a rank than this, projecting at every point is too cheap to economize on.
FEWEST_FOR_SKETCH = 50_000
# A sketch has at least so many numbers for each point, which bounds the skeleton that it can find.
SKETCH_WIDTH = 100
# A skeleton that has this share of the points saves little. One that has this share of the
# sketch's width may be limited by the sketch, and not by the Jacobians.
LARGEST_SKELETON_SHARE = 0.7


class _Skeleton(NamedTuple):
    """A few of this rank's points, from whose Jacobians those at all of them are combined."""

    points: Array
    """Their indices (K,)."""
    coefficients: Array
    """The combination (L, K) for each point."""


def projected_jacobians(point: FourierPoint, basis: ReducedBasis, accuracy: float) -> Array:
    """Return T ∂ₓf in a basis, at all points of the grid (points, times, r, r), on every rank.

    `accuracy` is the relative error that a skeleton may leave. Collective.
    """
    equations = point.equations
    model = equations.model
    n = point.x.shape[1]
    jacobians = point.local_jacobians
    skeleton = None
    is_large = equations.grid.size * n > FEWEST_FOR_SKETCH * equations.ranks.size
    if is_large and not basis.is_complete:
        skeleton = _skeleton(_sketch(point, basis), accuracy)
        # With delays this is collective, so even a rank without a skeleton must call it.
        inputs = equations.inputs(point.x, point.values)
        if skeleton is not None:
            jacobians = model.rhs.jacobians(inputs[skeleton.points], point.p, n * model.times)

    count = len(jacobians.value)
    products = products_by_time(jacobians, model.times)
    blocks = point.return_time * np.stack(
        [basis.projected_operators(product, count) for product in products], axis=1
    )
    if skeleton is not None:
        blocks = np.tensordot(skeleton.coefficients, blocks, 1)
    return equations.grid.gathered(blocks)


def _sketch(point: FourierPoint, basis: ReducedBasis) -> Array:
    """Return a row (L, width) for each point: its projected Jacobians times some random vectors.

    Each column has the mean 0 and the largest modulus 1. A last column of ones stands for the mean.
    """
    count = -(-SKETCH_WIDTH // basis.rank) + 1
    probes = np.random.default_rng(0).standard_normal((count, basis.rank))
    probes = probes * basis.coordinate_scale(point.scale)
    products = products_by_time(point.local_jacobians, point.equations.model.times)
    sketch = np.hstack(
        [basis.project(product(row[None])) for product in products for row in basis.lift(probes)]
    )
    sketch -= sketch.mean(axis=0)
    sketch /= np.abs(sketch).max(axis=0) + TINY
    return np.hstack([sketch, np.ones((len(sketch), 1))])


def _skeleton(sketch: Array, accuracy: float) -> _Skeleton | None:
    """Find, by pivoted QR, rows of a sketch that span the others. None if that takes too many."""
    triangle, order = scipy.linalg.qr(sketch.T, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > accuracy * abs(triangle[0, 0])).sum())
    if rank >= LARGEST_SKELETON_SHARE * min(sketch.shape):
        return None
    coefficients = np.empty((len(sketch), rank))
    coefficients[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return _Skeleton(order[:rank], coefficients)
