"""Folds: where a quantity turns back along the branch, so that its part of the tangent vanishes.

In a canard explosion the varied quantity is constant to rounding, and its slope has no sign. There
the fold is where a multiplier crosses +1.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations import branch_point
from torus.bifurcations.bifurcation import (
    evaluation_at,
    transversal_logs,
    without_faint_tests,
)
from torus.bifurcations.branch_point import FLAT
from torus.bifurcations.defining import ModeMesh, SingularMode
from torus.discretization.invariance import InvarianceEquations
from torus.models.function import Values


class Fold(Detector):
    kind, uses_tangent = "fold", True

    def __init__(self, unknowns: Sequence[int]) -> None:
        """The varied one comes first."""
        self._unknowns = unknowns

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        found = {f"fold:{i}": float(slopes[i]) for i in self._unknowns}
        logs = transversal_logs(evaluation_at(solution))
        if len(logs):
            with np.errstate(invalid="ignore"):
                factors = (np.exp(logs) - 1) / (np.exp(logs.real) + 1)
            sign = np.sign(np.cos(np.angle(factors).sum()))
            found["fold:multiplier"] = float(sign * np.abs(factors).min())
        return found

    def applies(self, test: str, before: Mapping[str, float]) -> bool:
        return test != "fold:multiplier" or abs(before[f"fold:{self._unknowns[0]}"]) < FLAT

    def crossing(self, test: str, before: Mapping[str, float], after: Mapping[str, float]) -> str:
        """A true fold has a multiplier cross +1. A turn without one is the tip of a pitchfork."""
        signs = [
            x * after.get(k, x) > 0 for k, x in before.items() if k.startswith(branch_point.KIND)
        ]
        turns = (
            test == f"fold:{self._unknowns[0]}" and min(abs(before[test]), abs(after[test])) > FLAT
        )
        return branch_point.KIND if turns and signs and all(signs) else ""

    def settled(self, test: str, point: BranchStep) -> BranchStep:
        return without_faint_tests(point)


class FoldLocus(SingularMode):
    """The edge of a tongue is the fold of its locked orbit."""

    zeros = ("locus.real",)

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def carrier(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        return ModeMesh(equations, equations.carrier(), values)
