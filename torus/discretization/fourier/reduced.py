"""The linearized dynamics in a few shapes: δ' = A(θ) δ for a flow, or δ ↦ A(θ) δ for a map."""

from functools import cached_property, reduce
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.exponential import NODES, propagators
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.grid import cardinal

from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.shapes import Shapes

CHUNK_ENTRIES = 1 << 16


class ReducedModel:
    """`generators` (points, m, m) are in the units `scale` (m,), without algebraic coordinates."""

    def __init__(self, point: FourierPoint, shapes: Shapes) -> None:
        self.point, self.shapes, self.grid = point, shapes, point.field.grid
        self._units = units = shapes.scale(point.scale)
        mass = shapes.matrix(point.mass) * units
        blocks = point.reduced(shapes, 1e-7) * units
        self.free = free = np.abs(mass).max(axis=1) > 0
        self.scale = units[free]
        try:
            self._slaved = -np.linalg.solve(
                blocks[:, ~free][..., ~free], blocks[:, ~free][..., free]
            )
            if not free.all():
                blocks = blocks[:, free][..., free] + blocks[:, free][..., ~free] @ self._slaved
            self.generators: Array = np.linalg.inv(mass[free][:, free]) @ blocks
        except np.linalg.LinAlgError:
            self.generators = np.nan * blocks
        if not np.isfinite(self.generators).all() or mass[:, ~free].any() or not free.any():
            raise NumericalError(
                "the algebraic equations do not determine their states", "singular"
            )

    def coordinates(self, x: Array) -> Array:
        """Of changes (K, n) of the states."""
        return self.shapes.project(x)[:, self.free] / self.scale

    def with_slaved(self, coordinates: Array, points: Any) -> Array:
        """All coordinates (K, r) in the model's units, at these points of the grid."""
        found = np.empty((len(coordinates), len(self.free)), coordinates.dtype)
        found[:, self.free] = coordinates
        found[:, ~self.free] = np.einsum("kij,kj->ki", self._slaved[points], coordinates)
        return found * self._units

    def smoothed(self) -> Array:
        """The generators without their outermost modes, which shows what the grid's error does."""
        grid = self.grid
        spectrum = grid.transform(self.generators)
        orders = np.array(grid.shape) // 2
        spectrum[((np.abs(grid.wave_numbers) == orders) & (orders > 0)).any(axis=1)] = 0.0
        return grid.synthesis(spectrum).reshape(self.generators.shape)

    @cached_property
    def tail(self) -> float:
        """The size of those modes, relative to how much the generators vary."""
        variation = np.abs(self.generators - self.generators.mean(axis=0)).max()
        return float(np.abs(self.generators - self.smoothed()).max() / max(variation, 1.0))

    def _at(self, generators: Array, phi: Array, tau: Array) -> Array:
        """A (len(tau), len(phi), m, m), on the trajectories from (φ, 0)."""
        field, m = self.point.field, len(self.scale)
        sizes = dict(zip(field.axes, self.grid.shape, strict=True))
        lines = generators.reshape(sizes.get("phi", 1), sizes.get("tau", 1), m * m)
        lines = (cardinal(lines.shape[1], tau) @ lines).swapaxes(0, 1)
        places = phi + self.point.values.get("rho", 0.0) * tau[:, None]
        weights = cardinal(lines.shape[1], places.ravel()).reshape(*places.shape, lines.shape[1])
        return np.asarray((weights @ lines).reshape(*places.shape, m, m))

    def blocks(self, phi: Array, steps: int, run: int, generators: Array | None = None) -> Array:
        """`run` blocks for the return from each φ, in so many steps. Both are powers of 2."""
        m, generators = len(self.scale), self.generators if generators is None else generators
        if not self.point.field.invariant.is_flow:
            return self._at(generators, phi, np.zeros(1))[0]
        each, parts = steps // run, list[Array]()
        length = min(1 << int(np.log2(max(CHUNK_ENTRIES / (len(phi) * m * m + 1), 1))), steps)
        for first in range(0, steps, length):
            tau = np.arange(first, first + length)
            early, late = (self._at(generators, phi, (tau + c) / steps) for c in NODES)
            found = propagators(early, late, 1 / steps)
            while len(found) * each > length and len(found) > 1:
                found = found[1::2] @ found[::2]
            parts.append(found @ parts.pop() if first % each else found)
        return np.ascontiguousarray(np.concatenate(parts).swapaxes(0, 1)).reshape(-1, m, m)

    def carried(self, start: Array) -> Array:
        """A direction (m,) at each point of the grid of an orbit or a fixed point."""
        found, steps = [start], 4 * self.grid.size
        for first in range(0, steps - 4, 4):
            early, late = (
                self._at(self.generators, np.zeros(1), (first + np.arange(4) + c) / steps)
                for c in NODES
            )
            found.append(
                reduce(np.matmul, propagators(early, late, 1 / steps)[:, 0][::-1]) @ found[-1]
            )
        return np.array(found)
