"""Folds: where a quantity turns back along the branch, so that its part of the tangent vanishes."""

from collections.abc import Sequence

from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import Bifurcation


class Fold(Bifurcation):
    kind, uses_tangent = "fold", True

    def __init__(self, unknowns: Sequence[int]) -> None:
        self._unknowns = unknowns

    def tests(self, solution: Converged, tangent: Vector) -> dict[str, float]:
        slopes = tangent.scalars / solution.iterate.linearization.scales.scalars
        return {f"fold:{i}": float(slopes[i]) for i in self._unknowns}
