"""What a linear solver needs of a discretization's Jacobian.

    ⎡ A  B ⎤ ⎡ x ⎤   ⎡ r ⎤
    ⎣ C  D ⎦ ⎣ y ⎦ = ⎣ s ⎦

An `Operator` is the large block A. Given the borders B, C and D, it makes a `Preconditioner`, which
solves the whole system approximately, and a `LinearSolver`, which solves it to a tolerance.

In the inexact Newton method that tolerance is called the *forcing term* (Dembo, Eisenstat and
Steihaug). The operator chooses it, since it knows what a solve costs.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from ..arrays import Array
from .engines.base import Method
from .vectors import Borders, Vector

# A linear solve aims at this share of the residual that Newton's method may leave.
FORCING_MARGIN = 1e-2
# Rounding could defeat a solve that is tighter than this.
TIGHTEST_FORCING = 1e-9
# With solves that are looser than this, Newton's method would converge only linearly.
LOOSEST_FORCING = 1e-3
# The relative residual of a solve whose caller names none: tight, but well above rounding.
DEFAULT_TOLERANCE = 1e-10


def tight_forcing_term(reduction: float) -> float:
    """Return the accuracy of a linear solve that would finish Newton's method with room to spare.

    `reduction` is the factor by which the nonlinear residual must still fall.
    """
    return min(max(FORCING_MARGIN * reduction, TIGHTEST_FORCING), LOOSEST_FORCING)


class Preconditioner(ABC):
    """An approximate inverse of a bordered system, and of its transpose."""

    @abstractmethod
    def solve(self, r: Array, s: Array, x: Array, transposed: bool = False) -> Array:
        """Solve for the right-hand side (r, s): fill x (L, n), and return y (m,). Collective.

        The right-hand side of the scalar equations is the sum of `s` over the ranks.
        """


class LinearSolver(ABC):
    """A solver of one square system, and of its transpose."""

    most_iterations = 0
    """The most Krylov iterations that any of its solves has taken."""

    @abstractmethod
    def solve(
        self, rhs: Vector, tolerance: float = DEFAULT_TOLERANCE, transposed: bool = False
    ) -> Vector:
        """Return the solution, to a relative residual of about `tolerance`. Collective.

        Raises NumericalError if the system is singular, or if the solve stalls.
        """


class Operator(ABC):
    """The large block A of a bordered system. A never changes, and the methods are collective.

    It acts on states (L, n) that are divided by `units` (n,), in which they have like sizes.
    """

    method: Method
    shape: tuple[int, ...]
    """(L, n), the shape of this rank's states."""
    size: int
    """The number of its rows on all ranks."""
    units: Array
    typical_norm: float
    """The order of magnitude of the norm that states of their typical size have."""
    nearly_exact: bool
    """Whether one pass of the preconditioner often suffices, so that no basis need be stored."""
    preconditioner_is_close: bool
    """Whether even a loose solve gets every mode about right, as an error estimate needs."""
    noise = 0.0
    """The relative error of a solution that rounding in a product causes, if that matters."""
    residual_margin = 1e-4
    """The share of the tolerance to which Newton's method drives `scaled_residual`.

    It is small, since small divisors amplify a residual.
    """

    @cached_property
    def balanced_columns(self) -> dict[int, tuple[Array, Array]]:
        """Its solvers' cache: by a border column's `id`, that column and the same in `units`.

        The original is held so that its `id` cannot pass to another array.
        """
        return {}

    def scaled_residual(self, residual: Array) -> Array:
        """Return a residual (L, n) in the units of the states, to be judged against their sizes.

        Here it is the residual itself, which Newton's method then need not measure twice. So an
        override must return a new array on every rank, even on one without points.
        """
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
    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        """Put A x, or Aᵀx, into `result`. Both arrays are (L, n)."""

    @abstractmethod
    def factor(self, borders: Borders) -> Preconditioner:
        """Get ready for products, and return a preconditioner for these borders, given in `units`.

        If the system is singular, this or the preconditioner's first solve raises NumericalError.
        """

    @abstractmethod
    def sparse_rows(self) -> Any:
        """Return this rank's rows of A as a SciPy matrix, whose columns span all ranks."""
