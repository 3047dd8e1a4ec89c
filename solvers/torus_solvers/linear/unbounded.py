"""Bordered systems whose operator is like a differential one, and is known by products alone.

The raw residual of a stiff structure is mostly rounding. So residuals are judged, and Krylov
methods run, after the preconditioner has been applied from the left.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, NumericalError
from .bordered import BorderedSolver
from .operator import Operator, Preconditioner, checked_inverse
from .vectors import Borders, add_multiple


class UnboundedOperator(Operator):
    nearly_exact, close = False, True
    # Its scaled residual has been preconditioned, and so is already near to the error.
    residual_margin = 1e-2
    accuracy: float
    """Linear solves are costly, and go no further than this."""

    @abstractmethod
    def scaled_residual(self, residual: Array) -> Array:
        """About the change of the states (L, n) that it stands for, in the model's units."""

    @abstractmethod
    def inverse(self, r: Array, transposed: bool) -> Array:
        """An approximation that is the same linear map in every call."""

    @abstractmethod
    def renewed(self, needed: bool) -> bool:
        """Factor again if that is `needed` or due, unless the factors are new. Whether it did."""

    @abstractmethod
    def served(self, iterations: int, digits: float) -> None:
        """Hears what a solve took."""

    def forcing_term(self, residual: float, reduction: float) -> float:
        """Solve no further than the error of second order that Newton's step leaves in any case."""
        return max(
            super().forcing_term(residual, reduction), min(0.1 * max(residual, reduction), 1e-2)
        )

    def solver(self, borders: Borders, scalar_scale: Array) -> "LeftSolver":
        return LeftSolver(self, borders, scalar_scale)

    def prepared(self, borders: Borders) -> Preconditioner:
        self.renewed(False)
        return _BlockElimination(self, borders)

    def sparse_rows(self) -> Any:
        raise InputError("-pc_type lu needs the discretization 'collocation', which has a matrix.")


class _BlockElimination(Preconditioner):
    """With K ≈ A⁻¹:  (D − C K B) y = s − C K r,  and  x = K r − K B y."""

    def __init__(self, operator: UnboundedOperator, borders: Borders) -> None:
        self._operator, self._borders = operator, borders
        self._known: dict[bool, tuple[list[Array | None], Array]] = {}

    def _sums(self, x: Array | None, transposed: bool) -> Array:
        rows = self._borders.columns if transposed else self._borders.rows
        return np.array([0.0 if row is None or x is None else np.vdot(row, x) for row in rows])

    def _eliminated(self, transposed: bool) -> tuple[list[Array | None], Array]:
        if transposed not in self._known:
            borders, operator = self._borders, self._operator
            columns = borders.rows if transposed else borders.columns
            solved = [None if b is None else operator.inverse(b, transposed) for b in columns]
            corner = borders.corner.T if transposed else borders.corner
            through = operator.method.engine.ranks.sum([self._sums(x, transposed) for x in solved])
            through = through.reshape(corner.shape).T
            self._known[transposed] = (
                solved,
                checked_inverse(corner - through, abs(corner) + abs(through)),
            )
        return self._known[transposed]

    def solve(self, r: Array, s: Array, x: Array, transposed: bool = False) -> Array:
        borders, ranks = self._borders, self._operator.method.engine.ranks
        if all(row is None for row in (borders.columns if transposed else borders.rows)):
            # The scalars follow from their own equations, as those that forcing imposes do.
            corner = borders.corner.T if transposed else borders.corner
            y = checked_inverse(corner, abs(corner)) @ ranks.sum(s)
            for column, weight in zip(
                borders.rows if transposed else borders.columns, y, strict=True
            ):
                r = r - weight * column if column is not None and weight else r
            x[:] = self._operator.inverse(r, transposed)
            return np.asarray(y)
        solved, inverse = self._eliminated(transposed)
        x[:] = self._operator.inverse(r, transposed)
        y = inverse @ ranks.sum(s - self._sums(x, transposed))
        for column, weight in zip(solved, y, strict=True):
            if column is not None:
                add_multiple(x.reshape(-1), -weight, column.reshape(-1))
        return np.asarray(y)


class LeftSolver(BorderedSolver):
    """The engine sees P⁻¹A x = P⁻¹b, whose residual is nearly the error."""

    operator: UnboundedOperator

    def _column_lengths(self, lengths: Array, typical: Array) -> Array:
        return typical

    def multiply(self, x: Array, result: Array, transposed: bool) -> None:
        super().multiply(x, product := np.empty_like(x), transposed)
        super().precondition(product, result, transposed)

    def precondition(self, x: Array, result: Array, transposed: bool) -> None:
        result[:] = x

    def entries(self) -> Any:
        return self.operator.sparse_rows()

    def _verified(self, rhs: Array, tolerance: float, transposed: bool) -> Array:
        operator = self.operator
        while True:
            try:
                # A singular system is reported from here, and not from inside a callback.
                super().precondition(rhs, weighed := np.empty_like(rhs), transposed)
                tolerance = max(tolerance, operator.accuracy, operator.noise)
                found = super()._verified(weighed, tolerance, transposed)
            except NumericalError:
                if not operator.renewed(True):
                    raise
                vars(self).pop("_factors", None)
            else:
                operator.served(self.last_iterations, -math.log10(tolerance))
                return found
