"""The embedded engine: SciPy's GMRES in one process."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ...arrays import Array
from ...parallel.ranks import Ranks
from .base import MOST_ITERATIONS, Engine, Krylov, KrylovSystem, SparseMatrix, restart_length


def _gmres(
    system: KrylovSystem, rhs: Array, tolerance: float, transposed: bool, at_once: bool
) -> tuple[Array, int]:
    solution = np.empty_like(rhs)
    if at_once:
        system.precondition(rhs, solution, transposed)
        return solution, 1
    last = np.full_like(rhs, np.nan)

    # Preconditioning on the right makes GMRES minimize the true residual.
    def product(x: Array) -> Array:
        result = np.empty_like(rhs)
        last[:] = x
        system.precondition(last, solution, transposed)
        system.multiply(solution, result, transposed)
        return result

    history: list[float] = []
    answer, _ = gmres(
        LinearOperator((len(rhs), len(rhs)), product, dtype=float),
        rhs,
        rtol=tolerance,
        restart=min(restart_length(len(rhs)), MOST_ITERATIONS),
        maxiter=1,
        callback=history.append,
        callback_type="pr_norm",
    )
    # GMRES ends by checking its answer, which leaves the wanted solution behind.
    if not np.array_equal(answer, last):
        system.precondition(answer, solution, transposed)
    return solution, len(history)


class _Csr(SparseMatrix):
    def __init__(self, pointers: Array, columns: Array, size: int) -> None:
        self._rows = sparse.csr_matrix((np.zeros(len(columns)), columns, pointers), (size, size))

    def refill(self, values: Array) -> None:
        self._rows.data[:] = values

    def multiply(self, x: Array, result: Array, transposed: bool, add: bool) -> None:
        result[:] = (self._rows.T if transposed else self._rows) @ x + (result if add else 0.0)


class ScipyEngine(Engine):
    name, ranks, largest_index, assembles = "scipy", Ranks(), int(np.iinfo(np.intp).max), False

    def matrix(self, pointers: Array, columns: Array, first: int, size: int) -> SparseMatrix:
        return _Csr(pointers, columns, size)

    @contextmanager
    def krylov(self, system: KrylovSystem) -> Iterator[Krylov]:
        yield partial(_gmres, system)
