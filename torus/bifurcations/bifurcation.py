"""What every bifurcation fills in, and how it gets at a point of a branch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.discretization.equations import Evaluation, Sideways, Start
from torus.discretization.interface import Discretization, MeshSolution
from torus.discretization.invariance import InvarianceEquations
from torus.discretization.shape import BranchDirection, Shape
from torus.invariants.objects import InvariantObject
from torus.invariants.unfolding import PREFIX
from torus.models.function import Values
from torus.problems.system import StagedLinearization, StagedSystem
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle

# The sizes at which to try what is born, relative to the states.
AMPLITUDES = (3e-2, 3e-3, 3e-4, 0.2)
# A located point has its critical multiplier within this of where it should be.
CRITICAL = 1e-3
# At a located point, the logarithms of multipliers that lie this close are one multiple one.
ALIKE = 1e-5
# The error of a discretization splits a double real multiplier by its square root. An angle counts
# if it is this many times that, within these bounds.
SPLITTING = 3.0
LEAST_ANGLE, SURE_ANGLE = 1e-5, 1e-3
# Logarithms are clipped to this, so that their multipliers stay within the range of doubles.
LARGEST_LOG = 50
# Logarithms whose sum is below this cancel, as those of μ and 1/μ do.
CANCELLING = 1e-4


@dataclass(frozen=True)
class Violation:
    """The equations are solved, but describe no true motion."""

    reason: str
    borderline: bool
    """Whether this is the point at which they cease to."""


@dataclass(frozen=True, eq=False)
class Parent:
    """A located point, from which something is born."""

    kind: str
    step: int
    solution: MeshSolution
    cocycle: Cocycle
    method: Method
    tolerance: float
    sideways: Sideways | None = None


class Birth(ABC):
    """The start of what is born at a bifurcation."""

    cycle = 1
    """By what factor the number of iterates, or of forcing periods, in a return grows."""

    @abstractmethod
    def values(self) -> Values:
        """The parameters and frequencies at the bifurcation."""

    @abstractmethod
    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        """At each of the AMPLITUDES."""


class Bifurcation(Detector):
    @abstractmethod
    def values(self, evaluation: Evaluation | None) -> Mapping[str, float]:
        """Its test functions at a solution."""

    def tests(self, solution: Converged, slopes: Array) -> Mapping[str, float]:
        return self.values(evaluation_at(solution))

    def critical(self, logs: Array) -> complex | None:
        """The logarithm of the multiplier that crosses here, if one does."""
        return None

    def multiplicity(self, logs: Array) -> int:
        found = self.critical(logs)
        return 0 if found is None else int((np.abs(np.exp(logs - found) - 1) < ALIKE).sum())

    def violation(self, evaluation: Evaluation | None, located: bool) -> Violation | None:
        """For a bifurcation that ends a branch. `located` says that the point is of this type."""
        return None


def evaluation_at(solution: Converged) -> Evaluation | None:
    return cast(StagedLinearization, solution.iterate.linearization).evaluation


def least_angle(solution: Converged) -> float:
    """Below this a pair of multipliers may be real."""
    return float(np.clip(SPLITTING * np.sqrt(solution.check.estimate), LEAST_ANGLE, SURE_ANGLE))


def transversal_logs(evaluation: Evaluation | None) -> Array:
    """log μ, largest first, of a fixed point or a periodic orbit. Other solutions have none."""
    cocycle = evaluation.cocycle if evaluation and not evaluation.rotates else None
    if cocycle is None:
        return np.zeros(0, complex)
    # Of an undamped structure's multipliers none leads, so those that are known keep changing.
    if (
        cocycle.base.conserved
        and cocycle.count < cocycle.size - len(cocycle.base.phases)
        and cocycle.preserved
    ):
        return np.zeros(0, complex)
    return (
        np.clip(cocycle.nontrivial_logs.real, -LARGEST_LOG, LARGEST_LOG)
        + 1j * cocycle.nontrivial_logs.imag
    )


def multiplier_logs(evaluation: Evaluation | None) -> Array:
    """The same, but none for an equilibrium."""
    logs = transversal_logs(evaluation)
    return (
        logs[:0]
        if len(logs) and isinstance(cast(Any, evaluation).cocycle, EquilibriumCocycle)
        else logs
    )


def system_at(state: BranchState) -> StagedSystem:
    return cast(StagedSystem, state.system)


def targets_between(goal: Goal, one: float, other: float) -> list[float]:
    """The marks and ends strictly between two values of the varied quantity."""
    return [value for value in goal.targets if (value - one) * (other - value) > 0]


def equations_at(state: BranchState) -> InvarianceEquations:
    """Return the equations at a point of a branch of invariant objects."""
    return cast(InvarianceEquations, system_at(state).equations)


def shape_at(state: BranchState, scale: Array | None = None) -> Shape:
    """Return the shape of the solution there, in the units `scale` (n,) or else the branch's own."""
    system = system_at(state)
    direction = BranchDirection(
        x=state.u.states,
        change=state.tangent.states,
        values=system.values(state.u),
        slopes=dict(zip(system.stages.unknowns, state.tangent.scalars, strict=True)),
        scale=state.scales.states if scale is None else scale,
    )
    return equations_at(state).shape(direction)


def with_max_q(state: BranchState, max_q: int | None, tolerance: float = 0.0) -> BranchState:
    """Return the state with another limit on q, and with a tolerance that is at least this one."""
    old = system_at(state)
    equations = equations_at(state).with_max_q(max_q)
    system = StagedSystem(old.stages, equations, old.method, max(old.tolerance, tolerance))
    return replace(state, system=system)


def with_max_growth(state: BranchState, factor: int, tolerance: float = 0.0) -> BranchState:
    """Return the state with q allowed to grow by at most this factor, and such a tolerance."""
    equations = equations_at(state)
    most = min(factor * equations.mesh_sizes()["mesh.q"], equations.largest_q)
    return with_max_q(state, most, tolerance)


def is_plain(system: StagedSystem) -> bool:
    """Whether just one parameter or integral moves, so that the multipliers tell of the branch."""
    stages, invariant = system.stages, system.invariant
    if (
        invariant is None
        or "T" in stages.held
        or not {*invariant.unfolded} <= {*stages.scalar_equations}
    ):
        return False
    others = {*stages.followed} - {*invariant.unfolded}
    moving = {name for name in stages.unknowns if not name.startswith(PREFIX)} - {"T", *others}
    added = {*stages.scalar_equations} - {*stages.followed, *invariant.unfolded}
    own = all(name.startswith(("phase.", "forcing.")) for name in added)
    return own and len(moving) == 1 and moving <= {*invariant.model.parameters, *invariant.unfolded}


def is_paired(evaluation: Evaluation | None) -> bool:
    """Whether its multipliers come as μ and 1/μ, and leave the unit circle only by meeting.

    That must hold along the branch: a damping may pass through zero at this very point.
    """
    logs, point = transversal_logs(evaluation), cast(Any, evaluation)
    if not (len(logs) and (abs(logs.real.sum()) < CANCELLING or logs.real.max() == LARGEST_LOG)):
        return False
    if not (point.cocycle.preserved and (form := point.cocycle.base.preserves(point.moving))):
        return False
    # A preserved volume fixes only their product. They may still pair off, as under a reversal.
    mirrored = np.abs(logs.real + logs.real[::-1]).max() < CANCELLING
    positive = np.cos(logs.imag.sum()) > 0
    return form == "symplectic" or bool(len(logs) % 2 == 0 and mirrored and positive)


def without_faint_tests(point: BranchStep) -> BranchStep:
    """Where a real multiplier is +1, the other tests that vanish with it have no sign."""
    faint = {
        k: 0.0
        for k, x in point.state.tests.items()
        if abs(x) < ALIKE and k.startswith(("branch-point", "hopf", "neimark-sacker"))
    }
    return point.changed(tests={**point.state.tests, **faint})


def size_factor(extent: Array, sizes: Array) -> float:
    """The factor for a mode of this extent (n,). States that rest at zero say nothing of it."""
    telling = (sizes > 1e-6 * extent) & (extent > 1e-6 * extent.max())
    return float((sizes[telling] / extent[telling]).min() if telling.any() else 1 / extent.max())


def sized(wave: Array, parent: MeshSolution) -> Array:
    """A mode (N, n), as large as the states of its parent."""
    equations, periods = parent.equations, parent.equations.model.periods
    scale, sizes = equations.sizes(parent.x)
    sizes = np.minimum(sizes, 3 * scale) if equations.invariant.has_time else sizes
    extent = equations.pooled(np.abs(wave).max(axis=0))
    return wave * size_factor(extent, np.where(periods > 0, periods / 6, sizes))
