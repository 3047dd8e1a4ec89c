"""Solves with a bordered operator and its transpose: preconditioned Krylov, and verified."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torus_solvers.arrays import EPSILON

from ..arrays import Array
from ..errors import NumericalError
from .engines.base import KrylovSystem
from .operator import LinearSolver, Operator, Preconditioner, checked_inverse
from .vectors import Borders, Vector, add_multiple, is_balanced, scale_states

RESTARTS = 5
ROUNDING = 50 * EPSILON


class BorderedSolver(LinearSolver, KrylovSystem):
    """`scalar_scale` holds typical sizes of the unknowns y.

    Krylov methods see flat vectors: this rank's states and, on the last rank, the scalars. Borders
    are scaled to unit length, so that a residual's norm weighs them like the rest on any mesh.
    """

    def __init__(self, operator: Operator, borders: Borders, scalar_scale: Array) -> None:
        self.operator, self.ranks = operator, operator.method.engine.ranks
        self.shape, self.scalars = operator.shape, len(borders.corner)
        self.own, self.unknowns = math.prod(self.shape), operator.size + self.scalars
        self.holds_scalars = self.ranks.rank == self.ranks.size - 1
        self._plain, self._borders = is_balanced(operator.units), borders
        if not self._plain:
            columns, rows = (
                map(self._shared, borders.columns),
                (self._balanced(row, 1) for row in borders.rows),
            )
            self._borders = Borders(tuple(columns), tuple(rows), borders.corner)
        vectors = (*self._borders.columns, *self._borders.rows)
        lengths = np.sqrt(self.ranks.sum([0.0 if v is None else np.vdot(v, v) for v in vectors]))
        typical, self.last_iterations = operator.typical_norm / scalar_scale, 0
        self._by_column = 1 / self._column_lengths(lengths[: self.scalars], typical)
        corner, own = borders.corner * self._by_column, lengths[self.scalars :]
        lengths = np.hypot(own, np.hypot.reduce(corner, axis=1, initial=0.0))
        self._by_row = 1 / (lengths + (lengths == 0))

    def _column_lengths(self, lengths: Array, typical: Array) -> Array:
        """A column that is mere rounding noise must not be blown up to unit length."""
        return np.maximum(lengths, 1e-3 * typical)

    def _balanced(self, states: Any, power: int) -> Any:
        """states · units^power, for an array (L, n) or None."""
        if states is None or self._plain:
            return states
        return scale_states(states, self.operator.units**power)

    def _shared(self, column: Array | None) -> Any:
        """Balanced. Newton's solver and the adjoint's have the same columns, which can be large."""
        known = self.operator.balanced_columns
        if id(column) not in known:
            known[id(column)] = column, self._balanced(column, -1)
        return known[id(column)][1]

    @cached_property
    def _factors(self) -> Preconditioner:
        return self.operator.prepared(self._borders)

    def multiply(self, x: Array, result: Array, transposed: bool) -> None:
        states, into = x[: self.own].reshape(self.shape), result[: self.own].reshape(self.shape)
        self.operator.apply(states, into, transposed)
        self.add_borders(x, result, transposed)

    def entries(self) -> Any:
        rows, size = self.operator.sparse_rows().tocoo(), self.operator.size
        own = sum(self.ranks.gather(self.own)[: self.ranks.rank]) + np.arange(self.own)
        parts, borders = [(own[rows.row], rows.col, rows.data)], self._borders
        for i, (column, row) in enumerate(zip(borders.columns, borders.rows, strict=True)):
            place, scalars = np.full(self.own, size + i), size + np.arange(self.scalars)
            if column is not None:
                parts.append((own, place, column.ravel() * self._by_column[i]))
            if row is not None:
                parts.append((place, own, row.ravel() * self._by_row[i]))
            corner = borders.corner[i] * self._by_row[i] * self._by_column * self.holds_scalars
            parts.append((0 * scalars + size + i, scalars, corner))
        *places, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.coo_matrix((values, tuple(places)), (self.unknowns,) * 2)

    def _split(self, flat: Array) -> tuple[Array, Array]:
        """A view of the states, and scalars whose sum over the ranks is their value."""
        scalars = flat[self.own :] if self.holds_scalars else np.zeros(self.scalars)
        return flat[: self.own].reshape(self.shape), scalars

    def _sides(self, transposed: bool) -> tuple[Array, Array]:
        """The scaling of the border's equations and of its unknowns."""
        return (self._by_column, self._by_row) if transposed else (self._by_row, self._by_column)

    def add_borders(self, flat: Array, result: Array, transposed: bool) -> None:
        """Complete the product whose sparse part stands in `result`."""
        columns, rows, corner = self._borders.columns, self._borders.rows, self._borders.corner
        if transposed:
            columns, rows, corner = rows, columns, corner.T
        by_equation, by_unknown = self._sides(transposed)
        x, y = self._split(flat)
        sums, y = self.ranks.sum([[0.0 if row is None else np.vdot(row, x) for row in rows], y])
        y = y * by_unknown
        for column, weight in zip(columns, y.tolist(), strict=True):
            if column is not None and weight:
                add_multiple(result[: self.own], weight, column.reshape(-1))
        if self.holds_scalars:
            result[self.own :] = (sums + corner.dot(y)) * by_equation

    def precondition(self, x: Array, result: Array, transposed: bool) -> None:
        by_equation, by_unknown = self._sides(transposed)
        (r, s), (z, y) = self._split(x), self._split(result)
        y[:] = self._factors.solve(r, s / by_equation, z, transposed) / by_unknown

    def solve(self, rhs: Vector, tolerance: float = 1e-10, transposed: bool = False) -> Vector:
        """The solution, with a true residual below `tolerance` times the right-hand side."""
        by_equation, by_unknown = self._sides(transposed)
        power = -1 if transposed else 1
        flat = np.empty(self.own + self.scalars * self.holds_scalars)
        states, scalars = self._split(flat)
        states[:], scalars[:] = self._balanced(rhs.states, -power), rhs.scalars * by_equation
        with np.errstate(all="ignore"):
            states, scalars = self._split(self._verified(flat, tolerance, transposed))
        return Vector(self._balanced(states, power), self.ranks.sum(scalars) * by_unknown)

    def _norm(self, flat: Array) -> float:
        return math.sqrt(self.ranks.total(flat.dot(flat)))

    def _verified(self, rhs: Array, tolerance: float, transposed: bool) -> Array:
        """Libraries can report success on a wrong answer, so only the true residual counts."""
        _ = self._factors  # a singular system is reported from here, not from inside a callback
        remainder, size = rhs, self._norm(rhs)
        if size == 0:
            return rhs
        initial, solution, iterations = size, None, 0
        with self.operator.method.engine.krylov(self) as krylov:
            for attempt in range(RESTARTS):
                at_once = attempt == 0 and self.operator.nearly_exact
                step, count = krylov(remainder, tolerance * initial / size, transposed, at_once)
                solution = step if solution is None else np.add(solution, step, out=solution)
                del step
                iterations += count
                remainder = np.empty_like(rhs)
                self.multiply(solution, remainder, transposed)
                np.subtract(rhs, remainder, out=remainder)
                before, size = size, self._norm(remainder)
                rounding = min(ROUNDING * self._norm(solution), 1e-4 * initial)
                if size <= 2 * tolerance * initial + rounding:
                    self.most_iterations = max(self.most_iterations, iterations)
                    self.last_iterations = iterations
                    return solution
                if not (size < 0.1 * before or (at_once and np.isfinite(size))):
                    break
        raise NumericalError(
            f"a linear solve stopped at a relative residual of {size / initial:.1e} after "
            f"{iterations} Krylov iterations; the system is nearly singular, or the solver's "
            "options are too restrictive",
            "linear solver",
        )


class DenseSolver(LinearSolver):
    """For a system of scalars alone."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def solve(self, rhs: Vector, tolerance: float = 1e-10, transposed: bool = False) -> Vector:
        inverse = checked_inverse(self._matrix, np.abs(self._matrix))
        return Vector(rhs.states, (inverse.T if transposed else inverse) @ rhs.scalars)
