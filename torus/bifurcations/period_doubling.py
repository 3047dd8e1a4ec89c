"""Period doubling: a multiplier μ crosses −1.

There is a test for each multiplier, in the order of their real parts. So two that cross together,
as under a symmetry, or within one step, do not cancel.
"""

import numpy as np
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import Bifurcation, evaluation_at, transversal_logs
from torus.discretization.field import Evaluation


class PeriodDoubling(Bifurcation):
    kind = "period-doubling"

    def values(self, evaluation: Evaluation | None) -> dict[str, float]:
        gaps = np.tanh(np.sort(1 + np.exp(transversal_logs(evaluation)).real))
        return {f"{self.kind}:{i}": float(gap) for i, gap in enumerate(gaps)}

    def confirms(self, solution: Converged) -> bool:
        """A complex pair can have the real part −1 too."""
        return bool(np.abs(1 + np.exp(transversal_logs(evaluation_at(solution)))).min() < 1e-3)
