"""What a discretization must supply, for the leading exponents of a large model to be found.

That is the variational equation about a solution, on an even grid of its angles θ:

    flow:  M ∂_τ δ = T ∂ₓf(θ) δ,        map:  δ ↦ ∂ₓf(θ) δ.

With delays, f reads the states at several times, and ∂ₓf has a part for each. For a map T = 1. M is
the mass matrix. In shapes, `times` counts the present and each delay.

The *symbol* of a Fourier mode k is the factor by which the motion on the object multiplies it. If
the angles turn by ω in a return, that is 2πi k·ω in a flow and e^{2πi k·ω} in a map.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.pencil import Pencil
from torus_solvers.linear.reduced_basis import ReducedBasis
from torus_solvers.parallel.grid import Grid

from torus.invariants.interpolant import Parameterization
from torus.invariants.objects import InvariantObject
from torus.models.function import Values


class VariationalEquation(ABC):
    """The linearization of a model at this rank's L points of a grid. Methods are collective."""

    invariant: InvariantObject
    grid: Grid
    x: Array
    """The states (L, n)."""
    values: Values
    p: Array
    """The model's parameters, as a vector."""
    return_time: float
    """T, or 1 for an object that has none."""
    scale: Array
    """Typical sizes (n,) of the states."""
    tolerance: float
    """That to which the solution was computed."""
    symbol: Array
    """The factor by which the motion acts on each of the grid's Fourier modes."""

    @property
    @abstractmethod
    def function(self) -> Parameterization:
        """The solution at any angles."""

    @property
    @abstractmethod
    def lags(self) -> Array:
        """The delays, in returns."""

    @property
    @abstractmethod
    def mass_pencil(self) -> Pencil:
        """The mass matrix M alone. It is not collective."""

    @property
    @abstractmethod
    def mean_pencil(self) -> Pencil:
        """M with the mean of T ∂ₓf over the grid, and with the `lags` as its delays."""

    @abstractmethod
    def steady_pencil(self) -> Pencil:
        """Return a pencil with just the eigenvalues of an equilibrium.

        Unlike `mean_pencil` it leaves out no dense term, and so may have further unknowns.
        """

    @abstractmethod
    def inputs_along(self, phi: Array, tau: Array) -> Array:
        """Return what the model takes (K, inputs) at the times τ (K,) after the angles φ (d,).

        All ranks get the whole result.
        """

    @abstractmethod
    def displaced(self, offsets: Array) -> Self:
        """Return the equation about the states x plus these offsets (n,)."""

    @abstractmethod
    def model_inputs(self, with_past: bool) -> Array:
        """Return what the model takes at this rank's points, or takes if its delays are zero."""

    @abstractmethod
    def jacobian_times(self, changes: Array) -> Array:
        """Return T ∂ₓf times changes (L, times · n) of the states at each time, point by point."""

    @abstractmethod
    def mass_times(self, x: Array, transposed: bool = False) -> Array:
        """Return M or its transpose times each row of x (L, n)."""

    @abstractmethod
    def projected_jacobians(self, basis: ReducedBasis, accuracy: float) -> Array:
        """Return T ∂ₓf in a basis (points, times, r, r), for the whole grid on every rank."""

    @abstractmethod
    def tangent(self, angle: str) -> Array:
        """Return ∂_φ v or ∂_τ v (L, n)."""

    @abstractmethod
    def phase_responses(self, method: Method) -> list[Array]:
        """Solve for the response (L, n) of each free phase: the dual of its tangent."""

    @abstractmethod
    def sampled(self, values: Array, *angles: Any) -> Array:
        """Interpolate values (L, m) to any angles (φ…, τ)."""

    @abstractmethod
    def resampled(self, shape: Sequence[int]) -> Self:
        """Return the same on a grid with so many points along each angle."""
