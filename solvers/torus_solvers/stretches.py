"""Ways to fold one rank's stretch of a chain into a single equation E x_0 + F x_L = z_0."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from . import chain_kernels
from .arrays import Array
from .errors import NumericalError
from .jit import extent

SMALLEST_FOR_BLAS = 16


class Stretch(ABC):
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


class HouseholderStretch(Stretch):
    """Orthogonal elimination: stable for saddles and for singular blocks."""

    def __init__(self, blocks: Array, following: Array | None = None) -> None:
        count, n, _ = blocks.shape
        # General links are few, so they share one unspecialized set of kernels.
        self._size = extent(n) if following is None else np.empty(n, np.int8)
        self._steps = np.empty((count - 1, 2 * n, 2 * n))
        self._factors = (self._steps, np.empty((count - 1, n, n)), following)
        arguments = (blocks, following, *self._factors[:2])
        if n < SMALLEST_FOR_BLAS:
            self.ends = chain_kernels.factor(self._size, *arguments)
            return
        try:
            self.ends = chain_kernels.factor_large(*arguments)
        except np.linalg.LinAlgError:
            self.ends = np.full((n, 2 * n), np.nan)

    def eliminate(self, r: Array, z: Array) -> None:
        chain_kernels.eliminate(self._size, self._steps, r, z)

    def substitute(self, z: Array, ends: Array) -> None:
        chain_kernels.substitute(self._size, *self._factors, z, ends)

    def eliminate_transposed(self, z: Array) -> None:
        chain_kernels.eliminate_transposed(self._size, self._steps, z)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        return chain_kernels.substitute_transposed(self._size, *self._factors, x, z)


class _SparseStretch(Stretch):
    """A library's solver for x_1 … x_L, on the stretch closed by x_0 = closure · x_L + d.

    The response to d is known, so the closure is exact whatever its factor.
    """

    closure: float

    def __init__(self, blocks: Array) -> None:
        from scipy import sparse

        count, n, _ = blocks.shape
        self._shape = (count, n)
        below = blocks.copy()
        below[0] *= self.closure
        places = (np.arange(count) - 1) % count
        matrix = sparse.bsr_matrix((below, places, np.arange(count + 1)), shape=(count * n,) * 2)
        self._prepare(matrix - sparse.identity(count * n, format="csr").tobsr((n, n)))
        pushes = np.zeros((n, count, n))
        pushes[:, 0] = blocks[0].T
        self._response = np.stack([self._solved(push, False) for push in pushes], axis=-1)
        last = self._response[-1]
        self.ends = np.hstack([last, np.eye(n) - self.closure * last])

    @abstractmethod
    def _prepare(self, matrix: Any) -> None: ...

    @abstractmethod
    def _solve(self, rhs: Array, transposed: bool) -> Array: ...

    def _solved(self, rhs: Array, transposed: bool) -> Array:
        return self._solve(rhs.ravel(), transposed).reshape(self._shape)

    def eliminate(self, r: Array, z: Array) -> None:
        z[:] = np.roll(self._solved(r, False), 1, axis=0)

    def substitute(self, z: Array, ends: Array) -> None:
        z[1:] -= self._response[:-1] @ (ends[0] - self.closure * ends[1])
        z[0] = ends[0]

    def eliminate_transposed(self, z: Array) -> None:
        z[:] = self._solved(np.roll(z, -1, axis=0), True)

    def substitute_transposed(self, x: Array, z: Array) -> Array:
        push = np.tensordot(x[1:], self._response[:-1], 2)
        z[1:] = x[1:]
        return np.array([x[0] - push, self.closure * push])


class LuStretch(_SparseStretch):
    """SuperLU in orbit order."""

    # Closed, so that expanding directions stay bounded; by a factor that no multiplier cancels.
    closure = -0.7317

    def _prepare(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError:
            self._factors = None

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        if self._factors is None:
            return np.full(rhs.shape, np.nan)
        return self._factors.solve(rhs, "T" if transposed else "N")


class MultigridStretch(_SparseStretch):
    """PyAMG's reduction multigrid (AIR) on the n × n blocks of the cut stretch."""

    closure = 0.0

    def _prepare(self, matrix: Any) -> None:
        self._cycle = cache(lambda transposed: _air_cycle(matrix.T if transposed else matrix))

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        with np.errstate(all="ignore"):
            return self._cycle(transposed)(rhs)


def _air_cycle(matrix: Any) -> Callable[[Array], Array]:
    import pyamg

    # Every link depends on its neighbour, however small the block between them is.
    strength = ("classical", {"theta": 0.0, "norm": "abs"})
    restrict = ("air", {"theta": 0.0, "degree": 2})
    blocks = matrix.tobsr(matrix.blocksize) if matrix.blocksize[0] > 1 else matrix.tocsr()
    try:
        levels = pyamg.air_solver(
            blocks, strength=strength, restrict=restrict, max_levels=40, coarse_solver="splu"
        )
    except (ValueError, np.linalg.LinAlgError):
        return lambda rhs: np.full(rhs.shape, np.nan)
    return levels.aspreconditioner().matvec


STRETCHES: dict[str, Callable[[Array], Stretch]] = {
    "orbit": HouseholderStretch,
    "lu": LuStretch,
    "amg": MultigridStretch,
}


def advice_for(preconditioner: str, error: NumericalError) -> NumericalError:
    """The failure of a linear solve, with the part that the preconditioner may have in it."""
    if preconditioner == "orbit":
        return error
    limit = ", and cannot treat expanding directions" if preconditioner == "amg" else ""
    return NumericalError(
        f"{error} (the preconditioner '{preconditioner}' is less stable than the default{limit}: "
        'try solve.preconditioner = "orbit")',
        error.cause,
    )
