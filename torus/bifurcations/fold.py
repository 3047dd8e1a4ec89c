"""Folds, or limit points, where an unknown p turns back along the branch.

Test. ψ = dp/ds, the component of the tangent. In a canard explosion p is constant to rounding, and
that has no sign. There the test is that a multiplier crosses +1:

    ψ = sign Π(μ − 1) · min |μ − 1| / (|μ| + 1).

Defining system. The linearized invariance equations have a real null vector, on the solution's own
mesh. That is one scalar equation: see defining.py.

Switch. There is none, since no other branch meets a fold.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.branch_point import FLAT_SLOPE, BranchPoint, without_faint_tests
from torus.bifurcations.defining import ModeMesh, SingularMode
from torus.bifurcations.multipliers import transversal_logs
from torus.bifurcations.points import evaluation_at
from torus.discretization.invariance import InvarianceEquations
from torus.models.function import Values

MULTIPLIER_TEST = "fold:multiplier"


class Fold(Detector):
    """The tests for folds in the scalar unknowns with these indices, the varied one first."""

    kind = "fold"
    uses_tangent = True

    def __init__(self, unknowns: Sequence[int]) -> None:
        self._unknowns = unknowns

    @property
    def _varied_test(self) -> str:
        """The name of the test that is the slope of the varied unknown."""
        return f"fold:{self._unknowns[0]}"

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        tests = {f"fold:{index}": float(slopes[index]) for index in self._unknowns}
        logs = transversal_logs(evaluation_at(solution))
        if len(logs):
            tests[MULTIPLIER_TEST] = _signed_distance_from_one(logs)
        return tests

    def applies(self, test: str, before: Mapping[str, float]) -> bool:
        """Return whether a test counts. The multiplier's does only where the slope has no sign."""
        return test != MULTIPLIER_TEST or abs(before[self._varied_test]) < FLAT_SLOPE

    def crossing(self, test: str, before: Mapping[str, float], after: Mapping[str, float]) -> str:
        """Return "branch-point" if the varied unknown turns while no multiplier crosses +1.

        Such a turn is the tip of a pitchfork. For any other zero the result is empty.
        """
        turns = test == self._varied_test and min(abs(before[test]), abs(after[test])) > FLAT_SLOPE
        keeps_sign = [
            value * after.get(name, value) > 0
            for name, value in before.items()
            if name.startswith(BranchPoint.kind)
        ]
        return BranchPoint.kind if turns and keeps_sign and all(keeps_sign) else ""

    def settle(self, test: str, point: BranchStep) -> BranchStep:
        return without_faint_tests(point)


def _signed_distance_from_one(logs: Array) -> float:
    """Return the least |μ − 1| / (|μ| + 1), with the sign of Π(μ − 1)."""
    with np.errstate(invalid="ignore"):
        factors = (np.exp(logs) - 1) / (np.exp(logs.real) + 1)
    # The product itself could underflow, so its sign is taken from the arguments.
    sign = np.sign(np.cos(np.angle(factors).sum()))
    return float(sign * np.abs(factors).min())


class FoldLocus(SingularMode):
    """The defining system of a "fold", or of the edge of a "tongue": a fold of its locked orbit."""

    zeros = ("locus.real",)

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def mode_mesh(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        return ModeMesh(equations, equations.carrier(), values)
