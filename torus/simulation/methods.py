"""The choice of an integrator, by whether a model is a map or a flow, and small or large."""

from numpy.typing import ArrayLike
from torus_solvers.arrays import Array

from torus.models import Model
from torus.simulation.dense import DenseIntegrator
from torus.simulation.dynamics import Dynamics
from torus.simulation.integrator import Integrator
from torus.simulation.iteration import LargeMapIterator, MapIterator
from torus.simulation.sdirk import SdirkIntegrator


def small_integrator(
    dynamics: Dynamics, state: ArrayLike, time: float = 0.0, size: Array | float = 0.0
) -> Integrator:
    """Return an accurate integrator for a small model. A shallow copy moves on independently."""
    method = MapIterator if dynamics.is_map else DenseIntegrator
    return method(dynamics, state, time, size)


def large_integrator(model: Model, state: Array) -> Integrator:
    """Return an integrator for a large model, from time 0. A flow's is rough."""
    if model.kind == "map":
        return LargeMapIterator(Dynamics(model), state)
    return SdirkIntegrator(model, state)
