"""Fixed points, curves, orbits and tori by Fourier collocation."""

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
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.profiling import logged
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.field import Accuracy, ErrorOf, Evaluation, Start
from torus.discretization.fourier.accuracy import fourier_accuracy, shells, truncation
from torus.discretization.fourier.cocycle import ReducedCocycle
from torus.discretization.fourier.equations import FourierEquations, axes_of
from torus.discretization.fourier.extremes import grid_extremes
from torus.discretization.fourier.function import FourierFunction
from torus.discretization.fourier.operator import FourierOperator
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.guess import Guess
from torus.discretization.invariant import InvariantObject
from torus.discretization.scales import completed
from torus.discretization.tori.covers import cover_of
from torus.discretization.tori.guesses import guess_of
from torus.models.function import Values


class FourierEvaluation(FourierPoint, Evaluation):
    _operator: FourierOperator | None = None

    def operator(self, method: Method) -> FourierOperator:
        # A copy, since a cycle of references would keep the arrays of a spent iterate alive.
        self._operator = FourierOperator(copy(self), method)
        return self._operator

    def extremes(self) -> dict[str, tuple[float, float]]:
        return grid_extremes(self.field, self.x)

    @cached_property
    def cocycle(self) -> ReducedCocycle | None:
        with suppress(NumericalError), np.errstate(all="ignore"), logged("Exponents"):
            return ReducedCocycle(copy(self))
        return None


class FourierField(FourierEquations):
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
        if not (cover := cover_of(function := self.function(x, values), error)):
            return None
        whole, k = guess_of(function).function, cover.k
        if cover.tau:
            changes = {"T": values["T"] / k, "rho": function.rho / k - cover.phi}
            guess = Guess(lambda phi, tau: whole(phi + cover.phi * tau, tau / k))
        else:
            changes, guess = {"rho": k * function.rho}, Guess(lambda phi, tau: whole(phi / k, tau))
        changed = {name: changes.get(name, value) for name, value in values.items()}
        return fourier_start(
            self.invariant, guess, self.ranks, self.tolerance, self.grid.shape
        ), changed


FIRST_POINTS = 9
# The first grid resolves the guess so well, if this many points in each angle can.
ROUGH, MOST_FIRST_POINTS = 1e-2, 300


def first_shape(invariant: InvariantObject, least: Sequence[int] | None = None) -> tuple[int, ...]:
    if not invariant.angles:
        return (1,)
    sizes = dict(zip(invariant.angles, least or repeat(FIRST_POINTS), strict=False))
    if invariant.rotates:
        sizes["phi"] = min(sizes["phi"], invariant.max_q or sizes["phi"]) - 1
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
        known = dict.fromkeys(("phi", "tau"), np.zeros(len(angles))) | dict(
            zip(axes, angles.T, strict=True)
        )
        return np.ascontiguousarray(guess.function(known["phi"], known["tau"]))

    corners = at(0.1 + np.eye(len(axes) + 1, len(axes), -1))
    winding = model.space.turns(corners[1:] - corners[0]) * model.periods
    shape = first_shape(invariant, least)
    while True:
        field = FourierField(
            invariant, Grid(shape, ranks), winding, np.zeros(model.layout.size), tolerance
        )
        x = at(field.grid.angles)
        tails = [truncation(one)[0] for one in shells(field, x, completed(field.sizes(x)[0]))]
        grows = [
            tail > ROUGH and size < MOST_FIRST_POINTS
            for tail, size in zip(tails, shape, strict=True)
        ]
        finer = first_shape(
            invariant,
            [size + 2 * (size // 4) * more for size, more in zip(shape, grows, strict=True)],
        )
        if finer == shape:
            return Start(field, x)
        shape = finer
