"""The systems T J̄ − symbol · M of the modes, with the mean Jacobian. The ranks share them."""

from typing import Any

import numpy as np
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.grid import Transposition
from torus_solvers.parallel.profiling import logged
from torus_solvers.parallel.slabs import SlabGrid

from torus.discretization.fourier.point import FourierPoint

# The mean Jacobian may be singular at a mode where the true one is not.
DAMPING = 1e-2
# The entries that the modes' factors may have: at least so many, and so many for each unknown.
LEAST_ROOM, ROOM_PER_UNKNOWN = 2e7, 3
# Rounding is imitated by so many signs, which then repeat.
SIGNS = 1 << 20


class MeanSolver:
    """`extra` is a matrix to add to J̄."""

    def __init__(self, point: FourierPoint, preconditioner: str, extra: Any = None) -> None:
        grid, layout = point.equations.grid, point.equations.model.layout
        self._grid, self._n, symbol = grid, layout.size, point.damped(DAMPING)
        origin = DAMPING + (not point.equations.invariant.is_flow)
        pencil = point.mean_pencil if extra is None else point.mean_pencil.plus(extra)
        dense = pencil.solves_densely(preconditioner)
        self._shared, modes = (
            None,
            np.arange(len(symbol)) if isinstance(grid, SlabGrid) else grid.independent,
        )
        if not dense:
            modes = modes[np.argsort(np.abs(symbol - origin)[modes], kind="stable")]
        self._modes: Any = slice(None) if dense and isinstance(grid, SlabGrid) else modes
        if not isinstance(grid, SlabGrid):
            self._shared = grid.kept.get(Transposition) or Transposition(grid.ranks, len(modes))
            grid.kept[Transposition], modes = self._shared, modes[self._shared.own]
        # The sparse solvers take the upper half plane, to which conjugates bring the rest.
        self._mirrored = None if dense else (symbol[modes].imag < 0)[:, None]
        weights = np.column_stack([symbol, *(point.delayed.factors if point.delayed else ())])[
            modes
        ]
        shifts, *factors = self._conjugated(weights).T
        failed = False
        room = max(LEAST_ROOM, ROOM_PER_UNKNOWN * grid.size * layout.size) / grid.ranks.size
        try:
            self._solver = pencil.rough_solver(shifts, factors, origin, room, preconditioner)
        except NumericalError:
            failed = True
        if grid.ranks.max(failed):
            raise NumericalError("the mean of the linearized system is singular", "singular")
        self.noise = self._noise(point)

    def _noise(self, point: FourierPoint) -> float:
        """The relative change of the solution that rounding in the equations causes."""
        grid = self._grid
        # By one size for all, since the Jacobian's rounding does not shrink with a component.
        terms = point.mean_pencil.term_sizes(np.maximum(point.scale, point.magnitude))
        index = np.arange(min(grid.size, SIGNS // self._n + 11), dtype=float)[:, None]
        signs = np.cos(index**2 * 0.7 + np.arange(self._n) ** 2 * (1 + index % grid.shape[-1]))
        signs = signs.take(np.arange(grid.own.start, grid.own.stop) % len(signs), axis=0)
        response = largest_entries(self.solve(EPSILON / 4 * terms * signs, False)) / point.scale
        return float(grid.ranks.max(response.max()))

    def _conjugated(self, rows: Array) -> Array:
        if self._mirrored is not None:
            np.conjugate(rows, out=rows, where=self._mirrored)
        return rows

    def solve(self, r: Array, transposed: bool) -> Array:
        spectrum, shared = self._grid.spectrum(r), self._shared
        rows = (
            spectrum[self._modes] if shared is None else shared.rows(spectrum[self._modes], self._n)
        )
        with logged("Modes"):
            rows = self._conjugated(self._solver.solve(self._conjugated(rows), transposed))
        spectrum[self._modes] = rows if shared is None else shared.columns(rows)
        return self._grid.values(
            spectrum if shared is None else self._grid.complete(spectrum), self._n
        )
