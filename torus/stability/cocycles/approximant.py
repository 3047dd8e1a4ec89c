"""The cocycle over a periodic approximant: a conservative curve or torus at ρ = p/q, on q points.

Such a mesh is one periodic orbit of period q, and no member of a family. The two zero exponents of
the angle φ and its action become a pair ±λ of its own, which is real or imaginary. With their
multipliers μ and 1/μ over the whole period, Greene's residue is

    R = (2 − μ − 1/μ)/4.

It is negative for a hyperbolic orbit, and between 0 and 1 for an elliptic one.
"""

import numpy as np
from torus_solvers.arrays import EPSILON, Array

from torus.stability.cocycles.base import InvariantSet
from torus.stability.cocycles.rotation import CircleCocycle
from torus.stability.rates import Rates, rate_distance
from torus.stability.saddles import Splitting
from torus.stability.transfer import Steps, TransferMatrices
from torus.stability.volume import VolumeRate


class ApproximantCocycle(CircleCocycle):
    """The Floquet theory of that orbit. Its exponents are per return, as those of a curve are.

    `residual` is the largest of its equations, relative to the states' scales.
    """

    is_periodic_orbit = True

    def __init__(
        self, base: InvariantSet, matrices: TransferMatrices, rho: float, residual: float
    ) -> None:
        super().__init__(base, matrices, rho)
        self._residual = residual

    def own_error(self, estimate: float) -> float:
        """The estimate is the distance to a smooth curve. The orbit errs only by its residuals."""
        return min(estimate, self.circle.q**2 * self._residual)

    def _orbit_logs(self, steps: Steps) -> Array:
        """Return the log multipliers of the whole period, without those of τ and the integrals."""
        chain = self.matrices.multipliers_of(steps.blocks)
        logs = chain.log_moduli + 1j * chain.arguments
        trivial = len(self.base.phases) + self.base.conserved - 2
        return np.delete(logs, np.argsort(np.abs(logs), kind="stable")[:trivial])

    def rates_on(self, steps: Steps, total: VolumeRate | None) -> Rates:
        logs = self._orbit_logs(steps)
        q = self.circle.q
        # The orbit shears by about q, so rounding errs by εq² in the trace. Near R = 0 the pair is
        # nearly double, and moves by the root of that.
        trace_error = EPSILON * q**2
        errors = 2 * trace_error / (np.abs(logs) + np.sqrt(trace_error))
        return Rates(logs.real / q, errors / q)

    def _error_from_solution(
        self, rates: Array, total: VolumeRate | None, push: float
    ) -> Array | float:
        pushed = self.matrices.steps(0, push)
        return 2 * rate_distance(self.rates_on(pushed, total).values, rates) if pushed else 0.0

    def arguments(self, count: int) -> Array:
        return self._orbit_logs(self.matrices.resolved).imag

    def splitting(self, exponents: Array) -> Splitting | None:
        return None

    def is_uniform(self, unstable: int) -> bool:
        return True

    def residue(self) -> float:
        """Return Greene's residue, or NaN if the orbit has more than one pair. Collective."""
        logs = self._orbit_logs(self.matrices.resolved)
        if len(logs) != 2:
            return np.nan
        with np.errstate(over="ignore"):
            return float((2 - np.exp(logs).sum().real) / 4)
