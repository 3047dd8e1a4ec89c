"""Changes of the parameterization in φ, by which a branch crosses an Arnold tongue.

Near the tongue of p/q, the motion lingers by the periodic orbit that is about to lock, and v(φ)
steepens into a staircase. The curve itself stays smooth. So a branch enters and leaves the tongue
by a new parameterization v(φ + s(φ)), whose periodic function s is called the *slip*.
All functions here are collective.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.invariance import Slip


def slipped_states(mesh: Mesh, x: Array, slip: Slip, target: Mesh) -> Array:
    """Return v(φ + slip(φ), τ) at the links of `target`, from the states x (L, n) on `mesh`."""
    circle = target.circle
    periodic = lattice.resampled(mesh.circle, mesh.periodic_part(mesh.by_return(x)), circle, slip)
    states = target.with_winding(periodic) + slip(circle.phases())[:, None, None] * mesh.winding
    return np.ascontiguousarray(states.reshape(-1, x.shape[1]))


def slipped_slopes(equations: CollocationResidual, x: Array, slip: Slip, target: Mesh) -> Array:
    """Return ∂_φ v at (φ + slip(φ), τ) for the links of `target`, from the states x (L, n)."""
    mesh = equations.mesh
    slopes = equations.phi_slope(mesh.by_return(x), lattice.DERIVATIVE_HALF_WIDTH)
    return lattice.resampled(mesh.circle, slopes, target.circle, slip).reshape(-1, x.shape[1])


def low_passed_states(mesh: Mesh, x: Array, below: int) -> Array:
    """Return the states x (L, n), smoothed by a passage through a circle of few points.

    That circle holds only the wave numbers less than `below`, and always ±1 if no state winds.
    """
    # A contractible circle keeps its first mode, which is its size.
    fewest_points = 1 if mesh.winds else 3
    coarse = Circle(1, max(2 * below - 1, fewest_points), mesh.circle.ranks)
    samples = lattice.resampled(mesh.circle, mesh.periodic_part(mesh.by_return(x)), coarse)
    periodic = lattice.resampled(coarse, samples, mesh.circle)
    return np.ascontiguousarray(mesh.with_winding(periodic).reshape(x.shape))
