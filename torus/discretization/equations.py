"""The interface between a discretization and the solvers: equations on one mesh.

    F(x, s) = 0

The states x are (L, n), at this rank's L mesh points, and there are as many equations. The scalar
variables s are read by name: the model's parameters, and such others as ρ and T. The equations
also offer named *functionals* g(x, s), such as phase conditions and averages, from which a problem
builds its scalar equations.

`DiscreteEquations` is F on one mesh. An `Evaluation` is F with its derivatives at one (x, s).
This is all that Newton's method and the adjoint know of a discretization. Invariant objects extend
it in `invariance.py`, and segments fill it in directly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.nonlinear.system import Scales

from torus.invariants.interpolant import Interpolant
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle

# Estimates have only the size of the error, but are read as bounds on it. So they get this factor.
SAFETY = 2.5
# A guess that leads nowhere may only be unresolved, so it is tried on meshes this much finer.
REFINEMENTS: tuple[int, ...] = (1, 4, 16)

ROUGH_MONITOR = "A monitor is too rough to average to the tolerance: see error.monitors."
ILL_CONDITIONED = (
    "Rounding keeps error.estimate above the tolerance: the problem is ill-conditioned."
)

ErrorOf = Callable[[Array], float]
"""Gives SAFETY times the relative change of a solution that a defect (L, n) in its equations
causes. It is collective, and costs a linear solve."""


@dataclass(frozen=True)
class Gradient:
    """The derivative of a scalar quantity by the states and by the scalar variables."""

    states: Array | None
    """The derivative (L, n) by this rank's states, or None if it is zero."""
    scalars: Values
    """The derivative by each scalar variable, by name. That by a missing name is zero."""
    size: float = 0.0
    """How much the quantity changes when all states change by their scales. It is no length."""


@dataclass(frozen=True)
class Transfer:
    """A solution that has been moved to another mesh."""

    equations: "DiscreteEquations"
    """The equations on the new mesh."""
    x: Array
    """The states (L, n), interpolated to the new mesh."""
    carry: Callable[[Array], Array]
    """Interpolates a change of the states, such as a branch's tangent, from the old mesh to the
    new one. It is collective."""


@dataclass(frozen=True)
class Start:
    """A first guess for Newton's method, with the equations on whose mesh it lies.

    A start that switches branches is the bifurcation point plus a small step off the old branch.
    The last three fields describe that step.
    """

    equations: "DiscreteEquations | None"
    """The equations on the guess's mesh, or None for a problem of scalar equations alone."""
    x: Array
    """The guessed states (L, n)."""
    departure: Array | None = None
    """The step's part (L, n) in the states, which x already includes. None if there is no step."""
    scalar_departure: Values = field(default_factory=dict)
    """The step's part in the scalar variables, which is still to be added to their values."""
    scales: tuple[Array, Values] | None = None
    """At a branch point, the units of the states (n,) and of the scalar variables in which the
    step is normal to the old branch."""

    def metric(self, unknowns: Sequence[str]) -> Scales | None:
        """Return its `scales` with the scalars in the order of `unknowns`, if it has any."""
        if self.scales is None:
            return None
        state_scale, scalar_scales = self.scales
        return Scales(state_scale, np.array([scalar_scales.get(name, 1.0) for name in unknowns]))

    def displaced(self, mode: Array, amplitudes: Sequence[float]) -> Iterator["Start"]:
        """Yield this start with a mode (L, n) added as its departure, at each amplitude."""
        for amplitude in amplitudes:
            yield Start(self.equations, self.x + amplitude * mode, amplitude * mode)

    def scaled(self, factor: float) -> "Start":
        """Return the start whose step off the old branch is `factor` times this one's."""
        assert self.departure is not None
        x = self.x + (factor - 1) * self.departure
        shifts = {name: factor * shift for name, shift in self.scalar_departure.items()}
        return Start(self.equations, x, factor * self.departure, shifts, self.scales)


@dataclass(frozen=True, eq=False)
class TransverseNullVector:
    """At a branch point, the null vector of the Jacobian that is normal to the branch."""

    states: Array
    """The null vector's part (L, n) in the states."""
    scalars: Values
    """The null vector's part in each scalar unknown, by name."""
    scales: tuple[Array, Values]
    """The units of the states (n,) and of the scalar unknowns in which it is normal."""


@dataclass(frozen=True)
class Accuracy:
    """The discretization error of a solution, and the mesh that would suit it better."""

    estimate: float = 0.0
    """The estimated error, relative to the scales of the states. It includes SAFETY."""
    finer: Transfer | None = None
    """The solution on a finer mesh, if it must be solved again there. None accepts this mesh."""
    leaner: Callable[[], Transfer | None] = lambda: None
    """Moves the solution to a coarser mesh if this one is wasteful, and otherwise gives None.
    It is collective."""
    columns: Values = field(default_factory=dict)
    """Further columns for the solution's row in a table, such as error.monitors."""
    warnings: tuple[str, ...] = ()
    """Sentences that tell the user why an accepted solution may not be what was asked for."""


class Evaluation(ABC):
    """The equations F(x, s) and their derivatives at one point (x, s). Methods are collective."""

    residual: Array
    """F (L, n), at this rank's mesh points."""
    scale: Array
    """The typical size (n,) of each state, to which errors and tolerances are relative."""
    scalar_unknowns: Sequence[str] = ()
    """The names of the scalar variables that are unknowns. The system that is solved sets it."""
    magnitude: Array
    """The sizes (n,) of the largest terms in the equations, which set the level of rounding."""
    steps_per_return: float
    """The factor from a parameter's effect on one equation to its effect over a whole return.
    Where each equation is one step of a trajectory, it is the number of those steps."""

    @property
    def residual_scale(self) -> Array:
        """The residual (n,) that changes each state by its scale, but for `steps_per_return`."""
        return self.scale

    @property
    def rotates(self) -> bool:
        """Whether the solution is a curve or a torus. Asking does not compute the cocycle."""
        return False

    @abstractmethod
    def derivative_samples(self) -> Array:
        """Return numbers (L, ...) that are finite at just those mesh points where ∂F/∂x is."""

    def without_unfolding(self) -> Self:
        """Return the evaluation whose residual has no unfolding terms, for error estimates."""
        return self

    @abstractmethod
    def operator(self, method: Method) -> Operator:
        """Return ∂F/∂x, with the preconditioner that `method` asks for."""

    @abstractmethod
    def column(self, name: str) -> Array | None:
        """Return the derivative (L, n) of F by one scalar variable, or None if it is zero."""

    @abstractmethod
    def pullback(self, multiplier: Array) -> Values:
        """Return λᵀ ∂F/∂s by the names of the variables s, for multipliers λ (L, n).

        The products are summed over all ranks.
        """

    @abstractmethod
    def transposed(self, multiplier: Array) -> Array:
        """Return (∂F/∂x)ᵀ λ (L, n), for multipliers λ (L, n).

        It may leave out terms that do not depend on x, since only its differences are used.
        """

    @abstractmethod
    def functional(self, name: str) -> float:
        """Return the value of a functional, such as a phase condition or a monitor's average."""

    @abstractmethod
    def gradient(self, name: str) -> Gradient:
        """Return the derivative of the functional with this name."""

    def least_sizes(self) -> Values:
        """Return typical sizes of the scalar variables that stand for states, by their names."""
        return {}

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Return the least and the greatest value of each state, also between mesh points."""
        return {}

    @abstractmethod
    def place(self, point: int) -> str:
        """Return words that say where one of this rank's mesh points is. It is not collective.

        They end a message about a value that is not finite.
        """

    @cached_property
    def cocycle(self) -> Cocycle | None:
        """The linearized dynamics about the solution, or None if there is none to analyse."""
        return None

    def cocycle_beside(self, neighbour: "Evaluation") -> Cocycle | None:
        """Return the cocycle, found in just the way that a close neighbour's on this mesh was.

        So the difference of the two is smooth. The neighbour must have one.
        """
        return self.cocycle


class DiscreteEquations(ABC):
    """The equations F(x, s) = 0 on one mesh. It is immutable: another mesh is another object.

    Methods that take states x (L, n) are collective. Their `values` are the scalar variables s.
    """

    @property
    @abstractmethod
    def kind(self) -> str:
        """The word for its solutions, such as "curve"."""

    @property
    @abstractmethod
    def phases(self) -> tuple[str, ...] | None:
        """The angles along which its solutions can slide. None if they are not invariant sets."""

    @property
    def has_exponents(self) -> bool:
        """Whether the stability of its solutions is to be analysed."""
        return self.phases is not None

    @abstractmethod
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> Evaluation:
        """Evaluate the equations and their derivatives at the states x and these values.

        `free` names the variables whose columns are sure to be needed, so that they may be
        computed in the same pass.
        """

    @abstractmethod
    def accuracy(self, point: Any, error_of: ErrorOf, tolerance: float) -> Accuracy:
        """Estimate the discretization error of a solution, and choose its next mesh. Collective.

        `point` is what `evaluate` returned at the solution. Raises NumericalError if no mesh that
        is allowed can resolve it.
        """

    @abstractmethod
    def function(self, x: Array, values: Values) -> Interpolant:
        """Return the solution with the states x as a function, which is known between points."""

    @abstractmethod
    def weights(self) -> Array | float:
        """Return quadrature weights that broadcast to (L, n). Those of each state sum to 1."""

    @abstractmethod
    def mesh_sizes(self) -> dict[str, int]:
        """Return the sizes of the mesh, as the columns mesh.* of a solution."""

    def require_room(self, borders: int, method: Method) -> None:  # noqa: B027
        """Raise InputError if a solve with `borders` scalar unknowns would not fit. Collective."""

    def anchored(self, x: Array, values: Values) -> "DiscreteEquations":
        """Return the equations whose phase conditions and least scales refer to the states x."""
        return self

    def pooled(self, values: Array) -> Array:
        """Give each of the sizes (n,) the largest among the components that share its units."""
        return values

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        """Return a start that covers the object once, if the solution x covers it several times.

        The start comes with its own values. `error` is the relative error of x. Returns None if x
        is a single cover.
        """
        return None

    def via_coarser(
        self, start: Start, values: Values, solve: Callable[[Start], tuple[Start, Values]]
    ) -> tuple[Start, Values]:
        """Return a start on this mesh and its values, improved on a coarser mesh if that pays.

        `solve` takes a start on any mesh to a solution and its values. Collective.
        """
        return start, values

    def recentred(self, x: Array, values: Values) -> Transfer | None:
        """Move x to a mesh on which linear solves at these values are faster, if there is one."""
        return None
