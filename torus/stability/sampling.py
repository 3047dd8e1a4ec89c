"""The transfer matrices of a cocycle that rotates, interpolated to any angles φ.

A trajectory turns by ρ and not by the mesh's p/q, so it passes between the mesh points. It needs
the blocks V(φ) of a return there, with the tangents t of the free phases projected out:

    V ↦ V (I − t tᵀ / tᵀt).

Projectors are too rough to interpolate. So blocks and tangents are interpolated together, and the
projection comes last. *Stacked rows* (·, n) hold both for one φ: first the rows of all blocks, then
the k tangents at the start of each block, or of the first alone. All are in *balanced units*, in
which the states have scales of like size. A *stretch* is the part of a trajectory over which one
average is taken.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import kernel
from torus_solvers.linear.chain import balanced_blocks
from torus_solvers.linear.vectors import balancing_units
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.trigonometric import (
    cardinal_weights,
    tensor_interpolant,
    truncation_estimate,
)

from torus.invariants import approximants
from torus.stability.transfer import Steps, TransferMatrices

# Blocks are multiplied only while the product's condition number is below this. Beyond it, rounding
# and interpolation would hide the fastest directions.
WORST_CONDITION = 1e4
# So many entries of blocks are worked on at once, to bound the memory.
CHUNK_ENTRIES = 1 << 18
# The most entries of blocks along one stretch of a trajectory on a circle, to bound the work.
MOST_STRETCH_ENTRIES = 1 << 23
# On a tensor grid each sample reads the whole grid. This bounds the products in one stretch.
MOST_STRETCH_PRODUCTS = 2e9
# The most returns in one stretch on a tensor grid, however small that is.
LONGEST_GRID_STRETCH = 1 << 15
# Returns are joined on a circle this many times finer, since a product has more modes.
JOINING_REFINEMENT = 4
# Joined blocks may always have highest modes of this relative size, which is near rounding.
NEGLIGIBLE_TAIL = 1e-12
# The most returns in one block, which ends the doubling where products stay smooth for ever.
MOST_JOINED_RETURNS = 1 << 10
# A circle of up to so many points is cheap to copy to all ranks, and to interpolate as a whole.
# That is done if it also has no more points than a block has entries.
MOST_COPIED_POINTS = 256
# The number that fractions approximate worst, whose multiples spread most evenly.
GOLDEN = (5**0.5 - 1) / 2
# A fraction a/b near ρ clusters a trajectory only if that visits each cluster so many times.
FEWEST_VISITS = 64
# Clusters must drift by so many of their gaps to fill the circle. It is far from any fraction.
LEAST_DRIFT = 16 * GOLDEN


@dataclass(frozen=True)
class SampledCocycle:
    """A cocycle as trajectories meet it. A *sample* has the stacked rows at one φ."""

    rows_at: Callable[[Array], Array]
    """Gives the stacked rows (K, ·, n) at angles (K, d)."""
    is_replicated: bool
    """Whether every rank has all data. If not, `rows_at` is collective, for the same angles."""
    rotation: Callable[[int], Array]
    """Gives the turn (d,) from one sample to the next, on a stretch of so many samples.

    A single ρ is nudged away from a nearby fraction, so that the stretch fills the circle.
    """
    dimension: int
    """d, the number of angles φ."""
    blocks_per_sample: int
    returns_per_sample: int
    interpolation_error: float
    """The relative size of the highest modes of the data."""
    longest_stretch: float
    """The most samples that one stretch can afford."""


def sampled_on_circle(matrices: TransferMatrices, steps: Steps, rho: float) -> SampledCocycle:
    """Prepare steps for trajectories of the rotation of one angle by `rho`. Collective."""
    blocks, tangents = condensed_steps(matrices, steps)
    circle = matrices.circle
    n = matrices.size
    blocks_per_sample = blocks.shape[1]
    interpolation_error = lattice.tail(circle, blocks) + lattice.tail(circle, tangents)

    returns = 1
    if blocks_per_sample == 1 and JOINING_REFINEMENT * circle.q * n * n <= CHUNK_ENTRIES:
        fine = Circle(1, JOINING_REFINEMENT * circle.q, circle.ranks)
        joined = lattice.resampled(circle, blocks[:, 0], fine)
        largest_tail = max(interpolation_error, NEGLIGIBLE_TAIL)
        joined, returns = _joined_returns(fine, joined, rho, largest_tail)
        if returns > 1:
            tangents = lattice.resampled(circle, tangents, fine)
            blocks = joined
            circle = fine

    rows = np.concatenate(
        [blocks.reshape(circle.count, blocks_per_sample * n, n), tangents], axis=1
    )
    is_replicated = circle.q <= MOST_COPIED_POINTS and circle.q <= n * n
    interpolant = _replicated_interpolant if is_replicated else _distributed_interpolant

    def rotation(length: int) -> Array:
        filling_rho = _filling_rotation(rho, returns * length, matrices.circle.q)
        return np.array([returns * filling_rho % 1.0])

    return SampledCocycle(
        rows_at=interpolant(circle, rows),
        is_replicated=is_replicated,
        rotation=rotation,
        dimension=1,
        blocks_per_sample=blocks_per_sample,
        returns_per_sample=returns,
        interpolation_error=interpolation_error,
        longest_stretch=MOST_STRETCH_ENTRIES / (blocks_per_sample * n * n),
    )


def sampled_on_grid(
    matrices: TransferMatrices, steps: Steps, sizes: tuple[int, ...], rotation: Array
) -> SampledCocycle:
    """Prepare steps on a tensor grid with these `sizes` for trajectories. Collective."""
    blocks, tangents = condensed_steps(matrices, steps)
    rows = gathered_rows(matrices, sizes, blocks, tangents)
    entries = rows.reshape(*sizes, -1)

    def rows_at(phi: Array) -> Array:
        weights = list(map(cardinal_weights, sizes, phi.T))
        return tensor_interpolant(entries, weights).reshape(len(phi), *rows.shape[-2:])

    return SampledCocycle(
        rows_at=rows_at,
        is_replicated=True,
        rotation=lambda length: rotation,
        dimension=len(rotation),
        blocks_per_sample=blocks.shape[1],
        returns_per_sample=1,
        interpolation_error=truncation_estimate(entries),
        longest_stretch=min(MOST_STRETCH_PRODUCTS / rows.size, LONGEST_GRID_STRETCH),
    )


def condensed_steps(matrices: TransferMatrices, steps: Steps) -> tuple[Array, Array]:
    """Balance the steps, and multiply neighbours while the products are well conditioned.

    Returns the blocks (q_local, N, n, n) of each return, and the rows (q_local, ·, n) of their
    tangents. Collective.
    """
    blocks = matrices.by_return(balanced_blocks(steps.blocks, matrices.scale))
    tangents = matrices.by_return(steps.tangents / balancing_units(matrices.scale))
    while (count := blocks.shape[1]) > 1:
        products = blocks[:, 1::2] @ blocks[:, : count - 1 : 2]
        # Condition numbers are costly, so about three returns stand for all of this rank's.
        probes = products[:: max(1, len(products) // 3)]
        condition = np.linalg.cond(probes).max() if len(probes) else 0.0
        if matrices.ranks.max(condition) > WORST_CONDITION:
            break
        blocks = np.concatenate([products, blocks[:, count - count % 2 :]], axis=1)
        tangents = tangents[:, ::2]
    return blocks, tangents.reshape(len(blocks), math.prod(tangents.shape[1:3]), matrices.size)


def gathered_rows(
    matrices: TransferMatrices, sizes: tuple[int, ...], blocks: Array, tangents: Array
) -> Array:
    """Give every rank the stacked rows (*sizes, ·, n) of the `condensed_steps`. Collective."""
    n = matrices.size
    block_rows = blocks.reshape(len(blocks), blocks.shape[1] * n, n)
    rows = np.concatenate([block_rows, tangents], axis=1)
    return np.concatenate(matrices.ranks.gather(rows)).reshape(*sizes, -1, n)


def transversal_blocks(rows: Array, blocks_per_sample: int, phases: int) -> Array:
    """Return the blocks (K, ·, n, n) in stacked rows (K, ·, n), with tangents projected out."""
    count, _, n = rows.shape
    blocks = rows[:, : blocks_per_sample * n].reshape(count, blocks_per_sample, n, n).copy()
    if phases:
        steps_with_tangents = (rows.shape[1] - blocks_per_sample * n) // phases
        tangents = (
            rows[:, blocks_per_sample * n :].reshape(count, steps_with_tangents, phases, n).copy()
        )
        _project_out(blocks, tangents)
    return blocks


@kernel
def _project_out(blocks: Array, tangents: Array) -> None:
    """Make the rows of each block orthogonal to its k tangents (K, ·, k, n), in place.

    This is modified Gram–Schmidt: a tangent is taken out of the block's n rows, and then out of the
    later tangents.
    """
    count, steps, k, n = tangents.shape
    for m in range(count):
        for step in range(steps):
            for i in range(k):
                square = 0.0
                for b in range(n):
                    square += tangents[m, step, i, b] * tangents[m, step, i, b]
                for row in range(n + k - 1 - i):
                    later = row - n + i + 1
                    overlap = 0.0
                    for b in range(n):
                        entry = blocks[m, step, row, b] if row < n else tangents[m, step, later, b]
                        overlap += entry * tangents[m, step, i, b]
                    overlap /= square
                    for b in range(n):
                        if row < n:
                            blocks[m, step, row, b] -= overlap * tangents[m, step, i, b]
                        else:
                            tangents[m, step, later, b] -= overlap * tangents[m, step, i, b]


def _joined_returns(
    circle: Circle, blocks: Array, rho: float, largest_tail: float
) -> tuple[Array, int]:
    """Double the returns that one block (q_local, n, n) spans, while it stays smooth in φ.

    Returns the blocks, and the number of returns in each. A slow modulation needs thousands of
    returns for one turn, but changes little in each.
    """
    returns = 1
    while returns < MOST_JOINED_RETURNS:
        mesh_widths_ahead = approximants.offset(returns * rho % 1.0, 0, circle.q)
        stencil = lattice.value_stencil(circle, mesh_widths_ahead, lattice.WIDE)
        doubled = circle.combine(blocks, *stencil) @ blocks
        probes = doubled[-circle.first % JOINING_REFINEMENT :: JOINING_REFINEMENT]
        singular_values = np.linalg.svd(np.nan_to_num(probes), compute_uv=False)
        condition = np.max(singular_values[:, 0] / singular_values[:, -1], initial=1.0)
        # Growth that all directions share leaves the condition alone, but could overflow.
        squared_log_growth = np.abs(np.log(singular_values)).max(initial=0.0) ** 2
        worst = circle.ranks.max(np.maximum(condition, squared_log_growth))
        if not (worst < WORST_CONDITION and lattice.tail(circle, doubled) < largest_tail):
            break
        blocks = doubled
        returns *= 2
    return blocks, returns


def _filling_rotation(rho: float, returns: int, q: int) -> float:
    """Return ρ, or the nearest rotation number with which so many returns fill the circle.

    Near a fraction a/b they would stay in b clusters. That matters only if b is at most q, the
    number of mesh points.
    """
    for a, b in approximants.convergents(rho):
        drift = b * rho - a
        if b <= min(q, returns // FEWEST_VISITS) and abs(drift) * returns < LEAST_DRIFT:
            return (a + math.copysign(LEAST_DRIFT / returns, drift)) / b
    return rho


def _distributed_interpolant(circle: Circle, rows: Array) -> Callable[[Array], Array]:
    """Return the collective interpolant of rows (q_local, ·, n) by local stencils."""
    shape = rows.shape[1:]
    entries = rows.reshape(circle.count, 1, math.prod(shape))

    def rows_at(phi: Array) -> Array:
        parts = np.zeros(len(phi), np.int64)
        return lattice.sampled(circle, entries, phi[:, 0], parts).reshape(len(phi), *shape)

    return rows_at


def _replicated_interpolant(circle: Circle, rows: Array) -> Callable[[Array], Array]:
    """Copy rows (q_local, ·, n) to all ranks, and return their trigonometric interpolant."""
    shape = rows.shape[1:]
    local = circle.to_grid_order(rows.reshape(circle.count, math.prod(shape)))
    entries = np.concatenate(circle.ranks.gather(local))

    def rows_at(phi: Array) -> Array:
        return (cardinal_weights(circle.q, phi[:, 0]) @ entries).reshape(len(phi), *shape)

    return rows_at
