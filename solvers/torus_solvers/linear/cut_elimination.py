"""The folding of a stretch of a chain by a library's solver: SuperLU, or PyAMG's multigrid.

To *fold* the links V_k x_k − x_{k+1} = r_k is to condense them into one equation for the two ends.
The stretch is cut into *pieces*. With its first unknown x_0 taken as known, a piece is triangular:

    ⎡ −I           ⎤ ⎡ x₁ ⎤   ⎡ r₀ − V₀x₀ ⎤
    ⎢ V₁  −I       ⎥ ⎢ x₂ ⎥ = ⎢ r₁        ⎥      or      T x = r − V₀x₀
    ⎣     V₂  −I   ⎦ ⎣ x₃ ⎦   ⎣ r₂        ⎦

So x = T⁻¹r − G x₀, where the *response* G = T⁻¹V₀ holds the products −V_k ⋯ V₀. Expanding
directions would overflow those, so the pieces are made as short as keeps them moderate. The pieces'
last rows form a *coarse* chain, which orthogonal elimination folds, as in multiple shooting.
"""

from abc import abstractmethod
from collections.abc import Callable
from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from .elimination import Elimination, HouseholderElimination

# A piece's response amplifies rounding. It may cost this factor, or four digits.
LARGEST_GROWTH = 1e4
# Each level of multigrid about halves a chain, so that this many are enough for any length.
MOST_LEVELS = 40
# SuperLU keeps the order and pivots on the diagonal, so that a triangular matrix does not fill in.
_WITHOUT_PIVOTING = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0}


class _CutElimination(Elimination):
    """The elimination of the blocks (L, n, n) in pieces. A subclass supplies the solver of T."""

    def __init__(self, blocks: Array) -> None:
        links = len(blocks)
        self._shape = blocks.shape[:2]
        with np.errstate(all="ignore"):
            length = self._cut_short_enough(blocks)
        self._lasts = np.append(self._firsts[1:], links) - 1
        self._piece_of_link = np.arange(links) // length
        self._coarse = HouseholderElimination(-self._response[self._lasts])
        # The unknown after a piece's last link starts the next piece, and is the coarse chain's.
        self._response[self._lasts] = 0.0
        self.folded = self._coarse.folded

    @abstractmethod
    def _factor(self, matrix: Any) -> None:
        """Get ready to solve with T of all pieces, a matrix in BSR format."""

    @abstractmethod
    def _solve_flat(self, rhs: Array, transposed: bool) -> Array:
        """Return T⁻¹ rhs, or T⁻ᵀ rhs, for a flat array."""

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        return self._solve_flat(rhs.ravel(), transposed).reshape(self._shape)

    def _cut_short_enough(self, blocks: Array) -> int:
        """Cut into ever shorter pieces until the response is moderate, and return their length."""
        length = len(blocks)
        while True:
            self._cut(blocks, length)
            is_moderate = np.abs(self._response).max(axis=(1, 2)) <= LARGEST_GROWTH
            steep_links = np.flatnonzero(~is_moderate)
            if not len(steep_links) or length <= 1:
                return length
            moderate_length = int((steep_links % length).min())
            # A solver that has failed leaves NaN everywhere, so that no link seems moderate. Hence
            # the length falls to no less than its square root, unless halving gives less.
            length = min(length // 2, max(moderate_length, isqrt(length)))

    def _cut(self, blocks: Array, length: int) -> None:
        """Factor T for pieces of this length, and find their response (L, n, n)."""
        links, n, _ = blocks.shape
        size = links * n
        self._firsts = np.arange(0, links, length)
        is_inner = np.arange(links) % length != 0
        columns = np.flatnonzero(is_inner) - 1
        pointers = np.append(0, np.cumsum(is_inner))
        subdiagonal = sparse.bsr_matrix(
            (blocks[is_inner], columns, pointers), shape=(size, size), blocksize=(n, n)
        )
        self._factor(subdiagonal - sparse.identity(size, format="csr").tobsr((n, n)))
        first_blocks = np.where(is_inner[:, None, None], 0.0, blocks)
        responses = [self._solve(first_blocks[..., j], transposed=False) for j in range(n)]
        self._response = np.stack(responses, axis=-1)

    def eliminate(self, r: Array, z: Array) -> None:
        successors = self._solve(r, transposed=False)
        coarse = -successors[self._lasts]
        self._coarse.eliminate(coarse, coarse)
        z[1:] = successors[:-1]
        z[self._firsts] = coarse

    def substitute(self, z: Array, ends: Array) -> None:
        coarse = z[self._firsts]
        self._coarse.substitute(coarse, ends)
        z[1:] -= np.einsum("kij,kj->ki", self._response, coarse[self._piece_of_link])[:-1]
        z[self._firsts] = coarse

    def eliminate_transposed(self, z: Array) -> None:
        coarse = z[self._firsts]
        successors = np.roll(z, -1, axis=0)
        self._coarse.eliminate_transposed(coarse)
        successors[self._lasts] = -coarse
        z[:] = self._solve(successors, transposed=True)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        pulled_back = np.einsum("kij,ki->kj", self._response, np.roll(x, -1, axis=0))
        coarse = x[self._firsts] - np.add.reduceat(pulled_back, self._firsts)
        ends = self._coarse.substitute_transposed(coarse, coarse)
        z[:] = x
        z[self._firsts] = coarse
        return ends


class LuElimination(_CutElimination):
    """The elimination by SuperLU, in the order of the links."""

    def _factor(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        self._lu = splu(matrix.tocsc(), **_WITHOUT_PIVOTING)

    def _solve_flat(self, rhs: Array, transposed: bool) -> Array:
        return self._lu.solve(rhs, "T" if transposed else "N")


class MultigridElimination(_CutElimination):
    """The elimination by one cycle of PyAMG's reduction multigrid, on the n × n blocks."""

    def _factor(self, matrix: Any) -> None:
        self._matrix = matrix
        self._cycles: dict[bool, Callable[[Array], Array]] = {}

    def _solve_flat(self, rhs: Array, transposed: bool) -> Array:
        # The transpose needs a hierarchy of its own, which many solves never ask for.
        if transposed not in self._cycles:
            self._cycles[transposed] = _air_cycle(self._matrix.T if transposed else self._matrix)
        return self._cycles[transposed](rhs)


def _air_cycle(matrix: Any) -> Callable[[Array], Array]:
    """Return one cycle of multigrid with approximate ideal restriction (AIR), for a BSR matrix.

    If the set-up overflows, the cycle gives NaN, so that the caller cuts shorter pieces.
    """
    import pyamg

    def failed_cycle(rhs: Array) -> Array:
        return np.full(rhs.shape, np.nan)

    # Every link depends on its neighbour, however small the block between them is.
    strength = ("classical", {"theta": 0.0, "norm": "abs"})
    restriction = ("air", {"theta": 0.0, "degree": 2})
    matrix = matrix.tobsr(matrix.blocksize) if matrix.blocksize[0] > 1 else matrix.tocsr()
    try:
        hierarchy = pyamg.air_solver(
            matrix,
            strength=strength,
            restrict=restriction,
            max_levels=MOST_LEVELS,
            coarse_solver=("splu", dict(_WITHOUT_PIVOTING)),
        )
    except (ValueError, np.linalg.LinAlgError):
        return failed_cycle
    if not np.isfinite(hierarchy.levels[-1].A.data).all():
        return failed_cycle
    return hierarchy.aspreconditioner().matvec
