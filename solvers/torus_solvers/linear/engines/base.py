"""The seam between the solver and the library that runs its Krylov method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ...arrays import Array
from ...parallel.ranks import Ranks

if TYPE_CHECKING:
    from ..bordered import BorderedSolver

MOST_ITERATIONS = 600


def restart_length(unknowns: int) -> int:
    """Long restarts for the small systems whose p/q may be poor; bounded memory for large ones."""
    return max(30, min(300, 30_000_000 // max(unknowns, 1)))


class Krylov(ABC):
    """A library's solver, bound to one system. Vectors are this rank's flat arrays."""

    def __init__(self, system: "BorderedSolver", matrix: Any) -> None:
        self.system = system
        self.matrix = matrix

    def multiply(self, x: Array, result: Array, transposed: bool) -> None:
        if self.matrix is None:
            self.system.multiply_chain(x, result, transposed)
        else:
            size = self.system.chain_size
            self._multiply_assembled(x[:size], result[:size], transposed)
        self.system.add_borders(x, result, transposed)

    @abstractmethod
    def _multiply_assembled(self, x: Array, result: Array, transposed: bool) -> None: ...

    @abstractmethod
    def solve(
        self, rhs: Array, tolerance: float, transposed: bool, at_once: bool
    ) -> tuple[Array, int]:
        """An approximate solution, and the number of iterations.

        With `at_once`, one application of the preconditioner may stand in for the iteration.
        """

    def close(self) -> None:  # noqa: B027
        """Free what the library holds."""


class Engine(ABC):
    name: str
    ranks: Ranks

    @abstractmethod
    def matrix(self, rows: Any) -> Any:
        """The library's square matrix with this rank's rows, given in SciPy's CSR format."""

    @abstractmethod
    def _bind(self, system: "BorderedSolver", matrix: Any) -> Krylov: ...

    @abstractmethod
    def versions(self) -> dict[str, str]: ...

    @contextmanager
    def krylov(self, system: "BorderedSolver", assembled: bool) -> Iterator[Krylov]:
        """A solver whose product uses the assembled sparse matrix, or else the blocks directly."""
        chain = system.core.chain
        wanted = assembled and chain.blocks.shape[1] > 0
        solver = self._bind(system, self.matrix(chain.sparse_rows()) if wanted else None)
        try:
            yield solver
        finally:
            solver.close()
