"""One solution on successive approximants p/q of its rotation number, and the limits as q → ∞.

A Fourier grid has the true ρ, a vector too. Its rungs are grids of like proportions.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.newton import Observer
from torus_solvers.parallel.circle import Circle

from torus.branches.driver import solutions
from torus.branches.posed import PosedProblem
from torus.discretization.equations import Start
from torus.discretization.fourier.accuracy import LONGEST_AXIS
from torus.discretization.fourier.memory import require_grid_room
from torus.invariants import approximants
from torus.problems.stages import rechosen
from torus.results.branch import StoppedShort
from torus.results.solution import Solution

LOWEST_Q = 8
# How many times below the q that the solution needed, or below the top, the ladder starts.
HEADROOM = 20
# Rungs closer than this would agree without having converged.
LEAST_RATIO, GRID_RATIO = 1.3, 1.5
LARGEST_RATIO = 4
# Adjoints are solved to this relative accuracy.
LINEAR_ACCURACY = 1e-10
# Sensitivities and exponents come from derivatives of the solution, which are less accurate.
DERIVED_LOSS = 10
ROUNDING = 1e-14


def _equations(solution: Solution) -> Any:
    return solution.discrete.equations


def _q(solution: Solution) -> int:
    return int(_equations(solution).mesh_sizes()["mesh.q"])


def next_sizes(base: Sequence[int], q: int, max_q: int) -> tuple[int, ...] | None:
    """The points along each φ of the next grid after one of q, in the proportions of `base`."""
    factors = np.geomspace(0.1, LONGEST_AXIS / max(base), 2000)
    sizes = np.maximum(np.outer(factors, base).astype(int), 2) | 1
    points = sizes.prod(axis=1, dtype=float)
    last = sizes[points <= q].max(axis=0, initial=1)
    fits = (sizes > last).all(axis=1) & (points >= GRID_RATIO * q) & (points <= max_q)
    return tuple(sizes[fits.argmax()].tolist()) if fits.any() else None


def next_q(rho: float, q: int, max_q: int, forced: bool) -> int | None:
    """The next convergent's denominator or, across a wide gap between those, a good one between."""
    least, most = ceil(LEAST_RATIO * q), min(max_q, LARGEST_RATIO * q)
    convergent = next((one for _, one in approximants.convergents(rho) if one >= least), None)
    if convergent is not None and convergent <= most:
        return convergent
    for low in (2 * q, least):
        between = approximants.approximant(rho, low, max_q, forced) if low <= max_q else None
        if between is not None and least <= between[1] <= max_q:
            return between[1]
    return None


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
    own, invariant = _q(base), _equations(base).invariant
    first = max(min(own, max_q) // HEADROOM, min(LOWEST_Q, max_q) // 2, 1)
    q = first if highest is None else _q(highest)
    while True:
        source = base if highest is None or _q(highest) < own else highest
        sizes = None
        if invariant.fourier:
            sizes = next_sizes(_equations(base).grid.shape[: len(invariant.circles)], q, max_q)
            wanted = math.prod(sizes) if sizes else None
        else:
            wanted = next_q(source.values["rho"], q, max_q, invariant.imposed_rho)
        if wanted is None:
            break
        q = wanted
        try:
            rung = _solved_at(source, held, q, sizes, observer)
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
    source: Solution,
    held: Sequence[str],
    q: int,
    sizes: tuple[int, ...] | None,
    observer: Observer | None,
) -> Solution:
    system, equations, values = source.discrete.system, _equations(source), dict(source.values)
    invariant = replace(equations.invariant, q=q, max_q=None, sizes=sizes)

    def starts() -> Iterator[Start]:
        if sizes:
            mesh = (*sizes, *equations.grid.shape[len(sizes) :])
            require_grid_room(
                equations.model.layout.size, math.prod(mesh), len(sizes), system.method
            )
        else:
            p, points = invariant.approximant(values["rho"], q)
            circle = Circle(p, points, equations.ranks)
            mesh = replace(equations.mesh, circle=circle, least_q=circle.q, direct=False)
        move = replace(equations, invariant=invariant).moved(source.discrete.x, values, mesh)
        yield Start(move.equations, move.x)

    stages = replace(system.stages, values=values, followed=())
    stages = replace(stages, held=rechosen(stages, stages.held, fix=held))
    problem = PosedProblem(stages, system.method, system.tolerance, starts)
    return next(solutions(problem, None, observer))[0]


def shortfall(highest: Solution, max_q: int) -> str | None:
    """Why the ladder ended far below its top, if it did."""
    if _equations(highest).invariant.fourier:
        return None
    q, exact = _q(highest), approximants.as_fraction(highest.values["rho"])
    if exact is not None and exact[1] == q and LEAST_RATIO * q <= max_q:
        return f"rho = {exact[0]}/{q} is rational, so the ladder ends at its denominator."
    if LARGEST_RATIO * q <= max_q:
        return f"The ladder ends at q = {q}, since no finer mesh up to {max_q} suits this rho."
    return None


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
