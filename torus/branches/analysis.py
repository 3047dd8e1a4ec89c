"""The analysis of a converged point, which turns it into a `Solution`.

It finds the values of the monitors, the Lyapunov exponents, the sensitivities by the adjoint
method, and the reasons to doubt any of them. Everything here is collective.
"""

from dataclasses import replace
from types import MappingProxyType
from typing import cast

import numpy as np
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.catalogue import multiplicity_notes
from torus.bifurcations.multipliers import is_paired, transversal_logs
from torus.bifurcations.points import evaluation_at
from torus.branches.criticality import criticality
from torus.discretization.equations import ILL_CONDITIONED, TransverseNullVector
from torus.invariants.unfolding import UNFOLDING_PREFIX
from torus.problems.adjoint import Sensitivities
from torus.problems.stages import Stages
from torus.problems.system import StagedCheck, StagedLinearization, StagedSystem
from torus.results.discrete import NO_EXPONENTS, DiscreteSolution, stability_at
from torus.results.solution import Solution
from torus.stability.hyperbolicity import Stability

# At points of all other types a bifurcation has been located, so an exponent may be zero.
REGULAR_KINDS = ("", "start", "mark", "end")


def analyse(
    solved: Converged,
    step: int,
    kind: str,
    notes: tuple[str, ...] = (),
    sideways: TransverseNullVector | None = None,
) -> Solution:
    """Return the solution at a converged point, with this step number and type.

    `notes` are added to its warnings. `sideways` is the second null vector of a branch point.
    """
    iterate = solved.iterate
    check = cast(StagedCheck, solved.check)
    system = cast(StagedSystem, iterate.system)
    linearization = cast(StagedLinearization, iterate.linearization)
    stages = system.stages

    values = _named_values(solved)
    stability = stability_at(linearization.evaluation, system.method, check.estimate)
    exponent_columns = {} if stability is None else _exponent_columns(stability)
    discrete = DiscreteSolution(
        system, iterate.u.states, values, check.estimate, check.accuracy.warnings, sideways
    )
    sensitivities = discrete.sensitivities(
        linearization, stages.differentiated, stages.independent, stability=stability
    )

    warnings = list(discrete.warnings)
    is_invariant_set = system.equations is not None and system.equations.phases is not None
    if stability is None and is_invariant_set:
        warnings.append(NO_EXPONENTS)
    warnings += _sensitivity_warnings(sensitivities, stages)
    if check.needs_polishing and check.estimate > system.tolerance:
        warnings.append(ILL_CONDITIONED)
    warnings += [f"'{name}' is not finite." for name in values if not np.isfinite(values[name])]
    warnings += notes
    discrete = replace(discrete, warnings=tuple(dict.fromkeys(warnings)))

    diagnostics = exponent_columns | _solver_columns(solved, sensitivities)
    diagnostics |= extreme_columns(linearization)
    is_bifurcation = bool(stages.locus) or kind not in REGULAR_KINDS
    return Solution(
        step=step,
        type=kind,
        values=MappingProxyType(values),
        sensitivities=sensitivities,
        diagnostics=MappingProxyType(diagnostics),
        warnings=discrete.warnings,
        newton_residuals=solved.log.residuals,
        discrete=discrete,
        stability="" if stability is None else stability.verdict_by_signs(is_bifurcation),
    )


def analyse_step(point: BranchStep, step: int, kind: str, index: int) -> Solution:
    """Return the solution at a point of a branch, whose varied unknown has this `index`.

    Where a test function was located, it also gets its criticality, the second null vector of a
    branch point, and a warning if the critical eigenvalue is multiple.
    """
    if not point.test:
        return analyse(point.solution, step, kind, point.notes)
    notes = point.notes
    evaluation = evaluation_at(point.solution)
    # Multipliers that come as μ and 1/μ are critical only where they meet, so that is no news.
    if not is_paired(evaluation):
        notes += multiplicity_notes(kind, transversal_logs(evaluation))
    solution = analyse(point.solution, step, kind, notes, _named_null_vector(point))
    return replace(solution, criticality=criticality(point, index))


def extreme_columns(linearization: StagedLinearization) -> dict[str, float]:
    """Return the columns max.* and min.*: the greatest and the least value of each state."""
    if linearization.evaluation is None:
        return {}
    columns = {}
    for name, (least, greatest) in linearization.evaluation.extremes().items():
        columns[f"max.{name}"] = greatest
        columns[f"min.{name}"] = least
    return columns


def _named_values(solved: Converged) -> dict[str, float]:
    """Return the values of all variables and monitors. A monitor need not be finite."""
    system = cast(StagedSystem, solved.iterate.system)
    quantities = cast(StagedLinearization, solved.iterate.linearization).quantities
    stages = system.stages
    solved_values = system.values(solved.iterate.u)
    # A held or followed monitor has its prescribed value, and not that plus its residual.
    prescribed = {*stages.variables, *stages.scalar_equations}
    with np.errstate(all="ignore"):
        return {
            name: solved_values[name] if name in prescribed else quantities.value(name)
            for name in (*stages.variables, *stages.monitors)
        }


def _exponent_columns(stability: Stability) -> dict[str, float]:
    """Return the columns lyapunov.* and error.lyapunov*, for each unit of time or iterate."""
    return_time = stability.cocycle.base.time
    exponents = stability.exponents.all / return_time
    errors = stability.exponents.all_errors / return_time
    columns = {f"lyapunov.{i}": exponent for i, exponent in enumerate(exponents.tolist(), 1)}
    columns["error.lyapunov"] = float(errors.max())
    columns |= {f"error.lyapunov.{i}": error for i, error in enumerate(errors.tolist(), 1)}
    return columns


def _solver_columns(solved: Converged, sensitivities: Sensitivities) -> dict[str, float]:
    """Return the columns on the mesh, on the errors of the solution, and on the solver's work."""
    iterate = solved.iterate
    check = cast(StagedCheck, solved.check)
    equations = cast(StagedSystem, iterate.system).equations
    mesh_sizes = {} if equations is None else equations.mesh_sizes()
    most_krylov = max(solved.log.krylov, iterate.solver.most_iterations, sensitivities.krylov)
    return {
        **mesh_sizes,
        "error.residual": iterate.largest_residual,
        "error.estimate": check.estimate,
        **check.accuracy.columns,
        "solver.newton": solved.log.steps,
        "solver.krylov": most_krylov,
    }


def _sensitivity_warnings(sensitivities: Sensitivities, stages: Stages) -> list[str]:
    """Return a warning if all sensitivities are undefined, or those to some parameters are."""
    if sensitivities.undefined:
        if not stages.differentiated:
            return []
        return [f"Sensitivities to the parameters are undefined: {sensitivities.undefined}."]
    is_unfolded = any(name.startswith(UNFOLDING_PREFIX) for name in stages.unknowns)
    if not (is_unfolded and sensitivities.table):
        return []
    rows = sensitivities.table.values()
    spoiling = [name for name in sensitivities.held if all(np.isnan(row[name]) for row in rows)]
    if not spoiling:
        return []
    return [
        f"A change of {', '.join(spoiling)} spoils the conservation, so there are no "
        "sensitivities to it."
    ]


def _named_null_vector(point: BranchStep) -> TransverseNullVector | None:
    """Return the second null vector of a branch point, with scalars and scales by name."""
    null_vector = point.sideways
    if null_vector is None:
        return None
    names = cast(StagedSystem, point.state.system).stages.unknowns
    scales = point.state.scales
    scalars = dict(zip(names, null_vector.scalars.tolist(), strict=True))
    scalar_scales = dict(zip(names, scales.scalars.tolist(), strict=True))
    return TransverseNullVector(null_vector.states, scalars, (scales.states, scalar_scales))
