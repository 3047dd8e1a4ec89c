"""Fixed points, curves, orbits and tori by Fourier collocation."""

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
from torus.discretization.fourier.accuracy import fourier_accuracy, shells, truncation
from torus.discretization.fourier.covers import single_basis
from torus.discretization.fourier.evaluation import FourierEvaluation
from torus.discretization.fourier.function import FourierFunction
from torus.discretization.fourier.memory import most_points
from torus.discretization.fourier.operator import FourierOperator
from torus.discretization.fourier.residual import FourierResidual, axes_of
from torus.discretization.fourier.resonances import felt_resonance
from torus.discretization.fourier.settings import FourierSettings
from torus.discretization.fourier.shape import FourierShape
from torus.discretization.shape import BranchDirection
from torus.invariants.guess import Guess, guess_of
from torus.invariants.objects import InvariantObject
from torus.invariants.resonances import Resonance
from torus.invariants.scales import completed
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle, Reduction


class FourierEquations(FourierResidual):
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> FourierEvaluation:
        return FourierEvaluation(self, x, values)

    def accuracy(self, point: FourierEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
        with np.errstate(all="ignore"):
            return fourier_accuracy(
                point, cast(FourierOperator, point.last_operator), error_of, tolerance
            )

    def function(self, x: Array, values: Values) -> FourierFunction:
        return FourierFunction(self, x, values)

    def shape(self, direction: BranchDirection) -> FourierShape:
        return FourierShape(self, direction)

    def nearby_resonance(self, x: Array, values: Values) -> Resonance | None:
        return felt_resonance(self, x, values)

    def carrier(self) -> Carrier:
        tau = self.grid.angle(-1)
        return Carrier(0 * tau, tau)

    def wave_carrier(self, rho: float) -> tuple["FourierEquations", WaveCarrier]:
        parent = self.grid
        shape: tuple[int, ...] = (WAVE_POINTS,)
        winding = 0 * self.winding
        if self.invariant.has_time:
            shape = (WAVE_POINTS, *parent.shape)
            winding = np.vstack([winding, self.winding])
        # The grid is kept, since it holds the factors of the preconditioner.
        grid = parent.kept.setdefault(WaveCarrier, Grid(shape, self.ranks))
        tolerance = 1e-2 * self.tolerance
        child = FourierEquations(
            self.invariant.child(), self.settings, grid, winding, self.least_scale, tolerance
        )
        tau = grid.angle(-1) if self.invariant.has_time else 0 * grid.angle(-1)
        phi = grid.angle(0) - rho * tau
        sources = np.arange(grid.own.start, grid.own.stop) % parent.size
        return child, WaveCarrier(phi, tau, sources, parent.size, parent.own, self.ranks)

    def finer_in_time(self, x: Array, values: Values) -> Transfer:
        coarse = self.grid
        count = coarse.shape[-1]
        fine = coarse.kept.get(Transfer) or Grid((count + count // 4 * 2 + 2,), self.ranks)
        coarse.kept[Transfer] = fine
        finer = replace(self, grid=fine, anchors={})
        x = finer.wound(coarse.resampled(self.wound(x, -1), fine))
        return Transfer(finer.anchored(x, values), x, lambda change: coarse.resampled(change, fine))

    def full_wave(self, x: Array, cocycle: Cocycle, rho: float, wave: Array) -> tuple[Array, Array]:
        """Its form is the periodic part y e^{−2πiρτ} at even times."""
        periodic = cast(Reduction, cocycle.reduction).lifted_wave(wave[0], rho)
        scale, sizes = self.sizes(x)
        return periodic, np.minimum(
            sizes, 3 * completed(scale)
        ) if self.invariant.is_flow else sizes

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        invariant, function = self.invariant, self.function(x, values)
        if (basis := single_basis(self, x, error)) is None:
            return None
        whole, rates = guess_of(function), np.linalg.solve(basis, self.rates(values))
        time, count = rates[-1] if invariant.is_flow else 1.0, len(self.axes)

        def once(phi: Array, tau: Array) -> Array:
            own = np.column_stack([phi, *[tau] * invariant.is_flow])[:, -count:]
            return whole.at(invariant.places(own @ basis.T))

        changes = dict(zip(invariant.rhos, (rates / time).tolist(), strict=False))
        changes |= {"T": values["T"] / time} if invariant.is_flow else {}
        start = Start(
            *fourier_start(
                invariant, self.settings, Guess(once), self.ranks, self.tolerance, self.grid.shape
            )
        )
        return start, {**values, **{k: x for k, x in changes.items() if abs(x - values[k]) > 1e-12}}


# The first grid resolves the guess so well, if this many points in each angle can.
ROUGH, MOST_FIRST_POINTS = 1e-2, 300


def fourier_start(
    invariant: InvariantObject,
    settings: FourierSettings,
    guess: Guess,
    ranks: Ranks,
    tolerance: float,
    least: Sequence[int] | None = None,
) -> tuple[FourierEquations, Array]:
    axes, model = axes_of(invariant), invariant.model

    def at(angles: Array) -> Array:
        return guess.at(invariant.places(angles))

    corners = at(0.1 + np.eye(len(axes) + 1, len(axes), -1))
    winding = model.space.turns(corners[1:] - corners[0]) * model.periods
    shape = settings.first_shape(invariant, least)
    while True:
        equations = FourierEquations(
            invariant,
            settings,
            grid_of(shape, ranks),
            winding,
            np.zeros(model.layout.size),
            tolerance,
        )
        x = at(equations.grid.angles)
        tails = [
            truncation(one)[0] for one in shells(equations, x, completed(equations.sizes(x)[0]))
        ]
        grows = [
            tail > ROUGH and size < MOST_FIRST_POINTS
            for tail, size in zip(tails, shape, strict=True)
        ]
        finer = settings.first_shape(
            invariant,
            [size + 2 * (size // 4) * more for size, more in zip(shape, grows, strict=True)],
        )
        if finer == shape or math.prod(finer) > most_points(len(shape)) // 4:
            return equations, x
        shape = finer
