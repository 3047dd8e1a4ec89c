"""The stable and unstable bundles of an object that has both."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.bundles import invariant_bundles
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.circle import Circle

from torus.discretization import lattice
from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.function import Places, Sampler
from torus.stability.exponents import FINE_Q, closest_circle

SPARE_ENTRIES = 2_000_000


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

    def basis(self, sampler: Sampler, at: Places, kind: str) -> Array:
        """Orthonormal columns (K, n, dimension)."""
        grid, n, phi, cells = self.projectors[kind], len(sampler.scale), at.phi, at.cells
        is_flow, backwards = sampler.field.subject.is_flow, kind == "stable"
        if is_flow and backwards:
            # Each bundle is carried in the direction of time in which it attracts.
            returns, cells = np.divmod(cells + 1, grid.shape[1])
            phi = phi + returns * sampler.values.get("rho", 0.0)
        found = lattice.sampled(self.circle, grid.reshape(*grid.shape[:2], n * n), phi, cells)
        basis = np.linalg.eigh(found.reshape(-1, n, n))[1][..., n - self.dimensions[kind] :]
        if not is_flow:
            return basis
        lead = sampler.lead(sampler.nodes(at), at)
        if backwards:
            return np.linalg.qr(np.linalg.solve(sampler.rest(lead.image, at).blocks, basis))[0]
        return np.linalg.qr(lead.blocks @ basis)[0]


def splitting_of(point: InvariantEvaluation, unstable: int) -> Splitting:
    """Raises NumericalError if growth rates do not separate the bundles."""
    field, n = point.field, point.x.shape[1]
    circle, run, grid = field.mesh.circle, field.mesh.run, field.mesh.grid(point.chain.blocks)
    if field.offset(point.values) != 0 and circle.q < 4 * FINE_Q:
        least = max(circle.q + 1, min(4 * FINE_Q, SPARE_ENTRIES // (run * n * n)))
        finer = closest_circle(point.values["rho"], least, circle)
        circle, grid = finer, lattice.resampled(circle, grid, finer)
    ends = [0, unstable, unstable + len(field.subject.phases), n]
    runs = zip(("unstable", "tangent", "stable"), pairwise(ends), strict=True)
    clusters = {kind: slice(*pair) for kind, pair in runs if pair[0] < pair[1]}
    bases = invariant_bundles(grid.reshape(-1, n, n), field.ranks, list(clusters.values()))
    joined = np.concatenate(bases, axis=2)
    if field.ranks.max((np.linalg.slogdet(joined)[0] == 0).any()):
        raise NumericalError("the stable and unstable bundles touch", "no splitting")
    # Rows of the inverse are dual to orthonormal columns, so their norm is that of the projection.
    duals = np.linalg.inv(joined)
    projectors, dimensions, angles, roughness = {}, {}, {}, 0.0
    for (kind, cluster), basis in zip(clusters.items(), bases, strict=True):
        if kind == "tangent":
            continue
        rows = duals[:, cluster]
        squares = np.linalg.eigvalsh(rows @ rows.swapaxes(1, 2)).max(initial=1.0)
        angles[kind] = float(np.arcsin(field.ranks.max(squares) ** -0.5))
        dimensions[kind] = basis.shape[2]
        projectors[kind] = (basis @ basis.swapaxes(1, 2)).reshape(grid.shape)
        modes = lattice.highest_modes(circle, projectors[kind][:, 0])
        roughness = max(roughness, float(field.ranks.max(np.abs(modes).max(initial=0.0))))
    return Splitting(circle, projectors, dimensions, angles, roughness)
