"""The cocycles over a rigid rotation: of a curve or torus, with one angle φ or with several.

A rotation never closes, so it has exponents but no multipliers. They are weighted Birkhoff averages
along trajectories that turn by ρ, and not by the mesh's p/q. Close to a fraction, a single ρ is
nudged so that they fill the circle. With one angle, the mesh itself is a periodic orbit of the
rotation by p/q. Its multipliers give the exponents only where ρ is exactly p/q, but give the
arguments at any ρ. Zeros stand for those in a conservative family, and over a rotation vector.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.invariants import approximants
from torus.stability.cocycles.base import InvariantSet, Reduction
from torus.stability.cocycles.chain import ChainCocycle
from torus.stability.frame import Frame
from torus.stability.rates import Rates, completed_by_sum
from torus.stability.saddles import Splitting, grid_splitting
from torus.stability.sampling import sampled_on_circle, sampled_on_grid
from torus.stability.trajectories import trajectory_rates
from torus.stability.transfer import Steps, TransferMatrices
from torus.stability.volume import VolumeRate

# A rational forcing is examined orbit by orbit up to this period. Longer ones fill the circle.
LONGEST_PERIOD = 100
# How many of those periodic orbits are examined.
ORBITS = 32


class RotationCocycle(ChainCocycle):
    """What the cocycles over any rotation share."""

    @property
    def transversal_logs(self) -> Array:
        return np.zeros(0, complex)

    def turning_speeds(self, arguments: Array) -> Array:
        """The rotation itself turns every direction, so none counts as having a real multiplier."""
        return np.full(len(arguments), np.inf)


class CircleCocycle(RotationCocycle):
    """The cocycle over the rotation of one angle φ by `rho`."""

    def __init__(
        self,
        base: InvariantSet,
        matrices: TransferMatrices,
        rho: float,
        reduction: Reduction | None = None,
    ) -> None:
        super().__init__(base, matrices, reduction)
        self._rho = rho

    @property
    def rho(self) -> float:
        return self._rho

    @property
    def offset(self) -> float:
        """qρ − p, which is ρ − p/q in mesh widths."""
        return approximants.offset(self._rho, self.circle.p, self.circle.q)

    def rates_on(self, steps: Steps, total: VolumeRate | None) -> Rates:
        if self.offset == 0:
            return self._periodic_rates(steps, total)
        samples = sampled_on_circle(self.matrices, steps, self.rho)
        return trajectory_rates(self.matrices, samples, steps, self.count, total)

    def _periodic_rates(self, steps: Steps, total: VolumeRate | None) -> Rates:
        """Return the exponents of the mesh as a periodic orbit, whose tangents may drift."""
        chain = self.matrices.multipliers_of(steps.blocks)
        tangential = self.matrices.tangential(chain)
        rates = np.delete(chain.log_moduli, tangential)[: self.count] / self.circle.q
        rates = rates + steps.damping[-len(rates) :]
        drift = np.abs(chain.log_moduli[tangential]).sum() / self.circle.q
        errors = np.full(len(rates), drift)
        return Rates(completed_by_sum(rates[:-1], total.value) if total else rates, errors)

    def arguments(self, count: int) -> Array:
        matrices = self.matrices
        is_single = self.size <= len(self.base.phases) + 1
        # A flow's single multiplier is positive. In a conservative family the neutral multipliers
        # cannot be told from the tangential ones, so no arguments are given.
        if (is_single and matrices.keeps_orientation) or self.base.conserved:
            return np.zeros(count)
        with np.errstate(all="ignore"):
            chain = matrices.multipliers_of(matrices.resolved.blocks)
        if is_single and self.count:
            # The single transversal multiplier has the sign of the determinant.
            is_negative = np.cos(chain.arguments.sum()) < 0
            return np.array([np.pi if is_negative else 0.0])
        return np.delete(chain.arguments, matrices.tangential(chain))[: self.count]

    def is_uniform(self, unstable: int) -> bool:
        """Return whether each periodic orbit in the set has this many unstable directions.

        An imposed ρ = p/q splits the set into such orbits, whose exponents are only averaged.
        """
        is_phi_free = self.matrices.has_small_divisors
        fraction = None if is_phi_free else approximants.as_fraction(self.rho)
        if fraction is None or fraction[1] > LONGEST_PERIOD:
            return True
        orbit = Circle(*fraction, self.circle.ranks)
        local = slice(orbit.first, orbit.first + orbit.count)
        n = self.size
        with np.errstate(all="ignore"):
            returns = self.matrices.by_return(self.matrices.resolved.blocks)
            returns = returns.reshape(self.circle.count, 1, returns.shape[1] * n * n)
            for start in np.arange(ORBITS) / ORBITS:
                phi = (np.arange(orbit.q) * orbit.p % orbit.q + start) / orbit.q
                blocks = lattice.sampled(self.circle, returns, phi, np.zeros(orbit.q, np.int64))
                floquet = self.matrices.multipliers_of(blocks[local].reshape(-1, n, n))
                # Forcing imposes all the angles, so no multiplier is tangential.
                if (floquet.log_moduli > 0).sum() != unstable:
                    return False
        return True


class LockedCocycle(CircleCocycle):
    """The cocycle over the q points of the periodic orbit at the edge of an Arnold tongue."""

    @property
    def why_degenerate(self) -> str:
        return "the motion is locked, on the periodic orbit at the edge of a tongue"

    def is_uniform(self, unstable: int) -> bool:
        return True


class RotationVectorCocycle(RotationCocycle):
    """The cocycle over the rotation of several angles φ by the vector `rotation`.

    Its returns start from a tensor grid with these `sizes`. The circle of its matrices only numbers
    the grid's points, and shares them among the ranks.
    """

    def __init__(
        self,
        base: InvariantSet,
        matrices: TransferMatrices,
        sizes: tuple[int, ...],
        rotation: Array,
        reduction: Reduction | None = None,
    ) -> None:
        super().__init__(base, matrices, reduction)
        self.sizes = sizes
        self.rotation = rotation

    def chain_multipliers(self) -> tuple[Multipliers, Array]:
        raise InputError("A rotation vector is solved as it is, and has no fraction p/q.")

    def rates_on(self, steps: Steps, total: VolumeRate | None) -> Rates:
        samples = sampled_on_grid(self.matrices, steps, self.sizes, self.rotation)
        return trajectory_rates(self.matrices, samples, steps, self.count, total)

    def arguments(self, count: int) -> Array:
        """The grid is no periodic orbit, so it has no multipliers, and zeros stand for theirs."""
        return np.zeros(count)

    def frame(self, method: Method) -> Frame | None:
        return None

    def splitting(self, exponents: Array) -> Splitting | None:
        unstable = int((exponents > 0).sum())
        gap = exponents[unstable - 1] - exponents[unstable]
        return grid_splitting(self.matrices, self.sizes, self.rotation, unstable, gap)
