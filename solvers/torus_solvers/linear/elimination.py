"""Ways to fold one rank's stretch of a chain into a single equation E x_0 + F x_L = z_0."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from math import isqrt
from typing import Any

import numpy as np

from torus_solvers.jit.kernels import COMPILES
from torus_solvers.jit.lanes import LANES

from ..arrays import Array
from ..jit.kernels import extent
from . import chain_kernels, piece_kernels

SMALLEST_FOR_BLAS = 16
# Fewer links have their factors in the cache. Larger blocks cost more to factor than to read.
FEWEST_FOR_PIECES, LARGEST_FOR_PIECES = 30_000, 3
LARGEST_GROWTH = 1e4


class Elimination(ABC):
    """The elimination of x_1 … x_{L−1}. Vectors have shape (L, n), and may be one array."""

    ends: Array
    """[E F], of shape (n, 2n)."""

    @abstractmethod
    def eliminate(self, r: Array, z: Array) -> None:
        """Transform the right-hand side r into z, where z[0] belongs to the folded equation."""

    @abstractmethod
    def substitute(self, z: Array, ends: Array) -> None:
        """Turn z into the solution, given ends = (x_0, x_L)."""

    @abstractmethod
    def eliminate_transposed(self, z: Array) -> None: ...

    @abstractmethod
    def substitute_transposed(self, x: Array, z: Array) -> Array: ...


class HouseholderElimination(Elimination):
    """Orthogonal elimination: stable for saddles and for singular blocks."""

    def __init__(self, blocks: Array, following: Array | None = None) -> None:
        count, n, _ = blocks.shape
        self._size, self.ends = extent(n, count), np.empty((n, 2 * n))
        self._steps = np.empty((count - 1, 2 * n, 2 * n))
        self._factors = (self._steps, np.empty((count - 1, n, n)), following)
        arguments = (blocks, following, *self._factors[:2], self.ends)
        if n < SMALLEST_FOR_BLAS:
            chain_kernels.factor(self._size, *arguments)
            return
        try:
            chain_kernels.factor_large(*arguments)
        except np.linalg.LinAlgError:
            self.ends[:] = np.nan

    def eliminate(self, r: Array, z: Array) -> None:
        chain_kernels.eliminate(self._size, self._steps, r, z)

    def substitute(self, z: Array, ends: Array) -> None:
        chain_kernels.substitute(self._size, *self._factors, z, ends)

    def eliminate_transposed(self, z: Array) -> None:
        chain_kernels.eliminate_transposed(self._size, self._steps, z)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        ends = np.empty((2, len(self._size)))
        chain_kernels.substitute_transposed(self._size, *self._factors, x, z, ends)
        return ends


class PieceElimination(Elimination):
    """The same for a long stretch of small blocks, in a thirtieth of the memory.

    Short pieces are folded side by side. With the few links left over they form a short chain.
    """

    def __init__(self, blocks: Array) -> None:
        count, n, _ = blocks.shape
        self._blocks, self._size = np.ascontiguousarray(blocks), (0,) * n
        self._pieces = pieces = (count - 1) // (LANES * piece_kernels.LENGTH) * LANES
        self._rest = rest = pieces * piece_kernels.LENGTH
        self._firsts = np.append(np.arange(0, rest, piece_kernels.LENGTH), np.arange(rest, count))
        links, unused = np.empty((len(self._firsts), n, 2 * n)), np.empty((0, n))
        self._sweep(piece_kernels.FOLD, unused, unused, links)
        links[pieces:, :, :n], links[pieces:, :, n:] = blocks[rest:], -np.eye(n)
        self._joint = HouseholderElimination(links[..., :n].copy(), links[..., n:].copy())
        self.ends = self._joint.ends

    def _sweep(self, task: int, r: Array, z: Array, ends: Array | None = None) -> None:
        ends, room = np.empty((0, 0, 0)) if ends is None else ends, piece_kernels.room(z.shape[1])
        r = np.ascontiguousarray(r)
        piece_kernels.sweep(self._size, task, self._pieces, self._blocks, r, z, ends, room)
        z[self._rest :] = r[self._rest :]

    def eliminate(self, r: Array, z: Array) -> None:
        self._sweep(piece_kernels.ELIMINATE, r, z)
        joint = z.take(self._firsts, 0)
        self._joint.eliminate(joint, joint)
        z[self._firsts] = joint

    def substitute(self, z: Array, ends: Array) -> None:
        joint = z.take(self._firsts, 0)
        self._joint.substitute(joint, ends)
        self._sweep(piece_kernels.SUBSTITUTE, z, z, np.stack([joint[:-1], joint[1:]], axis=1))
        z[self._rest :] = joint[self._pieces :]

    def eliminate_transposed(self, z: Array) -> None:
        joint = z.take(self._firsts, 0)
        self._joint.eliminate_transposed(joint)
        z[self._firsts] = joint
        self._sweep(piece_kernels.ELIMINATE_TRANSPOSED, z, z)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        pairs = np.empty((self._pieces, 2, z.shape[1]))
        self._sweep(piece_kernels.SUBSTITUTE_TRANSPOSED, x, z, pairs)
        joint = np.concatenate([pairs[:, 0], z[self._rest :]])
        joint[1 : self._pieces + 1] += pairs[:, 1]
        ends = self._joint.substitute_transposed(joint, joint)
        z[self._firsts] = joint
        return ends


def takes_pieces(links: int, n: int) -> bool:
    return links >= FEWEST_FOR_PIECES and n <= LARGEST_FOR_PIECES and COMPILES


def orthogonal_elimination(blocks: Array) -> Elimination:
    return (PieceElimination if takes_pieces(*blocks.shape[:2]) else HouseholderElimination)(blocks)


class _CutElimination(Elimination):
    """A library's solver on the stretch, cut open so that it is block triangular.

    That follows the chain forwards, which expanding directions would overflow. So the stretch is
    cut into as many pieces as keep the growth moderate, and orthogonal elimination joins them.
    """

    def __init__(self, blocks: Array) -> None:
        length = len(blocks)
        with np.errstate(all="ignore"):
            while len(steep := self._cut(blocks, length)) and length > 1:
                length = min(length // 2, max(int((steep % length).min()), isqrt(length)))
        self._lasts = np.append(self._firsts[1:], len(blocks)) - 1
        self._piece = np.arange(len(blocks)) // length
        self._joint = HouseholderElimination(-self._response[self._lasts])
        self._response[self._lasts] = 0.0
        self.ends = self._joint.ends

    def _cut(self, blocks: Array, length: int) -> Array:
        """Find each piece's response to its first x. Returns the links where that is too large."""
        from scipy import sparse

        count, n, _ = blocks.shape
        self._shape, self._firsts = (count, n), np.arange(0, count, length)
        inner = np.arange(count) % length != 0
        pattern = (np.flatnonzero(inner) - 1, np.append(0, np.cumsum(inner)))
        below = sparse.bsr_matrix(
            (blocks[inner], *pattern), shape=(count * n,) * 2, blocksize=(n, n)
        )
        self._prepare(below - sparse.identity(count * n, format="csr").tobsr((n, n)))
        pushes = np.where(inner[:, None, None], 0.0, blocks)
        self._response = np.stack([self._solved(pushes[..., j], False) for j in range(n)], axis=-1)
        return np.flatnonzero(~(np.abs(self._response).max(axis=(1, 2)) <= LARGEST_GROWTH))

    @abstractmethod
    def _prepare(self, matrix: Any) -> None: ...

    @abstractmethod
    def _solve(self, rhs: Array, transposed: bool) -> Array: ...

    def _solved(self, rhs: Array, transposed: bool) -> Array:
        return self._solve(rhs.ravel(), transposed).reshape(self._shape)

    def eliminate(self, r: Array, z: Array) -> None:
        following = self._solved(r, False)
        joint = -following[self._lasts]
        self._joint.eliminate(joint, joint)
        z[1:], z[self._firsts] = following[:-1], joint

    def substitute(self, z: Array, ends: Array) -> None:
        joint = z[self._firsts]
        self._joint.substitute(joint, ends)
        z[1:] -= np.einsum("kij,kj->ki", self._response, joint[self._piece])[:-1]
        z[self._firsts] = joint

    def eliminate_transposed(self, z: Array) -> None:
        joint, following = z[self._firsts], np.roll(z, -1, axis=0)
        self._joint.eliminate_transposed(joint)
        following[self._lasts] = -joint
        z[:] = self._solved(following, True)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        pushes = np.einsum("kij,ki->kj", self._response, np.roll(x, -1, axis=0))
        joint = x[self._firsts] - np.add.reduceat(pushes, self._firsts)
        ends = self._joint.substitute_transposed(joint, joint)
        z[:], z[self._firsts] = x, joint
        return ends


class LuElimination(_CutElimination):
    """SuperLU in orbit order."""

    def _prepare(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        self._factors = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        return self._factors.solve(rhs, "T" if transposed else "N")


class MultigridElimination(_CutElimination):
    """PyAMG's reduction multigrid (AIR) on the n × n blocks of the cut stretch."""

    def _prepare(self, matrix: Any) -> None:
        self._cycle = cache(lambda transposed: _air_cycle(matrix.T if transposed else matrix))

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        return self._cycle(transposed)(rhs)


def _air_cycle(matrix: Any) -> Callable[[Array], Array]:
    import pyamg

    # Every link depends on its neighbour, however small the block between them is.
    strength = ("classical", {"theta": 0.0, "norm": "abs"})
    restrict = ("air", {"theta": 0.0, "degree": 2})
    blocks = matrix.tobsr(matrix.blocksize) if matrix.blocksize[0] > 1 else matrix.tocsr()
    try:
        levels = pyamg.air_solver(
            blocks,
            strength=strength,
            restrict=restrict,
            max_levels=40,
            coarse_solver=("splu", {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0}),
        )
    except (ValueError, np.linalg.LinAlgError):
        levels = None
    if levels is None or not np.isfinite(levels.levels[-1].A.data).all():
        return lambda rhs: np.full(rhs.shape, np.nan)
    return levels.aspreconditioner().matvec


ELIMINATIONS: dict[str, Callable[[Array], Elimination]] = {
    "orbit": orthogonal_elimination,
    "lu": LuElimination,
    "amg": MultigridElimination,
}
