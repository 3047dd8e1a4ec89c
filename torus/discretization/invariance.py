"""The invariance equations of an invariant object on one mesh, whatever the discretization.

    map:   M(v(φ), p) = v(φ + ρ)
    flow:  ∂_τ v = T f(v, p),   v(φ, 1) = v(φ + ρ, 0)

The terms that do not depend on the method are added here: a phase condition for each free angle,
and an unfolding term for each integral or action. A discretization fills in the rest.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.carriers import Carrier, WaveCarrier
from torus.discretization.equations import DiscreteEquations, Evaluation, Gradient, Transfer
from torus.discretization.settings import MeshSettings
from torus.discretization.shape import BranchDirection, Shape
from torus.invariants.interpolant import Parameterization
from torus.invariants.objects import InvariantObject
from torus.invariants.phase_conditions import PhaseCondition, phase_name, pinning_conditions
from torus.invariants.resonances import Resonance
from torus.invariants.unfolding import UnfoldingSites, unfolding_directions
from torus.models import Model
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle


class AnchorScales(NamedTuple):
    """The sizes (n,) of the states at the solution where the equations are anchored."""

    scale: Array
    """In which the phase conditions weigh the states."""
    least: Array
    """Below which the scales of later solutions may not fall."""


class InvarianceEquations(DiscreteEquations):
    """The equations on one mesh. A subclass is a frozen dataclass with the four fields below.

    Methods that take states x (L, n) are collective.
    """

    invariant: InvariantObject
    settings: MeshSettings
    least_scale: Array
    """The least typical sizes (n,) of the states, so that one that vanishes keeps a scale."""
    anchors: Mapping[str, PhaseCondition]
    """The phase conditions by name, once it is `anchored`."""

    @property
    def model(self) -> Model:
        return self.invariant.model

    @property
    def kind(self) -> str:
        return self.invariant.kind

    @property
    def phases(self) -> tuple[str, ...]:
        return self.invariant.phases

    @property
    def has_exponents(self) -> bool:
        return self.settings.exponents != 0

    @property
    @abstractmethod
    def ranks(self) -> Ranks:
        """The ranks that share the mesh."""

    @property
    @abstractmethod
    def largest_q(self) -> int:
        """The most points in φ that its meshes may have."""

    @abstractmethod
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> "InvarianceEvaluation": ...

    @abstractmethod
    def function(self, x: Array, values: Values) -> Parameterization: ...

    @abstractmethod
    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the scale (n,) of each state, and its largest modulus (n,)."""

    @abstractmethod
    def shape(self, direction: BranchDirection) -> Shape:
        """Return the measures of a solution from which the ends of its branch are foretold."""

    def changed(self, **fields: Any) -> Self:
        """Return a copy in which these fields differ."""
        return cast(Self, replace(cast(Any, self), **fields))

    def with_max_q(self, max_q: int | None) -> Self:
        """Return the same with another limit on the points in φ."""
        return self.changed(settings=replace(self.settings, max_q=max_q))

    def nearby_resonance(self, x: Array, values: Values) -> Resonance | None:
        """Return the resonance of a rotation vector that bunches the motion, if one does."""
        return None

    # Phase conditions.

    def anchored(self, x: Array, values: Values) -> Self:
        scale, least = self._anchor_scales(x, values)
        anchors = {
            phase_name(angle): self._phase_condition(x, values, angle, scale)
            for angle in self.phases
        }
        anchors |= pinning_conditions(self.invariant, len(x), self._holds_first_point)
        return self.changed(least_scale=least, anchors=anchors)

    @abstractmethod
    def _anchor_scales(self, x: Array, values: Values) -> AnchorScales:
        """Measure the states x, at which the equations are about to be anchored."""

    @abstractmethod
    def _phase_condition(
        self, x: Array, values: Values, angle: str, scale: Array
    ) -> PhaseCondition:
        """Return the hyperplane through x that is normal to its tangent, by this mesh's rule."""

    @property
    @abstractmethod
    def _holds_first_point(self) -> bool:
        """Whether this rank has the mesh point at which all angles are 0."""

    # The critical modes of bifurcations.

    @abstractmethod
    def carrier(self) -> Carrier:
        """Return the angles of this rank's own mesh points."""

    @abstractmethod
    def wave_carrier(self, rho: float) -> tuple["InvarianceEquations", WaveCarrier]:
        """Return the equations of the object with one more angle, on a mesh that holds one wave.

        The wave turns by `rho` in a return, or about an equilibrium once in the child's T.
        """

    @abstractmethod
    def finer_in_time(self, x: Array, values: Values) -> Transfer:
        """Move an orbit or a locked torus to a mesh with clearly more points in τ."""

    @abstractmethod
    def full_wave(self, x: Array, cocycle: Cocycle, rho: float, wave: Array) -> tuple[Array, Array]:
        """Bring a Floquet solution of the cocycle into the form that `torus_starts` takes.

        `wave` has its values where the cocycle's blocks start, and e^{2πiρ} is its multiplier.
        Also returns the sizes (n,) of the states, beside which it is to be small.
        """


class MeshParameterization(Parameterization):
    """The interpolant of this rank's states x (L, n) on the mesh of some equations."""

    equations: InvarianceEquations
    x: Array

    @property
    def invariant(self) -> InvariantObject:
        return self.equations.invariant

    @property
    def ranks(self) -> Ranks:
        return self.equations.ranks

    @property
    def points_in_phi(self) -> int | None:
        return self.equations.mesh_sizes().get("mesh.q")


Slip = Callable[[Array], Array]
"""A periodic function s(φ), which gives the new parameterization v(φ + s(φ))."""


class LockableEquations(InvarianceEquations):
    """Equations whose mesh can be the periodic orbit in an Arnold tongue, and so cross one."""

    @abstractmethod
    def locked(self, p: int, q: int) -> Self:
        """Return the equations of the periodic orbit with the rotation number p/q."""

    @abstractmethod
    def slipped(self, x: Array, slip: Slip, target: Self) -> Array:
        """Return the states v(φ + slip(φ), τ) at the points of `target`."""

    @abstractmethod
    def slipped_tangent(self, x: Array, slip: Slip, target: Self) -> Array:
        """Return ∂_φ v at the same places."""

    @abstractmethod
    def low_passed(self, x: Array, below: int) -> Array:
        """Return the states without the Fourier modes in φ from this wave number on."""


class InvarianceEvaluation(Evaluation):
    """The invariance equations at one point, with the phase conditions and the unfolding terms."""

    equations: InvarianceEquations
    x: Array
    values: Values
    unfoldings: Mapping[str, Array] = {}
    """The column D (L, n) of each unfolding variable ε, by its name."""

    @property
    def rotates(self) -> bool:
        return self.equations.invariant.rotates

    def add_unfolding(self) -> None:
        """Add each term ε·D to the residual. A subclass calls this once its residual is known."""
        equations = self.equations
        if not equations.invariant.unfolded:
            return
        self.unfoldings = unfolding_directions(
            equations.invariant, self.values, self._unfolding_sites(), self.scale, equations.ranks
        )
        for name, direction in self.unfoldings.items():
            self.residual += self.values.get(name, 0.0) * direction

    def without_unfolding(self) -> Self:
        if not self.unfoldings:
            return self
        bare = copy(self)
        terms = (self.values[name] * direction for name, direction in self.unfoldings.items())
        bare.residual = self.residual - sum(terms)
        return bare

    @abstractmethod
    def _unfolding_sites(self) -> UnfoldingSites:
        """Return where the unfolding directions D are evaluated, for this rank's equations."""

    def functional(self, name: str) -> float:
        condition = self.equations.anchors.get(name)
        return condition.residual(self.x, self.equations.ranks) if condition else self.average(name)

    def gradient(self, name: str) -> Gradient:
        condition = self.equations.anchors.get(name)
        return Gradient(condition.row, {}, size=1.0) if condition else self.average_gradient(name)

    @abstractmethod
    def average(self, name: str) -> float:
        """Return the average of one of the model's monitors over the object."""

    @abstractmethod
    def average_gradient(self, name: str) -> Gradient:
        """Return the derivative of that average."""
