"""A starting guess from sampled points: a trajectory, or points around a curve.

The samples are fitted as they stand, which also serves for what does not attract. If that fit is
usable but inaccurate, a simulation from the samples replaces it, provided that it finds the same
object. If there is no usable fit, a trajectory is simulated on to wherever it settles. Errors and
distances are relative to the range of each state.
"""

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.models import Model
from torus.models.declarations import finite_array
from torus.simulation.dynamics import Dynamics
from torus.simulation.methods import small_integrator
from torus.starts import outcomes
from torus.starts.distances import invariance_error, project
from torus.starts.requests import StartRequest, checked_dynamics
from torus.starts.sample_fits import ACCURATE, FEWEST_SAMPLES, SampledMotion, fit_samples
from torus.starts.simulation import guess_from_trajectory

# An error of invariance from which Newton's method still has a fair chance.
USABLE = 0.1
# Rows that the map typically takes this near to the next are iterates, if perhaps rounded ones.
ITERATE_MISS = 1e-2
# A simulation has found the object of a fit if it passes the samples within this many of the
# fit's errors.
SAME_OBJECT_FACTOR = 30
# About so many samples are enough for a median distance.
COMPARED_SAMPLES = 200


def guess_from_samples(
    model: Model,
    points: ArrayLike,
    times: ArrayLike | None,
    object: str,
    rho: float | None = None,
    T: float | None = None,
) -> Guess:
    """Return the "curve", "orbit" or "torus" that `points` (K, n) sample, at `times` if known.

    The forcing angles are 0 at time 0, or without times at the first sample. A rough `rho` and `T`
    choose among the equivalent frequencies. A "fixed-point" is the last sample. Raises
    NumericalError, with a diagnosis, if the samples show no such object.
    """
    request = StartRequest(object, rho, T)
    dynamics = checked_dynamics(model, request)
    states, checked_times = _checked_samples(dynamics, points, times)
    if object == "fixed-point":
        return constant_guess(states[-1])
    motion = _sampled_motion(dynamics, states, checked_times)

    fitted = None
    error = np.inf
    fit_failure = outcomes.not_invariant()
    try:
        fitted = fit_samples(dynamics, motion, request)
        error = invariance_error(dynamics, fitted, motion.scale)
    except NumericalError as failure:
        fit_failure = failure
    if fitted is not None and error < ACCURATE:
        return fitted
    usable_fit = fitted if error < USABLE else None

    try:
        simulated = _simulate_from(dynamics, motion, request)
    except NumericalError as failure:
        if usable_fit is not None:
            return usable_fit
        raise (failure if motion.is_trajectory else fit_failure) from None
    distance = _distance_from_samples(dynamics, simulated, motion)
    if usable_fit is not None:
        return simulated if distance < min(SAME_OBJECT_FACTOR * error, USABLE) else usable_fit
    # A trajectory may still be far from the attractor to which it leads.
    if motion.is_trajectory or distance < 2 * USABLE:
        return simulated
    raise fit_failure


def _checked_samples(
    dynamics: Dynamics, points: ArrayLike, times: ArrayLike | None
) -> tuple[Array, Array | None]:
    """Return the states (K, n) and their times (K,) or None, in strictly increasing time.

    Raises InputError if they have the wrong shape, or if the times are not monotone.
    """
    states = finite_array(points, "The samples")
    n = len(dynamics.names)
    if states.ndim == 1 and n == 1:
        states = states[:, None]
    if states.ndim != 2 or states.shape[1] != n or len(states) < FEWEST_SAMPLES:
        raise InputError(
            f"The samples need at least {FEWEST_SAMPLES} rows, and a column for each of "
            f"{', '.join(dynamics.names)}, but have shape {states.shape}."
        )
    if times is None:
        return states, None
    clock = finite_array(times, "The times of the samples")
    if clock.shape != (len(states),):
        raise InputError(f"There are {len(states)} samples, but times of shape {clock.shape}.")
    if clock[-1] < clock[0]:  # Integration backwards is how a repelling object is sampled.
        states, clock = states[::-1], clock[::-1]
    time_steps = np.diff(clock)
    if (time_steps < 0).any() or np.count_nonzero(time_steps) < FEWEST_SAMPLES - 1:
        raise InputError("The times of the samples must increase from row to row, or decrease.")
    is_new_time = np.r_[True, time_steps > 0]
    return states[is_new_time], clock[is_new_time]


def _sampled_motion(dynamics: Dynamics, states: Array, times: Array | None) -> SampledMotion:
    """Measure the samples, and find whether they are a trajectory. A flow's always count as one."""
    size = dynamics.size(states)
    # The first half of a trajectory may be a transient, with a far wider range.
    late_scale = dynamics.scale(states[len(states) // 2 :], size)
    if not dynamics.is_map:
        return SampledMotion(dynamics.lift(states), times, size, late_scale, is_trajectory=True)
    times = np.arange(len(states)) + (0.0 if times is None else times[0])
    misses = dynamics.wrap(dynamics.evaluate(states[:-1], times[:-1]) - states[1:]) / late_scale
    if np.median(np.abs(misses).max(axis=1)) < ITERATE_MISS:
        return SampledMotion(states, times, size, late_scale, is_trajectory=True)
    return SampledMotion(states, times, size, dynamics.scale(states, size), is_trajectory=False)


def _simulate_from(dynamics: Dynamics, motion: SampledMotion, request: StartRequest) -> Guess:
    """Return the object on which a simulation from the last sample settles.

    It starts from the first instead, if the phase of the forcing is known only there.
    """
    knows_last_time = motion.times is not None and motion.is_trajectory
    row = 0 if dynamics.is_forced and not knows_last_time else -1
    time = 0.0 if motion.times is None else float(motion.times[row])
    integrator = small_integrator(dynamics, motion.states[row], time)
    integrator.size = integrator.recent_size = motion.size
    return guess_from_trajectory(integrator, request)


def _distance_from_samples(dynamics: Dynamics, guess: Guess, motion: SampledMotion) -> float:
    """Return the median distance of the last quarter of the samples from a guess."""
    count = len(motion.states)
    late_states = motion.states[-count // 4 :: 1 + count // (4 * COMPARED_SAMPLES)]
    _, distances = project(dynamics, guess, late_states, motion.scale)
    return float(np.median(distances))
