"""Fixed points, curves, orbits and tori on a lattice in φ, by collocation in τ."""

from collections.abc import Sequence

from torus_solvers.arrays import Array

from torus.discretization.collocation.accuracy import invariant_accuracy
from torus.discretization.collocation.covers import cover_of, single_cover
from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.function import CollocationFunction
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.equations import Accuracy, ErrorOf, Start
from torus.models.function import Values


class CollocationEquations(CollocationResidual):
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> CollocationEvaluation:
        return CollocationEvaluation(self, x, values, free)

    def accuracy(
        self, point: CollocationEvaluation, error_of: ErrorOf, tolerance: float
    ) -> Accuracy:
        return invariant_accuracy(point, error_of, tolerance)

    def function(self, x: Array, values: Values) -> CollocationFunction:
        return CollocationFunction(self, x, values)

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        cover = cover_of(function := self.function(x, values), error)
        return single_cover(function, cover) if cover else None
