"""Folds: where a quantity turns back along the branch, so that its part of the tangent vanishes.

In a canard explosion the varied quantity is constant to rounding, and its slope has no sign. There
the fold is where a multiplier crosses +1.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import evaluation_at, transversal_logs

FLAT = 1e-7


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
