"""The seam between the solver and the library that has its matrices and Krylov methods."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib import import_module
from typing import Any, cast

from ...arrays import Array
from ...parallel.ranks import Ranks

MOST_ITERATIONS = 600


def restart_length(unknowns: int) -> int:
    """Long restarts for the small systems whose p/q may be poor; bounded memory for large ones."""
    return max(30, min(300, 30_000_000 // max(unknowns, 1)))


class KrylovSystem(ABC):
    """What an engine sees of a square system. Vectors are this rank's flat arrays."""

    unknowns: int
    """On all ranks."""

    @abstractmethod
    def multiply(self, x: Array, result: Array, transposed: bool) -> None: ...

    @abstractmethod
    def precondition(self, x: Array, result: Array, transposed: bool) -> None: ...

    @abstractmethod
    def entries(self) -> Any:
        """This rank's part of the whole matrix in SciPy's COO format. The parts add up."""


Krylov = Callable[[Array, float, bool, bool], tuple[Array, int]]
"""(rhs, tolerance, transposed, at_once) ↦ an approximate solution, and the number of iterations.

With `at_once`, one application of the preconditioner may stand in for the iteration.
"""


class SparseMatrix(ABC):
    """A square matrix with a fixed pattern, whose rows the ranks share."""

    @abstractmethod
    def refill(self, values: Array) -> None:
        """Take new entries, in the order of the pattern."""

    @abstractmethod
    def multiply(self, x: Array, result: Array, transposed: bool, add: bool) -> None: ...


class Engine(ABC):
    name: str
    ranks: Ranks
    largest_index: int
    assembles: bool
    """Whether operators are assembled unless the user chooses."""

    @abstractmethod
    def matrix(self, pointers: Array, columns: Array, first: int, size: int) -> SparseMatrix:
        """From this rank's pattern in CSR form, with sorted columns. Its rows begin at `first`."""

    @abstractmethod
    def krylov(self, system: KrylovSystem) -> AbstractContextManager[Krylov]: ...

    def versions(self) -> dict[str, str]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Each process starts its own."""
        self.ranks.__reduce__()
        return _restarted, (self.name,)

    def __deepcopy__(self, memo: Any) -> "Engine":
        return self


@dataclass(frozen=True)
class Method:
    """How linear systems are solved."""

    engine: Engine
    preconditioner: str = "orbit"
    assembled: bool = False


def _restarted(name: str) -> Engine:
    choice, mpi = (
        import_module("torus_solvers.linear.engines.choice"),
        sys.modules.get("mpi4py.MPI"),
    )
    started = mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1
    return cast(Engine, choice.choose_engine(name, mpi.COMM_SELF if mpi and started else None))
