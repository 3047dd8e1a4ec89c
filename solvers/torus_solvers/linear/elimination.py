"""The folding of one rank's stretch of a chain into a single equation, by orthogonal elimination.

    ⎡ V₀ −I            ⎤ ⎡ x₀  ⎤   ⎡ r₀      ⎤
    ⎢    V₁ −I         ⎥ ⎢ x₁  ⎥ = ⎢ r₁      ⎥      becomes      E x₀ + F x_L = z₀
    ⎢       ⋱   ⋱      ⎥ ⎢ ⋮   ⎥   ⎢ ⋮       ⎥
    ⎣        V_{L−1} −I⎦ ⎣ x_L ⎦   ⎣ r_{L−1} ⎦

*Elimination* carries a right-hand side r to z. Once x₀ and x_L are known, *substitution* gives the
unknowns between them from z₁ … z_{L−1}. chain_kernels.py has the method.
Nothing here is collective.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Array
from ..jit.kernels import COMPILES, extent
from ..jit.lanes import LANES
from . import chain_kernels, piece_kernels

# A stretch with fewer links has its factors in the cache, where storing them costs little.
FEWEST_FOR_PIECES = 30_000
# Larger blocks cost more to factor again than to read from memory.
LARGEST_FOR_PIECES = 3


class Elimination(ABC):
    """The elimination of x_1 … x_{L−1} from a stretch.

    Vectors have the shape (L, n), and a method's input may be the same array as its output.
    """

    folded: Array
    """[E F], of shape (n, 2n). It is not finite if the elimination has broken down."""

    @abstractmethod
    def eliminate(self, r: Array, z: Array) -> None:
        """Transform the right-hand side r into z, where z[0] belongs to the folded equation."""

    @abstractmethod
    def substitute(self, z: Array, ends: Array) -> None:
        """Turn z into the solution x_0 … x_{L−1} in place, given ends = (x_0, x_L)."""

    @abstractmethod
    def eliminate_transposed(self, z: Array) -> None:
        """Apply the transpose of `eliminate` to z, in place."""

    @abstractmethod
    def substitute_transposed(self, x: Array, z: Array) -> Array:
        """Apply the transpose of `substitute` to x: fill z[1:], and return the ends (2, n)."""


class HouseholderElimination(Elimination):
    """Orthogonal elimination with stored factors. It is stable for saddles and singular blocks.

    `blocks` (L, n, n) are the V_k. `following` (L, n, n) may hold other blocks in the place of −I.
    """

    def __init__(self, blocks: Array, following: Array | None = None) -> None:
        links, n, _ = blocks.shape
        self._size = extent(n, links)
        self._following = following
        self._transforms = np.empty((links - 1, 2 * n, 2 * n))
        self._spikes = np.empty((links - 1, n, n))
        self.folded = np.empty((n, 2 * n))
        outputs = (self._transforms, self._spikes, self.folded)
        if n < chain_kernels.SMALLEST_FOR_BLAS:
            chain_kernels.factor(self._size, blocks, following, *outputs)
            return
        try:
            chain_kernels.factor_large(blocks, following, *outputs)
        except np.linalg.LinAlgError:
            # One rank must not raise alone. All of them will see the NaN.
            self.folded[:] = np.nan

    @classmethod
    def of_folded(cls, folded: Array) -> "HouseholderElimination":
        """Return the elimination of a chain whose links are folded stretches [E F] (K, n, 2n)."""
        n = folded.shape[1]
        return cls(folded[..., :n].copy(), folded[..., n:].copy())

    def eliminate(self, r: Array, z: Array) -> None:
        chain_kernels.eliminate(self._size, self._transforms, r, z)

    def substitute(self, z: Array, ends: Array) -> None:
        chain_kernels.substitute(
            self._size, self._transforms, self._spikes, self._following, z, ends
        )

    def eliminate_transposed(self, z: Array) -> None:
        chain_kernels.eliminate_transposed(self._size, self._transforms, z)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        ends = np.empty((2, len(self._size)))
        chain_kernels.substitute_transposed(
            self._size, self._transforms, self._spikes, self._following, x, z, ends
        )
        return ends


class PieceElimination(Elimination):
    """Orthogonal elimination of a long stretch of small blocks, in a thirtieth of the memory.

    Short pieces are folded side by side, in *batches* of one for each lane of a vector register,
    and their factors are not stored. The folded pieces, and after them the *tail* of links that are
    left over, form a short *coarse* chain.
    """

    def __init__(self, blocks: Array) -> None:
        links, n, _ = blocks.shape
        self._blocks = np.ascontiguousarray(blocks)
        self._size = (0,) * n  # As a tuple it makes n a constant of the kernel, which lanes need.
        # The tail keeps at least one link, which starts where the last piece ends.
        batches = (links - 1) // (LANES * piece_kernels.LENGTH)
        self._pieces = batches * LANES
        self._tail = self._pieces * piece_kernels.LENGTH
        piece_starts = np.arange(0, self._tail, piece_kernels.LENGTH)
        self._coarse_links = np.append(piece_starts, np.arange(self._tail, links))

        folded = np.empty((len(self._coarse_links), n, 2 * n))
        no_vector = np.empty((0, n))
        self._sweep(piece_kernels.FOLD, no_vector, no_vector, folded)
        folded[self._pieces :, :, :n] = blocks[self._tail :]
        folded[self._pieces :, :, n:] = -np.eye(n)
        self._coarse = HouseholderElimination.of_folded(folded)
        self.folded = self._coarse.folded

    def _sweep(self, task: int, r: Array, z: Array, per_piece: Array | None = None) -> None:
        """Do a task of `piece_kernels.sweep` on the pieces, and copy the tail of r into z."""
        if per_piece is None:
            per_piece = np.empty((0, 0, 0))
        memory = piece_kernels.workspace(z.shape[1])
        r = np.ascontiguousarray(r)
        piece_kernels.sweep(self._size, task, self._pieces, self._blocks, r, z, per_piece, memory)
        z[self._tail :] = r[self._tail :]

    def eliminate(self, r: Array, z: Array) -> None:
        self._sweep(piece_kernels.ELIMINATE, r, z)
        coarse = z.take(self._coarse_links, 0)
        self._coarse.eliminate(coarse, coarse)
        z[self._coarse_links] = coarse

    def substitute(self, z: Array, ends: Array) -> None:
        coarse = z.take(self._coarse_links, 0)
        self._coarse.substitute(coarse, ends)
        piece_ends = np.stack([coarse[:-1], coarse[1:]], axis=1)
        self._sweep(piece_kernels.SUBSTITUTE, z, z, piece_ends)
        z[self._tail :] = coarse[self._pieces :]

    def eliminate_transposed(self, z: Array) -> None:
        coarse = z.take(self._coarse_links, 0)
        self._coarse.eliminate_transposed(coarse)
        z[self._coarse_links] = coarse
        self._sweep(piece_kernels.ELIMINATE_TRANSPOSED, z, z)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        piece_ends = np.empty((self._pieces, 2, z.shape[1]))
        self._sweep(piece_kernels.SUBSTITUTE_TRANSPOSED, x, z, piece_ends)
        coarse = np.concatenate([piece_ends[:, 0], z[self._tail :]])
        coarse[1 : self._pieces + 1] += piece_ends[:, 1]
        ends = self._coarse.substitute_transposed(coarse, coarse)
        z[self._coarse_links] = coarse
        return ends


def orthogonal_elimination(blocks: Array) -> Elimination:
    """Return the quicker of the two orthogonal eliminations for these blocks (L, n, n)."""
    links, n, _ = blocks.shape
    if links >= FEWEST_FOR_PIECES and n <= LARGEST_FOR_PIECES and COMPILES:
        return PieceElimination(blocks)
    return HouseholderElimination(blocks)
