"""The linearized dynamics δ_{k+1} = V_k δ_k along an invariant set: all that stability needs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.linear.chain import Shift, balanced_blocks
from torus_solvers.parallel.circle import Circle


@dataclass(frozen=True)
class VolumeRate:
    """The sum of the exponents, found without the multipliers."""

    value: float
    error: float
    invertible: bool = True
    """Whether det V keeps its sign."""


class Cocycle(ABC):
    """Blocks V (L, n, n): one return from each of the circle's points, in orbit order.

    A return takes the time `time`. Unless it `rotates`, the circle is a single point.
    """

    rotates, rho, offset = False, 0.0, 0.0
    """The rotation of the circle in one return, and by how many mesh widths p/q misses it."""
    small_divisors = False
    """Whether the phase along the circle is free."""
    forced = False
    oriented = False
    """Whether det V is sure to be positive, as in a smooth flow."""
    exact_period: Circle | None = None
    """If forcing imposes a rational ρ, the circle of each of the periodic orbits."""

    def __init__(
        self,
        name: str,
        circle: Circle,
        blocks: Array,
        scale: Array,
        time: float,
        phases: tuple[str, ...],
    ) -> None:
        self.name, self.circle, self.ranks = name, circle, circle.ranks
        self.blocks, self.scale, self.time, self.phases = blocks, scale, time, phases
        self.size = blocks.shape[1]

    def multipliers_of(self, blocks: Array) -> Multipliers:
        """Of other blocks of these states."""
        return multipliers(balanced_blocks(blocks, self.scale), self.ranks)

    @cached_property
    def multipliers(self) -> Multipliers:
        """Of all the blocks, which make q returns."""
        return self.multipliers_of(self.blocks)

    def tangential(self, found: Multipliers) -> Array:
        """Which of these multipliers belong to the phases: those nearest to 1."""
        distances = np.hypot(found.log_moduli, found.arguments)
        return np.argsort(distances, kind="stable")[: len(self.phases)]

    def transversal_logs(self) -> Array:
        """The complex logarithms of the other multipliers, kept within the range of doubles."""
        found = self.multipliers
        logs = np.clip(found.log_moduli, -50, 50) + 1j * found.arguments
        return np.delete(logs, self.tangential(found))

    def grid(self, links: Array) -> Array:
        """A view (q_local, N, ...) of an array with N entries for each return."""
        run = int(self.ranks.sum(len(links))) // self.circle.q
        return links.reshape(self.circle.count, run, *links.shape[1:])

    def volume_rate(self) -> VolumeRate | None:
        return None

    def missed_volumes(self, blocks: Array) -> Array:
        """What log det of each return (q_local,) of these blocks lacks, as in a stiff flow."""
        return np.zeros(self.circle.count)

    def resolved_blocks(self) -> Array:
        """Blocks whose product is accurate in the fastest directions too."""
        return self.blocks

    def shift(self) -> Shift:
        """From each block to the next, with the rotation as exact as the mesh allows."""
        return Shift(self.circle, len(self.blocks), (1,), np.ones(1))

    @abstractmethod
    def tangents(self) -> Array:
        """The directions (L, k, n) of the k free phases, where each block starts."""

    @abstractmethod
    def between(self, rows: Sequence[Array], *angles: Any) -> tuple[Array, Array, Array]:
        """The states (..., n), tangents (..., k, n) and their duals (..., k, n) at any angles.

        `rows` (L, k, n): the tangents and duals where blocks start, and the duals where they end.
        """

    def refined(self) -> "Cocycle | None":
        """The same on a finer circle, if that is cheap."""
        return None

    def neighbourhood(self, link: int) -> list[tuple[float, float]]:
        """Each angle where one of this rank's blocks starts, and the mesh width there."""
        return []
