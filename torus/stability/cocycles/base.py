"""The cocycle: the linearized dynamics about an invariant set, and the only input of stability.

A cocycle has a base, which is the motion on the set, and linear maps that carry perturbations along
that motion. There is a type for each kind of base. Exponents and logarithms are per return.

The directions are tangential, along the free phases, or transversal. Of the transversal ones, one
for each integral or action is neutral by conservation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel.circle import Circle

from torus.invariants.interpolant import Parameterization
from torus.stability.frame import Frame
from torus.stability.rates import Rates, error_scales
from torus.stability.saddles import Splitting
from torus.stability.volume import VolumeRate

# A multiplier of e to this power is about the error of a solution. No such error takes it to 1.
ANNIHILATED_EXPONENT = -20.0


def _nothing_preserved(moving: Collection[str]) -> str:
    return ""


@dataclass(frozen=True, eq=False)
class InvariantSet:
    """What stability needs to know of the solution that a cocycle lies over."""

    name: str
    """Such as "curve", for messages."""
    phases: tuple[str, ...]
    """The free angles, each of which has the exponent 0."""
    time: float
    """The duration of a return, or for an equilibrium a typical time of the model."""
    forcing_angles: int
    """How many angles forcing imposes."""
    conserved: int = 0
    """How many transversal exponents are the zeros of integrals and actions."""
    preserves: Callable[[Collection[str]], str] = _nothing_preserved
    """Gives "symplectic", "volume" or "": what the model keeps as these parameters move.

    It gives "" too for a model that cannot be tested.
    """
    function: Parameterization | None = None
    """None for a hybrid orbit, which is no smooth function of its angle."""

    @classmethod
    def of(
        cls, function: Parameterization, preserves: Callable[[Collection[str]], str]
    ) -> "InvariantSet":
        """Describe the invariant object that a function parameterizes."""
        invariant = function.invariant
        return cls(
            name=invariant.kind,
            phases=invariant.phases,
            time=function.values.get("T", float(invariant.cycle)),
            forcing_angles=len(invariant.model.forcing),
            conserved=len(invariant.unfolded),
            preserves=preserves,
            function=function,
        )


class Reduction(ABC):
    """How a cocycle of only the leading directions of a large model stands to the full one."""

    count: int
    """How many transversal exponents it resolves, from the largest down."""
    reported: int
    """How many exponents a solution reports."""
    ceiling: float
    """No other exponent is larger. It is −∞ if there is none, and ∞ if that is not established."""

    @abstractmethod
    def errors(self, solution_error: float) -> Array:
        """Return what the reduction and this relative error of the solution add to each error.

        The result is (count,). Collective.
        """

    @abstractmethod
    def phase_responses(self, method: Method) -> list[Array]:
        """Solve the full model for the response (L, n) of each free phase. Collective."""

    @abstractmethod
    def tangent(self, angle: str) -> Array:
        """Return the derivative (L, n) of the full model's states by one of their angles."""

    @abstractmethod
    def sampled(self, values: Array, *angles: Any) -> Array:
        """Interpolate such values (L, m) to any angles. Collective."""

    def lifted_wave(self, start: Array, rho: float) -> Array:
        """Return the periodic part y e^{−2πiρτ} (N, n) of a Floquet solution y, at N even times.

        `start` is y at τ = 0 in the reduced coordinates, and e^{2πiρ} is its multiplier. Only a
        cycle has one.
        """
        raise NotImplementedError


class Cocycle(ABC):
    """The linearized dynamics in `size` coordinates. Methods are collective.

    `circle` has the points from which returns start. Unless the base rotates, it is a single point.
    `reduction` is None if the coordinates are the model's own states.
    """

    is_periodic_orbit = False
    """Whether a curve or torus of a conservative family is in truth one isolated periodic orbit.

    Its angle φ and its action then have no exponents of zero.
    """

    def __init__(
        self, base: InvariantSet, circle: Circle, size: int, reduction: Reduction | None
    ) -> None:
        self.base = base
        self.circle = circle
        self.size = size
        self.reduction = reduction
        self.count = reduction.count if reduction else max(size - len(base.phases), 0)
        """How many transversal exponents are computed, from the largest down."""

    @cached_property
    def preserved(self) -> str:
        """The word "symplectic" or "volume" if the model is known to keep either, or else ""."""
        moving_parameters = ()
        return self.base.preserves(moving_parameters)

    @property
    def why_degenerate(self) -> str | None:
        """Why the set is no smooth invariant manifold, if its type says so."""
        return None

    @property
    @abstractmethod
    def transversal_logs(self) -> Array:
        """The complex logarithms of the transversal multipliers, largest first.

        A curve or torus has no multipliers, and so gives none.
        """

    @cached_property
    def nontrivial_logs(self) -> Array:
        """The `transversal_logs` without those that conservation keeps at zero."""
        logs = self.transversal_logs
        if not self.base.conserved:
            return logs
        return np.delete(logs, np.argsort(np.abs(logs))[: self.base.conserved])

    @abstractmethod
    def chain_multipliers(self) -> tuple[Multipliers, Array]:
        """Return the multipliers of q returns at p/q, and the indices of the tangential ones.

        Raises InputError over a rotation vector, which has no p/q.
        """

    def volume_rate(self) -> VolumeRate | None:
        """Return the sum of all exponents, if it can be had without the multipliers."""
        return None

    @abstractmethod
    def transversal_rates(self, total: VolumeRate | None, solution_error: float) -> Rates:
        """Compute the `count` transversal exponents, whose sum is `total` if that is known.

        `solution_error` is the relative error of the states about which the cocycle was taken.
        """

    def own_error(self, estimate: float) -> float:
        """Return the relative error of the states that it lies over, given the solution's."""
        return estimate

    @property
    def annihilated(self) -> float:
        """The exponent below which a multiplier is so near 0 that its log has no accuracy."""
        return ANNIHILATED_EXPONENT

    def least_errors(self, rates: Array, solution_error: float) -> Array:
        """Return what a relative error of the solution is taken to add to any exponent's error."""
        return solution_error * error_scales(rates)

    @abstractmethod
    def arguments(self, count: int) -> Array:
        """Return the arguments of the `count` nontrivial transversal multipliers of the chain."""

    @abstractmethod
    def turning_speeds(self, arguments: Array) -> Array:
        """Return how far neutral directions with these arguments are from being real."""

    def frame(self, method: Method) -> Frame | None:
        """Solve for the tangents and their duals, or return None if there is no chain for that."""
        return None

    def splitting(self, exponents: Array) -> Splitting | None:
        """Separate the stable and unstable bundles of a saddle with these transversal exponents.

        Raises NumericalError if they touch. Returns None where there are no bundles to follow.
        """
        return None

    def is_uniform(self, unstable: int) -> bool:
        """Return whether this many directions are unstable at every φ, and not just on average."""
        return True
