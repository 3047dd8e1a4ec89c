"""The exponents of a cocycle that rotates, from its products along the true rotation.

Several trajectories, from different angles and frames, run through stretches of doubling length.
They agree once the exponents have separated, or are equal. Until then their spread is the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.birkhoff import bump, weighted_growth
from torus_solvers.jit.kernels import kernel
from torus_solvers.linear.chain import balanced_blocks
from torus_solvers.linear.vectors import balancing_units
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.trigonometric import cardinal, contracted, outermost

from torus.invariants import approximants
from torus.stability.transfer import Steps, TransferMatrices
from torus.stability.volume import VolumeRate

TRAJECTORIES = 4
FIRST_STRETCH = 256
GOOD_ENOUGH = 1e-8
# Neutral directions and non-uniform growth converge only like 1/N. From here on, less will do.
LONG_STRETCH, PASSABLE = 1 << 14, 1e-6
MOST_ENTRIES, CHUNK_ENTRIES = 1 << 23, 1 << 18
MOST_PRODUCTS = 2e9
WORST_CONDITION = 1e4
# Returns are joined on a circle this many times finer, while its highest modes stay this small.
FINER, SMOOTH = 4, 1e-12
MOST_JOINED = 1 << 10
MOST_COPIED = 256
GOLDEN = (5**0.5 - 1) / 2


def _condensed(circle: Circle, grid: Array, tangents: Array) -> tuple[Array, Array]:
    """Neighbouring blocks of (q_local, N, n, n) multiplied, for as long as nothing is lost."""
    while (run := grid.shape[1]) > 1:
        pairs = grid[:, 1::2] @ grid[:, : run - 1 : 2]
        sample = pairs[:: max(1, len(pairs) // 3)]
        worst = np.linalg.cond(sample).max() if len(sample) else 0.0
        if circle.ranks.max(worst) > WORST_CONDITION:
            break
        grid = np.concatenate([pairs, grid[:, run - run % 2 :]], axis=1)
        tangents = tangents[:, ::2]
    return grid, tangents


def _joined(circle: Circle, blocks: Array, rho: float, floor: float) -> tuple[Array, int]:
    """The blocks (q_local, n, n) of as many returns in one as stay smooth, and that number.

    A slow modulation needs thousands of returns for one turn, but changes little in each.
    """
    returns = 1
    while returns < MOST_JOINED:
        place = approximants.offset(returns * rho % 1.0, 0, circle.q)
        longer = (
            circle.combine(blocks, *lattice.value_stencil(circle, place, lattice.WIDE)) @ blocks
        )
        sample = longer[-circle.first % FINER :: FINER]
        sizes = np.linalg.svd(np.nan_to_num(sample), compute_uv=False)
        worst = np.max(sizes[:, 0] / sizes[:, -1], initial=1.0)
        # Growth that all directions share leaves the condition alone, but could overflow.
        worst = circle.ranks.max(np.maximum(worst, np.abs(np.log(sizes)).max(initial=0.0) ** 2))
        if not (worst < WORST_CONDITION and lattice.tail(circle, longer) < floor):
            break
        blocks, returns = longer, 2 * returns
    return blocks, returns


def _rotation(rho: float, count: int, q: int) -> float:
    """ρ, unless `count` returns would stay in a few clusters. Then one that just does not."""
    for a, b in approximants.convergents(rho):
        if b <= min(q, count // 64) and abs(b * rho - a) * count < 16 * GOLDEN:
            return (a + math.copysign(16 * GOLDEN / count, b * rho - a)) / b
    return rho


def transversal_blocks(rows: Array, run: int, k: int) -> Array:
    """(K, run, n, n), from rows (K, ·, n) of the blocks and then of the k tangents of each, or of
    the first. Projectors are too rough to interpolate, so they are applied here.
    """
    count, n = len(rows), rows.shape[2]
    blocks = rows[:, : run * n].reshape(count, run, n, n).copy()
    if k:
        shape = count, (rows.shape[1] - run * n) // k, k, n
        _project(blocks, rows[:, run * n :].reshape(shape).copy())
    return blocks


@kernel
def _project(blocks: Array, tangents: Array) -> None:
    """Take each tangent (K, ·, k, n) out of the rows of its block, and of the later tangents."""
    count, steps, k, n = tangents.shape
    for m in range(count):
        for step in range(steps):
            for i in range(k):
                square = 0.0
                for b in range(n):
                    square += tangents[m, step, i, b] * tangents[m, step, i, b]
                for row in range(n + k - 1 - i):
                    along, later = 0.0, row - n + i + 1
                    for b in range(n):
                        entry = blocks[m, step, row, b] if row < n else tangents[m, step, later, b]
                        along += entry * tangents[m, step, i, b]
                    along /= square
                    for b in range(n):
                        if row < n:
                            blocks[m, step, row, b] -= along * tangents[m, step, i, b]
                        else:
                            tangents[m, step, later, b] -= along * tangents[m, step, i, b]


def _sampler(circle: Circle, flat: Array, n: int) -> tuple[Array, Callable[[Array], Array]]:
    """The trajectories that this rank follows, and rows (K, ·, n) of data (q_local, 1, ·) at any φ.

    A small circle is copied to all ranks, which then share the trajectories.
    """
    ranks, width = circle.ranks, flat.shape[2] // n
    if circle.q > MOST_COPIED or n * n < circle.q:
        return np.arange(TRAJECTORIES), lambda phi: lattice.sampled(
            circle, flat, phi, np.zeros(len(phi), np.int64)
        ).reshape(len(phi), width, n)
    whole = np.concatenate(ranks.gather(circle.to_grid_order(flat[:, 0])))
    own = np.arange(TRAJECTORIES)[ranks.rank :: ranks.size]
    return own, lambda phi: (cardinal(circle.q, phi) @ whole).reshape(len(phi), width, n)


@dataclass(frozen=True)
class SampledCocycle:
    """What trajectories pass through: at each φ, `run` blocks for so many returns, and tangents."""

    own: Array
    """The trajectories that this rank follows."""
    sampled: Callable[[Array], Array]
    """Those rows (K, ·, n) at angles (K, d)."""
    rotation: Callable[[int], Array]
    """From one φ to the next, on a stretch of this length."""
    run: int
    returns: int
    floor: float
    longest: float


def sampled_on_circle(matrices: TransferMatrices, steps: Steps, rho: float) -> SampledCocycle:
    grid, tangents = balanced_steps(matrices, steps)
    circle, n, run = matrices.circle, matrices.size, grid.shape[1]
    floor = lattice.tail(circle, grid) + lattice.tail(circle, tangents)
    returns = 1
    if run == 1 and FINER * circle.q * n * n <= CHUNK_ENTRIES:
        fine = Circle(1, FINER * circle.q, circle.ranks)
        blocks = lattice.resampled(circle, grid[:, 0], fine)
        blocks, returns = _joined(fine, blocks, rho, max(floor, SMOOTH))
        if returns > 1:
            circle, grid, tangents = fine, blocks, lattice.resampled(circle, tangents, fine)
    parts = grid.reshape(circle.count, run * n, n), tangents
    flat = np.concatenate(parts, axis=1).reshape(circle.count, 1, (run * n + tangents.shape[1]) * n)
    own, sampled = _sampler(circle, flat, n)

    def rotation(length: int) -> Array:
        return np.array([returns * _rotation(rho, returns * length, matrices.circle.q) % 1.0])

    return SampledCocycle(
        own,
        lambda phi: sampled(phi[:, 0]),
        rotation,
        run,
        returns,
        floor,
        MOST_ENTRIES / (run * n * n),
    )


def whole_section(
    matrices: TransferMatrices, sizes: tuple[int, ...], grid: Array, tangents: Array
) -> Array:
    """On every rank, the rows (*sizes, ·, n) of the blocks and then of the tangents."""
    n = matrices.size
    rows = np.concatenate([grid.reshape(len(grid), grid.shape[1] * n, n), tangents], axis=1)
    return np.concatenate(matrices.ranks.gather(rows)).reshape(*sizes, -1, n)


def sampled_on_grid(
    matrices: TransferMatrices, steps: Steps, sizes: tuple[int, ...], rotation: Array
) -> SampledCocycle:
    grid, tangents = balanced_steps(matrices, steps)
    rows, ranks, n = whole_section(matrices, sizes, grid, tangents), matrices.ranks, matrices.size
    flat = rows.reshape(*sizes, -1)

    def sampled(phi: Array) -> Array:
        weights = list(map(cardinal, sizes, phi.T))
        return contracted(flat, weights).reshape(len(phi), rows.shape[-2], n)

    own, longest = (
        np.arange(TRAJECTORIES)[ranks.rank :: ranks.size],
        min(MOST_PRODUCTS / rows.size, 1 << 15),
    )
    return SampledCocycle(
        own, sampled, lambda _: rotation, grid.shape[1], 1, outermost(flat), longest
    )


def balanced_steps(matrices: TransferMatrices, steps: Steps) -> tuple[Array, Array]:
    """As few blocks (q_local, run, n, n) as possible, and rows of their tangents."""
    blocks, tangents = (
        balanced_blocks(steps.blocks, matrices.scale),
        steps.tangents / balancing_units(matrices.scale),
    )
    grid, tangents = _condensed(
        matrices.circle, matrices.by_return(blocks), matrices.by_return(tangents)
    )
    return grid, tangents.reshape(len(grid), math.prod(tangents.shape[1:3]), matrices.size)


def trajectory_rates(
    matrices: TransferMatrices,
    samples: SampledCocycle,
    steps: Steps,
    count: int,
    total: VolumeRate | None,
) -> tuple[Array, Array]:
    """The transversal exponents, which add up to `total` if that is known, and their errors."""
    circle, n = matrices.circle, matrices.size
    followed = count - (total is not None)
    own, run, returns, floor = samples.own, samples.run, samples.returns, samples.floor
    chunk, powers = (
        max(1, CHUNK_ENTRIES // (run * n * n)),
        2.5 + 0.37 * np.arange(len(samples.rotation(1))),
    )
    starts = np.random.default_rng(n).standard_normal((TRAJECTORIES, n, followed))
    frames = np.ascontiguousarray(np.linalg.qr(starts)[0].swapaxes(1, 2))
    phi, length, last = (
        np.outer(np.arange(1, TRAJECTORIES + 1), GOLDEN**powers),
        FIRST_STRETCH,
        np.inf,
    )
    while True:
        rho = samples.rotation(length)
        rates, weights = np.zeros((TRAJECTORIES, followed)), bump(length)
        for part in np.array_split(weights, -(-length // chunk)):
            rows = samples.sampled(
                (phi[own, None] + np.outer(np.arange(len(part)), rho)).reshape(-1, len(rho))
            )
            blocks = transversal_blocks(rows, run, len(matrices.phases)).reshape(
                len(own), len(part), run, n, n
            )
            for i, along in zip(own, blocks, strict=True):
                rates[i] += weighted_growth(along, part, frames[i])
            phi = (phi + rho * len(part)) % 1.0
        rates = (circle.ranks.sum(rates) if len(own) < TRAJECTORIES else rates) / returns
        rates = (
            rates if total is None else closed(rates + steps.damping[n - count : -1], total.value)
        )
        found = rates.mean(axis=0)
        errors = 2 * np.maximum(apart(rates, found).max(axis=0), apart(found, last))
        aim = PASSABLE if returns * length >= LONG_STRETCH else GOOD_ENOUGH
        enough = errors.max() < max(aim, floor)
        if enough or (length > 4 * FIRST_STRETCH and 2 * length > samples.longest):
            return found, errors + floor
        last, length = found, 2 * length


def closed(leading: Array, total: float) -> Array:
    """With the last exponent from the sum. Zeros of det V and stiffness both fall on that one."""
    rest = np.nan_to_num(total - leading.sum(axis=-1, keepdims=True), nan=-np.inf, neginf=-np.inf)
    return np.concatenate([leading, np.where(rest < 1e300, rest, -np.inf)], axis=-1)


def apart(one: Array, other: Any) -> Array:
    return np.where(one == other, 0.0, np.abs(one - other))


def exponent_sizes(rates: Array) -> Array:
    """Return the sizes against which the errors of exponents are judged, which are at least 1."""
    return np.maximum(np.abs(np.where(rates > -np.inf, rates, 0.0)), 1.0)
