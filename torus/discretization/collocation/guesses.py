"""From a guessed torus function, or a solution, to a first mesh."""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.collocation.fine_meshes import narrowed
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.settings import FIRST_Q, CollocationSettings
from torus.discretization.equations import Start
from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.invariants.probing import guess_inputs, probes, winding_of
from torus.models.function import Values

FIRST_INTERVALS = 20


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


def first_times(
    invariant: InvariantObject,
    settings: CollocationSettings,
    hint: Array | None,
    refinement: int = 1,
) -> Array:
    if not invariant.is_flow:
        return np.linspace(0, 1, invariant.cycle + 1)
    if isinstance(settings.intervals, tuple):
        return np.array(settings.intervals)
    hint = np.linspace(0, 1, FIRST_INTERVALS + 1) if hint is None else hint
    count = settings.intervals or refinement * (len(hint) - 1)
    return np.interp(np.linspace(0, 1, count + 1), np.linspace(0, 1, len(hint)), hint)


def start_from(
    invariant: InvariantObject,
    settings: CollocationSettings,
    guess: Guess,
    values: Values,
    ranks: Ranks,
    refinement: int,
) -> Start:
    """The guess on its first mesh, or on one that is `refinement` times finer."""
    least = refinement * max(FIRST_Q[invariant.model.kind], guess.points or 0)
    rho = values.get("rho", 0.0)
    p, q, direct = settings.lattice(invariant, rho, least) if invariant.rotates else (0, 1, False)
    winding = winding_of(invariant, guess)[0]
    times, wrapping = (
        first_times(invariant, settings, guess.times, refinement),
        _wrapping(invariant, guess, values, winding),
    )
    least = least if invariant.rotates else 1
    mesh = Mesh(Circle(p, q, ranks), times, winding, wrapping, least, direct)
    mesh = narrowed(invariant, settings, mesh, rho)
    phi, tau = mesh.coordinates()
    # A rank without points must call it too, since it may be collective.
    x = guess.function(np.append(phi + rho * tau, 0.0), np.append(tau, 0.0))[:-1]
    x = np.ascontiguousarray(x)
    return Start(CollocationEquations(invariant, settings, mesh, np.zeros(len(winding))), x)


def start_at(
    equations: CollocationEquations, x: Array, values: Values, departure: Array | None = None
) -> Start:
    """Return states on the mesh of these equations as a start, on a mesh that their settings allow."""
    invariant, settings, mesh = equations.invariant, equations.settings, equations.mesh
    equations = replace(equations, anchors={})
    if settings.intervals is not None:
        mesh = replace(mesh, times=first_times(invariant, settings, mesh.times))
    prescribed = settings.q or (settings.first_order and mesh.direct)
    is_smooth = invariant.rotates and not invariant.locked
    if is_smooth and (prescribed or mesh.circle.q > equations.largest_q):
        mesh = replace(equations.with_points(mesh.least_q, values["rho"]), times=mesh.times)
        mesh = narrowed(invariant, settings, mesh, values["rho"])
    if mesh is equations.mesh:
        return Start(equations, x, departure)
    move = equations.moved(x, values, mesh)
    return Start(move.equations, move.x, None if departure is None else move.carry(departure))
