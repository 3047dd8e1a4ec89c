"""The invariance equations on a Fourier grid as the rest of the program sees them.

`FourierResidual` has the equations themselves, on which the other files of this folder build.
`FourierEquations` adds the methods of the interface that need those files. `fourier_start` makes
the first such equations from a guess.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.slabs import grid_of

from torus.discretization.carriers import WAVE_POINTS, Carrier, WaveCarrier
from torus.discretization.equations import Accuracy, ErrorOf, Start, Transfer
from torus.discretization.fourier.accuracy import fourier_accuracy
from torus.discretization.fourier.covers import single_cover_matrix
from torus.discretization.fourier.evaluation import FourierEvaluation
from torus.discretization.fourier.function import FourierFunction
from torus.discretization.fourier.memory import most_points
from torus.discretization.fourier.operator import FourierOperator
from torus.discretization.fourier.refinement import half_again
from torus.discretization.fourier.residual import FourierResidual, axes_of
from torus.discretization.fourier.resonances import bunching_resonance
from torus.discretization.fourier.settings import FourierSettings
from torus.discretization.fourier.shape import FourierShape
from torus.discretization.fourier.truncation import extrapolated_tail, shell_sizes
from torus.discretization.shape import BranchDirection
from torus.invariants.guess import Guess, guess_from_solution
from torus.invariants.objects import InvariantObject
from torus.invariants.resonances import Resonance
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle, Reduction

# Solves on a wave's grid locate a bifurcation, and so get this share of the solution's tolerance.
WAVE_TOLERANCE_SHARE = 1e-2
# A flow's wave is to be small beside so many scales at most, lest an offset make it too large.
MOST_SCALES_FOR_WAVE = 3
# A frequency that moves by less than this has only been rounded, and keeps its exact value.
FREQUENCY_ROUNDING = 1e-12

# A guess is only rough, so the first grid need not resolve it beyond this relative error.
GUESS_ERROR = 1e-2
# An axis of the first grid stops growing at so many points, since a guess may have jumps.
MOST_FIRST_POINTS = 300
# The first grid stays so many times below the limit of a grid, to leave room for refinement.
ROOM_TO_REFINE = 4
# The winding of a guess is read at this angle, away from any jump that a formula has at 0.
GENERIC_ANGLE = 0.1


class FourierEquations(FourierResidual):
    """The equations of a fixed point, an equilibrium, a curve, an orbit or a torus on one grid."""

    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> FourierEvaluation:
        return FourierEvaluation(self, x, values)

    def accuracy(self, point: FourierEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
        operator = cast(FourierOperator, point.last_operator)
        # Between the grid's points, the interpolant may leave the domain of the model.
        with np.errstate(all="ignore"):
            return fourier_accuracy(point, operator, error_of, tolerance)

    def function(self, x: Array, values: Values) -> FourierFunction:
        return FourierFunction(self, x, values)

    def shape(self, direction: BranchDirection) -> FourierShape:
        return FourierShape(self, direction)

    def nearby_resonance(self, x: Array, values: Values) -> Resonance | None:
        return bunching_resonance(self, x, values)

    # The critical modes of bifurcations.

    def carrier(self) -> Carrier:
        tau = self.grid.angle(-1)
        return Carrier(np.zeros_like(tau), tau)

    def wave_carrier(self, rho: float) -> tuple["FourierEquations", WaveCarrier]:
        parent = self.grid
        has_time = self.invariant.has_time
        # The new angle comes first, and nothing winds along it.
        shape: tuple[int, ...] = (WAVE_POINTS,)
        winding = np.zeros_like(self.winding)
        if has_time:
            shape = (WAVE_POINTS, *parent.shape)
            winding = np.vstack([winding, self.winding])
        # The parent grid's cache is keyed by the class that an entry serves. Reusing the
        # wave's grid reuses the factors of the preconditioner, which are in its own cache.
        grid = parent.cache.setdefault(WaveCarrier, Grid(shape, self.ranks))
        child = FourierEquations(
            invariant=self.invariant.child(),
            settings=self.settings,
            grid=grid,
            winding=winding,
            least_scale=self.least_scale,
            tolerance=WAVE_TOLERANCE_SHARE * self.tolerance,
        )
        theta = grid.angle(0)
        tau = grid.angle(-1) if has_time else np.zeros_like(theta)
        sources = np.arange(grid.local.start, grid.local.stop) % parent.size
        carrier = WaveCarrier(
            theta - rho * tau, tau, sources, parent.size, parent.local, self.ranks
        )
        return child, carrier

    def finer_in_time(self, x: Array, values: Values) -> Transfer:
        coarse = self.grid
        # As for a wave, the coarse grid's cache holds the fine grid for the sake of its factors.
        if Transfer not in coarse.cache:
            coarse.cache[Transfer] = Grid((half_again(coarse.shape[-1]),), self.ranks)
        fine = coarse.cache[Transfer]
        equations = replace(self, grid=fine, anchors={})

        def carry(periodic: Array) -> Array:
            return coarse.resampled(periodic, fine)

        x = equations.with_winding(carry(self.periodic_part(x)))
        return Transfer(equations.anchored(x, values), x, carry)

    def full_wave(self, x: Array, cocycle: Cocycle, rho: float, wave: Array) -> tuple[Array, Array]:
        """Return the periodic part y e^{−2πiρτ} at even times, and the states' sizes (n,)."""
        periodic = cast(Reduction, cocycle.reduction).lifted_wave(wave[0], rho)
        _, sizes = self.sizes(x)
        if self.invariant.is_flow:
            sizes = np.minimum(sizes, MOST_SCALES_FOR_WAVE * self.scales(x))
        return periodic, sizes

    # Multiple covers.

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        matrix = single_cover_matrix(self, x, error)
        if matrix is None:
            return None
        invariant = self.invariant
        multiple_cover = guess_from_solution(self.function(x, values))

        def once(phi: Array, tau: Array) -> Array:
            angles = np.column_stack([phi, tau] if invariant.is_flow else [phi])
            theta = angles[:, -len(self.axes) :]
            return multiple_cover.at(invariant.places(theta @ matrix.T))

        equations, states = fourier_start(
            invariant, self.settings, Guess(once), self.ranks, self.tolerance, self.grid.shape
        )
        return Start(equations, states), self._single_cover_values(matrix, values)

    def _single_cover_values(self, matrix: Array, values: Values) -> Values:
        """Return the values with the ρ and T of u(Bθ), for this matrix B."""
        is_flow = self.invariant.is_flow
        rates = np.linalg.solve(matrix, self.rates(values))
        # The new τ turns so many times in the old T, and must turn once in the new one.
        returns = rates[-1] if is_flow else 1.0
        frequencies = dict(zip(self.invariant.rhos, (rates / returns).tolist(), strict=False))
        if is_flow:
            frequencies["T"] = values["T"] / returns
        changed = {
            name: frequency
            for name, frequency in frequencies.items()
            if abs(frequency - values[name]) > FREQUENCY_ROUNDING
        }
        return {**values, **changed}


def fourier_start(
    invariant: InvariantObject,
    settings: FourierSettings,
    guess: Guess,
    ranks: Ranks,
    tolerance: float,
    least: Sequence[int] | None = None,
) -> tuple[FourierEquations, Array]:
    """Sample a guess on the first grid that resolves it roughly, within the limits. Collective.

    `least` has the points along each angle from which the grid grows, if not the usual ones.
    Returns the equations, which are not yet anchored, and the states (L, n).
    """
    winding = _winding_of(invariant, guess)
    least_scale = np.zeros(invariant.model.layout.size)
    shape = settings.first_shape(invariant, least)
    while True:
        grid = grid_of(shape, ranks)
        equations = FourierEquations(invariant, settings, grid, winding, least_scale, tolerance)
        x = guess.at(invariant.places(grid.angles))
        finer = settings.first_shape(invariant, _points_for_guess(equations, x))
        if finer == shape or math.prod(finer) > most_points(len(shape)) // ROOM_TO_REFINE:
            return equations, x
        shape = finer


def _winding_of(invariant: InvariantObject, guess: Guess) -> Array:
    """Return the whole periods (d, n) that the angle states of a guess gain along each axis."""
    model = invariant.model
    d = len(axes_of(invariant))
    # One place, and then the same after a turn of each axis.
    angles = GENERIC_ANGLE + np.eye(d + 1, d, -1)
    states = guess.at(invariant.places(angles))
    return np.asarray(model.space.turns(states[1:] - states[0]) * model.periods)


def _points_for_guess(equations: FourierEquations, x: Array) -> list[int]:
    """Return the grid's shape, with about half as many points more where it leaves x unresolved."""
    shells = shell_sizes(equations, x, equations.scales(x))
    shape = list(equations.grid.shape)
    for axis, points in enumerate(equations.grid.shape):
        if extrapolated_tail(shells[axis]).error > GUESS_ERROR and points < MOST_FIRST_POINTS:
            shape[axis] += 2 * (points // 4)
    return shape
