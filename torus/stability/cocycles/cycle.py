"""The cocycle over a fixed point, a cycle of a map or a periodic orbit: Floquet theory.

The exponents are the log moduli of the Floquet multipliers, from a periodic Schur form.

The steps' `damping` is what their blocks miss of each exponent in a stiff flow, and is added back.
"""

from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import multipliers
from torus_solvers.linear.chain import balanced_blocks
from torus_solvers.linear.vectors import balancing_units

from torus.stability.cocycles.chain import ChainCocycle
from torus.stability.rates import Rates, completed_by_sum, rate_distance
from torus.stability.transfer import Steps
from torus.stability.volume import VolumeRate

# An error ε moves two multipliers at the distance d by about ε/d. So the phase's multiplier is
# isolated if it misses 1 by less than this share of the square of that distance.
ISOLATED = 1e-4


class CycleCocycle(ChainCocycle):
    """The cocycle whose blocks make one period."""

    @cached_property
    def transversal_logs(self) -> Array:
        with np.errstate(all="ignore"):
            # A flow's only transversal multiplier is the growth of volumes, however stiff it is.
            growth = self.matrices.liouville_growth() if self.count == 1 else None
            if growth is not None:
                return np.array([complex(growth)])
            if not self.matrices.has_exact_tangents and self._is_phase_isolated():
                chain, tangential = self.chain_multipliers()
                logs = chain.log_moduli + 1j * chain.arguments
                return np.delete(logs, tangential)[: self.count]
            return self._transversal_logs_on(self.matrices.resolved)

    def _is_phase_isolated(self) -> bool:
        """Return whether the phase's multiplier is so near 1 that no other can be mixed with it."""
        chain, tangential = self.chain_multipliers()
        distances = np.hypot(chain.log_moduli, chain.arguments)
        nearest_other = np.delete(distances, tangential).min(initial=np.inf)
        return bool(len(tangential) and distances[tangential].max() < ISOLATED * nearest_other**2)

    def _transversal_logs_on(self, steps: Steps) -> Array:
        """Return the logarithms of the multipliers of these steps, without those of the phases.

        The tangents are taken out of every block, since a multiplier that lies near theirs, or a
        product that is far from normal, would mix them up.
        """
        scale = self.matrices.scale
        ranks = self.circle.ranks
        phases = len(self.base.phases)
        blocks = balanced_blocks(steps.blocks, scale)
        if not (self.count > 0 and np.isfinite(ranks.sum(blocks.sum()))):
            return np.full(max(self.count, 0), np.nan + 0j)
        if phases and len(blocks):
            tangents = (steps.tangents / balancing_units(scale)).swapaxes(1, 2)
            normals = np.linalg.qr(tangents, "complete")[0][..., phases:]
            # A cycle has q = 1, so one rank holds all its blocks, and the roll closes the chain.
            normals_ahead = np.roll(normals, -1, axis=0)
            blocks = normals_ahead.swapaxes(1, 2) @ blocks @ normals
        size = steps.blocks.shape[1] - phases
        floquet = multipliers(blocks.reshape(-1, size, size), ranks)
        logs = (floquet.log_moduli[: self.count] + steps.damping[-self.count :]).astype(complex)
        logs.imag = floquet.arguments[: self.count]
        return logs[np.argsort(-logs.real, kind="stable")]

    def rates_on(self, steps: Steps, total: VolumeRate | None) -> Rates:
        is_cached = steps is self.matrices.resolved
        logs = self.transversal_logs if is_cached else self._transversal_logs_on(steps)
        rates = completed_by_sum(logs.real[:-1], total.value) if total else logs.real
        return Rates(rates, np.zeros(len(logs)))

    def _error_from_solution(
        self, rates: Array, total: VolumeRate | None, push: float
    ) -> Array | float:
        # The exponents are found again about states that are off by the error of the solution.
        pushed = self.matrices.steps(0, push)
        return 2 * rate_distance(self.rates_on(pushed, total).values, rates) if pushed else 0.0

    def arguments(self, count: int) -> Array:
        is_single = self.size <= len(self.base.phases) + 1
        if is_single and self.matrices.keeps_orientation:
            return np.zeros(count)
        return self.nontrivial_logs.imag
