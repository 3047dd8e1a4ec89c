"""The choice of a finer or a leaner mesh in φ, from the errors of the present one.

The error of an analytic function falls exponentially with q, which predicts the q that is needed.
Both functions return the present mesh itself if it is to be kept.

`allowed` is the part of the tolerance that the mesh in φ may use, and `aim` is the error, no
larger, for which it is chosen. `point` is the evaluation of the equations at the whole solution.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.parallel import lattice

from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.phi_errors import PhiErrors, has_spare_links, relative_size
from torus.discretization.collocation.settings import FIRST_Q
from torus.invariants import approximants

# An error below this share of the aim is negligible, so that a cheaper mesh or stencil will do.
NEGLIGIBLE_SHARE = 1e-3
# The blocks' highest modes may exceed the allowed error by this factor: no state depends on them.
BLOCKS_LEEWAY = 1e3
# A finer mesh is chosen for an error this many times below the aim, so that one refinement will do.
OVERSHOOT = 10
# A larger error tells nothing of the rate at which the modes fall, and is taken as this.
LARGEST_TELLING_ERROR = 0.1
# q grows by at least this factor, to be worth another solve.
LEAST_GROWTH = 1.3
# It grows by at most this factor, since the prediction is uncertain.
MOST_GROWTH = 3.0
# It grows by this factor if only monitors or blocks are unresolved, for which nothing predicts q.
BLIND_GROWTH = 2.0
# The modes near q/4 are the highest of a halved mesh, so they must be below this share of the aim.
THINNED_SHARE = 1e-2
# A leaner mesh keeps this share of the points: a little over the half that was tested.
KEPT_SHARE = 0.55


def finer_in_phi(
    point: CollocationEvaluation, errors: PhiErrors, aim: float, allowed: float
) -> Mesh:
    """Return the mesh on which to solve again, so that the error falls below `aim`.

    Raises NumericalError if the error is above `allowed`, and q may adapt but cannot grow.
    """
    equations, mesh = point.equations, point.equations.mesh
    if mesh.narrow and errors.stencil > NEGLIGIBLE_SHARE * aim:
        return replace(mesh, narrow=False)
    if equations.settings.q:
        return mesh
    is_unresolved = errors.monitors > aim or errors.blocks > BLOCKS_LEEWAY * allowed
    if errors.total > aim:
        predicted = np.log(aim / OVERSHOOT) / np.log(min(errors.total, LARGEST_TELLING_ERROR))
        growth = np.clip(predicted, LEAST_GROWTH, MOST_GROWTH)
    elif is_unresolved and has_spare_links(point):
        growth = BLIND_GROWTH
    else:
        return mesh
    finer = equations.mesh_with_points(int(np.ceil(mesh.circle.q * growth)), point.values["rho"])
    if finer.circle.q > mesh.circle.q:
        return finer
    if errors.total <= allowed:
        return mesh
    raise _unresolved(point, errors.total)


def _unresolved(point: CollocationEvaluation, error: float) -> NumericalError:
    """Return the failure of a mesh that cannot grow, for a rational ρ or for the limit on q."""
    equations = point.equations
    q = equations.mesh.circle.q
    fraction = approximants.resonant_fraction(point.values["rho"], equations.invariant.imposed_rho)
    if fraction is not None and fraction[1] <= q:
        numerator, denominator = fraction
        return NumericalError(
            f"rho = {numerator}/{denominator} is rational, and this resonance leaves an error of "
            f"{error:.1e}, above the tolerance; take an irrational rho nearby, or give "
            f"q = {denominator} to accept the periodic orbit",
            "resonance",
        )
    return NumericalError(
        f"q = {q} leaves an error of {error:.1e}, above the tolerance, and max_q = "
        f"{equations.largest_q} allows no finer mesh",
        "resolution",
    )


def leaner_in_phi(point: CollocationEvaluation, errors: PhiErrors, aim: float) -> Mesh:
    """Return a mesh of about half the points, if that would still meet the `aim`. Collective."""
    equations, mesh = point.equations, point.equations.mesh
    if equations.settings.q or mesh.least_q < 2 * FIRST_Q[equations.model.kind]:
        return mesh
    if max(errors.total, errors.monitors, errors.blocks / BLOCKS_LEEWAY) > NEGLIGIBLE_SHARE * aim:
        return mesh
    periodic = mesh.periodic_part(mesh.by_return(point.x))
    modes_near_quarter = lattice.highest_modes(mesh.circle, periodic, stride=2)
    if relative_size(point, modes_near_quarter) > THINNED_SHARE * aim:
        return mesh
    leaner = equations.mesh_with_points(int(KEPT_SHARE * mesh.circle.q), point.values["rho"])
    return leaner if leaner.circle.q < mesh.circle.q else mesh
