"""A computed solution as a function of its angles, whatever mesh it was computed on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.models.function import Values

# The most numbers that are sampled in one piece, which keeps a large model's samples to 32 MB.
ENTRIES_AT_ONCE = 1 << 22


class Interpolant(ABC):
    """A solution at any angles, which are arrays of any shape that broadcast together.

    Methods are collective, and take the same angles on all ranks.
    """

    @property
    @abstractmethod
    def model(self) -> Model:
        """The model that it solves."""

    @property
    @abstractmethod
    def scale(self) -> Array:
        """Typical sizes (n,) of the states."""

    @property
    @abstractmethod
    def times(self) -> Array:
        """The mesh points in τ, from 0 to 1."""

    @abstractmethod
    def __call__(self, *angles: Any) -> Array:
        """Return the states (..., n) at these angles."""

    @abstractmethod
    def adjoint(self, multiplier: Array, weight: Callable[[str], float], *angles: Any) -> Array:
        """Return the adjoint function (..., n) from the Lagrange multipliers (L, n) of the mesh.

        `weight` gives, by its name, the factor with which an average enters the Lagrangian.
        """

    def components(self, rows: Array, origin: Array, *angles: Array) -> Array:
        """Return the products (..., m) of `rows` (m, n) with the states less `origin` (n,)."""
        return np.asarray(products_with_rows(self, rows, angles) - rows @ origin)


class PeriodicSection(NamedTuple):
    """A solution along its first angle φ, with its other angles at 0 and its winding taken out."""

    states: Array
    """(q_local, n), at this rank's points of `circle`, in grid order."""
    circle: Circle
    magnitude: Array
    """Sizes (n,) of the largest terms in the equations, which set the level of rounding."""


class Parameterization(Interpolant):
    """The function v(φ, τ) of an invariant object, on which the motion is a rigid rotation."""

    values: Values
    """The parameters, ρ and T of the solution."""

    @property
    @abstractmethod
    def invariant(self) -> InvariantObject:
        """The object that it parameterizes."""

    @property
    @abstractmethod
    def ranks(self) -> Ranks:
        """The ranks that share it."""

    @property
    @abstractmethod
    def points_in_phi(self) -> int | None:
        """The number of mesh points along all angles φ together, or None if it has no φ."""

    @property
    def model(self) -> Model:
        return self.invariant.model

    @property
    def rho(self) -> float:
        """The rotation number of a single angle φ, and otherwise 0."""
        return self.values.get("rho", 0.0)

    @abstractmethod
    def nearest(self, x: Array, forcing: Array) -> Array:
        """Return the angles (K, d) of a place on the object near each of the points x (K, n).

        `forcing` has the forcing angles over 2π, which the places must share.
        """

    @abstractmethod
    def periodic_section(self) -> PeriodicSection:
        """Return the section of a curve or torus, from which its smoothness is judged."""


def products_with_rows(
    function: Callable[..., Array], rows: Array, angles: Sequence[Array]
) -> Array:
    """Return function(*angles) @ rows.T, holding only a few of its values at a time."""
    flat = [angle.ravel() for angle in angles]
    length = max(1, ENTRIES_AT_ONCE // rows.shape[1])
    parts = [
        function(*(angle[first : first + length] for angle in flat)) @ rows.T
        for first in range(0, len(flat[0]), length)
    ]
    return np.concatenate(parts).reshape(*angles[0].shape, len(rows))
