"""A starting guess for a delay equation, from a constant history.

The past is replaced by its values at a few points, which makes the equation an ordinary one (the
pseudospectral method of `models/history.py`). Short trial runs show how many points it needs. The
ordinary equation is then left to settle as any other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.guess import Guess
from torus.models import Model
from torus.models.declarations import finite_array
from torus.models.history import HistoryCollocation, with_history
from torus.starts.simulators import Simulator, simulator_for

# The numbers of points in the past that are tried. The last is used even if it is too few.
POINT_COUNTS = (8, 14, 24, 40, 64, 100)
# A trial lasts this many of the longest delay. Its first half smooths the kink of the history.
TRIAL_DELAYS = 12
# A component that rests is measured by this share of the largest, and not by its range.
LEAST_SHARE_OF_SIZE = 1e-6


@dataclass(frozen=True)
class _Present:
    """The first `count` components of a function u(φ, τ), which leave out the past."""

    function: Callable[[Array, Array], Array]
    count: int

    def __call__(self, phi: Array, tau: Array) -> Array:
        return self.function(phi, tau)[:, : self.count]


def guess_from_history(
    model: Model, initial: ArrayLike, large: bool, settle: Callable[[Model, Array], Guess]
) -> Guess:
    """Return the object on which a delay equation settles, from the constant history `initial`.

    `settle` makes the guess of an ordinary model from its initial state.
    """
    state = np.atleast_1d(finite_array(initial, "The history"))
    n = model.layout.size
    if state.shape != (n,):
        raise InputError(f"The history needs one number for each of {', '.join(model.state)}.")
    delays = model.lags(model.vector(model.parameters))
    if not delays.any():
        return settle(model.instant(), state)
    for point_count in POINT_COUNTS:
        past = HistoryCollocation.of(delays, point_count)
        ordinary_model, start = with_history(model, past, state)
        if _resolves_past(simulator_for(ordinary_model, start, large), past, n, delays.max()):
            break
    guess = settle(ordinary_model, start)
    return replace(guess, function=_Present(guess.function, n))


def _resolves_past(
    simulator: Simulator, past: HistoryCollocation, n: int, longest_delay: float
) -> bool:
    """Run a trial, and return whether the last Chebyshev modes of the past are negligible.

    The first n components of the simulated state are the present.
    """
    states = simulator.integrator.sample(2 * TRIAL_DELAYS, longest_delay / 2)
    earlier = states[TRIAL_DELAYS:, n:]
    earlier = earlier.reshape(len(earlier), len(past.rates), -1)
    # Only some states have a past, and an angle's is a difference, so the present is not read.
    # It is rebuilt by letting the last mode vanish, and the two modes before that are judged.
    present = -np.tensordot(past.modes[-1, 1:], earlier, (0, 1)) / past.modes[-1, 0]
    last_modes = past.modes[-3:-1] @ np.concatenate([present[:, None], earlier], axis=1)
    ranges = np.ptp(earlier, axis=(0, 1)) + LEAST_SHARE_OF_SIZE * np.abs(earlier).max(initial=0.0)
    return bool((np.abs(last_modes) <= simulator.negligible_change(ranges)).all())
