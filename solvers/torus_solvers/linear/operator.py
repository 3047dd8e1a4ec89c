"""What a linear solver needs of a discretization's Jacobian."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from .engines.base import Method
from .vectors import Borders, Vector

SINGULAR_CONDITION = 1e14


class Preconditioner(ABC):
    @abstractmethod
    def solve(self, r: Array, s: Array, x: Array, transposed: bool = False) -> Array:
        """Fill x and return y. The right-hand side of the borders is the sum of `s` over ranks."""


class Operator(ABC):
    """The sparse part A of a bordered system. It is immutable, and methods are collective.

    It acts on states (L, n) that are divided by `units` (n,), in which they have like sizes.
    """

    method: Method
    shape: tuple[int, ...]
    size: int
    """The number of its rows on all ranks."""
    units: Array
    typical_norm: float
    """Of states of their typical size."""
    nearly_exact: bool
    """Whether one pass of the preconditioner often suffices, so that no basis need be stored."""
    close: bool
    """Whether the preconditioner alone gets every mode right to within a third."""

    @abstractmethod
    def apply(self, x: Array, result: Array, transposed: bool = False) -> None: ...

    @abstractmethod
    def prepared(self, borders: Borders) -> Preconditioner:
        """Get ready for products, and factor with these borders. Raises if that is singular."""

    @abstractmethod
    def sparse_rows(self) -> Any:
        """This rank's rows as a SciPy matrix, whose columns span all ranks."""


class LinearSolver(ABC):
    """A square system and its transpose."""

    most_iterations = 0

    @abstractmethod
    def solve(self, rhs: Vector, tolerance: float = 1e-10, transposed: bool = False) -> Vector: ...


def checked_inverse(matrix: Array, terms: Array) -> Array:
    """The inverse, unless changes of the size of rounding in `terms` could make it infinite."""
    if matrix.size == 0:
        return matrix
    singular = NumericalError("the linearized system is singular", "singular")
    with np.errstate(all="ignore"):
        by_row = 1 / terms.max(axis=1)
        by_column = 1 / (terms * by_row[:, None]).max(axis=0)
        balance = np.outer(by_row, by_column)
        balanced = matrix * balance
    if not np.isfinite(balanced).all():
        raise singular
    try:
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        raise singular from None
    if not np.abs(inverse).max() < SINGULAR_CONDITION:
        raise singular
    return inverse * balance.T
