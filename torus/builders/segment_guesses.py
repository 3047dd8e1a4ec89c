"""First guesses of a trajectory segment x' = T f(x, p) on 0 ≤ τ ≤ 1, and their meshes.

A guess is either integrated from the segment's start, or is a *profile*: a function of τ that the
user gave. The *coordinates* of a flow are its states, and then its forcing angles.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models import Flow, text_function
from torus.models.function import Values
from torus.segments.segment import Segment
from torus.simulation import functions
from torus.simulation.events import integrate_leg
from torus.stepping.time_mesh import FEWEST_INTERVALS, MOST_INTERVALS

SegmentGuess = Sequence[str] | Callable[[Array], Any]
"""An expression in tau for each state, or a function of τ (N,) that returns one entry for each."""
Profile = Callable[[Array], Array]
"""A function from τ (N,) to the coordinates (N, n)."""

# Collocation has a high order, so one interval spans several steps of the integrator.
STEPS_PER_INTERVAL = 5
# A guess that is not integrated tells nothing of its mesh, so it gets more than the coarsest one.
UNIFORM_INTERVALS = 2 * FEWEST_INTERVALS


class SampledGuess(NamedTuple):
    """A mesh (N,) in τ, and the coordinates (N, n) of a guess on it."""

    times: Array
    states: Array


def profile_of(flow: Flow, guess: SegmentGuess, values: Values, T: float) -> Profile:
    """Return a user's guess as a profile, whose forcing angles advance from 0 over the time T.

    The profile raises InputError where the guess lacks an entry for a state, or is not finite.
    """
    p = functions.vector_field(flow).parameter_vector(values)
    angle_rates = T * flow.rates(p)
    entries_at = guess if callable(guess) else _parsed(flow, guess, p)

    def profile(tau: Array) -> Array:
        entries = entries_at(tau)
        if not isinstance(entries, list | tuple | np.ndarray) or len(entries) != len(flow.state):
            raise InputError(f"guess: expected one entry for each of {', '.join(flow.state)}.")
        states = np.column_stack([np.broadcast_to(entry, tau.shape) for entry in entries])
        if not np.isfinite(states).all():
            raise InputError("guess: it is not finite for all tau from 0 to 1.")
        return np.hstack([states, np.outer(tau, angle_rates)])

    return profile


def _parsed(flow: Flow, expressions: Sequence[str], p: Array) -> Callable[[Array], Array]:
    """Return a function of τ (N,) that gives a row (N,) for each expression, at parameters p."""
    texts = [expressions] if isinstance(expressions, str) else [str(text) for text in expressions]
    function = text_function(texts, ["tau"], list(flow.parameters), where="guess", compiled=False)
    return lambda tau: function.value(tau[:, None], p).T


def sample_guess(
    segment: Segment, profile: Profile | None, values: Values, refinement: int = 1
) -> SampledGuess:
    """Return a segment's first guess, on a mesh that is `refinement` times as fine as usual.

    A profile is sampled uniformly. Without one, the flow is integrated from the start and for the
    duration in `values`, and the mesh follows the integrator's steps. That mesh has at most
    MOST_INTERVALS, and for T = 0 it is uniform. Raises NumericalError if the integration fails.
    """
    start = np.array([values[name] for name in segment.start])
    T = values[segment.T]
    if profile is not None or T == 0:
        times = np.linspace(0, 1, UNIFORM_INTERVALS * refinement + 1)
        states = np.tile(start, (len(times), 1)) if profile is None else profile(times)
        return SampledGuess(times, states)
    try:
        leg = integrate_leg(segment.flow, values, start, T)
    except NumericalError as error:
        raise NumericalError(
            f"There is no first guess for {segment.T} = {T:g}: {error}. Take a shorter "
            "duration or another start, or give the segment a `guess`.",
            error.cause,
        ) from None
    steps = len(leg.times) - 1
    usual_intervals = max(steps // STEPS_PER_INTERVAL, FEWEST_INTERVALS)
    intervals = min(usual_intervals * refinement, MOST_INTERVALS)
    times = np.interp(np.linspace(0, steps, intervals + 1), np.arange(steps + 1), leg.times / T)
    return SampledGuess(times, leg.between(T * times).T)
