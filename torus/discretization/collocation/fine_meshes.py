"""Shortcuts for a very fine mesh that the user gave: a coarse solve first, and a narrow stencil."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torus_solvers.errors import NumericalError

from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.collocation.settings import CollocationSettings
from torus.discretization.equations import Start
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# From this given q on, Newton's steps are taken on a mesh with at most this share of the points.
FINE_Q, COARSE_SHARE = {"map": 40_000, "flow": 2000}, 1 / 16
# With an offset s below this, the error s (2πk/q)³ of three points is usually lost in rounding.
SMALL_OFFSET = 1e-4


def _is_very_fine(invariant: InvariantObject, settings: CollocationSettings, mesh: Mesh) -> bool:
    is_plain = invariant.rotates and not (settings.first_order or invariant.locked)
    return bool(is_plain and settings.q and mesh.circle.q >= FINE_Q[invariant.model.kind])


def narrowed(
    invariant: InvariantObject, settings: CollocationSettings, mesh: Mesh, rho: float
) -> Mesh:
    """Return the mesh, with a stencil of three points for the shift by ρ if that should suffice."""
    offset = approximants.offset(rho, mesh.circle.p, mesh.circle.q)
    is_narrow = _is_very_fine(invariant, settings, mesh) and abs(offset) < SMALL_OFFSET
    return replace(mesh, narrow=is_narrow)


def via_coarser(
    equations: CollocationResidual,
    start: Start,
    values: Values,
    solve: Callable[[Start], tuple[Start, Values]],
) -> tuple[Start, Values]:
    """Improve a start on a very fine mesh, by the solution on a coarser one that adapts."""
    invariant, settings, mesh = equations.invariant, equations.settings, equations.mesh
    if start.departure is not None or start.shifts or not _is_very_fine(invariant, settings, mesh):
        return start, values
    most = int(COARSE_SHARE * mesh.circle.q)
    adaptive = replace(equations, settings=replace(settings, q=None, max_q=most))
    try:
        coarse_mesh = adaptive.with_points(min(mesh.least_q, most), values["rho"])
        move = adaptive.moved(start.x, values, coarse_mesh)
        coarse, solved = solve(Start(move.equations, move.x))
        fine = replace(cast(CollocationResidual, coarse.equations), settings=settings, anchors={})
        target = fine.with_points(mesh.least_q, solved["rho"])
    except NumericalError:
        return start, values
    move = fine.moved(coarse.x, solved, narrowed(invariant, settings, target, solved["rho"]))
    return Start(move.equations, move.x), solved
