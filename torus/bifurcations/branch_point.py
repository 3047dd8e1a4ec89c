"""Branch points, where two branches cross: transcritical and pitchfork bifurcations.

Test. A real multiplier crosses +1, or an eigenvalue of an equilibrium crosses 0:

                   in general       if they pair off as μ and 1/μ
    multipliers    Re μ − 1         Re (μ + 1/μ)/2 − 1
    equilibrium    Re λ − |Im λ|    Re λ²

These are sorted and bounded by tanh, and each is a test of its own. Unlike their product, the
determinant, they so show a multiple crossing too. They also vanish at a fold, which is looked for
first. Along the side of a pitchfork no multiplier crosses. There the branch turns, and the test in
fold.py finds the point.

Defining system. There is none, since a branch point does not persist without a symmetry.

Switch. The Jacobian has two null vectors. The new branch starts as u + εw, where w is the one that
is normal to the old branch.

`logs` are the complex logarithms of the nontrivial multipliers. A point is *located* if it is a
confirmed zero of a test. An equilibrium has multiples of its eigenvalues in their place.
"""

from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.amplitudes import AMPLITUDES
from torus.bifurcations.bifurcation import Bifurcation, Birth, Parent
from torus.bifurcations.multipliers import (
    COINCIDENT,
    CRITICAL_DISTANCE,
    is_paired,
    least_angle,
    multiplier_logs,
    numbered_tests,
    transversal_logs,
)
from torus.bifurcations.points import evaluation_at, is_one_parameter_family
from torus.discretization.equations import Evaluation, Start
from torus.discretization.interface import Discretization
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.problems.system import StagedSystem

# A smaller slope of the varied unknown has no sign. In a canard explosion it is zero to rounding.
FLAT_SLOPE = 1e-7


class BranchPoint(Bifurcation):
    """The tests for a branch point, and their confirmation."""

    kind = "branch-point"

    def test_values(self, evaluation: Evaluation | None) -> dict[str, float]:
        logs = transversal_logs(evaluation)
        is_equilibrium = not len(multiplier_logs(evaluation))
        if is_paired(evaluation):
            excesses = (logs**2 if is_equilibrium else np.cosh(logs) - 1).real
        elif is_equilibrium:
            excesses = logs.real - np.abs(logs.imag)
        else:
            excesses = np.expm1(logs).real
        largest_first = -np.sort(-excesses)
        return numbered_tests(self.kind, np.tanh(largest_first))

    def tests(self, solution: Converged, slopes: Array) -> Mapping[str, float]:
        """Evaluate the tests, but only in a system where a multiplier +1 makes it singular."""
        if not is_one_parameter_family(cast(StagedSystem, solution.iterate.system)):
            return {}
        return super().tests(solution, slopes)

    def applies(self, test: str, before: Mapping[str, float]) -> bool:
        """Return whether the varied unknown moves. If not, a multiplier +1 is taken as a fold."""
        # The first of the folds' tests is the slope of the varied unknown.
        varied_slope = next(value for name, value in before.items() if name.startswith("fold:"))
        return abs(varied_slope) > FLAT_SLOPE

    def crossing(self, test: str, before: Mapping[str, float], after: Mapping[str, float]) -> str:
        return self.kind

    def critical_log(self, logs: Array) -> complex | None:
        distances = np.abs(logs)
        if distances.min(initial=1.0) < CRITICAL_DISTANCE:
            return complex(logs[distances.argmin()])
        return None

    def confirms(self, solution: Converged) -> bool:
        """Return whether a multiplier is +1, and not one of a complex pair that passes near it."""
        evaluation = evaluation_at(solution)
        critical = self.critical_log(transversal_logs(evaluation))
        if critical is None:
            return False
        return abs(critical.imag) <= least_angle(solution) or is_paired(evaluation)

    def settle(self, test: str, point: BranchStep) -> BranchStep:
        return without_faint_tests(point)


def without_faint_tests(point: BranchStep) -> BranchStep:
    """Return a point that has a multiplier +1, with the tests that vanish there set to exactly 0.

    Their signs are noise, from which the next step would find the same point again.
    """
    tests = dict(point.state.tests)
    for name, value in point.state.tests.items():
        can_vanish = name.startswith((BranchPoint.kind, "hopf", "neimark-sacker"))
        if can_vanish and abs(value) < COINCIDENT:
            tests[name] = 0.0
    return point.changed(tests=tests)


class OtherBranch(Birth):
    """The switch to the other branch, along the null vector that is normal to the old one."""

    def __init__(self, parent: Parent) -> None:
        assert parent.sideways is not None
        self._parent = parent.solution
        self._null_vector = parent.sideways

    def values(self) -> Values:
        return self._parent.values

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        parent, null_vector = self._parent, self._null_vector
        equations = parent.equations.changed(invariant=invariant, settings=discretization.settings)
        at_unit_amplitude = Start(
            equations,
            parent.x + null_vector.states,
            departure=null_vector.states,
            scalar_departure=null_vector.scalars,
            scales=null_vector.scales,
        )
        return map(at_unit_amplitude.scaled, AMPLITUDES)
