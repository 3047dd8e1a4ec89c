"""The stable and unstable bundles of a saddle: an object with exponents of both signs.

They are the continuous families of subspaces with V(φ) E(φ) = E(φ + ρ) in which perturbations
decay, or grow. V is the derivative of a return. On a cycle, or with one angle φ, they are the
invariant subspaces of a periodic Schur form, on a circle whose p/q is close to ρ. With several they
come from subspace iteration along trajectories.

Exponents of both signs do not prove that continuous bundles exist. Where they do not, the computed
ones are rough: they differ between neighbouring points by as much as the angle between them.
"""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.bundles import invariant_bundles
from torus_solvers.errors import NumericalError
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.trigonometric import shifted, truncation_estimate

from torus.invariants.approximants import closest_circle
from torus.stability.sampling import condensed_steps, gathered_rows, transversal_blocks
from torus.stability.transfer import FINE_Q, TransferMatrices

# Bundles at p/q stand for those at ρ, so a circle is refined to about this many points.
BUNDLE_POINTS = 4 * FINE_Q
# The entries that the blocks on such a circle may have, to bound the memory.
MOST_CIRCLE_ENTRIES = 2_000_000
# The entries of all blocks that subspace iteration passes, to bound its work.
MOST_ITERATED_ENTRIES = 20_000_000
# So many returns of subspace iteration are allowed, however large the grid is.
AFFORDABLE_RETURNS = 50
# Iteration runs until a bundle has outgrown the rest by this logarithm, a factor of about 10⁶.
LOG_SEPARATION = 14.0


@dataclass(frozen=True, eq=False)
class Splitting:
    """The bundles of a saddle, by their names "stable" and "unstable".

    Over a rotation vector there are no projectors or dimensions, and only the angle "unstable".
    """

    circle: Circle
    """The mesh of the projectors."""
    projectors: dict[str, Array]
    """Orthogonal ones (q_local, N, n, n). Unlike bases they are periodic and smooth in φ."""
    dimensions: dict[str, int]
    angles: dict[str, float]
    """The smallest between each bundle and the sum of the others."""
    roughness: float
    """The size of the projectors' highest modes in φ."""


def circle_splitting(
    matrices: TransferMatrices, rho: float, offset: float, unstable: int, neutral: int
) -> Splitting:
    """Return the bundles over a cycle, or over the rotation of one angle by `rho`. Collective.

    `offset` is qρ − p of the mesh. `unstable` and `neutral` count the positive and zero exponents.
    Raises NumericalError if the growth rates do not separate the bundles, or if those touch.
    """
    ranks, n = matrices.ranks, matrices.size
    circle, blocks = _blocks_near_rotation(matrices, rho, offset)
    clusters = {
        "unstable": slice(0, unstable),
        "tangent": slice(unstable, unstable + neutral),
        "stable": slice(unstable + neutral, n),
    }
    clusters = {kind: cluster for kind, cluster in clusters.items() if cluster.start < cluster.stop}
    bases = invariant_bundles(blocks.reshape(-1, n, n), ranks, list(clusters.values()))
    all_columns = np.concatenate(bases, axis=2)
    if ranks.max((np.linalg.slogdet(all_columns)[0] == 0).any()):
        raise NumericalError("the stable and unstable bundles touch", "no splitting")
    duals = np.linalg.inv(all_columns)

    projectors = {}
    dimensions = {}
    angles = {}
    roughness = 0.0
    for (kind, cluster), basis in zip(clusters.items(), bases, strict=True):
        if kind == "tangent":
            continue
        # These rows are dual to orthonormal columns, so their norm is that of the projection.
        rows = duals[:, cluster]
        squared_norm = np.linalg.eigvalsh(rows @ rows.swapaxes(1, 2)).max(initial=1.0)
        angles[kind] = float(np.arcsin(ranks.max(squared_norm) ** -0.5))
        dimensions[kind] = basis.shape[2]
        projectors[kind] = (basis @ basis.swapaxes(1, 2)).reshape(blocks.shape)
        modes = lattice.highest_modes(circle, projectors[kind][:, 0])
        roughness = max(roughness, float(ranks.max(np.abs(modes).max(initial=0.0))))
    return Splitting(circle, projectors, dimensions, angles, roughness)


def _blocks_near_rotation(
    matrices: TransferMatrices, rho: float, offset: float
) -> tuple[Circle, Array]:
    """Return a circle whose p/q is close to ρ, and the blocks (q_local, N, n, n) on it."""
    circle = matrices.circle
    blocks = matrices.by_return(matrices.blocks)
    if offset == 0 or circle.q >= BUNDLE_POINTS:
        return circle, blocks
    affordable = MOST_CIRCLE_ENTRIES // (blocks.shape[1] * matrices.size**2)
    finer = closest_circle(rho, max(circle.q + 1, min(BUNDLE_POINTS, affordable)), circle)
    return finer, lattice.resampled(circle, blocks, finer)


def grid_splitting(
    matrices: TransferMatrices, sizes: tuple[int, ...], rotation: Array, unstable: int, gap: float
) -> Splitting:
    """Return the angle and roughness of the bundles over a rotation vector, but no projectors.

    At each point of the grid, `unstable` random directions arrive from the past, and so span the
    unstable bundle. As many arrive from the future by the transposed blocks, and so are normal to
    the stable bundle. The `gap` between the exponents sets how far they come. Collective.
    """
    blocks, tangents = condensed_steps(matrices, matrices.resolved)
    rows = gathered_rows(matrices, sizes, blocks, tangents)
    points = matrices.circle.q

    def blocks_after(returns: int) -> Array:
        """Return the transversal blocks (N, points, n, n), so many returns after each point."""
        moved = shifted(rows, returns * rotation).reshape(-1, *rows.shape[-2:])
        return transversal_blocks(moved, blocks.shape[1], len(matrices.phases)).swapaxes(0, 1)

    most_returns = max(MOST_ITERATED_ENTRIES // rows.size, AFFORDABLE_RETURNS)
    distance = int(np.clip(LOG_SEPARATION / gap, 2, most_returns))
    right, left = np.random.default_rng(0).standard_normal((2, points, matrices.size, unstable))
    for returns in range(distance, 0, -1):
        pairs = zip(blocks_after(-returns), blocks_after(returns - 1)[::-1], strict=True)
        for past, future in pairs:
            right, left = np.linalg.qr([past @ right, future.swapaxes(1, 2) @ left])[0]

    sine = np.linalg.svd(left.swapaxes(1, 2) @ right, compute_uv=False).min()
    angle = float(np.arcsin(min(sine, 1.0)))
    projectors = ((basis @ basis.swapaxes(1, 2)).reshape(*sizes, -1) for basis in (left, right))
    # Noise of size 1 at the points has modes of about 1/√points.
    roughness = max(map(truncation_estimate, projectors)) * points**0.5
    return Splitting(matrices.circle, {}, {}, {"unstable": angle}, roughness)
