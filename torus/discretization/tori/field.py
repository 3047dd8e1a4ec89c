"""Fixed points, curves, orbits and tori on a lattice in φ, by collocation in τ."""

from collections.abc import Sequence

from torus_solvers.arrays import Array

from torus.discretization.field import Accuracy, ErrorOf, Start
from torus.discretization.tori.accuracy import invariant_accuracy
from torus.discretization.tori.covers import cover_of, single_cover
from torus.discretization.tori.equations import Invariance
from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.function import TorusFunction
from torus.models.function import Values


class InvariantField(Invariance):
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> InvariantEvaluation:
        return InvariantEvaluation(self, x, values, free)

    def accuracy(self, point: InvariantEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
        return invariant_accuracy(point, error_of, tolerance)

    def function(self, x: Array, values: Values) -> TorusFunction:
        return TorusFunction(self, x, values)

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        cover = cover_of(function := self.function(x, values), error)
        return single_cover(function, cover) if cover else None
