"""Access to the invariant object at a point of a branch.

The continuation knows only abstract systems and vectors. Here they get back their true types: the
staged system, its invariance equations, and the shape of their solution.
"""

from dataclasses import replace
from typing import cast

from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.newton import Converged

from torus.discretization.equations import Evaluation
from torus.discretization.invariance import InvarianceEquations, LockableEquations
from torus.discretization.shape import BranchDirection, Shape
from torus.invariants.unfolding import UNFOLDING_PREFIX as UNFOLDING_PREFIX
from torus.problems.system import StagedLinearization, StagedSystem


def evaluation_at(solution: Converged) -> Evaluation | None:
    """Return the evaluated equations on the mesh, or None if the problem has only scalars."""
    return cast(StagedLinearization, solution.iterate.linearization).evaluation


def system_at(state: BranchState) -> StagedSystem:
    """Return the system that a point of a branch solves."""
    return cast(StagedSystem, state.system)


def equations_at(state: BranchState) -> InvarianceEquations:
    """Return the equations at a point of a branch of invariant objects."""
    return cast(InvarianceEquations, system_at(state).equations)


def lockable_at(state: BranchState) -> LockableEquations:
    """Return the equations at a point of a branch that crosses resonances."""
    return cast(LockableEquations, system_at(state).equations)


def shape_at(state: BranchState, scale: Array | None = None) -> Shape:
    """Return the solution's shape at a point, in the units `scale` (n,) or the branch's own."""
    system = system_at(state)
    direction = BranchDirection(
        x=state.u.states,
        change=state.tangent.states,
        values=system.values(state.u),
        slopes=dict(zip(system.stages.unknowns, state.tangent.scalars, strict=True)),
        scale=state.scales.states if scale is None else scale,
    )
    return equations_at(state).shape(direction)


def with_max_q(state: BranchState, max_q: int | None, least_tolerance: float = 0.0) -> BranchState:
    """Return the state with another limit on q, and a tolerance of at least `least_tolerance`."""
    system = system_at(state)
    equations = equations_at(state).with_max_q(max_q)
    tolerance = max(system.tolerance, least_tolerance)
    return replace(state, system=StagedSystem(system.stages, equations, system.method, tolerance))


def with_max_growth(state: BranchState, factor: int, least_tolerance: float = 0.0) -> BranchState:
    """Do as `with_max_q`, so that q may grow by at most this factor, within its present limit."""
    equations = equations_at(state)
    max_q = min(factor * equations.mesh_sizes()["mesh.q"], equations.largest_q)
    return with_max_q(state, max_q, least_tolerance)


def targets_between(goal: Goal, start: float, stop: float) -> list[float]:
    """Return the marks and ends that lie strictly between two values of the varied unknown."""
    return [target for target in goal.targets if (target - start) * (stop - target) > 0]


def is_one_parameter_family(system: StagedSystem) -> bool:
    """Return whether a system is the usual one-parameter family of an invariant object.

    That is so if just one parameter or integral moves, the period is free, and the only added
    equations are those of phases, forcing, integrals and followed monitors. Only then does a
    multiplier +1 mean that the system's own Jacobian is singular.
    """
    stages, invariant = system.stages, system.invariant
    if invariant is None or "T" in stages.held:
        return False
    unfolded = set(invariant.unfolded)
    scalar_equations = set(stages.scalar_equations)
    if not unfolded <= scalar_equations:
        return False

    followed_monitors = set(stages.followed) - unfolded
    added_equations = scalar_equations - followed_monitors - unfolded
    if not all(name.startswith(("phase.", "forcing.")) for name in added_equations):
        return False

    unknowns = {name for name in stages.unknowns if not name.startswith(UNFOLDING_PREFIX)}
    moving = unknowns - {"T"} - followed_monitors
    return len(moving) == 1 and moving <= {*invariant.model.parameters, *unfolded}
