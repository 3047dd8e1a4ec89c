"""Whether a Hopf or Neimark–Sacker point is supercritical or subcritical.

The *child*, the orbit, curve or torus that is born at the point, is solved for with the varied
parameter free, at amplitudes that are shown to be in the range of the normal form
(`asymptotic.py`). The point is supercritical if the child lies on the side on which the critical
mode of the parent grows, and subcritical if it lies on the other.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchStep

from torus.bifurcations.bifurcation import Parent
from torus.bifurcations.hopf import BornOrbit, Hopf
from torus.bifurcations.multipliers import is_paired
from torus.bifurcations.neimark_sacker import BornTorus, NeimarkSacker
from torus.bifurcations.points import evaluation_at, is_one_parameter_family
from torus.branches.asymptotic import AmplitudeScan
from torus.branches.homotopy import solve_from
from torus.branches.posed import PosedProblem
from torus.discretization.catalogue import discretization_of
from torus.discretization.interface import MeshSolution
from torus.discretization.invariance import InvarianceEvaluation
from torus.problems.system import StagedSystem
from torus.stability.cocycles.base import Cocycle

# Only a small change of the parameter is wanted of the child, and this shows it clearly.
CHILD_TOLERANCE = 1e-8


def criticality(point: BranchStep, index: int) -> str:
    """Return "supercritical", "subcritical" or "undecided" for a located point. Collective.

    `index` is that of the varied unknown. The result is empty unless the point is a Hopf or
    Neimark–Sacker point. It is undecided unless just one parameter moves along the branch and the
    critical pair is simple, and also for a map's cycle of several points.
    """
    system = cast(StagedSystem, point.solution.iterate.system)
    invariant = system.invariant
    if point.kind not in (Hopf.kind, NeimarkSacker.kind) or invariant is None:
        return ""
    is_map_cycle = invariant.cycle > 1 and not invariant.is_flow
    if not is_one_parameter_family(system) or is_map_cycle:
        return "undecided"
    if abs(point.count_change) != 2 or is_paired(evaluation_at(point.solution)):
        return "undecided"

    child_side = _side_of_child(point, index)
    unstable_side = np.sign(point.count_change * point.state.tangent.scalars[index])
    agreement = child_side * unstable_side
    if agreement > 0:
        return "supercritical"
    if agreement < 0:
        return "subcritical"
    return "undecided"


def _side_of_child(point: BranchStep, index: int) -> float:
    """Return the sign of the varied unknown's change from a point to its child, or 0 if unknown."""
    system = cast(StagedSystem, point.solution.iterate.system)
    try:
        problem = _child_problem(point)
        scan = AmplitudeScan(
            solve=partial(solve_from, problem, problem.stages, pinned=None, observer=None),
            index=problem.stages.unknowns.index(system.stages.unknowns[index]),
            critical_value=float(point.solution.iterate.u.scalars[index]),
            span=float(point.state.scales.scalars[index]),
            tolerance=CHILD_TOLERANCE,
            compares_counts=False,
        )
        sample, is_asymptotic = scan.largest_asymptotic(next(problem.starts()))
    except NumericalError:
        return 0.0
    return float(np.sign(sample.change)) if is_asymptotic else 0.0


def _child_problem(point: BranchStep) -> PosedProblem:
    """Pose the problem of what is born at a point, with a start for each of several amplitudes."""
    iterate = point.solution.iterate
    system = cast(StagedSystem, iterate.system)
    evaluation = cast(InvarianceEvaluation, evaluation_at(point.solution))
    equations = evaluation.equations
    solution = MeshSolution(equations, iterate.u.states, system.values(iterate.u))
    cocycle = cast(Cocycle, evaluation.cocycle)
    parent = Parent(point.kind, 0, solution, cocycle, system.method, system.tolerance)
    birth = BornOrbit(parent) if point.kind == Hopf.kind else BornTorus(parent)

    child = equations.invariant.child()
    phase_conditions = [f"phase.{angle}" for angle in child.phases]
    stages = replace(
        system.stages,
        variables=tuple(dict.fromkeys([*system.stages.variables, *child.frequencies])),
        zeros=tuple(dict.fromkeys([*system.stages.zeros, *phase_conditions])),
        values=birth.values(),
        followed=(),
    )
    # The child chooses its own points in φ, whatever the parent's settings say.
    adaptive = equations.changed(settings=replace(equations.settings, q=None, max_q=None))
    return PosedProblem(
        stages,
        system.method,
        CHILD_TOLERANCE,
        lambda: birth.starts(child, discretization_of(adaptive)),
    )
