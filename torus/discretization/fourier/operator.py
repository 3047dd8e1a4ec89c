"""The Jacobian A on a grid, with a multiplicative two-level preconditioner.

With two approximate inverses K₁ and K₂, the preconditioner takes a residual r to

    x = K₁ r,        x + K₂ (r − A x).

One level is the mean Jacobian, mode by mode (`means.py`). The other sees the neutral directions. It
is a Galerkin model (`galerkin.py`), or with a rotation vector the tangents (`tangential.py`). A
rotation vector without free phases has no neutral directions, and so only the first level.

Factoring is costly, so the operators at later points of a grid reuse the factors of an earlier one
until their solves slow down.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.unbounded import UnboundedOperator
from torus_solvers.linear.vectors import balancing_units, scale_states
from torus_solvers.parallel.profiling import logged

from torus.discretization.fourier.galerkin import GalerkinSolver
from torus.discretization.fourier.means import MeanSolver
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.tangential import TangentSolver

# Linear solves go to this share of the tolerance at most, where their error no longer shows.
SOLVE_SHARE = 1e-2
# Factors are kept until a digit takes this many times the iterations that it took at best,
SLOWDOWN = 1.5
# and this many more, so that one extra iteration in a very short solve does not count.
SLOWDOWN_MARGIN = 0.5
# A solve for no more digits than this is too short to tell how fast the factors are at best.
FEWEST_DIGITS = 1.5
# With no more unknowns than this, factoring costs less than the iterations that it saves.
CHEAP_TO_FACTOR = 400


@dataclass
class _Factors:
    """The levels of a preconditioner, which a grid keeps from one operator to the next."""

    owner: object
    """The token of the operator at whose point they were made. The operator itself would keep the
    arrays of that point alive."""
    mean: MeanSolver
    tangential: TangentSolver | None
    galerkin: GalerkinSolver | None = None
    """It is made only once a system is to be solved, as judging a residual does not need it."""
    best_iterations_per_digit: float = np.inf
    is_stale: bool = False
    """Whether solves have slowed down so much that the next operator should factor again."""


class FourierOperator(UnboundedOperator):
    """The Jacobian of the equations by the states, at one point. Making one is collective."""

    def __init__(self, point: FourierPoint, method: Method) -> None:
        grid = point.equations.grid
        self.method = method
        self.shape = point.x.shape
        self.size = grid.size * point.x.shape[1]
        self.units = balancing_units(point.scale)
        self.accuracy = SOLVE_SHARE * point.equations.tolerance
        self.typical_norm = float(point.scale.max()) * math.sqrt(self.size)
        self._point = point
        self._token = object()
        self._is_balanced = bool((self.units == 1).all())
        # In the grid's cache, a class is the key of the one object of its kind.
        # So these are the factors that were made last on this grid, by any operator.
        self._factors: _Factors = grid.cache.get(_Factors) or self._factor_levels()
        self.noise = self._factors.mean.noise

    # The age of the factors.

    def _factor_levels(self) -> _Factors:
        """Factor all but the Galerkin level at this point, and leave them in the grid's cache."""
        point = self._point
        equations = point.equations
        # If factoring fails, the next operator must not take up the old factors.
        equations.grid.cache[_Factors] = None
        with logged("Factorization"):
            tangential = None
            if equations.invariant.has_rotation_vector and equations.phases:
                tangential = TangentSolver(point)
            correction = tangential.mean_correction if tangential else None
            mean = MeanSolver(point, self.method.preconditioner, correction)
        factors = _Factors(self._token, mean, tangential)
        equations.grid.cache[_Factors] = factors
        return factors

    def renew(self, needed: bool) -> bool:
        # The tangents of another point would bring back the small divisors.
        is_never_reused = self.size <= CHEAP_TO_FACTOR or self._factors.tangential is not None
        is_inherited = self._factors.owner is not self._token
        renews = is_inherited and (needed or self._factors.is_stale or is_never_reused)
        if renews:
            self._factors = self._factor_levels()
            self.noise = self._factors.mean.noise
        if (
            self._factors.galerkin is None
            and not self._point.equations.invariant.has_rotation_vector
        ):
            with logged("Factorization"):
                self._factors.galerkin = GalerkinSolver(self._point)
        return renews

    def record_solve(self, iterations: int, digits: float) -> None:
        factors = self._factors
        per_digit = iterations / (digits + 1)
        if per_digit > SLOWDOWN * factors.best_iterations_per_digit + SLOWDOWN_MARGIN:
            factors.is_stale = True
        if digits > FEWEST_DIGITS:
            factors.best_iterations_per_digit = min(factors.best_iterations_per_digit, per_digit)

    # Products and approximate solves.

    def apply(self, x: Array, result: Array, transposed: bool = False) -> None:
        result[:] = self._in_units(self._point.product, x, transposed)

    def scaled_residual(self, residual: Array) -> Array:
        """Solve with the mean Jacobian, which turns a residual into a change of the states."""
        return self._factors.mean.solve(residual, transposed=False)

    def approximate_inverse(self, r: Array, transposed: bool) -> Array:
        return self._in_units(self._precondition, r, transposed)

    def _in_units(
        self, action: Callable[[Array, bool], Array], x: Array, transposed: bool
    ) -> Array:
        """Apply a linear map that works in the model's units to an x (L, n) that is in `units`."""
        if self._is_balanced:
            return action(x, transposed)
        units = 1 / self.units if transposed else self.units
        image = action(scale_states(x, units), transposed)
        return scale_states(image, 1 / units)

    def _precondition(self, r: Array, transposed: bool) -> Array:
        """Apply both levels, or their transpose, to a residual (L, n) in the model's units."""
        mean = self._factors.mean
        tangential = self._factors.tangential
        galerkin = self._factors.galerkin
        if tangential is not None:
            # Transversal changes shear along the tangents, and so come first.
            if transposed:
                return self._correct(tangential.solve(r, transposed), r, mean, transposed)
            return self._correct(mean.solve(r, transposed), r, tangential, transposed)

        spectrum = None if galerkin is None else galerkin.solve(r, transposed)
        if galerkin is None or spectrum is None:
            return mean.solve(r, transposed)
        x = galerkin.states(spectrum)
        if galerkin.is_exact:
            return x
        # The motion of a few POD coordinates costs far less than that of all the components.
        symbol = self._point.symbol.conj() if transposed else self._point.symbol
        motion = galerkin.states(symbol[:, None] * spectrum)
        return self._correct(x, r, mean, transposed, motion)

    def _correct(
        self,
        x: Array,
        r: Array,
        level: MeanSolver | TangentSolver,
        transposed: bool,
        motion: Array | None = None,
    ) -> Array:
        """Add a level's solution for r − A x to x, in place, and return x.

        `motion` is x's derivative along the flow, or its rotation in a map, if that is known.
        """
        product = self._point.product(x, transposed, motion)
        remainder = np.subtract(r, product, out=product)
        x += level.solve(remainder, transposed)
        return x
