"""The stable and unstable bundles of an object that has both."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.bundles import invariant_bundles
from torus_solvers.errors import NumericalError
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.trigonometric import outermost, shifted

from torus.invariants.approximants import closest_circle
from torus.stability.trajectories import balanced_steps, transversal_blocks, whole_section
from torus.stability.transfer import FINE_Q, TransferMatrices

SPARE_ENTRIES, MOST_ENTRIES = 2_000_000, 20_000_000
# The logarithm of the factor by which the growth of a bundle must outdo that of the rest.
SORTED = 14.0


@dataclass(frozen=True, eq=False)
class Splitting:
    """Orthogonal projectors (q_local, N, n, n) on a circle whose p/q is close to ρ.

    Unlike bases they are periodic and smooth in φ, so they can be interpolated.
    """

    circle: Circle
    projectors: dict[str, Array]
    dimensions: dict[str, int]
    angles: dict[str, float]
    """The smallest between each bundle and the sum of the others."""
    roughness: float


def splitting_of(
    matrices: TransferMatrices, rho: float, offset: float, unstable: int, neutral: int
) -> Splitting:
    """Raises NumericalError if growth rates do not separate the bundles."""
    circle, grid, n = matrices.circle, matrices.by_return(matrices.blocks), matrices.blocks.shape[1]
    if offset != 0 and circle.q < 4 * FINE_Q:
        least = max(circle.q + 1, min(4 * FINE_Q, SPARE_ENTRIES // (grid.shape[1] * n * n)))
        finer = closest_circle(rho, least, circle)
        circle, grid = finer, lattice.resampled(circle, grid, finer)
    ends = [0, unstable, unstable + neutral, n]
    runs = zip(("unstable", "tangent", "stable"), pairwise(ends), strict=True)
    clusters = {kind: slice(*pair) for kind, pair in runs if pair[0] < pair[1]}
    bases = invariant_bundles(grid.reshape(-1, n, n), matrices.ranks, list(clusters.values()))
    joined = np.concatenate(bases, axis=2)
    if matrices.ranks.max((np.linalg.slogdet(joined)[0] == 0).any()):
        raise NumericalError("the stable and unstable bundles touch", "no splitting")
    # Rows of the inverse are dual to orthonormal columns, so their norm is that of the projection.
    duals = np.linalg.inv(joined)
    projectors, dimensions, angles, roughness = {}, {}, {}, 0.0
    for (kind, cluster), basis in zip(clusters.items(), bases, strict=True):
        if kind == "tangent":
            continue
        rows = duals[:, cluster]
        squares = np.linalg.eigvalsh(rows @ rows.swapaxes(1, 2)).max(initial=1.0)
        angles[kind] = float(np.arcsin(matrices.ranks.max(squares) ** -0.5))
        dimensions[kind] = basis.shape[2]
        projectors[kind] = (basis @ basis.swapaxes(1, 2)).reshape(grid.shape)
        modes = lattice.highest_modes(circle, projectors[kind][:, 0])
        roughness = max(roughness, float(matrices.ranks.max(np.abs(modes).max(initial=0.0))))
    return Splitting(circle, projectors, dimensions, angles, roughness)


def grid_splitting(
    matrices: TransferMatrices, sizes: tuple[int, ...], rotation: Array, unstable: int, gap: float
) -> Splitting:
    """With several angles φ, only the angle between the bundles and their roughness.

    Each point of the grid follows its own trajectory, for long enough that the `gap` between the
    exponents sorts the directions. Where no continuous bundles exist, neighbours disagree.
    """
    grid, tangents = balanced_steps(matrices, matrices.resolved)
    rows, n = whole_section(matrices, sizes, grid, tangents), matrices.size
    count = int(np.clip(SORTED / gap, 2, max(MOST_ENTRIES // rows.size, 50)))
    starts = np.random.default_rng(0).standard_normal((2, matrices.circle.q, n, unstable))

    def blocks(returns: int) -> Array:
        found = shifted(rows, returns * rotation).reshape(-1, *rows.shape[-2:])
        return transversal_blocks(found, grid.shape[1], len(matrices.phases)).swapaxes(0, 1)

    right, left = starts
    for returns in range(count, 0, -1):
        for before, after in zip(blocks(-returns), blocks(returns - 1)[::-1], strict=True):
            right, left = np.linalg.qr([before @ right, after.swapaxes(1, 2) @ left])[0]
    angle = np.arcsin(min(np.linalg.svd(left.swapaxes(1, 2) @ right, compute_uv=False).min(), 1.0))
    projectors = ((one @ one.swapaxes(1, 2)).reshape(*sizes, -1) for one in (left, right))
    roughness = max(map(outermost, projectors)) * matrices.circle.q**0.5
    return Splitting(matrices.circle, {}, {}, {"unstable": float(angle)}, roughness)
