"""Unfolding terms ε·D, which make the dependent equations of a conservative system independent.

D must change the integral or the action, and is otherwise arbitrary. Since ε comes out as zero, no
derivative of D is needed.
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

PREFIX = "unfolding."


class Landings(NamedTuple):
    """Where the equations of this rank's mesh points land, which is where D is taken."""

    inputs: Array
    """What the model takes there (L, inputs)."""
    swings: Callable[[str], tuple[Array, Array]]
    """For an angle: the states (L, n) less their mean over it, and their gain (n,) in one turn."""
    shares: Array | float = 1.0
    """Each point's part of a return, as far as its equation is integrated over one."""


def unfolding_directions(
    invariant: InvariantObject, values: Values, landings: Landings, scale: Array, ranks: Ranks
) -> dict[str, Array]:
    """Return each D (L, n) by the name of its ε, as large as the states' `scale`. Collective."""
    model = invariant.model
    p = model.vector(values)
    directions = {}
    for name in invariant.unfolded:
        if name in model.integrals:
            direction = conservation.gradient(model, name, landings.inputs, p) * scale**2
        else:
            direction = _changing_action(model, p, landings, name, scale)
        size = float(ranks.max((largest_entries(direction) / scale).max()))
        direction = direction * landings.shares / (size or 1.0)
        if model.mass is not None:
            direction = model.mass.value(direction, p)
        directions[PREFIX + name] = direction
    return directions


def _changing_action(model: Model, p: Array, landings: Landings, angle: str, scale: Array) -> Array:
    """Return a direction (L, n) that changes the area which the circles along an angle enclose."""
    swing, winding = landings.swings(angle)
    if not winding.any():
        return swing
    # A circle that winds encloses nothing by swelling. It must move the way that speeds it up.
    pull = np.tile(winding / scale**2, (len(landings.inputs), 1))
    direction = model.rhs.jacobians(landings.inputs, p, len(scale)).transposed(pull)
    direction *= scale**2 * (model.periods == 0)
    return direction


def require_vanishing(invariant: InvariantObject, values: Values, error: float) -> None:
    """For a solution with this relative error."""
    for name in invariant.unfolded:
        if abs(drift := values[PREFIX + name]) > 100 * error + 1e-12:
            what = f"the integral '{name}'" if name in invariant.model.integrals else "the action"
            raise NumericalError(
                f"{what} is not conserved here: the states drift across its level by "
                f"{abs(drift):.1e} "
                "of their size in a return",
                "not conserved",
            )


def preserved_on(
    model: Model, inputs: Array, p: Array, ranks: Ranks, moving: Collection[str]
) -> str:
    """Collective."""
    p = p + 1e-3 * (np.abs(p) + 1e-2) * np.array([name in moving for name in model.parameters])
    some = np.concatenate(ranks.gather(inputs[:: len(inputs) // conservation.PROBES + 1]))
    return str(ranks.gather(conservation.preserved(model, some, p))[0])
