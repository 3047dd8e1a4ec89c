"""The interface between the solvers and the library that has their matrices and Krylov methods.

That library is an *engine*. A solver shows itself to the engine as a `KrylovSystem`, and gets back
a `Krylov` function that iterates on it. choice.py starts engines, and says how they are pickled.
"""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from ...arrays import Array
from ...parallel.ranks import Ranks

# No Krylov solve takes more, so that a nearly singular system fails in a bounded time.
MOST_ITERATIONS = 600
# GMRES restarts after at least this many iterations, since it tends to stall with fewer.
SHORTEST_RESTART = 30
# Small systems get this many: their p/q may be far from ρ, which weakens the preconditioner. The
# cost of orthogonalization grows as the square of this length.
LONGEST_RESTART = 300
# Between those lengths, a rank's Krylov basis has this many entries, which bounds its memory.
BASIS_ENTRIES = 30_000_000


def restart_length(unknowns: int) -> int:
    """Return the number of iterations after which GMRES restarts, for one rank's `unknowns`."""
    affordable = BASIS_ENTRIES // max(unknowns, 1)
    return max(SHORTEST_RESTART, min(LONGEST_RESTART, affordable))


class KrylovSystem(ABC):
    """What an engine sees of a square system.

    Vectors are this rank's flat arrays, and all methods are collective.
    """

    unknowns: int
    """The number of unknowns on all ranks."""

    @abstractmethod
    def multiply(self, x: Array, result: Array, transposed: bool) -> None:
        """Put the product of the matrix, or of its transpose, with x into `result`."""

    @abstractmethod
    def precondition(self, x: Array, result: Array, transposed: bool) -> None:
        """Put an approximate solution for the right-hand side x into `result`."""

    @abstractmethod
    def entries(self) -> Any:
        """Return this rank's part of the whole matrix in SciPy's COO format. The parts add up."""


class Krylov(Protocol):
    """A Krylov method that is bound to one system."""

    def __call__(
        self, rhs: Array, tolerance: float, transposed: bool, precondition_only: bool
    ) -> tuple[Array, int]:
        """Return an approximate solution, and the number of iterations. Collective.

        It aims at the relative residual `tolerance`, and does not say whether it got there. With
        `precondition_only`, one application of the preconditioner may stand in for the iteration.
        """


class SparseMatrix(ABC):
    """A square matrix with a fixed pattern, whose rows the ranks share."""

    @abstractmethod
    def refill(self, values: Array) -> None:
        """Take new entries for this rank's rows, in the order of the pattern."""

    @abstractmethod
    def multiply(self, x: Array, result: Array, transposed: bool, add: bool) -> None:
        """Put A x or Aᵀx into `result`, or `add` it to that. The arrays are flat. Collective."""


class Engine(ABC):
    """A library of sparse matrices and Krylov methods, on a group of ranks."""

    name: str
    ranks: Ranks
    largest_index: int
    """The largest number that the integers of its matrices hold."""
    assembles: bool
    """Whether operators are assembled unless the user chooses."""

    @abstractmethod
    def matrix(self, pointers: Array, columns: Array, first: int, size: int) -> SparseMatrix:
        """Return a matrix of zeros with `size` rows on all ranks. Collective.

        `pointers` and `columns` are the pattern of this rank's rows in CSR form, with sorted
        columns. Those rows begin at row `first`.
        """

    @abstractmethod
    def krylov(self, system: KrylovSystem) -> AbstractContextManager[Krylov]:
        """Return a context that lends a Krylov method for the system. Collective."""

    def versions(self) -> dict[str, str]:
        """Return the versions of the libraries that only this engine uses, by their names."""
        return {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Engine":
        return self


@dataclass(frozen=True)
class Method:
    """The choices of how linear systems are solved."""

    engine: Engine
    preconditioner: str = "orbit"
    """One of "orbit" (for a chain, orthogonal elimination), "lu" (SuperLU), "amg" (multigrid)."""
    assembled: bool = False
    """Whether products use the engine's sparse matrices, and not matrix-free kernels."""
