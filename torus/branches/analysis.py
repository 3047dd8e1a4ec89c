"""From a converged point to a solution, with its exponents, sensitivities and warnings."""

from dataclasses import replace
from types import MappingProxyType
from typing import cast

import numpy as np
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import evaluation_at, is_paired, transversal_logs
from torus.bifurcations.catalogue import multiple
from torus.branches.criticality import criticality
from torus.branches.until import extreme_columns
from torus.discretization.equations import ILL_CONDITIONED, Sideways
from torus.invariants.unfolding import PREFIX
from torus.problems.system import StagedCheck, StagedLinearization, StagedSystem
from torus.results.discrete import NO_EXPONENTS, DiscreteSolution, stability_at
from torus.results.solution import Solution


def analysed(
    solved: Converged,
    step: int,
    kind: str,
    notes: tuple[str, ...] = (),
    sideways: Sideways | None = None,
) -> Solution:
    iterate, check, log = solved.iterate, cast(StagedCheck, solved.check), solved.log
    system, point = (
        cast(StagedSystem, iterate.system),
        cast(StagedLinearization, iterate.linearization),
    )
    stages, known, columns = system.stages, system.values(iterate.u), dict[str, float]()
    with np.errstate(all="ignore"):
        values = {
            name: known[name]
            if name in (*stages.variables, *stages.scalar_equations)
            else point.quantities.value(name)
            for name in (*stages.variables, *stages.monitors)
        }
    if stability := stability_at(point.evaluation, system.method, check.estimate):
        cocycle = stability.cocycle
        rates, errors = (
            stability.exponents.all / cocycle.base.time,
            stability.exponents.all_errors / cocycle.base.time,
        )
        columns = {f"lyapunov.{i}": x for i, x in enumerate(rates.tolist(), 1)}
        columns["error.lyapunov"] = float(errors.max())
        columns |= {f"error.lyapunov.{i}": x for i, x in enumerate(errors.tolist(), 1)}
    discrete = DiscreteSolution(
        system, iterate.u.states, values, check.estimate, check.accuracy.warnings, sideways
    )
    found = discrete.sensitivities(
        point, stages.differentiated, stages.independent, False, stability
    )
    warnings = list(discrete.warnings)
    if stability is None and system.equations and system.equations.phases is not None:
        warnings.append(NO_EXPONENTS)
    if found.undefined and stages.differentiated:
        warnings.append(f"Sensitivities to the parameters are undefined: {found.undefined}.")
    spoilt = [k for k in found.held if all(np.isnan(by[k]) for by in found.table.values())]
    unfolded = any(name.startswith(PREFIX) for name in stages.unknowns)
    if spoilt and unfolded and found.table and not found.undefined:
        warnings.append(
            f"A change of {', '.join(spoilt)} spoils the conservation, so there are no "
            "sensitivities to it."
        )
    if check.unfinished and check.estimate > system.tolerance:
        warnings.append(ILL_CONDITIONED)
    warnings += [f"'{name}' is not finite." for name, x in values.items() if not np.isfinite(x)]
    diagnostics = columns | {
        **(system.equations.mesh_sizes() if system.equations else {}),
        "error.residual": iterate.largest_residual,
        "error.estimate": check.estimate,
        **check.accuracy.columns,
        "solver.newton": log.steps,
        "solver.krylov": max(log.krylov, iterate.solver.most_iterations, found.krylov),
        **extreme_columns(point),
    }
    discrete = replace(discrete, warnings=tuple(dict.fromkeys((*warnings, *notes))))
    frozen = MappingProxyType(values), found, MappingProxyType(diagnostics)
    signs = (
        stability.by_signs(bool(stages.locus) or kind not in ("", "start", "mark", "end"))
        if stability
        else ""
    )
    return Solution(step, kind, *frozen, discrete.warnings, log.residuals, discrete, signs)


def analysed_step(point: BranchStep, step: int, kind: str, index: int) -> Solution:
    """`index` is that of the varied unknown."""
    if not point.test:
        return analysed(point.solution, step, kind, point.notes)
    names, scales, sideways = (
        cast(StagedSystem, point.state.system).stages.unknowns,
        point.state.scales,
        None,
    )
    if (way := point.sideways) is not None:
        scalars, sizes = (
            dict(zip(names, x.tolist(), strict=True)) for x in (way.scalars, scales.scalars)
        )
        sideways = Sideways(way.states, scalars, (scales.states, sizes))
    evaluation = evaluation_at(point.solution)
    notes = point.notes + (
        () if is_paired(evaluation) else multiple(kind, transversal_logs(evaluation))
    )
    found = analysed(point.solution, step, kind, notes, sideways)
    return replace(found, criticality=criticality(point, index))
