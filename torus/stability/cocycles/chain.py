"""What the cocycles with transfer matrices share: exponents whose error comes from finer steps.

The exponents are found on the coarsest steps that resolve them, and again on steps of half the
length, until they stand still. The last change is part of their error.

The steps of a stiff flow miss part of the decay of its fastest directions. That part, the steps'
`damping`, is estimated from *frozen eigenvalues*: those of the Jacobian, taken as constant over
each step.
"""

from abc import abstractmethod

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers
from torus_solvers.linear.engines.base import Method

from torus.stability import volume
from torus.stability.cocycles.base import Cocycle, InvariantSet, Reduction
from torus.stability.frame import Frame, solve_frame
from torus.stability.rates import Rates, error_scales, rate_distance
from torus.stability.saddles import Splitting, circle_splitting
from torus.stability.transfer import Steps, TransferMatrices
from torus.stability.volume import VolumeRate

# Steps are halved until an exponent changes by less than this share of max(|λ|, 1).
STEP_TOLERANCE = 1e-7
# Each level doubles the cost, so the steps are halved at most five times.
MOST_LEVELS = 6
# The error of a rate that is taken from frozen eigenvalues, as a share of what those add to it.
FROZEN_ERROR = 1e-2
# An error above this from frozen eigenvalues is worth a warning.
NOTABLE_FROZEN_ERROR = 1e-3


class ChainCocycle(Cocycle):
    """A cocycle that is given by the transfer matrices of its steps."""

    def __init__(
        self, base: InvariantSet, matrices: TransferMatrices, reduction: Reduction | None = None
    ) -> None:
        super().__init__(base, matrices.circle, matrices.size, reduction)
        self.matrices = matrices

    @property
    def rho(self) -> float:
        """By how much a return turns the circle."""
        return 0.0

    @property
    def offset(self) -> float:
        """qρ − p: by how many mesh widths the circle's p/q misses ρ."""
        return 0.0

    def chain_multipliers(self) -> tuple[Multipliers, Array]:
        chain = self.matrices.multipliers
        return chain, self.matrices.tangential(chain)

    def volume_rate(self) -> VolumeRate | None:
        return self.matrices.volume_rate()

    def turning_speeds(self, arguments: Array) -> Array:
        return np.abs(np.sin(arguments))

    def frame(self, method: Method) -> Frame | None:
        return solve_frame(self.matrices, method)

    def splitting(self, exponents: Array) -> Splitting | None:
        unstable = int((exponents > 0).sum())
        neutral = len(self.base.phases) + self.base.conserved
        return circle_splitting(self.matrices, self.rho, self.offset, unstable, neutral)

    @abstractmethod
    def rates_on(self, steps: Steps, total: VolumeRate | None) -> Rates:
        """Return the transversal exponents of these steps, and the errors of finding them.

        `total` is the sum of all exponents, if it is known. The last one is then taken from it.
        """

    def _error_from_solution(
        self, rates: Array, total: VolumeRate | None, push: float
    ) -> Array | float:
        """Return what a relative error `push` of the solution adds to these exponents' errors."""
        return 0.0

    def transversal_rates(self, total: VolumeRate | None, solution_error: float) -> Rates:
        matrices = self.matrices
        steps = matrices.resolved
        rates, errors, _ = self.rates_on(steps, total)
        of_solution = self._error_from_solution(rates, total, solution_error)
        change: Array = np.zeros(len(rates))
        if total is not None:
            # This is all that is known if no finer steps can be had.
            missed = volume.mean(self.circle, matrices.missed_volumes(steps.blocks))
            change += abs(missed - steps.damping.sum())
        for level in range(1, MOST_LEVELS):
            finer = matrices.steps(level)
            if finer is None:
                break
            steps = finer
            previous = rates
            rates, errors, _ = self.rates_on(steps, total)
            change = 2 * rate_distance(rates, previous)
            frozen = _frozen_errors(steps, len(rates))
            # Finer steps cannot show a change that lies within the other errors.
            tolerance = STEP_TOLERANCE * error_scales(rates) + frozen + 3 * errors
            if (change <= tolerance).all():
                break
        frozen = _frozen_errors(steps, len(rates))
        if total is not None:
            # The last exponent is what the others leave of the sum.
            frozen[-1] = frozen[:-1].sum()
            errors[-1] += total.error
        of_reduction = self.reduction.errors(solution_error) if self.reduction else 0.0
        errors = errors + change + of_solution + frozen + of_reduction
        return Rates(rates, errors, bool(frozen.max() > NOTABLE_FROZEN_ERROR))


def _frozen_errors(steps: Steps, count: int) -> Array:
    """Return the errors from frozen eigenvalues, of the `count` directions that decay fastest."""
    return FROZEN_ERROR * np.abs(steps.damping[-count:])
