"""Reduced models of a torus with a rotation vector.

They are made as in `trials.py`. But the returns start from a tensor grid of the angles φ, which no
rotation maps to itself, so there are no multipliers. A *trial*, which is one reduced model, has its
blocks interpolated along a short trajectory of the true rotation, and its exponents are weighted
Birkhoff averages of their growth.

The *section* is that tensor grid, and the *generators* are the reduced model's matrices. Their
*tail* is the relative size of their outermost Fourier modes.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.birkhoff import birkhoff_weights, weighted_growth
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.trigonometric import cardinal_weights, tensor_interpolant

from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.rotation import RotationVectorCocycle
from torus.stability.reduced.enrichment import Subspace
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.matrices import ReducedMatrices
from torus.stability.reduced.model import ReducedModel, Section
from torus.stability.reduced.trials import (
    FIRST_NODES,
    ChainTrials,
    SectionMesh,
    Trial,
    TrialReduction,
)

# The solution's grid is thinned to the first of these numbers of points that resolves the Jacobian.
# With a free phase it keeps the most that fit, for the sake of the tangents.
THINNED_POINTS = (5_000, 60_000, 400_000)
# The Jacobian is resolved if its tail is below this. The exponents, as averages, change far less.
NEGLIGIBLE_TAIL = 1e-6
# The most entries of the generators on the thinned grid, to bound the memory.
MOST_ENTRIES = 8_000_000
# The coordinates that a large model's basis is expected to reach, before any is known.
EXPECTED_RANK = 60
# The coordinates that the past is expected to add, with delays.
EXPECTED_PAST = 16
# The most work for one step of the section's blocks, as points × coordinates³.
MOST_SECTION_WORK = 3e7
# The most points of the section, since each sample of a trajectory reads them all.
MOST_SECTION_POINTS = 12_000
# The returns of a trial's trajectory. It can be short, as only changes are judged.
TRIAL_RETURNS = 256
# Exponents that are closer than this do not separate within that trajectory.
UNSEPARATED = 10 / TRIAL_RETURNS
# A trial follows so many directions beyond the reported ones, in case more are wanted.
SPARE_DIRECTIONS = 6
# Of axes that have been thinned alike, this small preference thins the longest next.
LENGTH_PREFERENCE = 1e-6


class RotationVectorTrials(ChainTrials):
    """The trials on a tensor grid. A mesh's circle only shares the points among the ranks."""

    def __init__(self, equation: VariationalEquation, exponents: int | None) -> None:
        super().__init__(equation, exponents)
        self._rotation = self.invariant.rotation(equation.values)

    def first_model(self) -> tuple[ReducedModel, Subspace]:
        """Project the equation on as thin a grid as will do. Tangents need all that fit."""
        full_shape = self.equation.grid.shape
        expected_size = min(self.equation.x.shape[1], EXPECTED_RANK)
        has_delays = self.invariant.model.times > 1
        if has_delays:
            expected_size += EXPECTED_PAST
        most_points = MOST_ENTRIES / max(expected_size, 1) ** 2
        for points in THINNED_POINTS:
            shape = _thinned(full_shape, min(points, most_points))
            equation = self.equation.resampled(shape)
            subspace = Subspace(equation, self.reported)
            model = ReducedModel(equation, subspace.basis, FIRST_NODES)
            if shape == full_shape or points > most_points:
                break
            if model.tail < NEGLIGIBLE_TAIL and not self.phase_count:
                break
        return model, subspace

    def pooled_errors(self, trial: Trial, errors: Array) -> Array:
        """A short trajectory mixes close exponents, so each gets the sum of their errors."""
        are_mixed = np.abs(trial.exponents[:, None] - trial.exponents) < UNSEPARATED
        return np.asarray(are_mixed @ errors)

    def mesh(self, model: ReducedModel, points: int) -> SectionMesh:
        """Return a tensor grid in the model's proportions, with up to about `points` an axis."""
        shape = np.array(model.grid.shape[: len(self._rotation)])
        odd_sizes = np.maximum(shape * points // shape.max(), 3) | 1
        most_points = min(MOST_SECTION_POINTS, MOST_SECTION_WORK / model.size**3)
        sizes = _thinned(odd_sizes.tolist(), most_points)
        circle = Circle(1, math.prod(sizes), self.ranks)
        local = slice(circle.first, circle.first + circle.count)
        return SectionMesh(circle, Section([np.arange(size) / size for size in sizes], local))

    def final_points(self, model: ReducedModel) -> int:
        """A return is a product of generators, and so has more modes than they do."""
        return 3 * max(model.grid.shape[: len(self._rotation)]) // 2

    def _exponents(self, blocks: Array, mesh: SectionMesh) -> tuple[Array, None]:
        """Only the leading exponents are followed, and the others are given as −∞."""
        m = blocks.shape[1]
        directions = min(m, self.reported + SPARE_DIRECTIONS)
        start = np.random.default_rng(0).standard_normal((m, directions))
        frame = np.linalg.qr(start)[0].T.copy()
        trajectory = self._successive_blocks(blocks, mesh).reshape(TRIAL_RETURNS, -1, m, m)
        growth = weighted_growth(trajectory, birkhoff_weights(TRIAL_RETURNS), frame)
        # All ranks must decide alike, whatever their rounding.
        leading = self.ranks.gather(-np.sort(-growth))[0]
        return np.append(leading, np.full(m - directions, -np.inf)), None

    def _successive_blocks(self, blocks: Array, mesh: SectionMesh) -> Array:
        sizes = _sizes(mesh)
        on_grid = np.concatenate(self.ranks.gather(blocks)).reshape(*sizes, -1)
        phi = np.outer(self._rotation, np.arange(TRIAL_RETURNS)) % 1
        weights = list(map(cardinal_weights, sizes, phi))
        return tensor_interpolant(on_grid, weights).reshape(-1, *blocks.shape[1:])

    def return_blocks(self, trial: Trial) -> Callable[[Array], Array]:
        sizes = _sizes(trial.resolution.mesh)
        on_grid = np.concatenate(self.ranks.gather(trial.blocks)).reshape(*sizes, -1)
        shape = (-1, trial.model.size, trial.model.size)

        def blocks_from(phi: Array) -> Array:
            weights = list(map(cardinal_weights, sizes, phi[:, None]))
            return tensor_interpolant(on_grid, weights).reshape(shape)

        return blocks_from

    def tangential(self, trial: Trial, matrices: ReducedMatrices) -> Array:
        return np.argsort(np.abs(trial.exponents))[: self.phase_count]

    def tangent_error(self, matrices: ReducedMatrices, blocks_per_return: int) -> float:
        images = matrices.tangents() @ matrices.blocks.swapaxes(1, 2)
        defects = images - matrices.tangents_at(1 / blocks_per_return)
        squares = self.ranks.sum([(rows**2).sum(axis=(0, 2)) for rows in (defects, images)])
        return blocks_per_return * float(np.sqrt(squares[0] / squares[1]).sum())

    def cocycle(
        self, trial: Trial, matrices: ReducedMatrices, reduction: TrialReduction
    ) -> Cocycle:
        base = self._base(trial, reduction)
        sizes = _sizes(trial.resolution.mesh)
        return RotationVectorCocycle(base, matrices, sizes, self._rotation, reduction)


def _sizes(mesh: SectionMesh) -> tuple[int, ...]:
    """Return the number of points along each angle φ."""
    return tuple(len(phi) for phi in mesh.section.angles)


def _thinned(shape: Sequence[int], most_points: float) -> tuple[int, ...]:
    """Shrink odd sizes in about equal proportion, to at most so many points or to 3 each."""
    sizes = np.array(shape)
    while sizes.prod() > most_points and sizes.max() > 3:
        kept_shares = sizes / shape + LENGTH_PREFERENCE * sizes
        axis = np.where(sizes > 3, kept_shares, 0).argmax()
        sizes[axis] -= 2
    return tuple(sizes.tolist())
