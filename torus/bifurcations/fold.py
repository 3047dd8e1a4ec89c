"""Folds, or limit points, where an unknown p turns back along the branch.

Test. ψ = dp/ds, the component of the tangent. In a canard explosion p is constant to rounding, and
that has no sign. There a multiplier that crosses +1 marks the fold, which `guard.py` sees.

Defining system. The linearized invariance equations have a real null vector, on the solution's own
mesh. That is one scalar equation: see defining.py.

Switch. There is none, since no other branch meets a fold.
"""

from collections.abc import Sequence

from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.branch_point import FLAT_SLOPE, BranchPoint
from torus.bifurcations.defining import ModeMesh, SingularMode
from torus.bifurcations.points import evaluation_at, is_one_parameter_family, system_at
from torus.bifurcations.readings import count_change, reading_at, reading_of_state
from torus.discretization.invariance import InvarianceEquations
from torus.models.function import Values


class Fold(Detector):
    """The tests for folds in the scalar unknowns with these indices, the varied one first."""

    kind = "fold"
    uses_tangent = True

    def __init__(self, unknowns: Sequence[int]) -> None:
        self._unknowns = unknowns

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        return {f"{self.kind}:{index}": float(slopes[index]) for index in self._unknowns}

    def crossing(self, test: str, before: BranchState, after: BranchStep) -> str:
        """Return "branch-point" if the varied unknown turns while no real multiplier crosses +1.

        Such a turn is the tip of a pitchfork. For any other zero the result is empty.
        """
        is_varied = test == f"{self.kind}:{self._unknowns[0]}"
        turns = (
            is_varied and min(abs(before.tests[test]), abs(after.state.tests[test])) > FLAT_SLOPE
        )
        system = system_at(before)
        evaluation = evaluation_at(after.solution)
        if not (turns and is_one_parameter_family(system)) or not evaluation or evaluation.rotates:
            return ""
        readings = reading_of_state(before), reading_at(after)
        # A pair that crosses as well leaves the parity of the count alone.
        is_tip = all(readings) and count_change(*readings) % 2 == 0
        return BranchPoint.kind if is_tip else ""


class FoldLocus(SingularMode):
    """The defining system of a "fold", or of the edge of a "tongue": a fold of its locked orbit."""

    zeros = ("locus.real",)

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def mode_mesh(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        return ModeMesh(equations, equations.carrier(), values)
