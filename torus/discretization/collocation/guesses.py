"""From a guessed torus function, or a solution, to a first mesh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.equations import Start
from torus.invariants import approximants
from torus.invariants.guess import Guess
from torus.invariants.objects import FIRST_Q, InvariantObject
from torus.invariants.probing import guess_inputs, probes, winding_of
from torus.models.function import Values

FIRST_INTERVALS = 20
# From this given q on, Newton's steps are taken on a mesh with at most this share of the points.
FINE_Q, COARSE_SHARE = {"map": 40_000, "flow": 2000}, 1 / 16
# With an offset s below this, the error s (2πk/q)³ of three points is usually lost in rounding.
SMALL_OFFSET = 1e-4


def _wrapping(invariant: InvariantObject, guess: Guess, values: Values, winding: Array) -> Array:
    """Where a map is a lift of an angle that winds, whole turns count towards ρ and are kept."""
    model = invariant.model
    if invariant.is_flow or not winding.any():
        return model.periods
    inputs, p = guess_inputs(invariant, guess, probes(invariant)), model.vector(values)
    turned = inputs.copy()
    turned[:, : len(winding)] += winding
    gap = model.rhs.value(turned, p) - model.rhs.value(inputs, p) - winding
    lifted = (winding != 0) & (np.abs(gap).max(axis=0) < 0.25 * model.periods)
    return np.where(lifted, 0.0, model.periods)


def first_times(invariant: InvariantObject, hint: Array | None, refinement: int = 1) -> Array:
    if not invariant.is_flow:
        return np.linspace(0, 1, invariant.cycle + 1)
    if isinstance(invariant.intervals, tuple):
        return np.array(invariant.intervals)
    hint = np.linspace(0, 1, FIRST_INTERVALS + 1) if hint is None else hint
    count = invariant.intervals or refinement * (len(hint) - 1)
    return np.interp(np.linspace(0, 1, count + 1), np.linspace(0, 1, len(hint)), hint)


def start_from(
    invariant: InvariantObject, guess: Guess, values: Values, ranks: Ranks, refinement: int
) -> Start:
    """The guess on its first mesh, or on one that is `refinement` times finer."""
    least = refinement * max(FIRST_Q[invariant.model.kind], guess.points or 0)
    rho = values.get("rho", 0.0)
    p, q, direct = invariant.lattice(rho, least) if invariant.rotates else (0, 1, False)
    winding = winding_of(invariant, guess)[0]
    times, wrapping = (
        first_times(invariant, guess.times, refinement),
        _wrapping(invariant, guess, values, winding),
    )
    least = least if invariant.rotates else 1
    mesh = Mesh(Circle(p, q, ranks), times, winding, wrapping, least, direct)
    mesh = _narrowed(invariant, mesh, rho)
    phi, tau = mesh.coordinates()
    # A rank without points must call it too, since it may be collective.
    x = guess.function(np.append(phi + rho * tau, 0.0), np.append(tau, 0.0))[:-1]
    x = np.ascontiguousarray(x)
    return Start(CollocationEquations(invariant, mesh, np.zeros(len(winding))), x)


def _is_very_fine(invariant: InvariantObject, mesh: Mesh) -> bool:
    plain = invariant.rotates and not (invariant.first_order or invariant.locked)
    return bool(plain and invariant.q and mesh.circle.q >= FINE_Q[invariant.model.kind])


def _narrowed(invariant: InvariantObject, mesh: Mesh, rho: float) -> Mesh:
    offset = approximants.offset(rho, mesh.circle.p, mesh.circle.q)
    return replace(mesh, narrow=_is_very_fine(invariant, mesh) and abs(offset) < SMALL_OFFSET)


def via_coarser(
    start: Start, values: Values, solve: Callable[[Start], tuple[Start, Values]]
) -> tuple[Start, Values]:
    """A better start on a very fine mesh that the user gave: the solution on one that adapts."""
    equations = start.equations
    if (
        not isinstance(equations, CollocationEquations)
        or start.departure is not None
        or start.shifts
    ):
        return start, values
    given, mesh = equations.invariant, equations.mesh
    if not _is_very_fine(given, mesh):
        return start, values
    most = int(COARSE_SHARE * mesh.circle.q)
    adaptive = replace(equations, invariant=replace(given, q=None, max_q=most))
    try:
        rough = adaptive.with_points(min(mesh.least_q, most), values["rho"])
        move = adaptive.moved(start.x, values, rough)
        found, solved = solve(Start(move.equations, move.x))
        assert isinstance(found.equations, CollocationEquations)
        fine = replace(found.equations, invariant=given, anchors={})
        target = fine.with_points(mesh.least_q, solved["rho"])
    except NumericalError:
        return start, values
    move = fine.moved(found.x, solved, _narrowed(given, target, solved["rho"]))
    return Start(move.equations, move.x), solved


def start_at(
    invariant: InvariantObject,
    equations: CollocationEquations,
    x: Array,
    values: Values,
    departure: Array | None = None,
) -> Start:
    """A solution as the start of another problem of its kind."""
    equations, mesh = replace(equations, invariant=invariant, anchors={}), equations.mesh
    if invariant.intervals is not None:
        mesh = replace(mesh, times=first_times(invariant, mesh.times))
    prescribed = invariant.q or (invariant.first_order and mesh.direct)
    if (
        invariant.rotates
        and not invariant.locked
        and (prescribed or mesh.circle.q > invariant.largest_q)
    ):
        mesh = replace(equations.with_points(mesh.least_q, values["rho"]), times=mesh.times)
        mesh = _narrowed(invariant, mesh, values["rho"])
    if mesh is equations.mesh:
        return Start(equations, x, departure)
    move = equations.moved(x, values, mesh)
    return Start(move.equations, move.x, None if departure is None else move.carry(departure))
