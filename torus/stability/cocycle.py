"""The linearized dynamics δ_{k+1} = V_k δ_k along an invariant set: all that stability needs."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.linear.chain import ChainOperator, Shift, balanced_blocks
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.linear.vectors import balancing_units
from torus_solvers.parallel.circle import Circle


@dataclass(frozen=True)
class VolumeRate:
    """The sum of the exponents, found without the multipliers."""

    value: float
    error: float
    invertible: bool = True
    """Whether det V keeps its sign."""


@dataclass(frozen=True, eq=False)
class Steps:
    """A cocycle in some number of steps for each return."""

    blocks: Array
    tangents: Array
    """(L, k, n) where each starts. If it rotates, it may be only where each return does."""
    damping: Array
    """What the blocks miss of each exponent (n,), slowest first, as in a stiff flow."""


class Cocycle(ABC):
    """Blocks V (L, n, n): one return from each of the circle's points, in orbit order.

    A return takes the time `time`. Unless it `rotates`, the circle is a single point.
    """

    rotates, rho, offset = False, 0.0, 0.0
    """The rotation of the circle in one return, and by how many mesh widths p/q misses it."""
    sizes: tuple[int, ...] = ()
    rotation: Array
    """With several angles φ, the points are a grid of these sizes, and ρ is this vector."""
    small_divisors = False
    """Whether the phase along the circle is free."""
    forced = False
    conserved = 0
    """How many of the transversal exponents are the zeros of integrals and actions."""
    rests = False
    """Whether it is that of an equilibrium, whose logarithms are its eigenvalues times `time`."""
    locked = False
    """Whether the circle is just the points of a periodic orbit, at the edge of a tongue."""
    oriented = False
    """Whether det V is sure to be positive, as in a smooth flow."""
    exact_period: Circle | None = None
    """If forcing imposes a rational ρ, the circle of each of the periodic orbits."""

    doubts: Array | float = 0.0
    """What the blocks are known to leave of the errors of the transversal exponents."""
    shown: int | None = None
    """How many exponents are reported, if not all."""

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

    @cached_property
    def count(self) -> int:
        """How many of the transversal exponents are computed, from the largest down."""
        return max(self.size - len(self.phases), 0)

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

    def transversal_of(self, steps: Steps) -> Array:
        """The complex logarithms of a periodic cocycle's multipliers, without those of the phases.

        The tangents are taken out of every block, since a multiplier that lies near theirs, or a
        product that is far from normal, would mix them up.
        """
        count, units = self.count, balancing_units(self.scale)
        blocks = balanced_blocks(steps.blocks, self.scale)
        if not (count > 0 and np.isfinite(self.ranks.sum(blocks.sum()))):
            return np.full(max(count, 0), np.nan + 0j)
        if self.phases and len(blocks):
            columns = (steps.tangents / units).swapaxes(1, 2)
            normals = np.linalg.qr(columns, "complete")[0][..., len(self.phases) :]
            blocks = np.roll(normals, -1, axis=0).swapaxes(1, 2) @ blocks @ normals
        size = steps.blocks.shape[1] - len(self.phases)
        found = multipliers(blocks.reshape(-1, size, size), self.ranks)
        logs = (found.log_moduli[:count] + steps.damping[-count:]).astype(complex)
        logs.imag = found.arguments[:count]
        return logs[np.argsort(-logs.real, kind="stable")]

    @cached_property
    def transversal(self) -> Array:
        with np.errstate(all="ignore"):
            return self.transversal_of(self.resolved)

    @cached_property
    def telling(self) -> Array:
        """Those of them that do not belong to integrals."""
        logs = self.transversal
        return (
            np.delete(logs, np.argsort(np.abs(logs))[: self.conserved]) if self.conserved else logs
        )

    @cached_property
    def preserved(self) -> str:
        """The word "symplectic" or "volume", if the model keeps either."""
        return self.preserves(())

    def preserves(self, moving: Collection[str]) -> str:
        """The same, a little way along any parameters among these."""
        return ""

    def grid(self, links: Array) -> Array:
        """A view (q_local, N, ...) of an array with N entries for each return."""
        run = int(self.ranks.sum(len(links))) // self.circle.q
        return links.reshape(self.circle.count, run, *links.shape[1:])

    def volume_rate(self) -> VolumeRate | None:
        return None

    def missed_volumes(self, blocks: Array) -> Array:
        """What log det of each return (q_local,) of these blocks lacks, as in a stiff flow."""
        return np.zeros(self.circle.count)

    @abstractmethod
    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        """The finer, the higher the level, while that is possible and cheap. Level 0 always exists.

        With `push`, they are about states that are off by that share of their scales.
        """

    @cached_property
    def resolved(self) -> Steps:
        found = self.steps(0)
        assert found is not None
        return found

    def offsets(self, push: float) -> Array:
        """A change of the states (n,) in no special direction."""
        return push * self.scale * np.cos(2.4 * np.arange(len(self.scale)))

    def shift(self) -> Shift:
        """From each block to the next, with the rotation as exact as the mesh allows."""
        return Shift(self.circle, len(self.blocks), (1,), np.ones(1))

    def operator(self, method: Method) -> Operator:
        """V − S, with that shift."""
        return ChainOperator(self.blocks, self.shift(), self.scale, method)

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
