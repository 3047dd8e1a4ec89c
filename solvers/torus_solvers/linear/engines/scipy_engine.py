"""The embedded engine: SciPy's GMRES in one process."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ...arrays import Array
from ...parallel.ranks import Ranks
from .base import MOST_ITERATIONS, Engine, Krylov, restart_length

if TYPE_CHECKING:
    from ..bordered import BorderedSolver


class _Gmres(Krylov):
    def _multiply_assembled(self, x: Array, result: Array, transposed: bool) -> None:
        result[:] = (self.matrix.T if transposed else self.matrix) @ x

    def solve(
        self, rhs: Array, tolerance: float, transposed: bool, at_once: bool
    ) -> tuple[Array, int]:
        solution = np.empty_like(rhs)
        if at_once:
            self.system.precondition(rhs, solution, transposed)
            return solution, 1
        last = np.full_like(rhs, np.nan)

        # Preconditioning on the right makes GMRES minimize the true residual.
        def product(x: Array) -> Array:
            result = np.empty_like(rhs)
            last[:] = x
            self.system.precondition(last, solution, transposed)
            self.multiply(solution, result, transposed)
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
            self.system.precondition(answer, solution, transposed)
        return solution, len(history)


class ScipyEngine(Engine):
    name = "scipy"

    def __init__(self) -> None:
        self.ranks = Ranks()

    def matrix(self, rows: Any) -> Any:
        return rows

    def _bind(self, system: "BorderedSolver", matrix: Any) -> Krylov:
        return _Gmres(system, matrix)

    def versions(self) -> dict[str, str]:
        return {}
