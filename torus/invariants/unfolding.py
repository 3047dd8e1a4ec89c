"""Unfolding terms ε·D, which make the dependent equations of a conservative system independent.

Each first integral, and in a symplectic system each action, makes one of the invariance equations
follow from the others. So an unknown ε is added for each:

    residual + ε·D = 0.

The direction D must change the integral or the action, and is otherwise arbitrary. Nothing else
changes that quantity, so a closed solution has ε = 0, and no derivative of D is needed.

The test `preserved_on` serves only the analysis of stability, and the bifurcation tests that rest
on that. It decides nothing about unfolding.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.ranks import Ranks

from torus.invariants.objects import InvariantObject
from torus.models import conservation
from torus.models.function import Values
from torus.models.model import Model

# The name of an ε is this, followed by that of its integral or angle.
UNFOLDING_PREFIX = "unfolding."
# A discretization conserves only up to its error, so ε may be this many times the estimate.
DRIFT_PER_ERROR = 100
# An ε below this is rounding, however small the error estimate is.
ROUNDING_DRIFT = 1e-12
# A moving parameter is changed by this share, to leave a value that is conservative by accident.
NUDGE_SHARE = 1e-3
# That share is of the parameter's size plus this, so that one at zero moves too.
LEAST_PARAMETER_SIZE = 1e-2


class UnfoldingSites(NamedTuple):
    """Where D is evaluated for the equations of this rank's mesh points.

    That is the end of each link or iterate, or for a flow on a Fourier grid the grid's own points.
    """

    inputs: Array
    """What the model takes there (L, inputs)."""
    swings: Callable[[str], tuple[Array, Array]]
    """For an angle: the states (L, n) less their mean over it, and their winding (n,) along it."""
    widths: Array | float = 1.0
    """Each link's width in τ (L, 1), or 1 for a Fourier grid or a return of a single link."""


def unfolding_directions(
    invariant: InvariantObject, values: Values, sites: UnfoldingSites, scale: Array, ranks: Ranks
) -> dict[str, Array]:
    """Return each D (L, n) by the name of its ε. Collective.

    D is as large as the states' `scale` (n,), so that ε is their relative drift in a return.
    """
    model = invariant.model
    p = model.vector(values)
    directions = {}
    for name in invariant.unfolded:
        if name in model.integrals:
            direction = conservation.monitor_gradient(model, name, sites.inputs, p) * scale**2
        else:
            direction = _changing_action(model, p, sites, name, scale)
        size = float(ranks.max((largest_entries(direction) / scale).max()))
        direction = direction * sites.widths / (size or 1.0)
        if model.mass is not None:
            direction = model.mass.value(direction, p)
        directions[UNFOLDING_PREFIX + name] = direction
    return directions


def _changing_action(
    model: Model, p: Array, sites: UnfoldingSites, angle: str, scale: Array
) -> Array:
    """Return a direction (L, n) that changes the area which the circles along an angle enclose."""
    swing, winding = sites.swings(angle)
    if not winding.any():
        return swing
    # Swelling does not change the action of a circle that winds. There D is the gradient of its
    # speed along the winding, in the components that are not angles.
    along_winding = np.tile(winding / scale**2, (len(sites.inputs), 1))
    direction = model.rhs.jacobians(sites.inputs, p, len(scale)).transposed(along_winding)
    direction *= np.where(model.periods == 0, scale**2, 0.0)
    return direction


def require_vanishing(invariant: InvariantObject, values: Values, error: float) -> None:
    """Raise NumericalError if an ε is larger than a solution's relative `error` explains.

    The model then does not conserve what it was said to, and the solution is not one of its own.
    """
    for name in invariant.unfolded:
        drift = abs(values[UNFOLDING_PREFIX + name])
        if drift > DRIFT_PER_ERROR * error + ROUNDING_DRIFT:
            is_integral = name in invariant.model.integrals
            quantity = f"the integral '{name}'" if is_integral else "the action"
            raise NumericalError(
                f"{quantity} is not conserved here: the states drift across its level by "
                f"{drift:.1e} of their size in a return",
                "not conserved",
            )


def preserved_on(
    model: Model, inputs: Array, p: Array, ranks: Ranks, moving: Collection[str]
) -> str:
    """Return what the model preserves on a solution: "symplectic", "volume" or "". Collective.

    `inputs` (L, inputs) are the model's at this rank's points. A model that cannot be tested gives
    "" too. The answer must outlast a small change of the parameters that are `moving` along the
    branch.
    """
    is_moving = np.array([name in moving for name in model.parameters], bool)
    nudges = NUDGE_SHARE * (np.abs(p) + LEAST_PARAMETER_SIZE)
    nudged = p + np.where(is_moving, nudges, 0.0)
    stride = len(inputs) // conservation.PROBES + 1
    samples = np.concatenate(ranks.gather(inputs[::stride]))
    verdicts = ranks.gather(conservation.preserved_structure(model, samples, nudged))
    # All ranks take the first one's verdict, so that rounding cannot make them disagree.
    return str(verdicts[0])
