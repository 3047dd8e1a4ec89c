"""Krylov solves of a bordered chain, preconditioned by its exact solve at p/q, and verified."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from .chain import Borders, Chain, Vector
from .chain_kernels import add_multiple, scale_states
from .elimination import ELIMINATIONS
from .engines.base import Engine
from .factorization import BorderedFactors, ChainFactors

RESTARTS = 5
NEARLY_EXACT = 1e-10
ROUNDING = 50 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Method:
    """How linear systems are solved."""

    engine: Engine
    preconditioner: str = "orbit"
    assembled: bool = False


def balancing_units(state_scale: Array) -> Array:
    """Powers of 16, which rescale without rounding and leave states of like size alone."""
    return 16.0 ** np.ceil(np.log2(state_scale / state_scale.max(initial=0.0)) / 4)


class ChainSolver:
    """A chain in balanced units, with its factors. It takes over the blocks and rescales them."""

    def __init__(self, chain: Chain, state_scale: Array, method: Method) -> None:
        self.method = method
        self.ranks = method.engine.ranks
        self.size = float(state_scale.max(initial=0.0)) or 1.0
        self.units = balancing_units(state_scale)
        self.uniform = bool((self.units == 1).all())
        if not self.uniform:
            chain.blocks[...] *= self.units / self.units[:, None]
        self.chain = chain

    @cached_property
    def factors(self) -> ChainFactors:
        fold = ELIMINATIONS[self.method.preconditioner]
        return ChainFactors(self.chain.blocks, self.ranks, fold, self.chain.restarts)

    def balanced(self, links: Any, power: int) -> Any:
        """links · units^power, for an array (L, n) or None."""
        return links if self.uniform or links is None else scale_states(links, self.units**power)


class BorderedSolver:
    """A square system and its transpose. `scalar_scale` holds typical sizes of the unknowns y.

    Krylov methods see flat vectors: this rank's links and, on the last rank, the scalars. Borders
    are scaled to unit length, so that a residual's norm weighs them like the chain on any mesh.
    """

    def __init__(self, core: ChainSolver, borders: Borders, scalar_scale: Array) -> None:
        self.core, self.ranks = core, core.ranks
        self.most_iterations = 0
        self.shape = core.chain.blocks.shape[:2]
        self.chain_size = self.shape[0] * self.shape[1]
        self.scalars = len(borders.corner)
        self.holds_scalars = self.ranks.rank == self.ranks.size - 1
        self._borders = Borders(
            tuple(core.balanced(column, -1) for column in borders.columns),
            tuple(core.balanced(row, 1) for row in borders.rows),
            borders.corner,
        )
        vectors = (*self._borders.columns, *self._borders.rows)
        squares = self.ranks.sum([0.0 if v is None else np.vdot(v, v) for v in vectors])
        # A column that is mere rounding noise must not be blown up to unit length.
        weakest = 1e-3 * core.size * np.sqrt(core.chain.shift.circle.q) / scalar_scale
        self._by_column = 1 / np.maximum(np.sqrt(squares[: self.scalars]), weakest)
        corner_squares = ((borders.corner * self._by_column) ** 2).sum(axis=1)
        lengths = np.sqrt(squares[self.scalars :] + corner_squares)
        self._by_row = 1 / np.where(lengths > 0, lengths, 1.0)

    @cached_property
    def _factors(self) -> BorderedFactors:
        return BorderedFactors(self.core.factors, self._borders, self.shape)

    def _split(self, flat: Array) -> tuple[Array, Array]:
        """A view of the links, and scalars whose sum over the ranks is their value."""
        scalars = flat[self.chain_size :] if self.holds_scalars else np.zeros(self.scalars)
        return flat[: self.chain_size].reshape(self.shape), scalars

    def _sides(self, transposed: bool) -> tuple[Array, Array]:
        """The scaling of the border's equations and of its unknowns."""
        return (self._by_column, self._by_row) if transposed else (self._by_row, self._by_column)

    def multiply_chain(self, flat: Array, result: Array, transposed: bool) -> None:
        self.core.chain.apply(self._split(flat)[0], self._split(result)[0], transposed)

    def add_borders(self, flat: Array, result: Array, transposed: bool) -> None:
        """Complete the product whose chain part stands in `result`."""
        columns, rows, corner = self._borders.columns, self._borders.rows, self._borders.corner
        if transposed:
            columns, rows, corner = rows, columns, corner.T
        by_equation, by_unknown = self._sides(transposed)
        x, y = self._split(flat)
        sums, y = self.ranks.sum([[0.0 if row is None else np.vdot(row, x) for row in rows], y])
        y = y * by_unknown
        for column, weight in zip(columns, y, strict=True):
            if column is not None:
                add_multiple(result[: self.chain_size], weight, column.reshape(-1))
        self._split(result)[1][:] = (sums + corner @ y) * by_equation

    def precondition(self, flat: Array, result: Array, transposed: bool) -> None:
        by_equation, by_unknown = self._sides(transposed)
        (r, s), (x, y) = self._split(flat), self._split(result)
        y[:] = self._factors.solve(r, s / by_equation, x, transposed) / by_unknown

    def solve(self, rhs: Vector, tolerance: float = 1e-10, transposed: bool = False) -> Vector:
        """The solution, with a true residual below `tolerance` times the right-hand side."""
        by_equation, by_unknown = self._sides(transposed)
        power = -1 if transposed else 1
        flat = np.empty(self.chain_size + self.scalars * self.holds_scalars)
        links, scalars = self._split(flat)
        links[:], scalars[:] = self.core.balanced(rhs.links, -power), rhs.scalars * by_equation
        with np.errstate(all="ignore"):
            links, scalars = self._split(self._verified(flat, tolerance, transposed))
        return Vector(self.core.balanced(links, power), self.ranks.sum(scalars) * by_unknown)

    def _norm(self, flat: Array) -> float:
        return float(np.sqrt(self.ranks.sum(flat @ flat)))

    def _verified(self, rhs: Array, tolerance: float, transposed: bool) -> Array:
        """Libraries can report success on a wrong answer, so only the true residual counts."""
        _ = self._factors  # a singular system is reported from here, not from inside a callback
        remainder, size = rhs, self._norm(rhs)
        if size == 0:
            return rhs
        initial, solution, iterations = size, None, 0
        # Then one pass of the preconditioner often suffices, and no Krylov basis is stored.
        shift = self.core.chain.shift
        nearly_exact = shift.slip < NEARLY_EXACT * shift.circle.q
        with self.core.method.engine.krylov(self, self.core.method.assembled) as krylov:
            for attempt in range(RESTARTS):
                at_once = attempt == 0 and nearly_exact
                step, count = krylov.solve(
                    remainder, tolerance * initial / size, transposed, at_once
                )
                solution = step if solution is None else np.add(solution, step, out=solution)
                del step
                iterations += count
                remainder = np.empty_like(rhs)
                krylov.multiply(solution, remainder, transposed)
                np.subtract(rhs, remainder, out=remainder)
                before, size = size, self._norm(remainder)
                rounding = min(ROUNDING * self._norm(solution), 1e-4 * initial)
                if size <= 2 * tolerance * initial + rounding:
                    self.most_iterations = max(self.most_iterations, iterations)
                    return solution
                if not (size < 0.1 * before or (at_once and np.isfinite(size))):
                    break
        raise NumericalError(
            f"a linear solve stopped at a relative residual of {size / initial:.1e} after "
            f"{iterations} Krylov iterations; the system is nearly singular, or the solver's "
            "options are too restrictive",
            "linear solver",
        )
