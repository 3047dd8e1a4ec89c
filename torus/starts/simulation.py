"""A starting guess for a small model, from the trajectory through an initial condition."""

from numpy.typing import ArrayLike
from torus_solvers.errors import NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.invariants.kinds import POINT_KINDS
from torus.models import Model
from torus.simulation.integrator import Integrator
from torus.simulation.methods import small_integrator
from torus.simulation.settling import settle
from torus.starts import outcomes
from torus.starts.requests import StartRequest, checked_dynamics, checked_state
from torus.starts.small import SmallModelObserver


def guess_from_simulation(
    model: Model,
    initial: ArrayLike,
    object: str,
    rho: float | None = None,
    T: float | None = None,
) -> Guess:
    """Return the object on which the trajectory from `initial` (n,) settles.

    A rough `rho` and `T` choose among the equivalent frequencies, and the guess holds the measured
    ones. A trajectory that does something else raises a NumericalError that says what.
    """
    request = StartRequest(object, rho, T)
    dynamics = checked_dynamics(model, request)
    state = checked_state(model, initial)
    return guess_from_trajectory(small_integrator(dynamics, state), request)


def guess_from_trajectory(integrator: Integrator, request: StartRequest) -> Guess:
    """Return the object on which a small model's integrator settles, from wherever it stands."""
    if request.kind in POINT_KINDS:
        return _resting_state(integrator)
    return settle(integrator, SmallModelObserver(integrator, request))


def _resting_state(integrator: Integrator) -> Guess:
    """Return the fixed point or the equilibrium to which a trajectory goes.

    A curve or an orbit is searched for, and rest shows as that search's error "fixed point". Raises
    NumericalError if the search finds a motion, or fails in another way.
    """
    simplest_motion = StartRequest("curve" if integrator.dynamics.is_map else "orbit")
    try:
        motion = guess_from_trajectory(integrator, simplest_motion)
    except NumericalError as error:
        if error.cause != "fixed point":
            raise
        return constant_guess(integrator.state)
    raise outcomes.not_at_rest(motion.rho) if motion.T is None else outcomes.oscillating(motion.T)
