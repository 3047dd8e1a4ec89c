"""Reduced bases by proper orthogonal decomposition (POD), and Galerkin projection on them.

A vector of n components consists of blocks, one for each physical field. Each block is projected on
orthonormal modes of its own, and blocks of equal size share their modes. A structure's
displacements and velocities thus have the same modes, so that its reduced model keeps its energy
balance. The `rank` of a basis is its number of vectors, while `ranks` are the MPI processes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..parallel.ranks import Ranks
from .products import products

# A singular value below this share of the largest one is rounding.
ROUNDING = 1e-14
# A random sketch needs a few more columns than the modes that it is to find.
OVERSAMPLING = 6


def _slices(sizes: Sequence[int]) -> list[slice]:
    """Return the places of consecutive blocks of these sizes."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """A block-diagonal orthonormal basis of r vectors with n components."""

    block_sizes: tuple[int, ...]
    modes: Mapping[int, Array]
    """For each size of block, its orthonormal modes as rows (count, size)."""

    @classmethod
    def first(cls, block_sizes: Sequence[int], complete_up_to: int) -> "ReducedBasis":
        """Return the basis in which small blocks keep all their components, and the others none."""
        modes = {size: np.eye(size if size <= complete_up_to else 0, size) for size in block_sizes}
        return cls(tuple(block_sizes), modes)

    @cached_property
    def block_ranks(self) -> tuple[int, ...]:
        """The number of modes of each block."""
        return tuple(len(self.modes[size]) for size in self.block_sizes)

    @cached_property
    def rank(self) -> int:
        """r, the number of reduced coordinates."""
        return sum(self.block_ranks)

    @property
    def is_complete(self) -> bool:
        """Whether it spans all n components, so that nothing is lost."""
        return self.block_ranks == self.block_sizes

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, Array]]:
        """For each block: its components, its reduced coordinates and its modes."""
        modes = [self.modes[size] for size in self.block_sizes]
        return list(zip(_slices(self.block_sizes), _slices(self.block_ranks), modes, strict=True))

    def project(self, x: Array) -> Array:
        """Return the reduced coordinates (K, r) of the vectors x (K, n)."""
        return np.hstack([x[:, components] @ modes.T for components, _, modes in self._blocks])

    def lift(self, coordinates: Array) -> Array:
        """Return the vectors (K, n) that have these reduced coordinates (K, r)."""
        x = np.empty((len(coordinates), sum(self.block_sizes)), coordinates.dtype)
        for components, reduced, modes in self._blocks:
            np.matmul(coordinates[:, reduced], modes, out=x[:, components])
        return x

    def coordinate_scale(self, scale: Array) -> Array:
        """Return typical sizes (r,) of the coordinates: the largest `scale` (n,) in each block."""
        largest = [scale[components].max() for components, _, _ in self._blocks]
        return np.repeat(largest, self.block_ranks)

    def projected_matrix(self, matrix: Any) -> Array:
        """Return the Galerkin projection (r, r) of a sparse matrix."""
        images = products(sparse.csr_matrix(matrix), self.lift(np.eye(self.rank)))
        return self.project(images).T

    def projected_operators(self, apply: Callable[[Array], Array], count: int) -> Array:
        """Return the Galerkin projections (count, r, r) of operators known by their products.

        `apply` takes one vector (1, n), and gives its image (count, n) under each operator.
        """
        projections = np.empty((count, self.rank, self.rank))
        for column, unit in enumerate(np.eye(self.rank)):
            projections[..., column] = self.project(apply(self.lift(unit[None])))
        return projections

    def extended(
        self, snapshots: Array, most: int, least: float, ranks: Ranks | None = None
    ) -> "ReducedBasis":
        """Return the basis with the leading POD modes of what it misses of the snapshots (K, n).

        Each size of block gains at most `most` modes, and none with a singular value below `least`.
        With `ranks` this is collective: each rank has snapshots of its own.
        """
        extended = dict(self.modes)
        for size, old in self.modes.items():
            count = min(most, size - len(old))
            if count <= 0:
                continue
            sharing = [components for components, _, modes in self._blocks if modes is old]
            missed = np.vstack([snapshots[:, components] for components in sharing])
            if len(old):
                # One pass of Gram–Schmidt leaves rounding along the old modes.
                missed = missed - missed @ old.T @ old
                missed = missed - missed @ old.T @ old
            if ranks is not None:
                missed = leading_rows(missed, min(count + OVERSAMPLING, size), ranks)
            _, singular_values, candidates = np.linalg.svd(missed, full_matrices=False)
            threshold = max(least, ROUNDING * singular_values.max(initial=0.0))
            new = candidates[:count][singular_values[:count] > threshold]
            new = new - new @ old.T @ old
            orthonormal = np.linalg.qr(new.T)[0].T
            extended[size] = np.vstack([old, orthonormal])
        return ReducedBasis(self.block_sizes, extended)


def leading_rows(rows: Array, count: int, ranks: Ranks) -> Array:
    """Return up to `count` rows with about the leading singular values and vectors of `rows`.

    The method is the randomized range finder, with one power iteration. It is collective, and
    takes the rows of all ranks together.
    """
    probes = np.random.default_rng(0).standard_normal((rows.shape[1], count))
    for _ in range(2):
        # By a QR factorization, since the Gram matrix would lose half of the digits.
        images = ranks.gather(rows @ probes)
        first = sum(map(len, images[: ranks.rank]))
        orthonormal = np.linalg.qr(np.concatenate(images))[0]
        sketch = ranks.sum(orthonormal[first : first + len(rows)].T @ rows)
        probes = np.linalg.qr(sketch.T)[0]
    return sketch
