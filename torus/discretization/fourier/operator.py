"""The Jacobian on a grid, with its two-level preconditioner.

A Galerkin model is solved exactly. What that leaves is solved mode by mode with the mean Jacobian,
T J̄ − symbol · M. The ranks share the modes for that, and keep the factors while they serve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.multigrid import Multigrid
from torus_solvers.linear.shifted import BandedShifts, ShiftedSolver
from torus_solvers.linear.unbounded import UnboundedOperator
from torus_solvers.linear.vectors import balancing_units, largest_entries
from torus_solvers.parallel.grid import Transposition
from torus_solvers.parallel.profiling import logged

from torus.discretization.fourier.galerkin import Galerkin
from torus.discretization.fourier.point import FourierPoint

# The mean Jacobian may be singular at a mode where the true one is not.
DAMPING = 1e-2
# The entries that the modes' factors may have: at least so many, and so many for each unknown.
LEAST_ROOM, ROOM_PER_UNKNOWN = 2e7, 3
FEWEST_FOR_MULTIGRID = 10_000
# Factors are kept until a digit takes this many times the iterations that it took at best.
SLOWDOWN = 1.5
# With fewer unknowns, factoring costs less than the iterations that it saves.
CHEAP = 400
EPSILON = float(np.finfo(float).eps)


class MeanSolver:
    def __init__(self, point: FourierPoint, preconditioner: str) -> None:
        grid, layout = point.field.grid, point.field.model.layout
        self._grid, self._n, symbol = grid, layout.size, point.damped(DAMPING)
        self._modes = grid.independent[
            np.argsort(np.abs(symbol - symbol[0])[grid.independent], kind="stable")
        ]
        self._shared = grid.kept.get(Transposition) or Transposition(grid.ranks, len(self._modes))
        grid.kept[Transposition], shifts = self._shared, symbol[self._modes[self._shared.own]]
        self._mirrored = shifts.imag < 0
        shifts = np.where(self._mirrored, shifts.conj(), shifts)
        room = max(LEAST_ROOM, ROOM_PER_UNKNOWN * grid.size * layout.size) / grid.ranks.size
        matrices, failure = (point.mean, point.mass), None
        try:
            if preconditioner == "amg" or (
                preconditioner != "lu" and layout.size >= FEWEST_FOR_MULTIGRID
            ):
                states = layout.spread(np.arange(len(layout.sizes)))
                self._solver: ShiftedSolver = Multigrid(*matrices, states, shifts, symbol[0], room)
            else:
                self._solver = BandedShifts(*matrices, shifts, symbol[0], room)
        except NumericalError as error:
            failure = error
        if grid.ranks.max(failure is not None):
            raise NumericalError("the mean of the linearized system is singular", "singular")
        # By one size for all, since the Jacobian's rounding does not shrink with a component.
        terms = abs(point.mean) @ np.maximum(point.scale, point.magnitude)
        signs = np.cos(
            np.arange(grid.own.start, grid.own.stop)[:, None] ** 2 * 0.7
            + np.arange(self._n) ** 2 * (1 + grid.indices[:, -1:])
        )
        response = largest_entries(self.solve(EPSILON / 4 * terms * signs, False)) / point.scale
        self.noise = float(grid.ranks.max(response.max()))

    def solve(self, r: Array, transposed: bool) -> Array:
        spectrum, mirrored = self._grid.spectrum(r), self._mirrored[:, None]
        rows = self._shared.rows(spectrum[self._modes], self._n)
        np.conjugate(rows, out=rows, where=mirrored)
        with logged("Modes"):
            rows = self._solver.solve(rows, transposed)
        np.conjugate(rows, out=rows, where=mirrored)
        spectrum[self._modes] = self._shared.columns(rows)
        return self._grid.values(self._grid.complete(spectrum), self._n)


@dataclass
class _Factors:
    """What a grid keeps from one operator to the next."""

    owner: object
    mean: MeanSolver
    galerkin: Galerkin | None = None
    best: float = np.inf
    """The fewest iterations for each digit."""
    due: bool = False


class FourierOperator(UnboundedOperator):
    def __init__(self, point: FourierPoint, method: Method) -> None:
        self._point, self.method, self._token, grid = point, method, object(), point.field.grid
        self.shape, self.size = point.x.shape, grid.size * point.x.shape[1]
        self.units, self.accuracy = balancing_units(point.scale), 1e-2 * point.field.tolerance
        self.typical_norm = float(point.scale.max()) * math.sqrt(self.size)
        self._plain, self._factors = (
            bool((self.units == 1).all()),
            grid.kept.get(_Factors) or self._factored(),
        )
        self.noise = self._factors.mean.noise

    def _factored(self) -> _Factors:
        kept = self._point.field.grid.kept
        kept[_Factors] = None
        with logged("Factorization"):
            kept[_Factors] = found = _Factors(
                self._token, MeanSolver(self._point, self.method.preconditioner)
            )
        return found

    def renewed(self, needed: bool) -> bool:
        factors = self._factors
        again = (needed or factors.due or self.size <= CHEAP) and factors.owner is not self._token
        if again:
            self._factors = factors = self._factored()
            self.noise = factors.mean.noise
        if factors.galerkin is None:
            with logged("Factorization"):
                factors.galerkin = Galerkin(self._point, self._point.mass)
        return again

    def served(self, iterations: int, digits: float) -> None:
        factors, rate = self._factors, iterations / (digits + 1)
        factors.due |= rate > SLOWDOWN * factors.best + 0.5
        if digits > 1.5:
            factors.best = min(factors.best, rate)

    def _in_units(
        self, action: Callable[[Array, bool], Array], x: Array, transposed: bool
    ) -> Array:
        if self._plain:
            return action(x, transposed)
        units = 1 / self.units if transposed else self.units
        return action(x * units, transposed) / units

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        result[:] = self._in_units(self._point.product, x, transposed)

    def weighed(self, residual: Array) -> Array:
        return self._factors.mean.solve(residual, False)

    def inverse(self, r: Array, transposed: bool) -> Array:
        return self._in_units(self._two_levels, r, transposed)

    def _two_levels(self, r: Array, transposed: bool) -> Array:
        mean, galerkin = self._factors.mean, cast(Galerkin, self._factors.galerkin)
        if (x := galerkin.solve(r, transposed)) is None:
            return mean.solve(r, transposed)
        if not galerkin.is_exact:
            x += mean.solve(r - self._point.product(x, transposed), transposed)
        return x
