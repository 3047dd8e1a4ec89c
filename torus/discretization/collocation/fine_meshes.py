"""Shortcuts for a very fine mesh that the user gave: a coarse solve first, and a narrow stencil."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torus_solvers.errors import NumericalError

from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.remeshing import move_to
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.collocation.settings import CollocationSettings
from torus.discretization.equations import Start
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# From this given q on, a mesh is probably far finer than its solution needs.
FINE_Q = {"map": 40_000, "flow": 2000}
# The coarse solve has at most this share of the points, so that a failed one wastes little.
COARSE_SHARE = 1 / 16
# With |s| = |qρ − p| below this, the error s (2πk/q)³ of three points is usually lost in rounding.
SMALL_OFFSET = 1e-4


def _is_very_fine(invariant: InvariantObject, settings: CollocationSettings, mesh: Mesh) -> bool:
    """Return whether the user gave a large q, for a curve or torus in the high-order scheme."""
    is_high_order = invariant.rotates_smoothly and not settings.first_order
    return bool(is_high_order and settings.q and mesh.circle.q >= FINE_Q[invariant.model.kind])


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
    """Improve a start on a very fine mesh, by the solution on a coarser one that adapts.

    Returns the start as it is if its mesh is not very fine, if it leaves a bifurcation, or if that
    solve fails. Collective.
    """
    invariant, settings, mesh = equations.invariant, equations.settings, equations.mesh
    leaves_bifurcation = start.departure is not None or bool(start.scalar_departure)
    if leaves_bifurcation or not _is_very_fine(invariant, settings, mesh):
        return start, values
    most = int(COARSE_SHARE * mesh.circle.q)
    adaptive = replace(equations, settings=replace(settings, q=None, max_q=most))
    try:
        coarse_mesh = adaptive.mesh_with_points(min(mesh.least_q, most), values["rho"])
        move = move_to(adaptive, start.x, values, coarse_mesh)
        coarse, solved = solve(Start(move.equations, move.x))
        fine = replace(cast(CollocationResidual, coarse.equations), settings=settings, anchors={})
        target = fine.mesh_with_points(mesh.least_q, solved["rho"])
    except NumericalError:
        return start, values
    move = move_to(fine, coarse.x, solved, narrowed(invariant, settings, target, solved["rho"]))
    return Start(move.equations, move.x), solved
