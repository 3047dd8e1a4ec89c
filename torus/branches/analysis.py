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

from torus.bifurcations.branch_point import BranchPoint
from torus.branches.criticality import criticality
from torus.discretization.equations import ILL_CONDITIONED, TransverseNullVector
from torus.invariants.unfolding import UNFOLDING_PREFIX
from torus.problems.adjoint import Sensitivities
from torus.problems.stages import Stages
from torus.problems.system import StagedCheck, StagedLinearization, StagedSystem
from torus.results.discrete import NO_EXPONENTS, DiscreteSolution, stability_at
from torus.results.solution import Solution
from torus.stability.cocycles.approximant import ApproximantCocycle
from torus.stability.hyperbolicity import Stability
from torus.stability.verdict import Signs


def analyse(
    solved: Converged,
    step: int,
    kind: str,
    notes: tuple[str, ...] = (),
    sideways: TransverseNullVector | None = None,
    is_critical: bool = False,
) -> Solution:
    """Return the solution at a converged point, with this step number and type.

    `notes` are added to its warnings. `sideways` is the second null vector of a branch point.
    `is_critical` says that the point was located as one at which an exponent is zero.
    """
    iterate = solved.iterate
    check = cast(StagedCheck, solved.check)
    system = cast(StagedSystem, iterate.system)
    linearization = cast(StagedLinearization, iterate.linearization)
    stages = system.stages

    values = _named_values(solved)
    stability = stability_at(linearization.evaluation, system.method, check.estimate)
    signs = stability.signs(is_critical or bool(stages.locus)) if stability else None
    exponent_columns = _exponent_columns(stability, signs) if stability and signs else {}
    discrete = DiscreteSolution(
        system, iterate.u.states, values, check.estimate, check.accuracy.warnings, sideways
    )
    sensitivities = discrete.sensitivities(
        linearization, stages.differentiated, stages.independent, stability=stability
    )

    warnings = list(discrete.warnings)
    if stability is None and system.equations is not None and system.equations.has_exponents:
        warnings.append(NO_EXPONENTS)
    if signs and signs.doubt:
        warnings.append(signs.doubt)
    warnings += _sensitivity_warnings(sensitivities, stages)
    if check.needs_polishing and check.estimate > system.tolerance:
        warnings.append(ILL_CONDITIONED)
    warnings += [f"'{name}' is not finite." for name in values if not np.isfinite(values[name])]
    warnings += notes
    discrete = replace(discrete, warnings=tuple(dict.fromkeys(warnings)))

    diagnostics = exponent_columns | _solver_columns(solved, sensitivities)
    diagnostics |= extreme_columns(linearization)
    return Solution(
        step=step,
        type=kind,
        values=MappingProxyType(values),
        sensitivities=sensitivities,
        diagnostics=MappingProxyType(diagnostics),
        warnings=discrete.warnings,
        newton_residuals=solved.log.residuals,
        discrete=discrete,
        stability=signs.word if signs else "",
    )


def analyse_step(point: BranchStep, step: int, kind: str, index: int) -> Solution:
    """Return the solution at a point of a branch, whose varied unknown has this `index`.

    A bifurcation also gets its criticality, and a branch point its second null vector.
    """
    is_critical = bool(point.count_change) or kind == BranchPoint.kind
    sideways = _named_null_vector(point)
    solution = analyse(point.solution, step, kind, point.notes, sideways, is_critical)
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


def _exponent_columns(stability: Stability, signs: Signs) -> dict[str, float]:
    """Return the count, and the exponents and their errors for each unit of time or iterate."""
    return_time = stability.cocycle.base.time
    exponents = stability.exponents.all / return_time
    errors = stability.exponents.all_errors / return_time
    columns = {f"lyapunov.{i}": exponent for i, exponent in enumerate(exponents.tolist(), 1)}
    columns["error.lyapunov"] = float(errors.max())
    columns |= {f"error.lyapunov.{i}": error for i, error in enumerate(errors.tolist(), 1)}
    transversal = stability.exponents.transversal
    columns["point.unstable"] = np.nan if signs.unstable is None else signs.unstable
    columns["point.normal_exponent"] = transversal[0] / return_time if len(transversal) else np.nan
    if isinstance(stability.cocycle, ApproximantCocycle):
        columns["point.residue"] = stability.cocycle.residue()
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
