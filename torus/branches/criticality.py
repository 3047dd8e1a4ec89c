"""Whether a Hopf or Neimark–Sacker point is supercritical or subcritical.

No normal form is computed. The *child*, the orbit, curve or torus that is born at the point, is
solved for at a small amplitude, with the varied parameter free. The point is supercritical if the
child lies on the side on which the critical mode of the parent grows, and subcritical if it lies on
the other.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import cast

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchStep

from torus.bifurcations.bifurcation import Parent
from torus.bifurcations.catalogue import multiplicity_notes
from torus.bifurcations.hopf import BornOrbit, Hopf
from torus.bifurcations.multipliers import transversal_logs
from torus.bifurcations.neimark_sacker import BornTorus, NeimarkSacker
from torus.bifurcations.points import evaluation_at, is_one_parameter_family
from torus.branches.homotopy import solve_from
from torus.branches.posed import PosedProblem
from torus.discretization.catalogue import discretization_of
from torus.discretization.interface import MeshSolution
from torus.discretization.invariance import InvarianceEvaluation
from torus.problems.system import StagedSystem
from torus.stability.cocycles.base import Cocycle

# Only a sign is wanted of the child, so it is solved loosely.
CHILD_TOLERANCE = 1e-7
# A parameter that moves by less than this share of its scale has not moved.
LEAST_CHANGE = 1e-8
# Each amplitude costs a solve. The third is tried only if the first two do not settle the side.
MOST_AMPLITUDES = 3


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
    if multiplicity_notes(point.kind, transversal_logs(evaluation_at(point.solution))):
        return "undecided"

    child_side = _side_of_child(point, index)
    # A located point stores the sign that its test has beyond it: positive if the mode grows there.
    unstable_side = np.sign(point.state.tests[point.test] * point.state.tangent.scalars[index])
    agreement = child_side * unstable_side
    if agreement > 0:
        return "supercritical"
    if agreement < 0:
        return "subcritical"
    return "undecided"


def _side_of_child(point: BranchStep, index: int) -> float:
    """Return the sign of the varied unknown's change from the point to its child, or 0 if unknown.

    A large amplitude may be past a fold, so smaller ones are tried until one agrees with the last,
    or shows no change.
    """
    iterate = point.solution.iterate
    system = cast(StagedSystem, iterate.system)
    name = system.stages.unknowns[index]
    critical_value = system.values(iterate.u)[name]
    least_change = LEAST_CHANGE * iterate.linearization.scales.scalars[index]

    side = 0.0
    with suppress(NumericalError):
        problem = _child_problem(point)
        for start in islice(problem.starts(), MOST_AMPLITUDES):
            try:
                child = solve_from(
                    problem, problem.stages, start, pinned=None, observer=None
                ).iterate
            except NumericalError:
                continue
            change = cast(StagedSystem, child.system).values(child.u)[name] - critical_value
            if abs(change) <= least_change or np.sign(change) == side:
                break
            side = np.sign(change)
    return side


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
