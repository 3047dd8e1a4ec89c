"""From the variational equation about an equilibrium to the cocycle of its rightmost eigenvalues.

The Jacobian is constant, so no reduced basis is needed: `characteristic.py` works on its pencil.
One rank does that, so that all ranks decide alike whatever their rounding.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.eigenvalues import Eigenvalues
from torus_solvers.parallel.circle import Circle

from torus.stability.characteristic import characteristic_roots, moved_roots
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.reduced.enrichment import MOST_UNREDUCED
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.reduction import VariationalReduction, reported_count


def equilibrium_cocycle(equation: VariationalEquation, exponents: int | None) -> Cocycle:
    """Return the cocycle that reports so many eigenvalues, or the usual number. Collective.

    Raises NumericalError if the algebraic equations do not determine their states.
    """
    reported = reported_count(equation, exponents, all_up_to=MOST_UNREDUCED)
    search = partial(characteristic_roots, equation.steady_pencil(), reported)
    roots = equation.grid.ranks.on_root(search)
    return _EquilibriumReduction(equation, roots, reported).cocycle()


class _EquilibriumReduction(VariationalReduction):
    """The rightmost roots of an equilibrium, in units of the fastest among the reported ones."""

    def __init__(self, equation: VariationalEquation, roots: Eigenvalues, reported: int) -> None:
        rate = float(np.abs(roots.values[:reported]).max(initial=0.0)) or 1.0
        self._time = 1 / rate
        self._roots = roots
        super().__init__(equation, reported, roots.errors / rate, roots.ceiling / rate)

    def cocycle(self) -> Cocycle:
        logs = self._roots.values * self._time
        base = replace(self.base(logs.real), time=self._time)
        size = len(logs) if self.ceiling == -np.inf else max(len(self.equation.scale), len(logs))
        return EquilibriumCocycle(base, Circle(0, 1, self.equation.grid.ranks), size, logs, self)

    def _values_at(self, nearby: VariationalEquation) -> Array:
        move = partial(moved_roots, self._roots, nearby.steady_pencil())
        return self.equation.grid.ranks.on_root(move)

    def _exponent_changes(self, nearby: VariationalEquation) -> Array:
        changes = self._values_at(nearby) - self._roots.values
        return np.asarray(changes.real * self._time)

    def cocycle_of(self, nearby: VariationalEquation) -> Cocycle:
        roots = replace(self._roots, values=self._values_at(nearby))
        return _EquilibriumReduction(nearby, roots, self.reported).cocycle()
