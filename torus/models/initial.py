"""An initial condition, as users give it, of a model whose named states may be vectors."""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.declarations import finite_array
from torus.models.model import Model


def initial_state(model: Model, condition: Any, where: str) -> Array:
    """Return the components (n,) of a user's initial condition, or raise InputError.

    `condition` lists either all components, or an entry for each state. An entry is a vector, a
    number that fills one, or an expression in the model's arrays and parameters. The model must
    have `vectors`, and n counts the components of all its states.
    """
    layout = model.layout
    is_list = np.iterable(condition) and not isinstance(condition, str)
    entries = list(condition) if is_list else [condition]
    if len(entries) == layout.size > len(layout.names):
        return finite_array(entries, where)
    if len(entries) != len(layout.names):
        raise InputError(
            f"{where}: expected one entry for each state, {len(layout.names)} in all, not "
            f"{len(entries)}."
        )
    # Texts and numbers are read apart, each with zeros in the other's places, and then added.
    texts = [entry if isinstance(entry, str) else "0" for entry in entries]
    numbers = [0.0 if isinstance(entry, str) else finite_array(entry, where) for entry in entries]
    assert model.vectors is not None
    from_texts = model.vectors.evaluate_states(texts, model.parameters, where)
    from_numbers = layout.joined(numbers, count=1, where=where)
    return finite_array((from_texts + from_numbers)[0], where)
