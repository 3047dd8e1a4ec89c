"""The edges of an Arnold tongue, as folds of the periodic orbit that is locked in it.

At ρ = p/q exactly, the invariance equations on q points are those of that orbit. Through each
phase ψ of the curve there is one, at its own value λ(ψ) of the parameter. The folds are where
λ′ = 0, and the outermost ones are the edges.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import tangent_at
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.newton import Converged, Observer, Plane, converge

from torus.bifurcations.bifurcation import system_at
from torus.bifurcations.resonance import Tongue
from torus.discretization.invariance import LockableEquations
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


def lockable_at(state: BranchState) -> LockableEquations:
    """Return the equations at a point of a branch that crosses tongues."""
    return cast(LockableEquations, system_at(state).equations)


def edges(
    state: BranchState, tongue: Tongue, name: str, guess: float, observer: Observer | None
) -> tuple[Converged, Converged]:
    """The orbits with the least and the greatest value of `name`, which is roughly `guess`."""
    from scipy.optimize import brentq

    old, equations = system_at(state), lockable_at(state)
    varied, values = old.stages.unknowns.index(name), old.values(state.u)
    ahead = state.u.plus((guess - values[name]) / state.tangent.scalars[varied], state.tangent)
    stages = replace(
        old.stages,
        zeros=tuple(zero for zero in old.stages.zeros if zero != "phase.phi"),
        held=rechosen(old.stages, old.stages.held, fix=["rho"]),
        values=old.values(ahead) | {"rho": tongue.p / tongue.q},
    )
    locked = equations.locked(tongue.p, tongue.q)
    system = StagedSystem(stages, locked, old.method, old.tolerance)
    index = stages.unknowns.index(name)
    a = min(tongue.bunching, 0.9)
    evenly = bunched(tongue, a / (1 + np.sqrt(1 - a * a)))

    def orbit(share: float) -> Converged:
        psi = np.array([share / tongue.mode])

        def slip(phi: Array) -> Array:
            return np.asarray(0 * phi + psi + evenly(psi))

        u = system.vector(equations.slipped(state.u.states, slip, locked), stages.values)
        along = equations.slipped_tangent(state.u.states, slip, locked)
        normal = Vector(along, np.zeros(len(u.scalars)))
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
