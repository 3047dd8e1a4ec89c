"""The first mesh of a solve, with the states on it: from a guess, or from an earlier solution."""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.collocation.fine_meshes import narrowed
from torus.discretization.collocation.mesh import Mesh, respaced
from torus.discretization.collocation.remeshing import move_to
from torus.discretization.collocation.settings import FIRST_Q, CollocationSettings
from torus.discretization.equations import Start
from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.invariants.probe_points import guess_inputs, probes, winding_of
from torus.models.function import Values

# The intervals in τ for a guess that suggests none: enough for a smooth orbit, and they adapt.
FIRST_INTERVALS = 20
# A lift gains its winding exactly, and a map that wraps misses it by whole periods. This share of
# a period tells the two apart.
LIFT_GAP = 0.25


def first_times(
    invariant: InvariantObject,
    settings: CollocationSettings,
    suggested: Array | None,
    refinement: int = 1,
) -> Array:
    """Return the first mesh in τ, which for a map has one interval for each iterate of a return.

    A flow has the times that the settings give. Otherwise it has the density of the `suggested`
    times, with the given number of intervals or with `refinement` times as many as are suggested.
    """
    if not invariant.is_flow:
        return np.linspace(0, 1, invariant.cycle + 1)
    if isinstance(settings.intervals, tuple):
        return np.array(settings.intervals)
    if suggested is None:
        suggested = np.linspace(0, 1, FIRST_INTERVALS + 1)
    return respaced(suggested, settings.intervals or refinement * (len(suggested) - 1))


def start_from_guess(
    invariant: InvariantObject,
    settings: CollocationSettings,
    guess: Guess,
    values: Values,
    ranks: Ranks,
    refinement: int,
) -> Start:
    """Sample a guess on its first mesh, or on one that is `refinement` times finer. Collective."""
    rho = values.get("rho", 0.0)
    if invariant.rotates:
        least_q = refinement * max(FIRST_Q[invariant.model.kind], guess.points or 0)
        p, q, direct = settings.choose_lattice(invariant, rho, least_q)
    else:
        least_q = 1
        p, q = 0, 1
        direct = False
    winding = winding_of(invariant, guess)[0]
    times = first_times(invariant, settings, guess.times, refinement)
    wrapping = _wrapping(invariant, guess, values, winding)
    mesh = Mesh(Circle(p, q, ranks), times, winding, wrapping, least_q, direct)
    mesh = narrowed(invariant, settings, mesh, rho)

    phi, tau = mesh.coordinates()
    # The guess may be collective, so a rank without points must call it too. It gets a spare one.
    x = guess.function(np.append(phi + rho * tau, 0.0), np.append(tau, 0.0))[:-1]
    equations = CollocationEquations(invariant, settings, mesh, np.zeros(len(winding)))
    return Start(equations, np.ascontiguousarray(x))


def _wrapping(invariant: InvariantObject, guess: Guess, values: Values, winding: Array) -> Array:
    """Return the periods (n,) modulo which images are to be compared.

    That is 0 for a state that winds and of which a map is a lift, M(x + winding) = M(x) + winding.
    Its whole turns then count towards ρ.
    """
    model = invariant.model
    if invariant.is_flow or not winding.any():
        return model.periods
    parameters = model.vector(values)
    inputs = guess_inputs(invariant, guess, probes(invariant))
    turned = inputs.copy()
    turned[:, : len(winding)] += winding
    gaps = model.rhs.value(turned, parameters) - model.rhs.value(inputs, parameters) - winding
    is_lifted = (winding != 0) & (np.abs(gaps).max(axis=0) < LIFT_GAP * model.periods)
    return np.where(is_lifted, 0.0, model.periods)


def start_from_states(
    equations: CollocationEquations, x: Array, values: Values, departure: Array | None = None
) -> Start:
    """Return states x (L, n) as a start, moved to a mesh that the settings allow. Collective.

    They lie on the mesh of these equations, as does their `departure` from an old branch.
    """
    invariant, settings = equations.invariant, equations.settings
    equations = replace(equations, anchors={})
    mesh = equations.mesh
    if settings.intervals is not None:
        mesh = replace(mesh, times=first_times(invariant, settings, mesh.times))
    # The first-order scheme has no direct meshes.
    is_prescribed = settings.q or (settings.first_order and mesh.direct)
    if invariant.rotates_smoothly and (is_prescribed or mesh.circle.q > equations.largest_q):
        rho = values["rho"]
        mesh = replace(equations.mesh_with_points(mesh.least_q, rho), times=mesh.times)
        mesh = narrowed(invariant, settings, mesh, rho)
    if mesh is equations.mesh:
        return Start(equations, x, departure)
    move = move_to(equations, x, values, mesh)
    return Start(move.equations, move.x, None if departure is None else move.carry(departure))
