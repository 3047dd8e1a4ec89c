"""What a linear solver needs of a discretization's Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from torus_solvers.jit.kernels import kernel

from ..arrays import Array
from ..errors import NumericalError
from .engines.base import Method
from .vectors import Borders, Vector

SINGULAR_CONDITION = 1e14
# Above this size, factors are much cheaper than an inverse.
LARGEST_INVERTED = 24


def tight_forcing_term(reduction: float) -> float:
    """Return the accuracy of a linear solve that would finish Newton's method with room to spare.

    It is never so tight that rounding defeats it, nor so loose that convergence becomes linear.
    """
    return min(max(1e-2 * reduction, 1e-9), 1e-3)


class Preconditioner(ABC):
    @abstractmethod
    def solve(self, r: Array, s: Array, x: Array, transposed: bool = False) -> Array:
        """Fill x and return y. The right-hand side of the borders is the sum of `s` over ranks."""


class LinearSolver(ABC):
    """A square system and its transpose."""

    most_iterations = 0

    @abstractmethod
    def solve(self, rhs: Vector, tolerance: float = 1e-10, transposed: bool = False) -> Vector: ...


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
    noise = 0.0
    """The relative error of a solution that rounding in a product causes, if that matters."""
    residual_margin = 1e-4
    """The share of the tolerance to which Newton's method drives `scaled_residual`.

    It is small, since small divisors amplify a residual.
    """

    @cached_property
    def balanced_columns(self) -> dict[int, tuple[Any, Any]]:
        """Borders that its solvers have met, by identity, and the same in its units."""
        return {}

    def scaled_residual(self, residual: Array) -> Array:
        """Return a residual (L, n) in the units of the states, to be judged against their sizes."""
        return residual

    def forcing_term(self, residual: float, reduction: float) -> float:
        """Return the relative accuracy to which a step of inexact Newton is to be solved.

        `residual` is the relative residual now, which must still fall by the factor `reduction`.
        """
        return tight_forcing_term(reduction)

    @abstractmethod
    def solver(self, borders: Borders, scalar_scale: Array) -> LinearSolver:
        """Return a solver with these square borders, whose unknowns have these typical sizes."""

    @abstractmethod
    def apply(self, x: Array, result: Array, transposed: bool = False) -> None: ...

    @abstractmethod
    def prepared(self, borders: Borders) -> Preconditioner:
        """Get ready for products, and factor with these borders. Raises if that is singular."""

    @abstractmethod
    def sparse_rows(self) -> Any:
        """This rank's rows as a SciPy matrix, whose columns span all ranks."""


def _singular() -> NumericalError:
    return NumericalError("the linearized system is singular", "singular")


@kernel
def _balance(matrix: Array, terms: Array, balanced: Array, by_row: Array, by_column: Array) -> bool:
    """Fill the factors that bring the largest `terms` to 1. Returns whether all is finite."""
    n = len(matrix)
    for j in range(n):
        by_column[j] = 0.0
    for i in range(n):
        largest = 0.0
        for j in range(n):
            largest = terms[i, j] if terms[i, j] > largest else largest
        by_row[i] = factor = 1 / np.float64(largest)
        for j in range(n):
            term = terms[i, j] * factor
            by_column[j] = term if term > by_column[j] else by_column[j]
    for j in range(n):
        by_column[j] = 1 / by_column[j]
    faults = 0
    for i in range(n):
        for j in range(n):
            balanced[i, j] = matrix[i, j] * (by_row[i] * by_column[j])
            faults += not abs(balanced[i, j]) + terms[i, j] < np.inf
    return faults == 0


def _factored(matrix: Array, terms: Array) -> tuple[Array, Array, Array, Array]:
    """LAPACK's factors and pivots of the balanced transpose, which it can make without a copy."""
    matrix, terms = np.ascontiguousarray(matrix), np.ascontiguousarray(terms)
    balanced, by_row, by_column = (
        np.empty(matrix.shape),
        np.empty(len(matrix)),
        np.empty(len(matrix)),
    )
    if not _balance(matrix, terms, balanced, by_row, by_column):
        raise _singular()
    factors, pivots, failed = lapack.dgetrf(balanced.T, overwrite_a=True)
    if failed:
        raise _singular()
    return factors, pivots, by_row, by_column


def checked_inverse(matrix: Array, terms: Array) -> Array:
    """The inverse, unless changes of the size of rounding in `terms` could make it infinite."""
    if matrix.size == 0:
        return matrix
    factors, pivots, by_row, by_column = _factored(matrix, terms)
    inverse = lapack.dgetri(factors, pivots, overwrite_lu=True)[0]
    if not lapack.dlange("M", inverse) < SINGULAR_CONDITION:
        raise _singular()
    return np.asarray(inverse.T * by_row * by_column[:, None])


def checked_solver(matrix: Array, terms: Array) -> Callable[[Array, bool], Array]:
    """(rhs, transposed) ↦ the solution, under the condition of `checked_inverse`."""
    if len(matrix) <= LARGEST_INVERTED:
        inverse = checked_inverse(matrix, terms)
        return lambda rhs, transposed: (inverse.T if transposed else inverse).dot(rhs)
    factors, pivots, *sides = _factored(matrix, terms)
    if not lapack.dgecon(factors, 1.0)[0] * SINGULAR_CONDITION > 1:
        raise _singular()

    def solve(rhs: Array, transposed: bool) -> Array:
        before, after = sides[::-1] if transposed else sides
        return np.asarray(lapack.dgetrs(factors, pivots, before * rhs, 1 - transposed)[0] * after)

    return solve
