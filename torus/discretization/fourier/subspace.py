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
from torus_solvers.linear.shifted import SparseLu

from torus.discretization.fourier.point import FourierPoint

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
    def __init__(self, point: FourierPoint, count: int) -> None:
        """For `count` directions."""
        self._point, equations = point, point.equations
        self.shapes = ReducedBasis.first(equations.model.layout.sizes, COMPLETE)
        if self.shapes.is_complete:
            return
        samples, self._random = (
            point.x / (point.scale * equations.grid.size**0.5),
            np.random.default_rng(0),
        )
        self.shapes = self.shapes.extended(samples, OF_SOLUTION, LEAST_WEIGHT, equations.ranks)
        self._frequency = self._strongest_frequency()
        self.shapes = self.shapes.extended(self._slowest(3 * count + 4), count + 8, 1e-2)

    def _strongest_frequency(self) -> float:
        point, grid = self._point, self._point.equations.grid
        if point.equations.kind == "equilibrium":
            return self._slow_rate()
        power = np.abs(grid.spectrum(point.x / point.scale)) ** 2
        power = grid.ranks.sum(power.sum(axis=1))[1:]
        return max(abs(point.symbol[1 + power.argmax()]), 0.5) if power.sum() > 1e-20 else 2 * np.pi

    def _slow_rate(self) -> float:
        """About the size of the fourth eigenvalue from zero, since the first may vanish."""
        point = self._point
        solve = SparseLu(
            point.mean - 1e-13 * abs(point.mean).max() / abs(point.mass).max() * point.mass
        ).solve
        rows, logs = (
            np.random.default_rng(0).standard_normal((STARTS, len(point.scale))),
            list[float](),
        )
        for _ in range(2 * DEPTH):
            images = solve((point.mass @ (rows * point.scale).T).T) / point.scale
            columns, triangle = np.linalg.qr(images.T)
            rows, logs = columns.T, [*logs, np.log(np.abs(np.diag(triangle))[-2:] + 1e-300).mean()]
        return float(point.equations.ranks.max(np.exp(-np.mean(logs[DEPTH:]))))

    def _inverse(self, shift: complex) -> Callable[[Array], Array]:
        point = self._point
        return SparseLu(point.mean - shift * self._frequency * point.mass).solve

    @cached_property
    def _smoothed(self) -> Callable[[Array], Array]:
        return self._inverse(SHIFTS[0]) if self._point.equations.invariant.is_flow else np.asarray

    def _krylov(self, shift: complex) -> Array:
        """Rows in the units of the scales, in which the modes near the shift stand out."""
        point, is_flow = self._point, self._point.equations.invariant.is_flow
        solve = self._smoothed if shift == SHIFTS[0] or not is_flow else self._inverse(shift)
        rows = np.random.default_rng(SHIFTS.index(shift)).standard_normal(
            (STARTS, len(point.scale))
        )
        found = np.zeros((0, len(point.scale)))
        for step in range(DEPTH + 4 if is_flow else 8 * DEPTH):
            rows = (
                solve(((point.mass if is_flow else point.mean) @ (rows * point.scale).T).T)
                / point.scale
            )
            for _ in range(2):
                rows = rows - rows @ found.conj().T @ found
            rows = np.linalg.qr(rows.T)[0].T
            # The first steps only smooth the random start.
            found = np.vstack([found, rows]) if step >= (4 if is_flow else 6 * DEPTH) else found
        return np.vstack([found.real, found.imag]) if np.iscomplexobj(found) else found

    def _slowest(self, count: int) -> Array:
        """Ritz vectors of the mean Jacobian, as real rows of length 1."""
        point, ranks = self._point, self._point.equations.ranks
        own = [self._krylov(shift) for shift in SHIFTS[ranks.rank :: ranks.size]]
        wide = self.shapes.extended(
            np.vstack(list(chain(*ranks.gather(own)))), 5 * STARTS * DEPTH, 1e-6
        )
        scale = wide.coordinate_scale(point.scale)
        J, M = (wide.projected_matrix(one) * scale for one in (point.mean, point.mass))
        sizes = np.abs(M).max(axis=1, keepdims=True)
        sizes = np.where(sizes > 0, sizes, np.abs(J).max(axis=1, keepdims=True) + 1e-300)
        values, vectors = scipy.linalg.eig(J / sizes, M / sizes)
        rates = (
            values.real - TIE * np.abs(values.imag)
            if point.equations.invariant.is_flow
            else np.abs(values)
        )
        rates = np.where(np.abs(values) < 1e12 * self._frequency, rates, -np.inf)
        chosen = vectors[:, np.argsort(-rates, kind="stable")[:count]].T
        chosen = chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
        # All ranks must take the same shapes, whatever their rounding.
        return wide.lift(ranks.gather(np.vstack([chosen.real, chosen.imag]))[0])

    def grow(self, point: FourierPoint, directions: Array, rates: Array) -> float:
        """From amplitudes (L, times, r) and their reduced rates. Gives what they lack."""
        shapes, grid = self.shapes, point.equations.grid
        residual = point.factor * point.by_states.apply(
            np.hstack([shapes.lift(one) for one in directions.swapaxes(0, 1)])
        )
        residual -= point.with_mass(shapes.lift(rates[:, 0]))
        mixture = (
            self._random.standard_normal((SAMPLES, grid.size))[:, grid.own]
            / (SAMPLES * grid.size) ** 0.5
        )
        corrections = self._smoothed(grid.ranks.sum(mixture @ residual)) / point.scale
        self.shapes = shapes.extended(corrections, GROWTH, LEAST_CORRECTION)
        return float(np.linalg.norm(corrections - shapes.lift(shapes.project(corrections))))
