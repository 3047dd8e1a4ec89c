"""What a linear solver needs of a discretization's Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from .engines.base import Method
from .vectors import Borders, Vector

SINGULAR_CONDITION = 1e14
# Above this size, factors are much cheaper than an inverse.
LARGEST_INVERTED = 64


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

    @cached_property
    def balanced_columns(self) -> dict[int, tuple[Any, Any]]:
        """Borders that its solvers have met, by identity, and the same in its units."""
        return {}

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


def _singular() -> NumericalError:
    return NumericalError("the linearized system is singular", "singular")


def _balanced(matrix: Array, terms: Array) -> tuple[Array, Array, Array]:
    """With the factors of its rows and of its columns, which bring the largest `terms` to 1."""
    with np.errstate(all="ignore"):
        by_row = 1 / terms.max(axis=1)
        balanced = terms * by_row[:, None]
        by_column = 1 / balanced.max(axis=0)
        np.multiply(matrix, np.outer(by_row, by_column, balanced), out=balanced)
    if not np.isfinite(balanced).all():
        raise _singular()
    return balanced, by_row, by_column


def checked_inverse(matrix: Array, terms: Array) -> Array:
    """The inverse, unless changes of the size of rounding in `terms` could make it infinite."""
    if matrix.size == 0:
        return matrix
    balanced, by_row, by_column = _balanced(matrix, terms)
    try:
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        raise _singular() from None
    if not np.abs(inverse).max() < SINGULAR_CONDITION:
        raise _singular()
    return inverse * np.outer(by_column, by_row)


def checked_solver(matrix: Array, terms: Array) -> Callable[[Array, bool], Array]:
    """(rhs, transposed) ↦ the solution, under the condition of `checked_inverse`."""
    if len(matrix) <= LARGEST_INVERTED:
        inverse = checked_inverse(matrix, terms)
        return lambda rhs, transposed: (inverse.T if transposed else inverse) @ rhs
    from scipy.linalg import lapack

    balanced, *sides = _balanced(matrix, terms)
    # LAPACK stores by columns, so it factors the transpose without a copy.
    factors, pivots, failed = lapack.dgetrf(balanced.T, overwrite_a=True)
    if failed or not lapack.dgecon(factors, 1.0)[0] * SINGULAR_CONDITION > 1:
        raise _singular()

    def solve(rhs: Array, transposed: bool) -> Array:
        before, after = sides[::-1] if transposed else sides
        return np.asarray(lapack.dgetrs(factors, pivots, before * rhs, 1 - transposed)[0] * after)

    return solve
