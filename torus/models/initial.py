"""An initial condition of a model of vectors, as users give it."""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models import declarations
from torus.models.model import Model


def initial_state(model: Model, given: Any, where: str) -> Array:
    """(n,), from all components or from an entry for each state. A scalar fills a vector."""
    layout = model.layout
    entries = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if len(entries) == layout.size > len(layout.names):
        return declarations.finite_array(entries, where)
    if len(entries) != len(layout.names):
        raise InputError(
            f"{where}: expected one entry for each state, {len(layout.names)} in all, not "
            f"{len(entries)}."
        )
    texts = [entry if isinstance(entry, str) else "0" for entry in entries]
    others = [
        0.0 if isinstance(entry, str) else declarations.finite_array(entry, where)
        for entry in entries
    ]
    assert model.vectors is not None
    found = model.vectors.states(texts, model.parameters, where) + layout.joined(others, 1, where)
    return declarations.finite_array(found[0], where)
