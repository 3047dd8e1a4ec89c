"""Period doubling: a zero of Π (1 + μ)/(1 + |μ|), over the transversal multipliers μ."""

import numpy as np
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import Bifurcation, periodic_cocycle


class PeriodDoubling(Bifurcation):
    kind = "period-doubling"

    def tests(self, solution: Converged, tangent: Vector) -> dict[str, float]:
        if (cocycle := periodic_cocycle(solution)) is None:
            return {}
        logs = cocycle.transversal_logs()
        factors = (1 + np.exp(logs)) / (1 + np.exp(logs.real))
        # Only the least factor gives the size, or a product of many would drown in the noise level.
        sign = np.sign(np.cos(np.angle(factors).sum()))
        return {self.kind: float(sign * np.abs(factors).min(initial=1.0))}
