"""Collapse, where an orbit, a curve or a torus shrinks onto the object from which it was born.

This is a Hopf or Neimark–Sacker point, seen from the branch that is born at it. By the normal form,
the radius r is linear in the arclength s that is left, and the parameter p is quadratic:

    s = −r/r′,    p* = p + p′s/2.

The equations are singular at r = 0, so the branch stops a little before, with that estimate. The
*closeness* of the collapse rises from 0 far away to 1 where the branch stops.
"""

import numpy as np
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.singularities import Singularity

from torus.bifurcations.points import equations_at
from torus.discretization.shape import Shape
from torus.invariants.objects import InvariantObject
from torus.stability.exponents import compute_exponents

# An object has collapsed once both its radius and the arclength that is left are below this.
VANISHING = 0.03
# A radius whose logarithm falls more slowly than this, by arclength, foretells no collapse.
LEAST_SHRINKING_RATE = 1e-3
# The exponents are costly, so only from this closeness on must a collapse show in them too.
CHECKED_CLOSENESS = 0.3
# The radial exponent vanishes like r², so near a collapse some exponent is below this.
NEUTRAL_EXPONENT = 1e-2
# The share of the way to an end point that one step may go, so that it does not pass the point.
APPROACH_SHARE = 0.7

PARENT_OF = {"curve": "a fixed point", "orbit": "an equilibrium", "torus": "a periodic orbit"}


def collapse_ahead(state: BranchState, shape: Shape, name: str) -> list[Singularity]:
    """Return the collapse that lies ahead if the object shrinks, and otherwise nothing.

    `shape` is that of `state`, and `name` is the varied unknown. Collective.
    """
    invariant = shape.invariant
    # An object cannot shrink along an angle that forcing imposes.
    has_free_angle = bool(invariant.angles) and invariant.angles[0] in invariant.phases
    if not has_free_angle or shape.radius.rate > -LEAST_SHRINKING_RATE:
        return []
    distance = -1 / shape.radius.rate
    estimate = float(shape.values[name] + shape.slopes[name] * distance / 2)
    closeness = VANISHING / max(distance, shape.radius.value)
    if closeness > CHECKED_CLOSENESS and not _is_nearly_neutral(state, shape):
        closeness = 0.0
    collapse = Singularity(
        f"the {invariant.kind} collapses onto {PARENT_OF[invariant.kind]}, at "
        f"{_birthplace(invariant)} near {name} = {estimate:.7g}",
        "collapse",
        distance=APPROACH_SHARE * distance,
        near=estimate,
        far=estimate,
        closeness=closeness,
        details={"collapse": {"parameter": name, "estimate": estimate}},
    )
    return [collapse]


def _birthplace(invariant: InvariantObject) -> str:
    """Name the kind of point at which such an object is born."""
    if invariant.unfolded:
        return "an elliptic point"
    return "a Neimark–Sacker point" if invariant.rotates else "a Hopf point"


def _is_nearly_neutral(state: BranchState, shape: Shape) -> bool:
    """Return whether the object attracts or repels weakly, unlike one that merely becomes small."""
    cocycle = equations_at(state).evaluate(state.u.states, shape.values, free=()).cocycle
    if cocycle is None:
        return False
    if cocycle.base.conserved:
        return True
    transversal = compute_exponents(cocycle, estimate=0.0).transversal
    return bool((np.abs(transversal) < NEUTRAL_EXPONENT).any())
