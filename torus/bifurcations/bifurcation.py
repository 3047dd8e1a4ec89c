"""What every bifurcation fills in, and how it gets at a point of a branch."""

from dataclasses import dataclass, replace
from typing import cast

from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.discretization.cocycle import Cocycle
from torus.discretization.field import Evaluation
from torus.discretization.tori.equations import Invariance
from torus.discretization.tori.shape import Shape
from torus.problems.system import StagedLinearization, StagedSystem


@dataclass(frozen=True)
class Violation:
    """The equations are solved, but describe no true motion."""

    reason: str
    borderline: bool
    """Whether this is the point at which they cease to."""


class Bifurcation(Detector):
    def violation(self, evaluation: Evaluation | None, located: bool) -> Violation | None:
        """For a bifurcation that ends a branch. `located` says that the point is of this type."""
        return None


def evaluation_at(solution: Converged) -> Evaluation | None:
    return cast(StagedLinearization, solution.iterate.linearization).evaluation


def periodic_cocycle(solution: Converged) -> Cocycle | None:
    """Of a fixed point or a periodic orbit, smooth or hybrid."""
    evaluation = evaluation_at(solution)
    cocycle = evaluation.cocycle if evaluation else None
    return None if cocycle is None or cocycle.rotates else cocycle


def shape_at(state: BranchState, scale: Array | None = None) -> Shape:
    system = cast(StagedSystem, state.system)
    slopes = dict(zip(system.stages.unknowns, state.tangent.scalars, strict=True))
    states, scale = (
        (state.u.states, state.tangent.states),
        state.scales.states if scale is None else scale,
    )
    return Shape(cast(Invariance, system.field), *states, system.values(state.u), slopes, scale)


def limited(state: BranchState, max_q: int | None, tolerance: float = 0.0) -> BranchState:
    """With another limit on q, and with a tolerance that is at least this one."""
    old, field = cast(StagedSystem, state.system), shape_at(state).field
    field = replace(field, invariant=replace(field.invariant, max_q=max_q))
    return replace(
        state, system=StagedSystem(old.stages, field, old.method, max(old.tolerance, tolerance))
    )
