"""Where an object shrinks to the one from which it was born."""

import numpy as np
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.singularities import Singularity

from torus.bifurcations.bifurcation import equations_at
from torus.discretization.shape import Shape
from torus.stability.exponents import exponents

# The radius, and the arclength left, below which a shrinking object has collapsed.
VANISHING = 0.03
# The least rate, by arclength, at which a radius counts as shrinking.
SHRINKING = 1e-3
# An exponent below this is nearly neutral.
NEUTRAL = 1e-2
# The share of the way to an end point that one step may go.
APPROACH = 0.7


def collapse(state: BranchState, shape: Shape, name: str) -> list[Singularity]:
    invariant = shape.invariant
    if not {*invariant.angles[:1]} & {*invariant.phases} or shape.radius.rate > -SHRINKING:
        return []
    # The radius is linear in arclength near the end, and the parameter quadratic.
    distance = -1 / shape.radius.rate
    value = float(shape.values[name] + shape.slopes[name] * distance / 2)
    onto = {"curve": "a fixed point", "orbit": "an equilibrium", "torus": "a periodic orbit"}
    birth = "a Neimark–Sacker" if invariant.rotates else "a Hopf"
    birth = "an elliptic" if invariant.unfolded else birth
    closeness = VANISHING / max(distance, shape.radius.value)
    if closeness > 0.3 and not _is_nearly_neutral(state, shape):
        closeness = 0.0
    return [
        Singularity(
            f"the {invariant.kind} collapses onto {onto[invariant.kind]}, at {birth} point "
            f"near {name} = {value:.7g}",
            "collapse",
            APPROACH * distance,
            value,
            value,
            closeness,
            details={"collapse": {"parameter": name, "estimate": value}},
        )
    ]


def _is_nearly_neutral(state: BranchState, shape: Shape) -> bool:
    """What is about to vanish attracts or repels weakly, unlike what merely becomes small."""
    cocycle = equations_at(state).evaluate(state.u.states, shape.values, ()).cocycle
    if cocycle is None:
        return False
    return bool(
        cocycle.base.conserved or (np.abs(exponents(cocycle, 0.0).transversal) < NEUTRAL).any()
    )
