"""Whether a Hopf or Neimark–Sacker point is supercritical, by the side on which its child is."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchStep

from torus.bifurcations.bifurcation import Parent, evaluation_at, is_plain, transversal_logs
from torus.bifurcations.catalogue import multiple
from torus.bifurcations.hopf import BornOrbit, Hopf
from torus.bifurcations.neimark_sacker import BornTorus, NeimarkSacker
from torus.branches.first import from_start
from torus.branches.posed import PosedProblem
from torus.discretization.catalogue import discretization_of
from torus.discretization.interface import MeshSolution
from torus.problems.system import StagedSystem

TOLERANCE = 1e-7
# A parameter that moves by less than this share of its scale has not moved.
LEAST_MOVE = 1e-8


def criticality(point: BranchStep, index: int) -> str:
    """Of a located point. `index` is that of the varied unknown."""
    iterate = point.solution.iterate
    system, evaluation = (
        cast(StagedSystem, iterate.system),
        cast(Any, evaluation_at(point.solution)),
    )
    if point.kind not in (Hopf.kind, NeimarkSacker.kind) or not system.invariant:
        return ""
    equations, values = evaluation.equations, system.values(iterate.u)
    is_cycle = equations.invariant.cycle > 1 and not equations.invariant.is_flow
    if not is_plain(system) or is_cycle or multiple(point.kind, transversal_logs(evaluation)):
        return "undecided"
    name, stages = system.stages.unknowns[index], system.stages
    solution = MeshSolution(equations, iterate.u.states, values)
    parent = Parent(point.kind, 0, solution, evaluation.cocycle, system.method, system.tolerance)
    child, moves = equations.invariant.child(), [0.0]
    adaptive = equations.changed(settings=replace(equations.settings, q=None, max_q=None))
    with suppress(NumericalError):
        birth = BornOrbit(parent) if point.kind == Hopf.kind else BornTorus(parent, None)
        variables = tuple(dict.fromkeys([*stages.variables, *child.frequencies]))
        zeros = tuple(dict.fromkeys([*stages.zeros, *(f"phase.{angle}" for angle in child.phases)]))
        stages = replace(
            stages, variables=variables, zeros=zeros, values=birth.values(), followed=()
        )
        problem = PosedProblem(
            stages,
            system.method,
            TOLERANCE,
            lambda: birth.starts(child, discretization_of(adaptive)),
        )
        least = LEAST_MOVE * iterate.linearization.scales.scalars[index]
        # A large amplitude may be past a fold, so a smaller one must agree or show nothing.
        for start in islice(problem.starts(), 3):
            with suppress(NumericalError):
                solved = from_start(problem, stages, start, None, None).iterate
                move = cast(StagedSystem, solved.system).values(solved.u)[name] - values[name]
                if abs(move) > least:
                    moves.append(np.sign(move))
                if abs(move) <= least or moves[-1] == moves[-2]:
                    break
    unstable = np.sign(point.state.tests[point.test] * point.state.tangent.scalars[index])
    return {1: "supercritical", -1: "subcritical"}.get(int(moves[-1] * unstable), "undecided")
