"""What every bifurcation fills in, and how it gets at a point of a branch."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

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
    @abstractmethod
    def values(self, evaluation: Evaluation | None) -> Mapping[str, float]:
        """Its test functions at a solution."""

    def tests(self, solution: Converged, slopes: Array) -> Mapping[str, float]:
        return self.values(evaluation_at(solution))

    def violation(self, evaluation: Evaluation | None, located: bool) -> Violation | None:
        """For a bifurcation that ends a branch. `located` says that the point is of this type."""
        return None


def evaluation_at(solution: Converged) -> Evaluation | None:
    return cast(StagedLinearization, solution.iterate.linearization).evaluation


def transversal_logs(evaluation: Evaluation | None) -> Array:
    """log μ, largest first, of a fixed point or a periodic orbit. Other solutions have none."""
    cocycle = evaluation.cocycle if evaluation and not evaluation.rotates else None
    if cocycle is None or cocycle.rotates:
        return np.zeros(0, complex)
    # Kept within the range of doubles.
    return np.clip(cocycle.transversal.real, -50, 50) + 1j * cocycle.transversal.imag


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
