"""A starting guess from a constant history, by simulating a delay equation as an ordinary one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.guess import Guess
from torus.models import Model
from torus.models.declarations import finite_array
from torus.models.history import Past, with_history
from torus.simulation.dynamics import Dynamics, Trajectory
from torus.simulation.sparse import SparseTrajectory

POINTS = (8, 14, 24, 40, 64, 100)
# Of the last Chebyshev modes, relative to the range of a state, in a small and in a large model.
RESOLVED = {False: 1e-3, True: 1e-2}
TRIAL_DELAYS = 12


@dataclass(frozen=True)
class _Present:
    function: Callable[[Array, Array], Array]
    count: int

    def __call__(self, phi: Array, tau: Array) -> Array:
        return self.function(phi, tau)[:, : self.count]


def guess_from_history(
    model: Model, initial: Any, large: bool, settle: Callable[[Model, Array], Guess]
) -> Guess:
    """`settle` makes the guess of an ordinary model, from its initial state."""
    state, p = np.atleast_1d(finite_array(initial, "The history")), model.vector(model.parameters)
    if state.shape != (n := model.layout.size,):
        raise InputError(f"The history needs one number for each of {', '.join(model.state)}.")
    if not (lags := model.lags(p)).any():
        return settle(model.instant(), state)
    for count in POINTS:
        longer, start = with_history(model, past := Past.of(lags, count), state)
        trajectory = (
            SparseTrajectory(longer, start) if large else Trajectory(Dynamics(longer), start)
        )
        states = trajectory.sample(2 * TRIAL_DELAYS, lags.max() / 2)[TRIAL_DELAYS:, n:]
        states = states.reshape(len(states), count, -1)
        # The present follows from the others if the last mode vanishes, so the next two are used.
        present = -np.tensordot(past.modes[-1, 1:], states, (0, 1)) / past.modes[-1, 0]
        modes = past.modes[-3:-1] @ np.concatenate([present[:, None], states], axis=1)
        ranges = np.ptp(states, axis=(0, 1)) + 1e-6 * np.abs(states).max(initial=0.0)
        allowed = RESOLVED[large] * (ranges.max(initial=0.0) if large else ranges)
        if (np.abs(modes) <= allowed).all():
            break
    guess = settle(longer, start)
    return replace(guess, function=_Present(guess.function, n))
