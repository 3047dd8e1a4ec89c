"""The cocycle over an equilibrium, which is known by the eigenvalues λ of its linearization.

An equilibrium has no return of its own. The base's `time` t is the shortest time among its reported
eigenvalues, and the logarithms of the multipliers are λt. That only makes them pure numbers. It
changes from point to point, so anything that compares two points must use the λ themselves.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers
from torus_solvers.parallel.circle import Circle

from torus.stability.cocycles.base import Cocycle, InvariantSet, Reduction
from torus.stability.rates import Rates
from torus.stability.volume import VolumeRate


class EquilibriumCocycle(Cocycle):
    """`logs` are the leading λt, by decreasing real part, of a linearization of this `size`."""

    def __init__(
        self, base: InvariantSet, circle: Circle, size: int, logs: Array, reduction: Reduction
    ) -> None:
        super().__init__(base, circle, size, reduction)
        self._logs = logs
        self._reduction = reduction

    @property
    def transversal_logs(self) -> Array:
        return self._logs

    def chain_multipliers(self) -> tuple[Multipliers, Array]:
        return Multipliers(self._logs.real, self._logs.imag, 1), np.zeros(0, int)

    def transversal_rates(self, total: VolumeRate | None, solution_error: float) -> Rates:
        return Rates(self._logs.real, self._reduction.errors(solution_error))

    @property
    def annihilated(self) -> float:
        """An equilibrium's errors are those of λ itself, and mean the same at any size."""
        return -np.inf

    def least_errors(self, rates: Array, solution_error: float) -> Array:
        """The effect of the solution's error is measured, and a slow λ has no other floor."""
        return np.asarray(solution_error * np.abs(rates))

    def arguments(self, count: int) -> Array:
        return np.zeros(count) if self.size == 1 else self.nontrivial_logs.imag

    def turning_speeds(self, arguments: Array) -> Array:
        return np.abs(arguments)
