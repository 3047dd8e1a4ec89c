"""Shapes that hold the leading directions of the linearized dynamics of a large model.

They begin as the solution's own and the slowest modes of the mean Jacobian. Then they grow by what
a reduced model's leading directions leave as their residual in the full one.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.linalg
from torus_solvers.arrays import Array
from torus_solvers.linear.reduced_basis import ReducedBasis

from torus.stability.reduced.linearized import VariationalEquation

# States up to this size keep all their components.
COMPLETE = 24
OF_SOLUTION, LEAST_WEIGHT, LEAST_CORRECTION = 12, 1e-6, 1e-5
# Random starts, which is the largest multiplicity that is sure to be found, and steps from each.
STARTS, DEPTH = 4, 4
# The slowest modes are sought near these multiples of the solution's strongest frequency.
SHIFTS = (1.0, 0.05, 0.05 + 1j, 0.05 + 3j, 0.05 + 9j)
SAMPLES, GROWTH = 20, 10
# Of modes that decay alike, to within this share of their frequencies, the slower leads.
TIE = 1e-8


class Subspace:
    def __init__(self, point: VariationalEquation, count: int) -> None:
        """For `count` directions."""
        self._point = point
        self.shapes = ReducedBasis.first(point.invariant.model.layout.sizes, COMPLETE)
        if self.shapes.is_complete:
            return
        samples, self._random = (
            point.x / (point.scale * point.grid.size**0.5),
            np.random.default_rng(0),
        )
        self.shapes = self.shapes.extended(samples, OF_SOLUTION, LEAST_WEIGHT, point.grid.ranks)
        self._pencil = point.mean_pencil.without_delays()
        self._frequency = self._strongest_frequency()
        self.shapes = self.shapes.extended(self._slowest(3 * count + 4), count + 8, 1e-2)

    def _strongest_frequency(self) -> float:
        point, grid = self._point, self._point.grid
        if point.invariant.kind == "equilibrium":
            return self._slow_rate()
        power = np.abs(grid.spectrum(point.x / point.scale)) ** 2
        power = grid.ranks.sum(power.sum(axis=1))[1:]
        return max(abs(point.symbol[1 + power.argmax()]), 0.5) if power.sum() > 1e-20 else 2 * np.pi

    def _slow_rate(self) -> float:
        """About the size of the fourth eigenvalue from zero, since the first may vanish."""
        point = self._point
        pencil = self._pencil
        largest_jacobian, largest_mass = pencil.largest_entries()
        solve = pencil.factor_shifted(1e-13 * largest_jacobian / largest_mass).solve
        rows, logs = (
            np.random.default_rng(0).standard_normal((STARTS, len(point.scale))),
            list[float](),
        )
        for _ in range(2 * DEPTH):
            images = solve(pencil.mass_times(rows * point.scale)) / point.scale
            columns, triangle = np.linalg.qr(images.T)
            rows, logs = columns.T, [*logs, np.log(np.abs(np.diag(triangle))[-2:] + 1e-300).mean()]
        return float(point.grid.ranks.max(np.exp(-np.mean(logs[DEPTH:]))))

    def _inverse(self, shift: complex) -> Callable[[Array], Array]:
        return self._pencil.factor_shifted(shift * self._frequency).solve

    @cached_property
    def _smoothed(self) -> Callable[[Array], Array]:
        return self._inverse(SHIFTS[0]) if self._point.invariant.is_flow else np.asarray

    def _krylov(self, shift: complex) -> Array:
        """Rows in the units of the scales, in which the modes near the shift stand out."""
        point, is_flow = self._point, self._point.invariant.is_flow
        solve = self._smoothed if shift == SHIFTS[0] or not is_flow else self._inverse(shift)
        rows = np.random.default_rng(SHIFTS.index(shift)).standard_normal(
            (STARTS, len(point.scale))
        )
        found = np.zeros((0, len(point.scale)))
        multiply = self._pencil.mass_times if is_flow else self._pencil.jacobian_times
        for step in range(DEPTH + 4 if is_flow else 8 * DEPTH):
            rows = solve(multiply(rows * point.scale)) / point.scale
            for _ in range(2):
                rows = rows - rows @ found.conj().T @ found
            rows = np.linalg.qr(rows.T)[0].T
            # The first steps only smooth the random start.
            found = np.vstack([found, rows]) if step >= (4 if is_flow else 6 * DEPTH) else found
        return np.vstack([found.real, found.imag]) if np.iscomplexobj(found) else found

    def _slowest(self, count: int) -> Array:
        """Ritz vectors of the mean Jacobian, as real rows of length 1."""
        point, ranks = self._point, self._point.grid.ranks
        own = [self._krylov(shift) for shift in SHIFTS[ranks.rank :: ranks.size]]
        wide = self.shapes.extended(
            np.vstack(list(chain(*ranks.gather(own)))), 5 * STARTS * DEPTH, 1e-6
        )
        scale = wide.coordinate_scale(point.scale)
        J = self._pencil.projected_jacobian(wide) * scale
        M = self._pencil.projected_mass(wide) * scale
        sizes = np.abs(M).max(axis=1, keepdims=True)
        sizes = np.where(sizes > 0, sizes, np.abs(J).max(axis=1, keepdims=True) + 1e-300)
        values, vectors = scipy.linalg.eig(J / sizes, M / sizes)
        rates = (
            values.real - TIE * np.abs(values.imag) if point.invariant.is_flow else np.abs(values)
        )
        rates = np.where(np.abs(values) < 1e12 * self._frequency, rates, -np.inf)
        chosen = vectors[:, np.argsort(-rates, kind="stable")[:count]].T
        chosen = chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
        # All ranks must take the same shapes, whatever their rounding.
        return wide.lift(ranks.gather(np.vstack([chosen.real, chosen.imag]))[0])

    def grow(self, point: VariationalEquation, directions: Array, rates: Array) -> float:
        """From amplitudes (L, times, r) and their reduced rates. Gives what they lack."""
        shapes, grid = self.shapes, point.grid
        residual = point.jacobian_times(
            np.hstack([shapes.lift(one) for one in directions.swapaxes(0, 1)])
        )
        residual -= point.mass_times(shapes.lift(rates[:, 0]))
        mixture = (
            self._random.standard_normal((SAMPLES, grid.size))[:, grid.own]
            / (SAMPLES * grid.size) ** 0.5
        )
        corrections = self._smoothed(grid.ranks.sum(mixture @ residual)) / point.scale
        self.shapes = shapes.extended(corrections, GROWTH, LEAST_CORRECTION)
        return float(np.linalg.norm(corrections - shapes.lift(shapes.project(corrections))))
