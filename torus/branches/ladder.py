"""A ladder: one solution, solved again on ever finer meshes, which are its *rungs*.

The size q of a rung is its number of points in φ. The discretization chooses them: successive
approximants p/q of the rotation number, or grids of like proportions with the true ρ, which may
then be a vector. `extrapolation.py` estimates the limit of a column as q → ∞.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.newton import Observer

from torus.branches.driver import solutions
from torus.branches.extrapolation import Limit, error_floor, limit_of
from torus.branches.posed import PosedProblem
from torus.discretization.catalogue import discretization_of
from torus.discretization.equations import Start
from torus.discretization.interface import Discretization
from torus.problems.stages import held_after
from torus.results.branch import StoppedShort
from torus.results.solution import Solution

# Rungs lie above half this q, if the top allows, since fewer points hardly make a curve.
LOWEST_Q = 8
# The ladder starts this many times below the q that the solution needed, or below the top, so that
# there are enough rungs to show a rate of convergence.
HEADROOM = 20
# These columns describe the computation, and have no limits.
COLUMNS_WITHOUT_LIMITS = ("point.", "mesh.", "error.", "solver.")


def climb(
    base: Solution,
    held: Sequence[str],
    max_q: int,
    observer: Observer | None = None,
    highest: Solution | None = None,
) -> Iterator[Solution]:
    """Yield the rungs of the solution `base` up to `max_q`, numbered by their `step`. Collective.

    `held` names what the branch to `base` varied. `highest` is the last rung of a ladder that is
    resumed. Each rung starts from the last one, or from `base` while that is finer.

    A mesh coarser than that of `base` may have no solution, and is then passed over. Raises
    StoppedShort if any other mesh has none, or if there is no rung at all.
    """
    base_q = _mesh_q(base)
    equations = base.discrete.on_mesh.equations
    discretization = discretization_of(equations)
    if highest is None:
        q = max(min(base_q, max_q) // HEADROOM, min(LOWEST_Q, max_q) // 2, 1)
    else:
        q = _mesh_q(highest)

    while True:
        source = base if highest is None or _mesh_q(highest) < base_q else highest
        finer = discretization.next_rung(equations, source.values, q, max_q)
        if finer is None:
            break
        q = cast(int, finer.settings.q)
        try:
            rung = _solve_rung(source, held, finer, observer)
        except NumericalError as error:
            if q < base_q:
                continue
            raise StoppedShort(f"The ladder stops at q = {q}. {error}", error.cause) from None
        # A free rho can move far enough on a coarse mesh for the solver to choose another one.
        solved_q = _mesh_q(rung)
        is_higher = highest is None or solved_q > _mesh_q(highest)
        if is_higher and solved_q <= max_q:
            step = 0 if highest is None else highest.step + 1
            highest = replace(rung, step=step, type="rung")
            q = max(q, solved_q)
            yield highest

    if highest is None:
        raise StoppedShort(
            f"No mesh of at most {max_q} points has a solution, and the branch needed {base_q}. "
            "Raise the top of the ladder.",
            "resolution",
        )


def shortfall(highest: Solution, max_q: int) -> str | None:
    """Return why a ladder with this highest rung ended far below its top, if it did."""
    discretization = discretization_of(highest.discrete.on_mesh.equations)
    return discretization.ladder_shortfall(highest.values, _mesh_q(highest), max_q)


def column_limits(
    rows: Sequence[Mapping[str, Any]], held: Sequence[str], tolerance: float
) -> dict[str, Limit]:
    """Return the limit of each column of the rungs' rows that is a result and is not held.

    A column must be finite at the highest rung. Lower rungs at which it is not are passed over.
    """
    top_row = rows[-1]
    q = np.array([row["mesh.q"] for row in rows], float)
    by_column = {}
    for name, top_value in top_row.items():
        if name.startswith(COLUMNS_WITHOUT_LIMITS) or name in held or not np.isfinite(top_value):
            continue
        values = np.array([row.get(name, np.nan) for row in rows], float)
        finite = np.isfinite(values)
        floor = error_floor(name, top_row, tolerance)
        by_column[name] = limit_of(q[finite], values[finite], floor)
    return by_column


def _mesh_q(solution: Solution) -> int:
    return int(solution.discrete.equations.mesh_sizes()["mesh.q"])


def _solve_rung(
    source: Solution, held: Sequence[str], rung: Discretization, observer: Observer | None
) -> Solution:
    """Solve on the mesh of a rung from the solution `source`, with `held` fixed at its values."""
    system = source.discrete.system

    def starts() -> Iterator[Start]:
        yield rung.rung_start(source.discrete.on_mesh, system.method)

    stages = replace(system.stages, values=dict(source.values), followed=())
    stages = replace(stages, held=held_after(stages, stages.held, fix=held))
    problem = PosedProblem(stages, system.method, system.tolerance, starts)
    solution, _ = next(solutions(problem, way=None, observer=observer))
    return solution
