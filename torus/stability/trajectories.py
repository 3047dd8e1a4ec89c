"""The exponents of a cocycle that rotates, from its products along trajectories.

The method is Benettin's, with weighted Birkhoff averages: an orthonormal frame is carried along
φ_k = φ_0 + kρ, and λ_i = Σ_k w_k log (the growth of its i-th vector in return k).

Several trajectories, from different angles and frames, run through *stretches* of doubling length.
They agree once the exponents have separated, or are equal. Until then their spread is the error. A
single ρ is nudged away from a nearby fraction, so that each stretch fills the circle.

A *sample* is the blocks that are interpolated at one φ_k, with the tangents of the free phases
projected out. It spans one return or several.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.birkhoff import birkhoff_weights, weighted_growth

from torus.stability.rates import Rates, completed_by_sum, rate_distance
from torus.stability.sampling import CHUNK_ENTRIES, GOLDEN, SampledCocycle, transversal_blocks
from torus.stability.transfer import Steps, TransferMatrices
from torus.stability.volume import VolumeRate

# Enough trajectories that they are unlikely all to agree by chance.
TRAJECTORIES = 4
# The samples in the first stretch, which also lets the random frames align.
FIRST_STRETCH = 256
# A stretch of this length is reached whatever it costs, so that several can be compared.
SHORTEST_LAST_STRETCH = 8 * FIRST_STRETCH
# The error aimed at, below the STEP_TOLERANCE of cocycles/chain.py, which compares the results on
# ever finer time steps.
TOLERANCE = 1e-8
# A stretch of so many returns that has not converged is taken to converge only like 1/N.
LONG_STRETCH = 1 << 14
# The error that will do then, as with neutral directions or non-uniform growth.
LOOSE_TOLERANCE = 1e-6


class _Trajectories:
    """The present angles and frames of all trajectories, each with `directions` vectors."""

    def __init__(
        self, matrices: TransferMatrices, samples: SampledCocycle, directions: int
    ) -> None:
        self._matrices = matrices
        self._samples = samples
        n = matrices.size
        vectors = np.random.default_rng(n).standard_normal((TRAJECTORIES, n, directions))
        self._frames = np.ascontiguousarray(np.linalg.qr(vectors)[0].swapaxes(1, 2))
        # Fractional powers of the golden mean spread the starts, in no relation to a rotation.
        powers = 2.5 + 0.37 * np.arange(samples.dimension)
        self._phi = np.outer(np.arange(1, TRAJECTORIES + 1), GOLDEN**powers)
        # The trajectories that this rank follows. Distributed data need all ranks for each.
        self._local = np.arange(TRAJECTORIES)
        if samples.is_replicated:
            self._local = self._local[matrices.ranks.rank :: matrices.ranks.size]

    def advance(self, length: int) -> Array:
        """Pass `length` samples, and return the growth (trajectories, directions) per return.

        Collective.
        """
        samples, local = self._samples, self._local
        n = self._matrices.size
        blocks_per_sample = samples.blocks_per_sample
        rho = samples.rotation(length)
        chunk_length = max(1, CHUNK_ENTRIES // (blocks_per_sample * n * n))
        chunks = -(-length // chunk_length)
        growth = np.zeros(self._frames.shape[:2])
        for weights in np.array_split(birkhoff_weights(length), chunks):
            angles = self._phi[local, None] + np.outer(np.arange(len(weights)), rho)
            rows = samples.rows_at(angles.reshape(-1, len(rho)))
            blocks = transversal_blocks(rows, blocks_per_sample, len(self._matrices.phases))
            blocks = blocks.reshape(len(local), len(weights), blocks_per_sample, n, n)
            for i, blocks_of_trajectory in zip(local, blocks, strict=True):
                growth[i] += weighted_growth(blocks_of_trajectory, weights, self._frames[i])
            self._phi = (self._phi + rho * len(weights)) % 1.0
        if len(local) < TRAJECTORIES:
            growth = self._matrices.ranks.sum(growth)
        return growth / samples.returns_per_sample


def trajectory_rates(
    matrices: TransferMatrices,
    samples: SampledCocycle,
    steps: Steps,
    count: int,
    total: VolumeRate | None,
) -> Rates:
    """Return the `count` leading transversal exponents of the sampled `steps`. Collective.

    `count` leaves out the free phases. If the sum `total` of the exponents is known, the last one
    is taken from it. The errors are twice the larger of the trajectories' spread and the change
    since the stretch before, plus that of interpolation.
    """
    directions = count if total is None else count - 1
    trajectories = _Trajectories(matrices, samples, directions)
    length = FIRST_STRETCH
    previous: Array | float = np.inf
    while True:
        rates = trajectories.advance(length)
        if total is not None:
            # This is the decay that stiff steps miss. Only the steps of a small flow miss any, and
            # its sum is always known. The slice leaves out the phases, and the last exponent.
            damping = steps.damping[matrices.size - count : -1]
            rates = completed_by_sum(rates + damping, total.value)
        means = rates.mean(axis=0)
        spread = rate_distance(rates, means).max(axis=0)
        errors = 2 * np.maximum(spread, rate_distance(means, previous))

        is_long = samples.returns_per_sample * length >= LONG_STRETCH
        tolerance = LOOSE_TOLERANCE if is_long else TOLERANCE
        has_converged = errors.max() < max(tolerance, samples.interpolation_error)
        is_at_limit = length >= SHORTEST_LAST_STRETCH and 2 * length > samples.longest_stretch
        if has_converged or is_at_limit:
            return Rates(means, errors + samples.interpolation_error)
        previous = means
        length *= 2
