"""Where an object shrinks to the one from which it was born."""

import numpy as np
from torus_solvers.nonlinear.singularities import Singularity

from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.shape import Shape
from torus.stability.exponents import exponents

# The radius, and the arclength left, below which a shrinking object has collapsed.
VANISHING = 0.03


def collapse(shape: Shape, name: str) -> list[Singularity]:
    invariant = shape.field.invariant
    if not {*invariant.angles[:1]} & {*invariant.phases} or shape.radius.rate > -1e-3:
        return []
    # The radius is linear in arclength near the end, and the parameter quadratic.
    distance = -1 / shape.radius.rate
    value = float(shape.values[name] + shape.slopes[name] * distance / 2)
    onto = {"curve": "a fixed point", "orbit": "an equilibrium", "torus": "a periodic orbit"}
    birth = "Neimark–Sacker" if invariant.rotates else "Hopf"
    closeness = VANISHING / max(distance, shape.radius.value)
    if closeness > 0.3 and not _is_nearly_neutral(shape):
        closeness = 0.0
    return [
        Singularity(
            f"the {invariant.kind} collapses onto {onto[invariant.kind]}, at a {birth} point "
            f"near {name} = {value:.7g}",
            "collapse",
            0.7 * distance,
            value,
            value,
            closeness,
            details={"collapse": {"parameter": name, "estimate": value}},
        )
    ]


def _is_nearly_neutral(shape: Shape) -> bool:
    """What is about to vanish attracts or repels weakly, unlike what merely becomes small."""
    cocycle = InvariantEvaluation(shape.field, shape.x, shape.values, ()).cocycle
    return bool(np.abs(exponents(cocycle, 0.0).transversal).min(initial=np.inf) < 1e-2)
