"""Where an object shrinks to the one from which it was born."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.singularities import Singularity

from torus.bifurcations.bifurcation import shape_at, system_at
from torus.discretization.collocation.shape import Shape, Trend
from torus.discretization.fourier.equations import FourierEquations
from torus.models.function import Values
from torus.stability.exponents import exponents

# The radius, and the arclength left, below which a shrinking object has collapsed.
VANISHING = 0.03
# The least rate, by arclength, at which a radius counts as shrinking.
SHRINKING = 1e-3
# An exponent below this is nearly neutral.
NEUTRAL = 1e-2
# The share of the way to an end point that one step may go.
APPROACH = 0.7


def collapse(shape: Any, name: str) -> list[Singularity]:
    invariant = shape.equations.invariant
    if not {*invariant.angles[:1]} & {*invariant.phases} or shape.radius.rate > -SHRINKING:
        return []
    # The radius is linear in arclength near the end, and the parameter quadratic.
    distance = -1 / shape.radius.rate
    value = float(shape.values[name] + shape.slopes[name] * distance / 2)
    onto = {"curve": "a fixed point", "orbit": "an equilibrium", "torus": "a periodic orbit"}
    birth = "a Neimark–Sacker" if invariant.rotates else "a Hopf"
    birth = "an elliptic" if invariant.unfolded else birth
    closeness = VANISHING / max(distance, shape.radius.value)
    if closeness > 0.3 and not _is_nearly_neutral(shape):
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


def _is_nearly_neutral(shape: Any) -> bool:
    """What is about to vanish attracts or repels weakly, unlike what merely becomes small."""
    cocycle = shape.equations.evaluate(shape.x, shape.values, ()).cocycle
    if cocycle is None:
        return False
    return bool(cocycle.conserved or (np.abs(exponents(cocycle, 0.0).transversal) < NEUTRAL).any())


@dataclass(frozen=True, eq=False)
class GridShape:
    """What `collapse` reads, of a solution on a Fourier grid."""

    equations: FourierEquations
    x: Array
    values: Values
    slopes: Values
    radius: Trend


def any_shape(state: BranchState) -> Shape | GridShape:
    shape, system = shape_at(state), system_at(state)
    if not isinstance(equations := system.equations, FourierEquations):
        return shape
    first, flat = np.eye(len(equations.axes))[0], replace(equations, winding=0 * equations.winding)
    slope, turn = equations.slope(shape.x, first), flat.slope(shape.change, first)
    weights = equations.weights() / (2 * np.pi * shape.scale) ** 2
    square, change = equations.ranks.sum(
        [np.sum(weights * slope**2), np.sum(weights * slope * turn)]
    )
    radius = Trend(float(np.sqrt(square)), float(change / square) if square > 0 else 0.0)
    return GridShape(equations, shape.x, shape.values, shape.slopes, radius)
