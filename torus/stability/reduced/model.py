"""The linearized dynamics in a few shapes: δ' = A(θ) δ for a flow, or δ ↦ A(θ) δ for a map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.linalg
from torus_solvers.arrays import Array
from torus_solvers.eigen.exponential import NODES, propagators
from torus_solvers.errors import NumericalError
from torus_solvers.linear.reduced_basis import ReducedBasis
from torus_solvers.parallel.trigonometric import cardinal

from torus.models.history import Past
from torus.stability.reduced.linearized import VariationalEquation

CHUNK_ENTRIES = 1 << 16
# In returns. A shorter delay changes the leading exponents by less than their errors.
SHORTEST_DELAY = 1e-9


@dataclass(frozen=True)
class Section:
    """This rank's K points among the tensor product of these values of each φ, at τ = 0."""

    angles: Sequence[Array]
    own: Any = field(default_factory=lambda: slice(None))


class ReducedModel:
    """`generators` (points, m, m) are in the units `scale` (m,), without algebraic coordinates.

    With delays, the last coordinates are the past at so many `nodes`, `lags` returns back.
    """

    def __init__(self, point: VariationalEquation, shapes: ReducedBasis, nodes: int) -> None:
        self.point, self.shapes, self.grid = point, shapes, point.grid
        units, self.nodes = shapes.coordinate_scale(point.scale), nodes
        mass, blocks = self._with_history(
            point.mass_pencil.projected_mass(shapes) * units,
            point.projected_jacobians(shapes, 1e-7) * units,
        )
        self._units = units = np.append(units, np.tile(units[self._kept], len(self.lags)))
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

    def _with_history(self, mass: Array, parts: Array) -> tuple[Array, Array]:
        delays, r = self.point.lags, len(mass)
        self._kept = kept = np.flatnonzero(parts[:, 1:].any(axis=(0, 1, 2)))
        if not len(kept) or delays.max() < SHORTEST_DELAY:
            self.lags, self._reads = np.zeros(0), np.tile(np.eye(r), (1 + len(delays), 1))
            return mass, parts.sum(axis=1)
        past, size = Past.of(delays, self.nodes), r + self.nodes * len(kept)
        points = np.eye(size)[np.r_[kept, r:size]]
        self.lags, earlier = past.lags[1:], np.kron(past.delayed, np.eye(r)[:, kept]) @ points
        self._reads = np.vstack([np.eye(r, size), earlier])
        blocks = np.empty((len(parts), size, size))
        blocks[:, :r] = parts.swapaxes(1, 2).reshape(len(parts), r, -1) @ self._reads
        blocks[:, r:] = np.kron(past.rates, np.eye(len(kept))) @ points
        return scipy.linalg.block_diag(mass, np.eye(size - r)), blocks

    def coordinates(self, x: Array, section: Section, tau: Array) -> Array:
        """(K, len(tau), m), of a change (L, n) on the trajectories from the section."""
        whole = self.grid.whole(self.shapes.project(x))
        past = [self._at(whole[:, self._kept], section, tau - lag) for lag in self.lags]
        found = np.concatenate([self._at(whole, section, tau), *past], axis=2)
        return np.asarray(found.swapaxes(0, 1)[..., self.free] / self.scale)

    def with_slaved(self, coordinates: Array, points: Any) -> Array:
        """The shapes' amplitudes (K, times, r) in the model's units, at these grid points."""
        found = np.empty((len(coordinates), len(self.free)), coordinates.dtype)
        found[:, self.free] = coordinates
        found[:, ~self.free] = np.einsum("kij,kj->ki", self._slaved[points], coordinates)
        r = self.shapes.rank
        return np.asarray(
            (found @ self._reads.T).reshape(len(found), len(self._reads) // r, r) * self._units[:r]
        )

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

    def _at(self, values: Array, section: Section, tau: Array) -> Array:
        """Values (points, ...) at (len(tau), K, ...), on the trajectories from the section."""
        invariant, shape, count = self.point.invariant, self.grid.shape, 1
        last, width = shape[-1] if invariant.is_flow else 1, math.prod(values.shape[1:])
        lines = (
            cardinal(last, tau) @ values.reshape(self.grid.size // last, last, width)
        ).swapaxes(0, 1)
        sizes = shape if invariant.rotates else (1,)
        for phi, rho, size in zip(
            section.angles, invariant.rotation(self.point.values), sizes, strict=False
        ):
            weights = cardinal(size, (phi + rho * tau[:, None]).ravel())
            rest = lines[0].size // max(count * size, 1)
            lines = weights.reshape(len(tau), 1, len(phi), size) @ lines.reshape(
                len(tau), count, size, rest
            )
            count *= len(phi)
        return np.asarray(lines.reshape(len(tau), count, *values.shape[1:])[:, section.own])

    def blocks(self, phi: Section, steps: int, run: int, generators: Array | None = None) -> Array:
        """`run` blocks for the return from each φ, in so many steps. Both are powers of 2."""
        m, generators = len(self.scale), self.generators if generators is None else generators
        if not self.point.invariant.is_flow:
            return self._at(generators, phi, np.zeros(1))[0]
        each, parts = steps // run, list[Array]()
        length = min(
            1
            << int(np.log2(max(CHUNK_ENTRIES / (math.prod(map(len, phi.angles)) * m * m + 1), 1))),
            steps,
        )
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
                self._at(
                    self.generators, Section([np.zeros(1)]), (first + np.arange(4) + c) / steps
                )
                for c in NODES
            )
            found.append(
                reduce(np.matmul, propagators(early, late, 1 / steps)[:, 0][::-1]) @ found[-1]
            )
        return np.array(found)
