"""What a job will need, worked out without solving or simulating anything."""

import math
from typing import cast

from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear import limits
from torus_solvers.linear.engines.base import Engine, Method
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation.guesses import first_times
from torus.discretization.fourier.equations import first_shape
from torus.discretization.fourier.memory import grid_bytes, most_points, require_grid_room
from torus.invariants.objects import FIRST_Q, InvariantObject
from torus.problems.forcing import Imposed
from torus.settings.tables import Job

# Points along each angle of the finer Fourier grids in the table.
LISTED_POINTS = (15, 21, 33, 49)


def _known_rho(job: Job, invariant: InvariantObject) -> float | None:
    """The ρ of the first point, if it is imposed or held."""
    if invariant.imposed_rho:
        return float(Imposed(invariant).imposed(job.model.vector(job.model.parameters))[0][-1])
    return cast(float, job.solve.rho) if set(job.solve.free) - {"rho"} else None


def _first_q(job: Job, invariant: InvariantObject) -> int:
    if not invariant.rotates:
        return 1
    if invariant.q:
        varied = job.continuation is not None and job.continuation.vary == "rho"
        return invariant.honoured_q(_known_rho(job, invariant), varied)
    rho = cast(float | None, job.solve.rho)
    least = min(FIRST_Q[invariant.model.kind], invariant.largest_q)
    try:
        return least if rho is None else invariant.lattice(rho, least)[1]
    except NumericalError:
        return least


def _heading(invariant: InvariantObject, engine: Engine) -> str:
    grid, ranks = invariant.fourier and bool(invariant.angles), engine.ranks.size
    return (
        f"The {invariant.kind} has {invariant.model.layout.size:,} states"
        f"{' on a Fourier grid' * grid}, on {ranks} rank{'s' * (ranks > 1)} "
        f"with the engine {engine.name}."
    )


def _on_grids(invariant: InvariantObject, method: Method, borders: int) -> str:
    """How fine a grid must be is not known beforehand, so the table has several."""
    engine, n = method.engine, invariant.model.layout.size
    ranks, first = engine.ranks, first_shape(invariant)
    require_grid_room(n, math.prod(first), borders, method, granted=False)
    lines = [_heading(invariant, engine)]
    if not invariant.angles:
        memory = limits.readable(grid_bytes(n, 1, borders, ranks.size))
        lines.append(f"It has {n + borders:,} unknowns, and takes {memory} a rank.")
        return "\n".join([*lines, *_room(ranks)])
    finer = [first_shape(invariant, [k] * len(first)) for k in LISTED_POINTS]
    shapes = dict.fromkeys(
        [first, *(one for one in finer if math.prod(one) <= most_points(len(one)))]
    )
    width = max(12, 5 * len(first))
    lines.append(f"{'grid':<{width}}{'unknowns':>17}{'memory a rank':>15}")
    for shape in shapes:
        memory = limits.readable(grid_bytes(n, math.prod(shape), borders, ranks.size))
        lines.append(
            f"{' × '.join(map(str, shape)):<{width}}"
            f"{math.prod(shape) * n + borders:>17,}{memory:>15}"
        )
    lines.append("The grid starts from the first, and grows until it meets the tolerance.")
    return "\n".join([*lines, *_room(ranks)])


def _room(ranks: Ranks) -> list[str]:
    lines = ["Memory is an estimate, and leaves out about 250 MB a rank for the libraries."]
    if room := limits.room(ranks):
        lines.append(f"Free {room.name}: {limits.readable(room.free / room.ranks)} a rank.")
    return lines


def dry_run(job: Job, engine: Engine) -> str:
    """Collective. A table of unknowns and memory, on the first mesh and on the largest allowed.

    Raises InputError if q cannot be honoured or the first mesh does not fit, as a run would.
    """
    solve, ranks, n = job.solve, engine.ranks, job.model.layout.size
    invariant, method = solve.invariant(job.model), solve.method(engine)
    borders = len(invariant.frequencies) + (job.continuation is not None)
    if invariant.fourier:
        return _on_grids(invariant, method, borders)
    intervals = len(first_times(invariant, None)) - 1
    extra = invariant.stage_bytes
    each = limits.bytes_per_link(n, borders, method) + extra
    meshes = {"start": _first_q(job, invariant)}
    if invariant.rotates and not solve.q:
        meshes["max_q"] = invariant.largest_q
    limits.check_room(meshes["start"] * intervals, n, borders, method, extra)

    lines = [
        _heading(invariant, engine),
        f"{'mesh':<6}{'q':>15}{'unknowns':>17}{'unknowns a rank':>17}{'memory a rank':>15}",
    ]
    for name, q in meshes.items():
        own = -(-q // ranks.size) * intervals
        lines.append(
            f"{name:<6}{q:>15,}{q * intervals * n + borders:>17,}{own * n:>17,}"
            f"{limits.readable(own * each):>15}"
        )
    if invariant.is_flow:
        growth = "" if solve.intervals else " That number adapts, and the sizes grow with it."
        lines.append(f"The sizes are for {intervals} intervals in time.{growth}")
    if solve.q and solve.q != meshes["start"]:
        lines.append(f"q = {solve.q:,} does not suit rho, so {meshes['start']:,} will replace it.")
    elif solve.q and _known_rho(job, invariant) is None:
        lines.append("rho is not known yet. If q does not suit it, another q will replace it.")
    if not solve.q and invariant.rotates and job.start.guess is None:
        lines.append("The start may bring a larger q of its own.")
    lines += _room(ranks)
    if meshes["start"] < ranks.size:
        lines.append(f"Ranks share the q points, so only {meshes['start']} will work at the start.")
    if "max_q" in meshes:
        try:
            limits.check_room(meshes["max_q"] * intervals, n, borders, method, extra)
        except InputError as error:
            lines.append(f"The run cannot reach max_q. {error}")
    return "\n".join(lines)
