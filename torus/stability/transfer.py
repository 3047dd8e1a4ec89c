"""The transfer matrices V_k of the linearized dynamics δ_{k+1} = V_k δ_k along an invariant set.

A return from each of the q points of a circle is cut into N steps, each with one matrix, or block.
The blocks lie in orbit order, so that the rotation by p/q leads from each to the next. A periodic
orbit or a fixed point has q = 1. A discretization fills in these classes, and a cocycle holds one.

S is the shift from each block to the next, so V − S is the linearized invariance operator. A
*frame* is the tangents of the free phases with their duals, the phase responses.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.linear.chain import ChainOperator, Shift, balanced_blocks
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.parallel.circle import Circle

from torus.stability.volume import VolumeRate

# From this q on, p/q is close enough to ρ for narrow stencils to interpolate the difference.
FINE_Q = 4096
# Near the golden angle in radians, whose multiples fall into no pattern.
IRREGULAR_ANGLE = 2.4


def irregular_offsets(scale: Array, push: float) -> Array:
    """Return a change (n,) without any pattern, by this share of the states' scales (n,)."""
    return np.asarray(push * scale * np.cos(IRREGULAR_ANGLE * np.arange(len(scale))))


@dataclass(frozen=True, eq=False)
class Steps:
    """The transfer matrices for some number of steps in each return."""

    blocks: Array
    """(L, n, n)."""
    tangents: Array
    """Those of the k free phases (L, k, n), where each step starts.

    On a rotation they may be given only where each return starts, as (q_local, k, n).
    """
    damping: Array
    """What the blocks miss of each exponent (n,), slowest first, as in a stiff flow."""


class FrameSamples(NamedTuple):
    """The states and the frame of the k free phases, at some angles."""

    states: Array
    """(..., n)."""
    tangents: Array
    """(..., k, n)."""
    responses: Array
    """(..., k, n), the duals of the tangents."""


class TransferMatrices(ABC):
    """This rank's blocks (L, n, n), for states with the typical sizes `scale` (n,).

    `phases` names the free angles, whose tangents the blocks carry along. `keeps_orientation` says
    that det V is sure to be positive, as in a smooth flow. Methods are collective.
    """

    has_exact_tangents = True
    """Whether the tangents are as accurate as the states, even where they are very short."""

    def __init__(
        self,
        circle: Circle,
        blocks: Array,
        scale: Array,
        phases: tuple[str, ...],
        keeps_orientation: bool,
    ) -> None:
        self.circle = circle
        self.ranks = circle.ranks
        self.blocks = blocks
        self.size: int = blocks.shape[1]
        self.scale = scale
        self.phases = phases
        self.keeps_orientation = keeps_orientation

    @property
    def has_small_divisors(self) -> bool:
        """Whether an angle φ is free, so that V − S has the eigenvalues e^{2πikρ} − 1."""
        return any(angle != "tau" for angle in self.phases)

    def by_return(self, links: Array) -> Array:
        """Return a view (q_local, N, ...) of an array that has N entries for each return."""
        steps = int(self.ranks.sum(len(links))) // self.circle.q
        return links.reshape(self.circle.count, steps, *links.shape[1:])

    def multipliers_of(self, blocks: Array) -> Multipliers:
        """Return the eigenvalues of the cyclic product of other blocks for the same states."""
        return multipliers(balanced_blocks(blocks, self.scale), self.ranks)

    @cached_property
    def multipliers(self) -> Multipliers:
        """The eigenvalues of the product of all blocks, which make q returns."""
        return self.multipliers_of(self.blocks)

    def tangential(self, chain: Multipliers) -> Array:
        """Return the indices of the multipliers that belong to the phases: those nearest to 1."""
        distances = np.hypot(chain.log_moduli, chain.arguments)
        return np.argsort(distances, kind="stable")[: len(self.phases)]

    def volume_rate(self) -> VolumeRate | None:
        """Return the sum of all exponents, if it can be had without the multipliers."""
        return None

    def liouville_growth(self) -> float | None:
        """Return a smooth flow's mean log det V over a return, by Liouville's formula."""
        return None

    def missed_volumes(self, blocks: Array) -> Array:
        """Return what log det of each return (q_local,) of these blocks lacks by stiffness."""
        return np.zeros(self.circle.count)

    @abstractmethod
    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        """Return steps that are the finer, the higher the level, or None if they cannot be had.

        Level 0 without a push always exists. With `push`, the steps are taken about states that are
        off by that share of their scales.
        """

    @cached_property
    def resolved(self) -> Steps:
        """The coarsest steps that resolve every direction."""
        steps = self.steps(0)
        assert steps is not None
        return steps

    def offsets(self, push: float) -> Array:
        """Return an irregular change (n,) of the states, by this share of their scales."""
        return irregular_offsets(self.scale, push)

    def shift(self) -> Shift:
        """Return S, which leads from each block to the next by the rotation, as the mesh allows."""
        return Shift(self.circle, len(self.blocks), (1,), np.ones(1))

    def operator(self, method: Method) -> Operator:
        """Return the operator V − S."""
        return ChainOperator(self.blocks, self.shift(), self.scale, method)

    @abstractmethod
    def tangents(self) -> Array:
        """Return the directions (L, k, n) of the k free phases, where each block starts."""

    def refined(self) -> Self | None:
        """Return the same on a finer circle, if that is cheap."""
        return None


class StateMatrices(TransferMatrices):
    """Transfer matrices in the model's own states, and not in reduced coordinates."""

    @abstractmethod
    def between(self, rows: Sequence[Array], *angles: Any) -> FrameSamples:
        """Interpolate a frame to any angles.

        `rows` has three arrays (L, k, n): the tangents and their duals where each block starts, and
        the duals where it ends.
        """

    def neighbourhood(self, link: int) -> list[tuple[float, float]]:
        """Return each angle at which this rank's block `link` starts, with its mesh width."""
        return []


class SmoothMatrices(StateMatrices):
    """Those of a model without events, whose linearization is smooth between the mesh points."""

    @abstractmethod
    def tangent(self, angle: str, *angles: Any) -> Array:
        """Return the derivative (..., n) of the states by one of their angles."""

    @abstractmethod
    def inputs(self, states: Array, *angles: Any) -> Array:
        """Return the model's inputs for states (K, n): those, and the forcing angles."""

    @abstractmethod
    def basis(
        self, circle: Circle, projectors: Array, rank: int, backwards: bool, *angles: Any
    ) -> Array:
        """Return orthonormal columns (..., n, rank) of a bundle at any angles.

        `projectors` (q_local, N, n, n) give the bundle at the steps from the points of `circle`.
        It is carried from there in the direction of time in which it attracts, maybe `backwards`.
        """

    @abstractmethod
    def quadrature(self, duals: Array, circle: Circle, pieces: int) -> Iterator[tuple[Array, ...]]:
        """Yield weights (K,), the model's inputs and duals (K, k, n) at the nodes of a rule.

        The rule is on `circle`, with every interval cut in `pieces`. `duals` are given where the
        blocks end.
        """
