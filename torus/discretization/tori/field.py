"""Fixed points, curves, orbits and tori on a lattice in φ, by collocation in τ."""

from collections.abc import Sequence

from torus_solvers.arrays import Array

from torus.discretization.field import Accuracy, ErrorOf
from torus.discretization.tori.accuracy import invariant_accuracy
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
