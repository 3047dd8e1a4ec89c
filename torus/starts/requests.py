"""Checks of what a start is asked to find."""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models import Model
from torus.models.declarations import finite_array
from torus.models.periodicity import require_periodic
from torus.simulation.dynamics import Dynamics


def checked_dynamics(model: Model, object: str, rho: float | None, T: float | None) -> Dynamics:
    """The model, ready to simulate, if it can have such an object."""
    system = Dynamics(model)
    forcing = system.forcing
    if system.is_map:
        possible, what = ["curve"] + ["fixed-point"] * (not len(forcing)) + ["torus"], "A map"
    elif len(forcing) >= 2:
        possible, what = ["torus"], "A flow with two forcing angles"
    else:
        possible, what = ["orbit", "torus"] + ["equilibrium"] * (not len(forcing)), "A flow"
    if object not in possible:
        raise InputError(f"{what} has no {object!r}: ask for {' or '.join(map(repr, possible))}.")
    if rho is not None and not np.isfinite(rho):
        raise InputError(f"rho must be finite, not {rho}.")
    if T is not None and not 0 < T < np.inf:
        raise InputError(f"T must be positive and finite, not {T}.")
    if not np.isfinite(forcing).all() or (not system.is_map and (forcing[:1] <= 0).any()):
        raise InputError(
            f"The forcing frequencies are {(2 * np.pi * forcing).tolist()}. They must be finite, "
            "and a flow's first must be positive."
        )
    return system


def checked_state(model: Model, initial: Any, large: bool) -> Array:
    """The initial condition (n,), at which the model is seen to repeat in its angles."""
    state = np.atleast_1d(finite_array(initial, "The initial condition"))
    if large and model.periods.any():
        raise InputError(
            "start.simulate: a large model with `angles` needs start.guess or start.run."
        )
    if state.shape != (model.layout.size,):
        raise InputError(
            f"The initial condition needs one number for each of {', '.join(model.state)}, "
            f"but has shape {state.shape}."
        )
    inputs = np.append(state, np.ones(len(model.forcing)))
    require_periodic(model, inputs[None], model.vector(model.parameters))
    return state
