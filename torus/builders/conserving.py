"""What a conservative problem holds: its integrals, and a rotation number for each action."""

from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

from torus.invariants.guess import Guess, guess_of
from torus.invariants.objects import InvariantObject, StatePin
from torus.invariants.probing import guess_inputs, probes
from torus.invariants.scales import completed
from torus.models import conservation

# A gradient counts as zero, or as a combination of the earlier ones, below this share.
DEPENDENT = 1e-4


def start_inputs(invariant: InvariantObject, start: Any, ranks: Ranks) -> Array:
    """The model's inputs at some points of a guess, of a solution, or of the parent of a birth."""
    if not isinstance(start, Guess):
        start = guess_of(start.discrete.parameterization)
    return guess_inputs(invariant, start, probes(invariant)[:: 8 + 120 * invariant.is_higher])


def held_integrals(
    invariant: InvariantObject, inputs: Array, p: Array, born: bool
) -> tuple[str, ...]:
    """Those whose levels the object can be moved across. At a centre, an energy has no gradient."""
    model, found = invariant.model, list[str]()
    basis = np.zeros((0, len(inputs) * model.layout.size))
    if born:
        inputs = conservation.spread(inputs)[np.arange(len(inputs)) % conservation.PROBES]
    for name in model.integrals:
        slopes = conservation.gradient(model, name, inputs, p)
        if not invariant.angles:
            jacobians = model.rhs.jacobians(inputs, p, slopes.shape[1])
            pulled: Array = jacobians.transposed(slopes) - slopes * (not invariant.is_flow)
            if np.abs(pulled).max() > 1e-2 * (np.abs(slopes) @ abs(jacobians.mean())).max():
                continue
        row = slopes.ravel() / (np.linalg.norm(slopes) or 1.0)
        if np.linalg.norm(row := row - basis.T @ (basis @ row)) > DEPENDENT:
            found, basis = [*found, name], np.vstack([basis, row / np.linalg.norm(row)])
    return tuple(found)


def actions(invariant: InvariantObject, inputs: Array, p: Array) -> tuple[str, ...]:
    """The free angles φ along which it encloses something that the motion cannot change."""
    free, model = tuple(name for name in invariant.phases if name != "tau"), invariant.model
    kept = conservation.preserved(model, inputs, p) if free else ""
    across = model.layout.size - len(invariant.phases) - len(invariant.unfolded)
    count = min(across, len(free)) if kept == "symplectic" else int(bool(kept) and across == 1)
    return free[len(free) - count :]


def through(
    invariant: InvariantObject, guess: Guess, state: Array, p: Array
) -> tuple[Guess, StatePin]:
    """The guess with its angles counted from this state, and the pin that holds it there."""
    from scipy.optimize import least_squares

    model, places = invariant.model, probes(invariant)
    units = np.eye(places.shape[1])[
        [-1 if a == "tau" else invariant.circles.index(a) for a in invariant.phases]
    ]
    scale = completed(np.ptp(guess.at(places), axis=0))

    def misses(angles: Array) -> Array:
        return np.asarray(model.space.wrap(guess.at(np.atleast_2d(angles) @ units) - state) / scale)

    trials = np.random.default_rng(0).random((4096, len(units)))
    nearest = trials[np.linalg.norm(misses(trials), axis=1).argmin()]
    origin = least_squares(lambda angles: misses(angles)[0], nearest).x @ units
    u, shift = guess.function, origin[:-1] if invariant.is_higher else origin[0]
    guess = replace(guess, function=lambda phi, tau: u(phi + shift, tau + origin[-1]), times=None)
    here, (ahead, behind) = guess.at(0 * units[:1]), (guess.at(h * units) for h in (1e-3, -1e-3))
    inputs = np.append(state, np.zeros(len(model.forcing)))[None]
    levels = [
        conservation.gradient(model, k, inputs, p)[0] * scale
        for k in invariant.unfolded
        if k in model.integrals
    ]
    # The family leads across the object, and within any subspace that holds it, as its bends do.
    circles = [i for i, name in enumerate(invariant.phases) if name in invariant.unfolded]
    bends = (ahead + behind - 2 * here)[circles] / scale + 1e-12 * np.cos(
        np.outer(1 + np.array(circles), np.arange(len(state)))
    )
    tangents = (ahead - behind) / scale
    rows = np.linalg.qr(np.vstack([tangents, *levels, bends]).T)[0].T / scale
    names = [f"phase.{a}" for a in invariant.phases] + [
        f"through.{invariant.phases[i]}" for i in circles
    ]
    state = here[0] + model.space.wrap(state - here[0])
    return guess, StatePin(
        state,
        dict(zip(names, np.delete(rows, len(tangents) + np.arange(len(levels)), 0), strict=True)),
    )
