"""A few spatial shapes that span most of what the states do, for reduced models.

States of equal size share their shapes. So a structure's displacements and velocities do, and its
reduced model keeps its energy balance.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.linear.products import products
from torus_solvers.parallel.ranks import Ranks

from torus.models.vectors.layout import Layout


@dataclass(frozen=True, eq=False)
class Shapes:
    layout: Layout
    bases: Mapping[int, Array]
    """For each size of state, orthonormal rows (count, size)."""

    @classmethod
    def first(cls, layout: Layout, complete_up_to: int) -> "Shapes":
        """Small states have all their shapes, and the others none yet."""
        return cls(layout, {k: np.eye(k * (k <= complete_up_to), k) for k in layout.sizes})

    @cached_property
    def reduced(self) -> Layout:
        return Layout(self.layout.names, tuple(len(self.bases[size]) for size in self.layout.sizes))

    @property
    def is_complete(self) -> bool:
        return self.reduced.size == self.layout.size

    @cached_property
    def _parts(self) -> list[tuple[slice, slice, Array]]:
        bases = (self.bases[size] for size in self.layout.sizes)
        return list(zip(self.layout.slices, self.reduced.slices, bases, strict=True))

    def project(self, x: Array) -> Array:
        """From components (K, n) to coordinates (K, r)."""
        return np.hstack([x[:, place] @ basis.T for place, _, basis in self._parts])

    def lift(self, coordinates: Array) -> Array:
        found = np.empty((len(coordinates), self.layout.size), coordinates.dtype)
        for full, place, basis in self._parts:
            np.matmul(coordinates[:, place], basis, out=found[:, full])
        return found

    def scale(self, scale: Array) -> Array:
        """Of the coordinates, from that of the components."""
        return self.reduced.spread(self.layout.largest(scale))

    def matrix(self, full: Any) -> Array:
        """The reduced form (r, r) of a sparse matrix."""
        return self.project(
            products(sparse.csr_matrix(full), self.lift(np.eye(self.reduced.size)))
        ).T

    def matrices(self, apply: Callable[[Array], Array], count: int) -> Array:
        """The same (count, r, r) of Jacobians, from their products with one row."""
        r = self.reduced.size
        found = np.empty((count, r, r))
        for j, unit in enumerate(np.eye(r)):
            found[..., j] = self.project(apply(self.lift(unit[None])))
        return found

    def extended(
        self, samples: Array, most: int, least: float, ranks: Ranks | None = None
    ) -> "Shapes":
        """With up to `most` more shapes for each size: the leading ones that samples (K, n) add.

        Those whose singular value is below `least` are left out. With `ranks`, each has samples of
        its own, and the shapes come from a random sketch of them all.
        """
        bases = dict(self.bases)
        for size, old in self.bases.items():
            if (count := min(most, size - len(old))) <= 0:
                continue
            rows = np.vstack([samples[:, place] for place, _, basis in self._parts if basis is old])
            for _ in range(2 * bool(len(old))):
                rows = rows - rows @ old.T @ old
            if ranks is not None:
                rows = leading_rows(rows, min(count + 6, size), ranks)
            _, weights, shapes = np.linalg.svd(rows, full_matrices=False)
            new = shapes[:count][weights[:count] > max(least, 1e-14 * weights.max(initial=0.0))]
            bases[size] = np.vstack([old, np.linalg.qr((new - new @ old.T @ old).T)[0].T])
        return Shapes(self.layout, bases)


def leading_rows(rows: Array, count: int, ranks: Ranks) -> Array:
    """A few rows with the leading singular values and vectors of all ranks' rows."""
    probes = np.random.default_rng(0).standard_normal((rows.shape[1], count))
    for _ in range(2):
        # Through the triangular factor, since the Gram matrix would lose half of the digits.
        images = rows @ probes
        parts = ranks.gather(images)
        first = sum(map(len, parts[: ranks.rank]))
        left = np.linalg.qr(np.concatenate(parts))[0][first : first + len(rows)]
        found = ranks.sum(left.T @ rows)
        probes = np.linalg.qr(found.T)[0]
    return found
