"""Branch points: a real multiplier crosses +1, or an eigenvalue 0, and the branch does not fold.

There is a test for each, in the order of their real parts, so that a multiple one is seen too.
Along the side of a pitchfork none crosses. There the branch turns, and the fold's test finds it.
"""

from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import (
    AMPLITUDES,
    CRITICAL,
    Bifurcation,
    Birth,
    Parent,
    evaluation_at,
    is_paired,
    is_plain,
    least_angle,
    multiplier_logs,
    transversal_logs,
    without_faint_tests,
)
from torus.discretization.equations import Evaluation, Start
from torus.discretization.interface import Discretization
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.problems.system import StagedSystem

KIND = "branch-point"
# In a canard explosion the varied parameter is constant to rounding.
FLAT = 1e-7


class BranchPoint(Bifurcation):
    kind = KIND

    def values(self, evaluation: Evaluation | None) -> dict[str, float]:
        logs, rests = transversal_logs(evaluation), not len(multiplier_logs(evaluation))
        if is_paired(evaluation):
            gaps = (logs**2 if rests else np.cosh(logs) - 1).real
        else:
            gaps = logs.real - np.abs(logs.imag) if rests else np.expm1(logs).real
        return {f"{self.kind}:{i}": float(gap) for i, gap in enumerate(np.tanh(-np.sort(-gaps)))}

    def tests(self, solution: Converged, slopes: Array) -> Mapping[str, float]:
        plain = is_plain(cast(StagedSystem, solution.iterate.system))
        return super().tests(solution, slopes) if plain else {}

    def applies(self, test: str, before: Mapping[str, float]) -> bool:
        return abs(next(x for name, x in before.items() if name.startswith("fold:"))) > FLAT

    def crossing(self, test: str, before: Mapping[str, float], after: Mapping[str, float]) -> str:
        return self.kind

    def critical(self, logs: Array) -> complex | None:
        gaps = np.abs(logs)
        return complex(logs[gaps.argmin()]) if gaps.min(initial=1.0) < CRITICAL else None

    def confirms(self, solution: Converged) -> bool:
        """A complex pair that passes close to +1 is none."""
        log = self.critical(transversal_logs(evaluation := evaluation_at(solution)))
        return log is not None and (abs(log.imag) <= least_angle(solution) or is_paired(evaluation))

    def settled(self, test: str, point: BranchStep) -> BranchStep:
        return without_faint_tests(point)


class OtherBranch(Birth):
    """It starts along the null vector that is normal to the old branch."""

    def __init__(self, parent: Parent) -> None:
        assert parent.sideways is not None
        self._parent, self._way = parent.solution, parent.sideways

    def values(self) -> Values:
        return self._parent.values

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        equations, x = (
            self._parent.equations.changed(invariant=invariant, settings=discretization.settings),
            self._parent.x,
        )
        whole = Start(
            equations, x + self._way.states, self._way.states, self._way.scalars, self._way.scales
        )
        return map(whole.scaled, AMPLITUDES)
