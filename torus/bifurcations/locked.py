"""The edges of an Arnold tongue, as folds of the periodic orbit that is locked in it.

At ρ = p/q exactly, the invariance equations on q points are those of that orbit. Through each
phase ψ of the curve there is one, at its own value λ(ψ) of the parameter. The folds are where
λ′ = 0, and the outermost ones are the edges.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import tangent_at
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.newton import Converged, Observer, Plane, converge
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.bifurcations.bifurcation import shape_at, system_at
from torus.bifurcations.resonance import Tongue
from torus.discretization.collocation.mesh import Mesh
from torus.problems.stages import rechosen
from torus.problems.system import StagedSystem

# How many orbits are solved for, in search of the folds.
PHASES = 10
# In a share of the distance between the orbit's points. The error in λ is its square.
PHASE_ACCURACY = 1e-9


def bunched(tongue: Tongue, share: float) -> Callable[[Array], Array]:
    """The Möbius slip of φ that undoes the bunching of a curve, or with `share` = a reverses it."""
    wave, turns = share * tongue.phase, 2j * np.pi * tongue.mode
    return lambda phi: -np.angle(1 + wave * np.exp(turns * phi)) / (np.pi * tongue.mode)


def slipped(mesh: Mesh, x: Array, target: Mesh, slip: Callable[[Array], Array]) -> Array:
    """The states v(φ + slip(φ), τ) on another circle."""
    grid = lattice.resampled(mesh.circle, mesh.wound(mesh.grid(x), -1), target.circle, slip)
    grid = target.wound(grid) + slip(target.circle.phases())[:, None, None] * mesh.winding
    return np.ascontiguousarray(grid.reshape(-1, x.shape[1]))


def edges(
    state: BranchState, tongue: Tongue, name: str, guess: float, observer: Observer | None
) -> tuple[Converged, Converged]:
    """The orbits with the least and the greatest value of `name`, which is roughly `guess`."""
    from scipy.optimize import brentq

    old, equations = system_at(state), shape_at(state).equations
    mesh = replace(equations.mesh, circle=Circle(tongue.p, tongue.q, equations.ranks), direct=False)
    invariant = replace(equations.invariant, q=tongue.q, locked=True)
    varied, values = old.stages.unknowns.index(name), old.values(state.u)
    ahead = state.u.plus((guess - values[name]) / state.tangent.scalars[varied], state.tangent)
    stages = replace(
        old.stages,
        zeros=tuple(zero for zero in old.stages.zeros if zero != "phase.phi"),
        held=rechosen(old.stages, old.stages.held, fix=["rho"]),
        values=old.values(ahead) | {"rho": tongue.p / tongue.q},
    )
    locked = replace(equations, invariant=invariant, mesh=mesh, anchors={})
    system = StagedSystem(stages, locked, old.method, old.tolerance)
    index = stages.unknowns.index(name)
    slopes = equations.phi_slope(equations.mesh.grid(state.u.states), lattice.DERIVATIVE)
    a = min(tongue.bunching, 0.9)
    evenly = bunched(tongue, a / (1 + np.sqrt(1 - a * a)))

    def orbit(share: float) -> Converged:
        psi = np.array([share / tongue.mode])

        def slip(phi: Array) -> Array:
            return np.asarray(0 * phi + psi + evenly(psi))

        u = system.vector(slipped(equations.mesh, state.u.states, mesh, slip), stages.values)
        along = lattice.resampled(equations.mesh.circle, slopes, mesh.circle, slip)
        normal = Vector(along.reshape(u.states.shape), np.zeros(len(u.scalars)))
        through = system.anchored(u)
        return converge(through, u, Plane(normal, through.linearize(u).scales), True, observer)

    @cache
    def slope(share: float) -> float:
        return slope(0.0) if share == 1 else float(tangent_at(orbit(share)).scalars[index])

    shares = np.linspace(0, 1, PHASES + 1).tolist()
    folds = [
        orbit(brentq(slope, low, high, xtol=PHASE_ACCURACY, maxiter=30, disp=False))
        for low, high in zip(shares, shares[1:], strict=False)
        if (slope(low) > 0) != (slope(high) > 0)
    ]
    if len(folds) < 2:
        raise NumericalError("the locked orbit has no two folds")
    folds.sort(key=lambda fold: fold.iterate.u.scalars[index])
    return folds[0], folds[-1]
