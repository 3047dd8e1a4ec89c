"""The linearized dynamics on a torus with a rotation vector.

Its blocks lie on a tensor grid of the angles φ, and are multiplied along the true rotation.
"""

import math
from collections.abc import Sequence

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.birkhoff import bump, weighted_growth
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.trigonometric import cardinal, contracted

from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.rotation import RotationVectorCocycle
from torus.stability.reduced.enrichment import Subspace
from torus.stability.reduced.matrices import BasisReduction, ReducedMatrices
from torus.stability.reduced.model import ReducedModel, Section
from torus.stability.reduced.refinement import FIRST_NODES, Refinement

# The solution is thinned to the first of these numbers of points at which its Jacobian's outermost
# modes are below ENOUGH. The exponents are averages, and change far less than that.
THINNED, ENOUGH, MOST_ENTRIES = (5_000, 60_000, 400_000), 1e-6, 8_000_000
# The most work for the section's blocks, as points × coordinates³, and its most points.
SECTION_WORK, SECTION_POINTS = 3e7, 12_000
TRIAL_RETURNS = 256


def _thinned(shape: Sequence[int], most: float) -> tuple[int, ...]:
    sizes = np.array(shape)
    while sizes.prod() > most and sizes.max() > 3:
        sizes[np.where(sizes > 3, sizes / shape + 1e-6 * sizes, 0).argmax()] -= 2
    return tuple(sizes.tolist())


class RotationVectorRefinement(Refinement):
    """`circle` only says how the ranks share the points of the section."""

    def _first_model(self) -> tuple[ReducedModel, Subspace]:
        full, x, values = self.point, self.point.x, self.point.values
        self.rotation, n = full.invariant.rotation(values), x.shape[1]
        most = MOST_ENTRIES / max(min(n, 60) + 16 * (full.invariant.model.times > 1), 1) ** 2
        for points in THINNED:
            shape = _thinned(full.grid.shape, min(points, most))
            point = full.resampled(shape)
            subspace = Subspace(point, self.shown)
            found = ReducedModel(point, subspace.shapes, FIRST_NODES)
            if (
                shape == full.grid.shape
                or points > most
                or (found.tail < ENOUGH and not self.phases)
            ):
                break
        return found, subspace

    def _take_circle(self, least: int) -> None:
        """With about `least` points along each φ."""
        shape = np.array(self.reduced.grid.shape[: len(self.rotation)])
        wanted = np.maximum(shape * least // shape.max(), 3) | 1
        most = min(SECTION_POINTS, SECTION_WORK / len(self.reduced.scale) ** 3)
        self.sizes = _thinned(wanted.tolist(), most)
        self.circle = Circle(1, math.prod(self.sizes), self.ranks)
        own = slice(self.circle.first, self.circle.first + self.circle.count)
        self._section = Section([np.arange(size) / size for size in self.sizes], own)

    def _points(self) -> int:
        return 3 * max(self.reduced.grid.shape[: len(self.rotation)]) // 2

    def _successive(self) -> Array:
        whole = super()._successive().reshape(*self.sizes, -1)
        phi = np.outer(self.rotation, np.arange(TRIAL_RETURNS)) % 1
        found = contracted(whole, list(map(cardinal, self.sizes, phi)))
        return found.reshape(-1, *self.blocks.shape[1:])

    def _growth(self) -> Array:
        m = self.blocks.shape[1]
        start = np.random.default_rng(0).standard_normal((m, min(m, self.shown + 6)))
        blocks = self._successive().reshape(TRIAL_RETURNS, -1, m, m)
        found = weighted_growth(blocks, bump(TRIAL_RETURNS), np.linalg.qr(start)[0].T.copy())
        # All ranks must decide alike, whatever their rounding.
        return np.append(self.ranks.gather(-np.sort(-found))[0], np.full(m - len(found), -np.inf))

    def _tangential(self, matrices: ReducedMatrices) -> Array:
        return np.argsort(np.abs(self._logs))[: len(self.phases)]

    def _halved(self, logs: Array) -> Array:
        """A short trajectory mixes close exponents, so they share the sum of their changes."""
        change = super()._halved(logs)
        return np.asarray((np.abs(self._logs[:, None] - self._logs) < 10 / TRIAL_RETURNS) @ change)

    def _over_base(self, matrices: ReducedMatrices, reduction: BasisReduction) -> Cocycle:
        return RotationVectorCocycle(self._base(), matrices, self.sizes, self.rotation, reduction)

    def _slip(self, matrices: ReducedMatrices) -> float:
        images = matrices.tangents() @ self.blocks.swapaxes(1, 2)
        gaps = images - matrices.tangents_at(1 / self._run)
        squares = self.ranks.sum([(one**2).sum(axis=(0, 2)) for one in (gaps, images)])
        return self._run * float(np.sqrt(squares[0] / squares[1]).sum())
