"""The engine for one process: SciPy's CSR matrices and its GMRES.

GMRES is preconditioned on the right. It solves (A P⁻¹) u = b, and then x = P⁻¹u, so that the
residual which it minimizes is the true one.
"""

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
    system: KrylovSystem, rhs: Array, tolerance: float, transposed: bool, precondition_only: bool
) -> tuple[Array, int]:
    """Run one cycle of GMRES, as a `Krylov` function does. The caller's refinement restarts it."""
    x = np.empty_like(rhs)
    if precondition_only:
        system.precondition(rhs, x, transposed)
        return x, 1
    last_u = np.full_like(rhs, np.nan)

    def preconditioned_product(u: Array) -> Array:
        product = np.empty_like(rhs)
        last_u[:] = u
        system.precondition(last_u, x, transposed)
        system.multiply(x, product, transposed)
        return product

    residual_norms: list[float] = []
    final_u, _ = gmres(
        LinearOperator((len(rhs), len(rhs)), preconditioned_product, dtype=float),
        rhs,
        rtol=tolerance,
        restart=min(restart_length(len(rhs)), MOST_ITERATIONS),
        maxiter=1,
        callback=residual_norms.append,
        callback_type="pr_norm",
    )
    # GMRES usually ends by checking its answer, which leaves P⁻¹u behind in x.
    if not np.array_equal(final_u, last_u):
        system.precondition(final_u, x, transposed)
    return x, len(residual_norms)


class _CsrMatrix(SparseMatrix):
    """A SciPy matrix, all of whose rows are in this process."""

    def __init__(self, pointers: Array, columns: Array, size: int) -> None:
        self._matrix = sparse.csr_matrix((np.zeros(len(columns)), columns, pointers), (size, size))

    def refill(self, values: Array) -> None:
        self._matrix.data[:] = values

    def multiply(self, x: Array, result: Array, transposed: bool, add: bool) -> None:
        matrix = self._matrix.T if transposed else self._matrix
        result[:] = matrix @ x + (result if add else 0.0)


class ScipyEngine(Engine):
    """The engine that needs neither PETSc nor MPI."""

    name = "scipy"
    ranks = Ranks()
    largest_index = int(np.iinfo(np.intp).max)
    assembles = False

    def matrix(self, pointers: Array, columns: Array, first: int, size: int) -> SparseMatrix:
        return _CsrMatrix(pointers, columns, size)

    @contextmanager
    def krylov(self, system: KrylovSystem) -> Iterator[Krylov]:
        yield partial(_gmres, system)
