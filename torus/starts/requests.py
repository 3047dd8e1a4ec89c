"""What a start is asked to find, and the checks that the model can have it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models import Model
from torus.models.declarations import finite_array
from torus.models.periodicity import require_periodic
from torus.simulation.dynamics import Dynamics


class StartRequest(NamedTuple):
    """A kind of object, with rough values that choose among its equivalent frequencies."""

    kind: str
    rho: float | None = None
    T: float | None = None


def checked_dynamics(model: Model, request: StartRequest) -> Dynamics:
    """Return the model, ready to simulate.

    Raises InputError if it can have no such object, or if ρ, T or a forcing frequency is unusable.
    """
    dynamics = Dynamics(model)
    description, kinds = _possible_kinds(dynamics)
    if request.kind not in kinds:
        choices = " or ".join(map(repr, kinds))
        raise InputError(f"{description} has no {request.kind!r}: ask for {choices}.")
    if request.rho is not None and not np.isfinite(request.rho):
        raise InputError(f"rho must be finite, not {request.rho}.")
    if request.T is not None and not 0 < request.T < np.inf:
        raise InputError(f"T must be positive and finite, not {request.T}.")
    forcing = dynamics.forcing
    has_no_period = dynamics.is_forced and not dynamics.is_map and forcing[0] <= 0
    if has_no_period or not np.isfinite(forcing).all():
        raise InputError(
            f"The forcing frequencies are {(2 * np.pi * forcing).tolist()}. They must be finite, "
            "and a flow's first must be positive."
        )
    return dynamics


def _possible_kinds(dynamics: Dynamics) -> tuple[str, list[str]]:
    """Return what a message calls the model, and the kinds of object that it can have."""
    if dynamics.is_map and dynamics.is_forced:
        return "A map", ["curve", "torus"]
    if dynamics.is_map:
        return "A map", ["curve", "fixed-point", "torus"]
    if len(dynamics.forcing) >= 2:
        return "A flow with two forcing angles", ["torus"]
    if dynamics.is_forced:
        return "A flow", ["orbit", "torus"]
    return "A flow", ["orbit", "torus", "equilibrium"]


def checked_state(model: Model, initial: ArrayLike, large: bool = False) -> Array:
    """Return the initial condition (n,).

    Raises InputError if it does not suit the model, if the model is not periodic in its angles
    there, or if a model with angles is to be simulated as a `large` one.
    """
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
