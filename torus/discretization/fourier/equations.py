"""Fixed points, curves, orbits and tori by Fourier collocation."""

import math
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from itertools import repeat
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel.profiling import logged
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.slabs import grid_of

from torus.discretization.equations import Accuracy, ErrorOf, Evaluation, Start
from torus.discretization.fourier.accuracy import fourier_accuracy, shells, truncation
from torus.discretization.fourier.cocycle import ReducedCocycle
from torus.discretization.fourier.covers import single_basis
from torus.discretization.fourier.extremes import grid_extremes, slab_extremes
from torus.discretization.fourier.function import FourierFunction
from torus.discretization.fourier.higher import HigherCocycle
from torus.discretization.fourier.memory import most_points
from torus.discretization.fourier.operator import FourierOperator
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.residual import FourierResidual, axes_of
from torus.discretization.fourier.rest import RestCocycle
from torus.invariants.guess import Guess, guess_of
from torus.invariants.objects import InvariantObject
from torus.invariants.scales import completed
from torus.models.function import Values


class FourierEvaluation(FourierPoint, Evaluation):
    _operator: FourierOperator | None = None

    def operator(self, method: Method) -> FourierOperator:
        # A copy, since a cycle of references would keep the arrays of a spent iterate alive.
        self._operator = FourierOperator(copy(self), method)
        return self._operator

    def extremes(self) -> dict[str, tuple[float, float]]:
        return (slab_extremes if len(self.equations.axes) > 2 else grid_extremes)(
            self.equations, self.x
        )

    @cached_property
    def cocycle(self) -> ReducedCocycle | None:
        with suppress(NumericalError), np.errstate(all="ignore"), logged("Exponents"):
            if self.equations.kind == "equilibrium":
                return RestCocycle(copy(self))
            return (HigherCocycle if self.equations.invariant.is_higher else ReducedCocycle)(
                copy(self)
            )
        return None


class FourierEquations(FourierResidual):
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> FourierEvaluation:
        return FourierEvaluation(self, x, values)

    def accuracy(self, point: FourierEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
        with np.errstate(all="ignore"):
            return fourier_accuracy(
                point, cast(FourierOperator, point._operator), error_of, tolerance
            )

    def function(self, x: Array, values: Values) -> FourierFunction:
        return FourierFunction(self, x, values)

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
        start = fourier_start(invariant, Guess(once), self.ranks, self.tolerance, self.grid.shape)
        return start, {**values, **{k: x for k, x in changes.items() if abs(x - values[k]) > 1e-12}}


FIRST_POINTS = 9
# The first grid resolves the guess so well, if this many points in each angle can.
ROUGH, MOST_FIRST_POINTS = 1e-2, 300


def first_shape(invariant: InvariantObject, least: Sequence[int] | None = None) -> tuple[int, ...]:
    if not invariant.angles:
        return (1,)
    count = len(invariant.angles)
    sizes = dict(
        zip(invariant.angles, least or repeat(FIRST_POINTS - 2 * (count > 5)), strict=False)
    )
    while invariant.max_q and math.prod(sizes[a] | 1 for a in invariant.circles) > invariant.max_q:
        widest = max(invariant.circles, key=sizes.__getitem__)
        sizes[widest] = (sizes[widest] | 1) - 2
    return tuple((invariant.given_points(axis) or size) | 1 for axis, size in sizes.items())


def fourier_start(
    invariant: InvariantObject,
    guess: Guess,
    ranks: Ranks,
    tolerance: float,
    least: Sequence[int] | None = None,
) -> Start:
    axes, model = axes_of(invariant), invariant.model

    def at(angles: Array) -> Array:
        return guess.at(invariant.places(angles))

    corners = at(0.1 + np.eye(len(axes) + 1, len(axes), -1))
    winding = model.space.turns(corners[1:] - corners[0]) * model.periods
    shape = first_shape(invariant, least)
    while True:
        equations = FourierEquations(
            invariant, grid_of(shape, ranks), winding, np.zeros(model.layout.size), tolerance
        )
        x = at(equations.grid.angles)
        tails = [
            truncation(one)[0] for one in shells(equations, x, completed(equations.sizes(x)[0]))
        ]
        grows = [
            tail > ROUGH and size < MOST_FIRST_POINTS
            for tail, size in zip(tails, shape, strict=True)
        ]
        finer = first_shape(
            invariant,
            [size + 2 * (size // 4) * more for size, more in zip(shape, grows, strict=True)],
        )
        if finer == shape or math.prod(finer) > most_points(len(shape)) // 4:
            return Start(equations, x)
        shape = finer
