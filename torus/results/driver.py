"""From a problem to its solutions: the first solve, the continuation, and each point's analysis."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, cast

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.events import EventLocator
from torus_solvers.nonlinear.newton import Converged, Observer

from torus.bifurcations.bifurcation import evaluation_at
from torus.bifurcations.catalogue import BIFURCATIONS, FORECASTERS, violation
from torus.bifurcations.endings import Rows, ending
from torus.bifurcations.fold import Fold
from torus.problems.stages import require_square
from torus.problems.system import StagedCheck, StagedLinearization, StagedSystem
from torus.results.branch import StoppedShort
from torus.results.discrete import NO_EXPONENTS, DiscreteSolution, stability_at
from torus.results.first import first_solution
from torus.results.posed import PosedProblem, along
from torus.results.solution import Solution
from torus.settings.tables import ContinuationSettings


def solutions(
    problem: PosedProblem,
    way: ContinuationSettings | None,
    observer: Observer | None = None,
    state: BranchState | None = None,
    history: Rows = (),
) -> Iterator[tuple[Solution, BranchState | None]]:
    """Each point, with the state from which the rest follow. Raises StoppedShort at a failure."""
    if way is None:
        require_square(problem.stages, problem.stages.held)
        first = first_solution(problem, problem.stages, None, observer)
        if invalid := violation(evaluation_at(first)):
            raise StoppedShort(f"There is no valid solution here: {invalid[1].reason}.", invalid[0])
        yield _analysed(first, 0, "start"), None
        return
    stages, goal, control = along(problem.stages, way)
    turning = [stages.unknowns.index(name) for name in dict.fromkeys((way.vary, *way.folds))]
    events, rows = EventLocator([Fold(turning), *BIFURCATIONS]), list(history)

    if state is not None:
        state = _resumed(state, problem.method)

    def stop(reason: str, cause: str, details: Mapping[str, Any] | None = None) -> StoppedShort:
        assert state is not None
        place = f"{way.vary} = {goal.value(state):.10g}"
        return StoppedShort(f"The branch stops at {place}: {reason}.", cause, details)

    def points() -> Iterator[BranchStep]:
        if state is None:
            yield Continuation(goal, control, events).begin(
                first_solution(problem, stages, goal, observer)
            )
        assert state is not None
        forecaster = FORECASTERS.get(type(cast(StagedSystem, state.system).field))
        ahead = forecaster(goal) if forecaster else None
        yield from Continuation(goal, control, events, ahead, observer).follow(state)

    try:
        for point in points():
            state, invalid = point.state, violation(evaluation_at(point.solution), point.kind)
            if invalid is None or invalid[1].borderline:
                kind = invalid[0] if invalid else point.kind
                solution = _analysed(point.solution, state.count - 1, kind, point.notes)
                del point  # Its factors are freed before the caller works.
                rows.append(solution.row)
                yield solution, state
            if invalid:
                raise stop(invalid[1].reason, invalid[0])
        return
    except NumericalError as error:
        if state is None or isinstance(error, StoppedShort):
            raise
        # Its traceback holds the factors of the attempt that failed.
        error.__context__ = None
        failure = error.with_traceback(None)
    found = ending(failure, state, goal, rows, observer)
    raise stop(found.reason, found.cause, found.details)


def _resumed(state: BranchState, method: Method) -> BranchState:
    """With today's method and test functions, which those of the checkpoint need not be."""
    old = cast(StagedSystem, state.system)
    system = StagedSystem(old.stages, old.field, method, old.tolerance)
    evaluation = system.linearize(state.u).evaluation
    fresh = {name: x for one in BIFURCATIONS for name, x in one.values(evaluation).items()}
    kept = {
        name: x for name, x in state.tests.items() if name in fresh or name.startswith(Fold.kind)
    }
    return replace(
        state,
        system=system,
        tests=kept | {name: x for name, x in fresh.items() if name not in kept},
    )


def _analysed(solved: Converged, step: int, kind: str, notes: tuple[str, ...] = ()) -> Solution:
    iterate, check, log = solved.iterate, cast(StagedCheck, solved.check), solved.log
    system, point = (
        cast(StagedSystem, iterate.system),
        cast(StagedLinearization, iterate.linearization),
    )
    stages, known, columns = system.stages, system.values(iterate.u), dict[str, float]()
    with np.errstate(all="ignore"):
        values = {
            name: known[name]
            if name in (*stages.variables, *stages.equations)
            else point.quantities.value(name)
            for name in (*stages.variables, *stages.monitors)
        }
    if stability := stability_at(point.evaluation, system.method, check.estimate):
        cocycle = stability.cocycle
        rates, errors = (
            stability.exponents.all / cocycle.time,
            stability.exponents.all_errors / cocycle.time,
        )
        columns = {f"lyapunov.{i}": x for i, x in enumerate(rates.tolist(), 1)}
        columns["error.lyapunov"] = float(errors.max())
        columns |= {f"error.lyapunov.{i}": x for i, x in enumerate(errors.tolist(), 1)}
    discrete = DiscreteSolution(
        system, iterate.u.states, values, check.estimate, check.accuracy.warnings
    )
    found = discrete.sensitivities(
        point, stages.differentiated, stages.independent, False, stability
    )
    warnings = list(discrete.warnings)
    if stability is None and system.field and system.field.phases is not None:
        warnings.append(NO_EXPONENTS)
    if found.undefined and stages.differentiated:
        warnings.append(f"Sensitivities to the parameters are undefined: {found.undefined}.")
    if check.unfinished and check.estimate > system.tolerance:
        warnings.append(
            "Rounding keeps error.estimate above the tolerance: the problem is ill-conditioned."
        )
    warnings += [f"'{name}' is not finite." for name, x in values.items() if not np.isfinite(x)]
    diagnostics = columns | {
        **(system.field.mesh_sizes() if system.field else {}),
        "error.residual": iterate.largest_residual,
        "error.estimate": check.estimate,
        **check.accuracy.columns,
        "solver.newton": log.steps,
        "solver.krylov": max(log.krylov, iterate.solver.most_iterations, found.krylov),
    }
    discrete = replace(discrete, warnings=tuple(dict.fromkeys((*warnings, *notes))))
    frozen = MappingProxyType(values), found, MappingProxyType(diagnostics)
    return Solution(step, kind, *frozen, discrete.warnings, log.residuals, discrete)
