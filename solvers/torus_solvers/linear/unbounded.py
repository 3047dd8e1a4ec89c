"""Bordered systems whose operator is like a differential one, and is known by products alone.

    ⎡ A  B ⎤ ⎡ x ⎤   ⎡ r ⎤
    ⎣ C  D ⎦ ⎣ y ⎦ = ⎣ s ⎦

The operator supplies an approximate inverse K ≈ A⁻¹, and block elimination extends it to a
preconditioner P⁻¹ of the whole system. The raw residual of a stiff structure is mostly rounding. So
P⁻¹ is applied from the left: residuals are judged, and Krylov methods run, after it has acted.

K is costly to factor. It may therefore stem from an earlier point, and is renewed when it fails.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, NumericalError
from .bordered import BorderedSolver
from .dense import checked_inverse
from .operator import Operator, Preconditioner
from .vectors import Borders, add_multiple

# A solve's error may be this share of the second-order error that Newton's step leaves in any case.
SECOND_ORDER_SHARE = 0.1
# Far from a solution, a step must still be this accurate to point the right way.
LOOSEST_COSTLY_FORCING = 1e-2


class UnboundedOperator(Operator):
    """An operator A that has no matrix, but has an approximate inverse K."""

    nearly_exact = False
    preconditioner_is_close = True
    # Its scaled residual has been preconditioned, and so is already near to the error.
    residual_margin = 1e-2
    accuracy: float
    """Linear solves are costly, and go no further than this relative residual."""

    @abstractmethod
    def scaled_residual(self, residual: Array) -> Array:
        """Return the rough change of states (L, n) that a residual means, in the model's units."""

    @abstractmethod
    def approximate_inverse(self, r: Array, transposed: bool) -> Array:
        """Return K r, or Kᵀr, for r (L, n). Until it is renewed, K is one fixed linear map."""

    @abstractmethod
    def renew(self, needed: bool) -> bool:
        """Factor K again if that is `needed` or due, unless it is new. Return whether it did."""

    @abstractmethod
    def record_solve(self, iterations: int, digits: float) -> None:
        """Record that a solve took so many iterations for so many digits, to judge K's age by."""

    def forcing_term(self, residual: float, reduction: float) -> float:
        """Return a forcing term that is proportional to the residual, until the last step."""
        sufficient = min(SECOND_ORDER_SHARE * max(residual, reduction), LOOSEST_COSTLY_FORCING)
        return max(super().forcing_term(residual, reduction), sufficient)

    def solver(self, borders: Borders, scalar_scale: Array) -> "LeftSolver":
        return LeftSolver(self, borders, scalar_scale)

    def factor(self, borders: Borders) -> Preconditioner:
        self.renew(needed=False)
        return _BlockElimination(self, borders)

    def sparse_rows(self) -> Any:
        raise InputError("-pc_type lu needs the discretization 'collocation', which has a matrix.")


class _SchurComplement(NamedTuple):
    """The columns K B, each (L, n) or None if zero, and the inverse (m, m) of D − C K B."""

    responses: list[Array | None]
    inverse: Array


def _row_products(borders: Borders, x: Array | None) -> Array:
    """Return this rank's share (m,) of C x. None stands for x = 0."""
    return np.array([0.0 if row is None or x is None else np.vdot(row, x) for row in borders.rows])


class _BlockElimination(Preconditioner):
    """The block LU solve, with K in the place of A⁻¹.

        ⎡ I  K B       ⎤ ⎡ x ⎤   ⎡ K r       ⎤
        ⎣ 0  D − C K B ⎦ ⎣ y ⎦ = ⎣ s − C K r ⎦

    The Schur complement costs a solve for each column, and so is formed when it is first needed.
    """

    def __init__(self, operator: UnboundedOperator, borders: Borders) -> None:
        self._operator = operator
        self._ranks = operator.method.engine.ranks
        self._borders = borders
        self._complements: dict[bool, _SchurComplement] = {}

    def solve(self, r: Array, s: Array, x: Array, transposed: bool = False) -> Array:
        borders = self._borders.transposed() if transposed else self._borders
        if all(row is None for row in borders.rows):
            return self._solve_triangular(borders, r, s, x, transposed)
        if transposed not in self._complements:
            self._complements[transposed] = self._schur_complement(borders, transposed)
        complement = self._complements[transposed]
        x[:] = self._operator.approximate_inverse(r, transposed)
        y = complement.inverse @ self._ranks.sum(s - _row_products(borders, x))
        for response, weight in zip(complement.responses, y, strict=True):
            if response is not None:
                add_multiple(x.reshape(-1), -weight, response.reshape(-1))
        return np.asarray(y)

    def _schur_complement(self, borders: Borders, transposed: bool) -> _SchurComplement:
        """Form and invert D − C K B. Raises NumericalError if it is singular. Collective."""
        responses = [
            None if column is None else self._operator.approximate_inverse(column, transposed)
            for column in borders.columns
        ]
        by_column = self._ranks.sum([_row_products(borders, response) for response in responses])
        coupling = by_column.reshape(borders.corner.shape).T
        inverse = checked_inverse(borders.corner - coupling, abs(borders.corner) + abs(coupling))
        return _SchurComplement(responses, inverse)

    def _solve_triangular(
        self, borders: Borders, r: Array, s: Array, x: Array, transposed: bool
    ) -> Array:
        """Solve for C = 0, as when forcing imposes the scalars: D y = s, and x = K (r − B y)."""
        y = checked_inverse(borders.corner, abs(borders.corner)) @ self._ranks.sum(s)
        for column, weight in zip(borders.columns, y, strict=True):
            if column is not None and weight:
                r = r - weight * column
        x[:] = self._operator.approximate_inverse(r, transposed)
        return np.asarray(y)


class LeftSolver(BorderedSolver):
    """A bordered solver that preconditions from the left.

    The engine sees P⁻¹A x = P⁻¹b, whose residual is nearly the error, and no preconditioner.
    """

    operator: UnboundedOperator

    def _column_lengths(self, lengths: Array, typical: Array) -> Array:
        """Return the typical lengths: the residual is an error, so y counts by its own scale."""
        return typical

    def multiply(self, x: Array, result: Array, transposed: bool) -> None:
        product = np.empty_like(x)
        super().multiply(x, product, transposed)
        super().precondition(product, result, transposed)

    def precondition(self, x: Array, result: Array, transposed: bool) -> None:
        result[:] = x

    def entries(self) -> Any:
        # There is no matrix, and this call raises the error that says so.
        return self.operator.sparse_rows()

    def _solve_flat(self, rhs: Array, tolerance: float, transposed: bool) -> Array:
        """Solve the preconditioned system. If that fails with old factors, renew them and retry."""
        operator = self.operator
        if self._norm(rhs) == 0:
            # The factors of a convectively unstable flow can overflow, and turn a zero into NaN.
            return rhs
        while True:
            try:
                preconditioned = np.empty_like(rhs)
                # A singular system is reported from here, and not from inside a callback.
                super().precondition(rhs, preconditioned, transposed)
                tolerance = max(tolerance, operator.accuracy, operator.noise)
                solution = super()._solve_flat(preconditioned, tolerance, transposed)
            except NumericalError:
                if not operator.renew(needed=True):
                    raise
                # The cached Schur complements belong to the old factors.
                vars(self).pop("_preconditioner", None)
            else:
                operator.record_solve(self.last_iterations, -math.log10(tolerance))
                return solution
