"""Unfolding terms ε·D, which make the dependent equations of a conservative system independent.

D must change the integral or the action, and is otherwise arbitrary. Since ε comes out as zero, no
derivative of D is needed.
"""

from collections.abc import Callable, Collection
from copy import copy
from typing import Any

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


def unfold(
    point: Any,
    inputs: Array,
    swings: Callable[[str], tuple[Array, Array]],
    shares: Array | float = 1.0,
) -> dict[str, Array]:
    """Add the terms to an evaluation's residual, and give each D (L, n) by its variable.

    `inputs` are where its equations land, and `shares` their parts of a return. `swings` gives for
    an angle the states there less their mean over it, and what they gain in one turn.
    """
    invariant, found, ranks = point.equations.invariant, {}, point.equations.ranks
    model, scale = invariant.model, point.scale
    p = model.vector(point.values)
    for name in invariant.unfolded:
        if name in model.integrals:
            direction = conservation.gradient(model, name, inputs, p) * scale**2
        else:
            # Swelling changes the area that a circle encloses. One that winds must move instead.
            direction, winding = swings(name)
            if winding.any():
                pull = np.tile(winding / scale**2, (len(inputs), 1))
                direction = model.rhs.jacobians(inputs, p, len(scale)).transposed(pull)
                direction *= scale**2 * (model.periods == 0)
        direction = (
            direction
            * shares
            / (float(ranks.max((largest_entries(direction) / scale).max())) or 1.0)
        )
        found[PREFIX + name] = direction if model.mass is None else model.mass.value(direction, p)
        point.residual += point.values.get(PREFIX + name, 0.0) * found[PREFIX + name]
    return found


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


def pinned_rows(
    invariant: InvariantObject, shape: tuple[int, ...], first: bool
) -> dict[str, tuple[Array, float]]:
    """The rows (L, n) and levels of a pin. `first` says that this rank has the first mesh point."""
    state, rows = invariant.pin or (None, {})
    start = (np.arange(shape[0]) == 0)[:, None] * first
    return {name: (start * row, float(row @ state)) for name, row in rows.items()}


def preserved_on(
    model: Model, inputs: Array, p: Array, ranks: Ranks, moving: Collection[str]
) -> str:
    """Collective."""
    p = p + 1e-3 * (np.abs(p) + 1e-2) * np.array([name in moving for name in model.parameters])
    some = np.concatenate(ranks.gather(inputs[:: len(inputs) // conservation.PROBES + 1]))
    return str(ranks.gather(conservation.preserved(model, some, p))[0])


def without_unfolding(point: Any) -> Any:
    """An evaluation with the residual of the equations alone, from which errors are estimated."""
    found, names = copy(point), [PREFIX + name for name in point.equations.invariant.unfolded]
    found.residual = point.residual - sum(point.values[name] * point.column(name) for name in names)
    return found
