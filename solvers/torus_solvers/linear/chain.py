"""The bordered cyclic chain, the shape of every linear system here.

    ⎡ V₀ −I           B₀ ⎤ ⎡ x₀ ⎤   ⎡ r₀ ⎤
    ⎢    V₁ −I        B₁ ⎥ ⎢ x₁ ⎥   ⎢ r₁ ⎥
    ⎢        ⋱  ⋱     ⋮  ⎥ ⎢ ⋮  ⎥ = ⎢ ⋮  ⎥
    ⎢ −I        V_L   B_L⎥ ⎢ x_L⎥   ⎢ r_L⎥
    ⎣ C₀ C₁  …  C_L   D  ⎦ ⎣ y  ⎦   ⎣ s  ⎦

In the true operator the −I are −S, with S a `Shift`, which is close to the step to the next link.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..jit.kernels import extent
from ..parallel.circle import Circle
from .chain_kernels import multiply_blocks


@dataclass(frozen=True)
class Vector:
    """This rank's links (L, n) of a distributed vector, and the scalars (m,) of all ranks."""

    links: Array
    scalars: Array

    def plus(self, factor: float, other: "Vector") -> "Vector":
        links = factor * other.links
        links += self.links
        return Vector(links, self.scalars + factor * other.scalars)

    def times(self, factor: float) -> "Vector":
        return Vector(factor * self.links, factor * self.scalars)


@dataclass(frozen=True)
class Shift:
    """What follows each link, for q runs of `run` links, one run for each point of the circle.

    Inside a run it is the next link. After the last link of run k it is
    Σ_i weights[i] · (the first link of run k + offsets[i]).
    """

    circle: Circle
    run: int
    offsets: tuple[int, ...]
    weights: Array

    @property
    def links(self) -> int:
        """How many links there are on all ranks."""
        return self.circle.q * self.run

    @property
    def slip(self) -> float:
        """How far it is from the plain step to the next link: about 2|s| for an offset s."""
        return float(np.abs(self.weights[np.array(self.offsets) != 1]).sum())

    def subtract(self, x: Array, into: Array, transposed: bool = False) -> None:
        """into −= S x, or Sᵀx, for contiguous arrays of shape (L, n)."""
        offsets = [-offset for offset in self.offsets] if transposed else self.offsets
        if self.run == 1:
            self.circle.combine(x, offsets, -self.weights, into)
            return
        shape = (self.circle.count, self.run, x.shape[1])
        source, target = x.reshape(shape), into.reshape(shape)
        if transposed:
            source, target = source[:, ::-1], target[:, ::-1]
        target[:, :-1] -= source[:, 1:]
        target[:, -1] -= self.circle.combine(source[:, 0], offsets, self.weights)


@dataclass(frozen=True)
class Chain:
    """The sparse part of the operator, x ↦ V x − S x, with this rank's blocks (L, n, n)."""

    blocks: Array
    shift: Shift
    restarts: tuple[int, ...] = ()
    """Links with V = 0 that part one segment from the next, in a chain that one rank holds."""

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        multiply_blocks(extent(x.shape[1]), self.blocks, x, result, transposed)
        self.shift.subtract(x, result, transposed)

    def sparse_rows(self) -> Any:
        """This rank's rows as a SciPy CSR matrix, whose columns span all ranks."""
        from scipy import sparse

        circle, run = self.shift.circle, self.shift.run
        count, n, _ = self.blocks.shape
        own = np.arange(count, dtype=np.int64)
        inner, last = own[own % run != run - 1], own[run - 1 :: run]
        first = circle.first * run
        landings = (circle.first + last[:, None] // run + np.array(self.shift.offsets)) % circle.q
        weights = np.concatenate([np.ones(len(inner)), np.tile(self.shift.weights, len(last))])
        rows = np.concatenate([inner, np.repeat(last, len(self.shift.offsets))])
        columns = np.concatenate([first + inner + 1, landings.ravel() * run])
        shift = sparse.csr_matrix((weights, (rows, columns)), shape=(count, self.shift.links))
        shape = (count * n, self.shift.links * n)
        if count == 0:
            return sparse.csr_matrix(shape)
        diagonal = sparse.bsr_matrix((self.blocks, first + own, np.arange(count + 1)), shape=shape)
        return diagonal.tocsr() - sparse.kron(shift, sparse.identity(n), format="csr")


@dataclass(frozen=True)
class Borders:
    """B by columns and C by rows, each (L, n) on this rank or None if zero, and the corner D."""

    columns: tuple[Array | None, ...]
    rows: tuple[Array | None, ...]
    corner: Array

    def with_row(self, row: Array | None, corner_row: Array) -> "Borders":
        return Borders(self.columns, (*self.rows, row), np.vstack([self.corner, corner_row]))
