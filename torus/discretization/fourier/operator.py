"""The Jacobian on a grid, with its two-level preconditioner.

One level is the mean Jacobian, mode by mode. The other sees the neutral directions: a Galerkin
model on up to two angles, and the tangents on more. Factors are kept while they serve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.unbounded import UnboundedOperator
from torus_solvers.linear.vectors import balancing_units, scale_states
from torus_solvers.parallel.profiling import logged

from torus.discretization.fourier.galerkin import Galerkin
from torus.discretization.fourier.means import MeanSolver
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.tangential import Tangential

# Factors are kept until a digit takes this many times the iterations that it took at best.
SLOWDOWN = 1.5
# With fewer unknowns, factoring costs less than the iterations that it saves.
CHEAP = 400


@dataclass
class _Factors:
    """What a grid keeps from one operator to the next."""

    owner: object
    mean: MeanSolver
    tangential: Tangential | None
    galerkin: Galerkin | None = None
    best: float = np.inf
    """The fewest iterations for each digit."""
    due: bool = False


class FourierOperator(UnboundedOperator):
    def __init__(self, point: FourierPoint, method: Method) -> None:
        self._point, self.method, self._token, grid = point, method, object(), point.equations.grid
        self.shape, self.size = point.x.shape, grid.size * point.x.shape[1]
        self.units, self.accuracy = balancing_units(point.scale), 1e-2 * point.equations.tolerance
        self.typical_norm = float(point.scale.max()) * math.sqrt(self.size)
        self._plain, self._factors = (
            bool((self.units == 1).all()),
            grid.kept.get(_Factors) or self._factored(),
        )
        self.noise = self._factors.mean.noise

    def _factored(self) -> _Factors:
        kept = (equations := self._point.equations).grid.kept
        kept[_Factors] = None
        with logged("Factorization"):
            along = (
                Tangential(self._point)
                if equations.invariant.is_higher and equations.phases
                else None
            )
            mean = MeanSolver(self._point, self.method.preconditioner, along and along.damping)
            kept[_Factors] = found = _Factors(self._token, mean, along)
        return found

    def renewed(self, needed: bool) -> bool:
        factors = self._factors
        # The tangents of another point would bring back the small divisors.
        cheap = self.size <= CHEAP or factors.tangential is not None
        again = (needed or factors.due or cheap) and factors.owner is not self._token
        if again:
            self._factors = factors = self._factored()
            self.noise = factors.mean.noise
        if factors.galerkin is None and not self._point.equations.invariant.is_higher:
            with logged("Factorization"):
                factors.galerkin = Galerkin(self._point)
        return again

    def served(self, iterations: int, digits: float) -> None:
        factors, rate = self._factors, iterations / (digits + 1)
        factors.due |= rate > SLOWDOWN * factors.best + 0.5
        if digits > 1.5:
            factors.best = min(factors.best, rate)

    def _in_units(
        self, action: Callable[[Array, bool], Array], x: Array, transposed: bool
    ) -> Array:
        if self._plain:
            return action(x, transposed)
        units = 1 / self.units if transposed else self.units
        found = action(scale_states(x, units), transposed)
        return scale_states(found, 1 / units)

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        result[:] = self._in_units(self._point.product, x, transposed)

    def scaled_residual(self, residual: Array) -> Array:
        return self._factors.mean.solve(residual, False)

    def inverse(self, r: Array, transposed: bool) -> Array:
        return self._in_units(self._two_levels, r, transposed)

    def _two_levels(self, r: Array, transposed: bool) -> Array:
        factors, point, motion = self._factors, self._point, None
        levels: list[Any] = [factors.tangential, factors.mean]
        if factors.tangential:
            # Transversal changes shear along the tangents, and so come first.
            first, second = levels if transposed else levels[::-1]
            x = first.solve(r, transposed)
        elif factors.galerkin and (modes := factors.galerkin.solve(r, transposed)) is not None:
            x, second = factors.galerkin.states(modes), factors.mean
            if factors.galerkin.is_exact:
                return x
            # The motion of a few shapes costs far less than that of all the components.
            symbol = point.symbol.conj() if transposed else point.symbol
            motion = factors.galerkin.states(symbol[:, None] * modes)
        else:
            return factors.mean.solve(r, transposed)
        product = point.product(x, transposed, motion)
        x += second.solve(np.subtract(r, product, out=product), transposed)
        return np.asarray(x)
