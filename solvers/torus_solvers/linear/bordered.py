"""Solves with a bordered operator and its transpose, by a preconditioned Krylov method.

The engine iterates on the scaled system

    ⎡ A    B Q   ⎤ ⎡ x    ⎤   ⎡ r   ⎤
    ⎣ P C  P D Q ⎦ ⎣ Q⁻¹y ⎦ = ⎣ P s ⎦

with the states in the operator's *units*, the divisors that give them like sizes. The diagonal
matrices Q and P bring the border's columns and rows to unit length, unless they are nearly zero, so
that a residual's norm weighs them alike on any mesh. Iterative refinement, on the true residual,
verifies each solution and corrects it.

The engine sees *flat* vectors: this rank's states and then, on the last rank only, the scalars.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import EPSILON, Array
from ..errors import NumericalError
from .dense import checked_inverse
from .engines.base import KrylovSystem
from .operator import DEFAULT_TOLERANCE, LinearSolver, Operator, Preconditioner
from .vectors import Borders, Vector, add_multiple, is_balanced, scale_states

# Each pass of iterative refinement is a whole Krylov solve. If so many fail, more will not help.
MOST_PASSES = 5
# A pass that leaves more than this share of the residual has stalled.
STALLED = 0.1
# The true residual may exceed the Krylov method's own estimate, which met the tolerance.
TOLERANCE_SLACK = 2
# Rounding in a product leaves a residual of about this share of the solution's norm.
PRODUCT_ROUNDING = 50 * EPSILON
# Rounding excuses at most this relative residual, lest a singular system's huge answer pass.
MOST_EXCUSED = 1e-4
# A column below this share of its typical length may be noise, and is not blown up to unit length.
SHORTEST_COLUMN = 1e-3


class BorderedSolver(LinearSolver, KrylovSystem):
    """The solver of an operator with square borders. Making one is collective.

    `scalar_scale` (m,) holds the typical sizes of the unknowns y. The first solve factors the
    preconditioner.
    """

    def __init__(self, operator: Operator, borders: Borders, scalar_scale: Array) -> None:
        self.operator = operator
        self.ranks = operator.method.engine.ranks
        self.last_iterations = 0
        self._scalar_count = len(borders.corner)
        self._state_count = math.prod(operator.shape)
        self.unknowns = operator.size + self._scalar_count
        self._holds_scalars = self.ranks.rank == self.ranks.size - 1
        self._is_balanced = is_balanced(operator.units)
        self._borders = self._balanced_borders(borders)
        self._row_scaling, self._column_scaling = self._border_scalings(scalar_scale)

    def _times_units(self, states: Array, power: int) -> Array:
        """Return states · units^power, which is the same array if all the units are 1."""
        if self._is_balanced:
            return states
        return scale_states(states, self.operator.units**power)

    def _balanced_borders(self, borders: Borders) -> Borders:
        """Return the borders for states in the operator's units."""
        if self._is_balanced:
            return borders
        columns = tuple(map(self._balanced_column, borders.columns))
        rows = tuple(None if row is None else self._times_units(row, 1) for row in borders.rows)
        return Borders(columns, rows, borders.corner)

    def _balanced_column(self, column: Array | None) -> Array | None:
        """Return a column of B in the operator's units."""
        if column is None:
            return None
        # Newton's solver and the adjoint's have the same columns, which can be large.
        cache = self.operator.balanced_columns
        if id(column) not in cache:
            cache[id(column)] = column, self._times_units(column, -1)
        return cache[id(column)][1]

    def _border_scalings(self, scalar_scale: Array) -> tuple[Array, Array]:
        """Return the diagonals (m,) of P and of Q. Collective."""
        borders, m = self._borders, self._scalar_count
        vectors = (*borders.columns, *borders.rows)
        squares = [0.0 if vector is None else np.vdot(vector, vector) for vector in vectors]
        lengths = np.sqrt(self.ranks.sum(squares))
        typical_lengths = self.operator.typical_norm / scalar_scale
        column_scaling = 1 / self._column_lengths(lengths[:m], typical_lengths)
        corner_lengths = np.hypot.reduce(borders.corner * column_scaling, axis=1, initial=0.0)
        row_lengths = np.hypot(lengths[m:], corner_lengths)
        row_lengths[row_lengths == 0] = 1.0
        return 1 / row_lengths, column_scaling

    def _column_lengths(self, lengths: Array, typical: Array) -> Array:
        """Return what the columns of B are divided by, given their true and typical lengths."""
        return np.maximum(lengths, SHORTEST_COLUMN * typical)

    def _scalings(self, transposed: bool) -> tuple[Array, Array]:
        """Return the scaling of the scalar equations, and that of the scalar unknowns."""
        if transposed:
            return self._column_scaling, self._row_scaling
        return self._row_scaling, self._column_scaling

    def _states(self, flat: Array) -> Array:
        """Return a view (L, n) of the states in a flat vector."""
        return flat[: self._state_count].reshape(self.operator.shape)

    def _scalars(self, flat: Array) -> Array:
        """Return a view (m,) of the scalars on the rank that holds them, and zeros elsewhere."""
        return flat[self._state_count :] if self._holds_scalars else np.zeros(self._scalar_count)

    def _norm(self, flat: Array) -> float:
        return math.sqrt(self.ranks.total(flat.dot(flat)))

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return self.operator.factor(self._borders)

    def multiply(self, x: Array, result: Array, transposed: bool) -> None:
        self.operator.apply(self._states(x), self._states(result), transposed)
        self.add_borders(x, result, transposed)

    def add_borders(self, flat: Array, result: Array, transposed: bool) -> None:
        """Complete the product with `flat`, whose part A x stands in `result`. Collective."""
        borders = self._borders.transposed() if transposed else self._borders
        equation_scaling, unknown_scaling = self._scalings(transposed)
        x = self._states(flat)
        local_products = [0.0 if row is None else np.vdot(row, x) for row in borders.rows]
        # One reduction both completes C x and hands the scalars to every rank.
        row_products, scalars = self.ranks.sum([local_products, self._scalars(flat)])
        y = scalars * unknown_scaling
        for column, weight in zip(borders.columns, y.tolist(), strict=True):
            if column is not None and weight:
                add_multiple(result[: self._state_count], weight, column.reshape(-1))
        if self._holds_scalars:
            result[self._state_count :] = (row_products + borders.corner.dot(y)) * equation_scaling

    def precondition(self, x: Array, result: Array, transposed: bool) -> None:
        equation_scaling, unknown_scaling = self._scalings(transposed)
        s = self._scalars(x) / equation_scaling
        y = self._preconditioner.solve(self._states(x), s, self._states(result), transposed)
        self._scalars(result)[:] = y / unknown_scaling

    def entries(self) -> Any:
        block = self.operator.sparse_rows().tocoo()
        first_state = sum(self.ranks.gather(self._state_count)[: self.ranks.rank])
        states = first_state + np.arange(self._state_count)
        scalars = self.operator.size + np.arange(self._scalar_count)
        # Each part lists the rows, the columns and the values of some entries.
        parts = [(states[block.row], block.col, block.data)]
        for i, scalar in enumerate(scalars):
            column, row = self._borders.columns[i], self._borders.rows[i]
            repeated = np.full(self._state_count, scalar)
            if column is not None:
                parts.append((states, repeated, column.ravel() * self._column_scaling[i]))
            if row is not None:
                parts.append((repeated, states, row.ravel() * self._row_scaling[i]))
            corner_row = self._borders.corner[i] * self._row_scaling[i] * self._column_scaling
            if not self._holds_scalars:
                corner_row = np.zeros_like(corner_row)
            parts.append((np.full_like(scalars, scalar), scalars, corner_row))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.coo_matrix((values, (rows, columns)), (self.unknowns, self.unknowns))

    def solve(
        self, rhs: Vector, tolerance: float = DEFAULT_TOLERANCE, transposed: bool = False
    ) -> Vector:
        equation_scaling, unknown_scaling = self._scalings(transposed)
        power = -1 if transposed else 1
        flat = np.empty(self._state_count + (self._scalar_count if self._holds_scalars else 0))
        self._states(flat)[:] = self._times_units(rhs.states, -power)
        self._scalars(flat)[:] = rhs.scalars * equation_scaling
        with np.errstate(all="ignore"):
            solution = self._solve_flat(flat, tolerance, transposed)
        states = self._times_units(self._states(solution), power)
        scalars = self.ranks.sum(self._scalars(solution)) * unknown_scaling
        return Vector(states, scalars)

    def _solve_flat(self, rhs: Array, tolerance: float, transposed: bool) -> Array:
        """Solve the scaled system by iterative refinement of Krylov solves. Collective.

        Libraries can report success on a wrong answer, so only the true residual counts. Raises
        NumericalError if that stalls above the tolerance.
        """
        # A singular system is to be reported from here, and not from inside an engine's callback.
        _ = self._preconditioner
        rhs_norm = self._norm(rhs)
        if rhs_norm == 0:
            return rhs
        residual, residual_norm = rhs, rhs_norm
        solution: Array | None = None
        iterations = 0
        with self.operator.method.engine.krylov(self) as krylov:
            for attempt in range(MOST_PASSES):
                precondition_only = attempt == 0 and self.operator.nearly_exact
                reduction = tolerance * rhs_norm / residual_norm
                correction, count = krylov(residual, reduction, transposed, precondition_only)
                iterations += count
                if solution is None:
                    solution = correction
                else:
                    solution += correction
                del correction  # Its memory can then serve the next residual.

                residual = np.empty_like(rhs)
                self.multiply(solution, residual, transposed)
                np.subtract(rhs, residual, out=residual)
                previous_norm = residual_norm
                residual_norm = self._norm(residual)

                rounding = min(PRODUCT_ROUNDING * self._norm(solution), MOST_EXCUSED * rhs_norm)
                if residual_norm <= TOLERANCE_SLACK * tolerance * rhs_norm + rounding:
                    self.most_iterations = max(self.most_iterations, iterations)
                    self.last_iterations = iterations
                    return solution
                has_progressed = residual_norm < STALLED * previous_norm
                krylov_is_untried = precondition_only and np.isfinite(residual_norm)
                if not (has_progressed or krylov_is_untried):
                    break
        raise NumericalError(
            f"a linear solve stopped at a relative residual of {residual_norm / rhs_norm:.1e} "
            f"after {iterations} Krylov iterations; the system is nearly singular, or the solver's "
            "options are too restrictive",
            "linear solver",
        )


class DenseSolver(LinearSolver):
    """The solver of a system D y = s of scalars alone, which has no states."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def solve(
        self, rhs: Vector, tolerance: float = DEFAULT_TOLERANCE, transposed: bool = False
    ) -> Vector:
        inverse = checked_inverse(self._matrix, np.abs(self._matrix))
        if transposed:
            inverse = inverse.T
        return Vector(rhs.states, inverse @ rhs.scalars)
