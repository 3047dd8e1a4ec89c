"""A starting guess from sampled points: a trajectory, or points around a curve.

The samples are fitted as they stand, which also serves for what does not attract. If that fit is
rough, a simulation from the samples replaces it, provided that it finds the same object.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.models import Model
from torus.models.declarations import finite_array
from torus.simulation.dynamics import Dynamics, Trajectory
from torus.simulation.integrator import Trace
from torus.starts import outcomes
from torus.starts.curves import curve_guess
from torus.starts.distances import invariance_error, project
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import Loop, LoopFunction, orbit_guess, return_time
from torus.starts.requests import checked_dynamics
from torus.starts.simulation import MOST_SAMPLES, settle
from torus.starts.tori import analyse

FEWEST_SAMPLES = 5
# Errors of invariance, relative to the range of each state.
ACCURATE = 1e-7
USABLE = 0.1


def guess_from_samples(
    model: Model,
    points: ArrayLike,
    times: ArrayLike | None,
    object: str,
    rho: float | None = None,
    T: float | None = None,
) -> Guess:
    """The "curve", "orbit" or "torus" that `points` (N, n) sample, at `times` (N,) if known.

    The forcing angles are 0 at time 0, or without times at the first sample. `rho`, `T` and the
    errors are as for `guess_from_simulation`.
    """
    system = checked_dynamics(model, object, rho, T)
    states, clock = _checked_samples(system, points, times)
    if object == "fixed-point":
        return constant_guess(states[-1])
    size = system.size(states)
    scale = system.scale(states[len(states) // 2 :], size)
    if system.is_map:
        clock = np.arange(len(states)) + (0.0 if clock is None else clock[0])
        misses = system.wrap(system.at(states[:-1], clock[:-1]) - states[1:]) / scale
        is_trajectory = bool(np.median(np.abs(misses).max(axis=1)) < 1e-2)
    else:
        states, is_trajectory = system.lift(states), True
    if not is_trajectory:
        scale = system.scale(states, size)

    fitted, failure, error = None, None, np.inf
    try:
        fitted = _fitted(system, states, clock, scale, is_trajectory, object, rho, T)
        error = invariance_error(system, fitted, scale)
    except NumericalError as caught:
        failure = caught
    if fitted is not None and error < ACCURATE:
        return fitted

    # Only at the first sample is the forcing phase known without times.
    first = len(system.forcing) and (clock is None or not is_trajectory)
    row = 0 if first else -1
    trajectory = Trajectory(system, states[row], 0.0 if clock is None else float(clock[row]))
    trajectory.size = trajectory.magnitude = size
    try:
        simulated = settle(trajectory, object, rho, T)
    except NumericalError as caught:
        if fitted is not None and error < USABLE:
            return fitted
        raise (caught if is_trajectory else failure or outcomes.not_invariant()) from None
    late = states[-len(states) // 4 :: 1 + len(states) // 800]
    distance = np.median(project(system, simulated, late, scale)[1])
    if fitted is not None and error < USABLE:
        return simulated if distance < min(30 * error, USABLE) else fitted
    if is_trajectory or distance < 2 * USABLE:
        return simulated
    raise failure or outcomes.not_invariant()


def _checked_samples(
    system: Dynamics, points: ArrayLike, times: ArrayLike | None
) -> tuple[Array, Array | None]:
    states, n = finite_array(points, "The samples"), len(system.names)
    if states.ndim == 1 and n == 1:
        states = states[:, None]
    if states.ndim != 2 or states.shape[1] != n or len(states) < FEWEST_SAMPLES:
        raise InputError(
            f"The samples need at least {FEWEST_SAMPLES} rows, and a column for each of "
            f"{', '.join(system.names)}, but have shape {states.shape}."
        )
    if times is None:
        return states, None
    clock = finite_array(times, "The times of the samples")
    if clock.shape != (len(states),):
        raise InputError(f"There are {len(states)} samples, but times of shape {clock.shape}.")
    if clock[-1] < clock[0]:  # Integration backwards is how a repelling object is sampled.
        states, clock = states[::-1], clock[::-1]
    steps = np.diff(clock)
    if (steps < 0).any() or np.count_nonzero(steps) < FEWEST_SAMPLES - 1:
        raise InputError("The times of the samples must increase from row to row, or decrease.")
    distinct = np.r_[True, steps > 0]
    return states[distinct], clock[distinct]


def _fitted(
    system: Dynamics,
    states: Array,
    clock: Array | None,
    scale: Array,
    is_trajectory: bool,
    object: str,
    rho: float | None,
    T: float | None,
) -> Guess:
    """The object through the samples themselves."""
    forced = len(system.forcing) > 0
    if forced and (not is_trajectory or (clock is None and object == "orbit")):
        return _one_forced_turn(system, states, scale)
    if system.is_map:
        assert clock is not None
        try:
            if is_trajectory:
                return _fitted_series(system, states, scale, float(clock[0]), 1.0, rho, T)
        except NumericalError:
            if forced:
                raise
        return curve_guess(system, states, scale, rho)
    if clock is None:
        if forced:
            raise outcomes.unresolved(np.inf)
        states, clock = _timed(system, states, scale)
    spline = make_interp_spline(clock, states, k=5 if len(clock) > 5 else 3)
    if object == "orbit":
        return _fitted_orbit(system, Trace(clock, states, lambda t: spline(t).T), scale)
    count = min(round((clock[-1] - clock[0]) / np.median(np.diff(clock))), MOST_SAMPLES)
    even, step = np.linspace(clock[0], clock[-1], count + 1, retstep=True)
    return _fitted_series(system, spline(even), scale, float(clock[0]), float(step), rho, T)


def _one_forced_turn(system: Dynamics, states: Array, scale: Array) -> Guess:
    """Samples taken to be evenly spaced over one turn of the forcing angle, from 0."""
    around = system.lift(np.vstack([states, states[:1]]))
    chords = np.linalg.norm(np.diff(around, axis=0) / scale, axis=1)
    if chords[-1] < 0.1 * chords[-2]:  # The last sample repeats the first.
        around = around[:-1]
    loop = Loop.through(system, np.linspace(0, 1, len(around)), around)
    guess = Guess(LoopFunction(loop, not system.is_map), measured=True)
    rate = float(system.forcing[0])
    return replace(guess, rho=rate) if system.is_map else replace(guess, T=1 / rate)


def _lapses(system: Dynamics, states: Array, scale: Array) -> Array:
    """The times (N − 1,) that an autonomous flow takes between near states, by Simpson's rule."""
    chords, zeros = np.diff(states, axis=0) / scale, np.zeros(len(states))
    velocities = system.at(states, zeros)
    before, after, steps = velocities[:-1], velocities[1:], zeros[1:]
    with np.errstate(all="ignore"):
        for _ in range(6):
            middle = (states[:-1] + states[1:]) / 2 + steps[:, None] * (before - after) / 8
            mean = (before + 4 * system.at(middle, zeros[1:]) + after) / (6 * scale)
            steps = (chords * mean).sum(axis=1) / (mean**2).sum(axis=1)
    return steps


def _timed(system: Dynamics, states: Array, scale: Array) -> tuple[Array, Array]:
    """The samples of an autonomous flow in forward order, and their times."""
    states = states[np.r_[True, np.diff(states, axis=0).any(axis=1)]]
    steps = _lapses(system, states, scale)
    if len(steps) and (steps < 0).all():
        states, steps = states[::-1], -steps[::-1]
    if len(states) < FEWEST_SAMPLES or not (np.isfinite(steps) & (steps > 0)).all():
        raise outcomes.unresolved(np.inf)
    if np.ptp(steps) < 0.05 * steps.mean():  # Evenly spaced: the scatter is the rule's error.
        steps = np.full(len(steps), steps.mean())
    return states, np.r_[0.0, np.cumsum(steps)]


def _fitted_series(
    system: Dynamics,
    states: Array,
    scale: Array,
    start: float,
    step: float,
    rho: float | None,
    T: float | None,
) -> Guess:
    """Fit the part of the samples that is freest of a transient, at either end."""
    count = len(states)
    parts = [(0, 8), (1, 8), (4, 8), (6, 8), (0, 4)]
    bounds = [(a * count // 8, b * count // 8) for a, b in parts if (b - a) * count >= 8 * 32]
    best = None
    for a, b in bounds:
        analysis = analyse(system, states[a:b], scale, start + a * step, step)
        if best is None or analysis.error < 0.5 * best.error:
            best = analysis
        if best.error < 0.1 * ACCURATE:
            break
    if best is None or best.error > 1e-2:
        raise outcomes.unresolved(np.inf if best is None else best.error)
    return torus_guess(system, best, rho, T)


def _fitted_orbit(system: Dynamics, path: Trace, scale: Array) -> Guess:
    """The last period of the samples, or the first if that closes better."""
    times, states = path.times, path.states
    duration, last_step = times[-1] - times[0], times[-1] - times[-2]
    if len(system.forcing):
        period = 1 / system.forcing[0]
        if duration + 1.5 * last_step < period:
            raise outcomes.unresolved(np.inf)
        start = max(times[0], times[-1] - period)
        one_turn = orbit_guess(system, path, period, start)
        assert isinstance(one_turn.function, LoopFunction)
        knots = np.linspace(0, 1, 2 * min(len(times), 4096) + 1)
        loop = Loop.through(system, knots, one_turn.function.loop(knots - start / period % 1))
        return replace(one_turn, function=LoopFunction(loop, True), times=None)
    backwards = Trace(-times[::-1], states[::-1], lambda t: path.between(-t))
    period, gap = return_time(system, backwards, scale)
    early_period, early_gap = return_time(system, path, scale)
    if early_gap < min(0.1 * gap, 0.02):
        return orbit_guess(system, path, early_period)
    if gap < 0.02:
        return orbit_guess(system, path, period, times[-1] - period)
    # One period only: the flow closes what is left of the loop.
    closing = system.wrap(states[0] - states[-1])
    longest = np.linalg.norm(np.diff(states, axis=0) / scale, axis=1).max()
    if np.linalg.norm(closing / scale) > 2 * longest:
        raise outcomes.unresolved(np.inf)
    ends = np.array([states[-1], states[-1] + closing])
    (rest,) = _lapses(system, ends, scale)
    if not duration + rest > 0:
        raise outcomes.unresolved(np.inf)
    kept = times < times[-1] + rest - 0.3 * last_step
    knots = np.r_[times[kept] - times[0], duration + rest] / (duration + rest)
    loop = Loop.through(system, knots, np.vstack([states[kept], ends[1]]))
    closed = Trace(knots, loop(knots), lambda tau: loop(tau).T)
    return replace(orbit_guess(system, closed, 1.0), T=float(duration + rest))
