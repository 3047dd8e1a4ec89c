"""One solution on successive approximants p/q of its rotation number, and the limits as q → ∞.

A Fourier grid has the true ρ, a vector too. Its rungs are grids of like proportions.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.newton import Observer

from torus.branches.driver import solutions
from torus.branches.posed import PosedProblem
from torus.discretization.catalogue import discretization_of
from torus.discretization.equations import Start
from torus.discretization.interface import Discretization
from torus.problems.stages import rechosen
from torus.results.branch import StoppedShort
from torus.results.solution import Solution

LOWEST_Q = 8
# How many times below the q that the solution needed, or below the top, the ladder starts.
HEADROOM = 20
# Adjoints are solved to this relative accuracy.
LINEAR_ACCURACY = 1e-10
# Sensitivities and exponents come from derivatives of the solution, which are less accurate.
DERIVED_LOSS = 10
ROUNDING = 1e-14


def _q(solution: Solution) -> int:
    return int(solution.discrete.equations.mesh_sizes()["mesh.q"])


def climb(
    base: Solution,
    held: Sequence[str],
    max_q: int,
    observer: Observer | None = None,
    highest: Solution | None = None,
) -> Iterator[Solution]:
    """The rungs above `highest`, numbered by their `step`. `held` names what a branch varied.

    Each starts from the last, or from `base` while that is finer. A mesh coarser than that of
    `base` may have no solution, and is then passed over.
    """
    own = _q(base)
    equations = base.discrete.on_mesh.equations
    discretization = discretization_of(equations)
    first = max(min(own, max_q) // HEADROOM, min(LOWEST_Q, max_q) // 2, 1)
    q = first if highest is None else _q(highest)
    while True:
        source = base if highest is None or _q(highest) < own else highest
        finer = discretization.next_rung(equations, source.values, q, max_q)
        if finer is None:
            break
        q = cast(int, finer.settings.q)
        try:
            rung = _solved_at(source, held, finer, observer)
        except NumericalError as error:
            if q < own:
                continue
            raise StoppedShort(f"The ladder stops at q = {q}. {error}", error.cause) from None
        # A free rho can move far enough on a coarse mesh for the solver to choose another one.
        found = _q(rung)
        if found <= max_q and (highest is None or found > _q(highest)):
            step = 0 if highest is None else highest.step + 1
            q, highest = max(q, found), replace(rung, step=step, type="rung")
            yield highest
    if highest is None:
        raise StoppedShort(
            f"No mesh of at most {max_q} points has a solution, and the branch needed {own}. "
            "Raise the top of the ladder.",
            "resolution",
        )


def _solved_at(
    source: Solution, held: Sequence[str], rung: Discretization, observer: Observer | None
) -> Solution:
    """Solve again on the mesh of a rung, from the solution `source`."""
    system, values = source.discrete.system, dict(source.values)

    def starts() -> Iterator[Start]:
        yield rung.rung_start(source.discrete.on_mesh, system.method)

    stages = replace(system.stages, values=values, followed=())
    stages = replace(stages, held=rechosen(stages, stages.held, fix=held))
    problem = PosedProblem(stages, system.method, system.tolerance, starts)
    return next(solutions(problem, None, observer))[0]


def shortfall(highest: Solution, max_q: int) -> str | None:
    """Why the ladder ended far below its top, if it did."""
    discretization = discretization_of(highest.discrete.on_mesh.equations)
    return discretization.ladder_shortfall(highest.values, _q(highest), max_q)


@dataclass(frozen=True)
class Limit:
    value: float
    uncertainty: float
    """NaN with fewer than three rungs."""
    method: str
    """One of highest rung, extrapolated and not converging."""


def limits(
    rows: Sequence[Mapping[str, Any]], held: Sequence[str], tolerance: float
) -> dict[str, Limit]:
    """For each parameter, monitor, sensitivity and exponent that is not held."""
    top, found = rows[-1], {}
    q = np.array([row["mesh.q"] for row in rows], float)
    for name, last in top.items():
        if name.partition(".")[0] in ("point", "mesh", "error", "solver") and "." in name:
            continue
        values = np.array([row.get(name, np.nan) for row in rows], float)
        if not np.isfinite(last) or name in held:
            continue
        known = np.isfinite(values)
        found[name] = limit_of(q[known], values[known], _floor(name, top, tolerance))
    return found


def _floor(name: str, top: Mapping[str, Any], tolerance: float) -> float:
    """The error that agreement between rungs cannot reveal: of Newton's method, and in τ."""
    estimate = top["error.estimate"]
    relative = estimate if "mesh.intervals" in top else min(estimate, tolerance)
    relative = max(relative, top["error.residual"], ROUNDING)
    if name.startswith("lyapunov."):
        family = "lyapunov."
    elif name.startswith("d("):
        family, relative = name.partition("/")[0], max(relative, LINEAR_ACCURACY / DERIVED_LOSS)
    else:
        # The solver measures an unknown near zero on a scale of at most 1.
        return relative * max(abs(top[name]), 1.0)
    sizes = np.abs([value for key, value in top.items() if key.startswith(family)])
    floor = DERIVED_LOSS * relative * float(sizes[np.isfinite(sizes)].max())
    return (
        float(np.fmax(floor, top.get(f"error.{name}", top.get("error.lyapunov", 0.0))))
        if family == "lyapunov."
        else floor
    )


def limit_of(q: Array, values: Array, floor: float = 0.0) -> Limit:
    """The limit of values (K,) on meshes q (K,).

    Without a clear pattern it is the last value, and the last changes bound the error on the
    assumption that it falls at least as 1/q. Aitken's Δ² is used where the changes shrink by a
    steady factor, and is judged by how much its own estimates change.
    """
    last = float(values[-1])
    if len(values) < 3:
        return Limit(last, np.nan, "highest rung")
    changes = np.diff(values)
    sizes = np.abs(changes)
    if sizes[-2:].max() <= floor:
        return Limit(last, max(floor, 2 * float(sizes[-2:].max())), "highest rung")
    with np.errstate(all="ignore"):
        ratios = changes[1:] / changes[:-1]
        estimates = values[2:] + changes[1:] * ratios / (1 - ratios)
    recent = ratios[-3:]
    if len(recent) == 3 and np.abs(recent).max() < 0.95 and np.ptp(recent) < 0.1 * abs(recent[-1]):
        moved = float(np.abs(np.diff(estimates[-3:])).max())
        uncertainty = max(floor, 2 * moved / (1 - abs(float(recent[-1]))))
        return Limit(float(estimates[-1]), uncertainty, "extrapolated")
    # A change between q₁ and q₂ of an error C/q leaves the error change·q₁/(q₂ − q₁) at q₂.
    bounds = sizes * q[:-1] / np.diff(q) * q[1:] / q[-1]
    uncertainty = max(floor, 2 * float(bounds[-3:].max()))
    if sizes[-2:].max() > max(0.5 * sizes.max(), 100 * floor) and len(sizes) > 3:
        return Limit(last, max(uncertainty, 2 * float(np.ptp(values[-5:]))), "not converging")
    return Limit(last, uncertainty, "highest rung")
