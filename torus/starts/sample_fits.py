"""The curve, orbit or torus through a user's samples themselves, with no simulation.

A trajectory on a curve or torus is put to the frequency analysis, and one on an orbit is cut to one
period. An autonomous flow's samples need no times, since the vector field supplies them. Errors and
distances are relative to the range of each state.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics
from torus.simulation.frequency_analysis import analyse
from torus.simulation.settling import Stretch
from torus.simulation.trace import Trace
from torus.starts import outcomes
from torus.starts.curves import USABLE_MISFIT, curve_guess
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import Loop, LoopFunction, orbit_guess, return_time
from torus.starts.requests import StartRequest
from torus.starts.small import MOST_SAMPLES

# Fewer samples carry no spline, and outline nothing.
FEWEST_SAMPLES = 5
# An error of invariance that a simulation would hardly improve.
ACCURATE = 1e-7
# The parts of a trajectory that are fitted, in eighths. A transient may be at either end, since a
# repelling object is sampled backwards.
PARTS = ((0, 8), (1, 8), (4, 8), (6, 8), (0, 4))
# A part with fewer samples shows no spectral lines.
FEWEST_IN_PART = 32
# A trajectory that returns this near to a sample has completed a period.
CLOSED_GAP = 0.02
# Recovered times whose steps differ by less than this share were even. The rest is their error.
EVEN_SCATTER = 0.05
# The time between two samples solves an implicit equation, which for near ones converges fast.
LAPSE_ITERATIONS = 6
# A forced orbit is resampled to put τ = 0 at the forcing angle 0. Twice this bounds the points.
MOST_SHIFTED_SAMPLES = 4096


@dataclass(frozen=True)
class SampledMotion:
    """Samples (K, n), with the largest modulus and the scale (n,) of each state.

    A flow's angles are lifted: they do not jump by whole turns.
    """

    states: Array
    times: Array | None
    """(K,). A map always has them, since they only count its rows."""
    size: Array
    scale: Array
    is_trajectory: bool
    """Whether each row leads to the next. If not, they are points around a map's curve."""


def fit_samples(dynamics: Dynamics, motion: SampledMotion, request: StartRequest) -> Guess:
    """Return the object through the samples. Raises NumericalError if they show none."""
    if dynamics.is_map:
        return _fit_map(dynamics, motion, request)
    states, times = motion.states, motion.times
    if times is None:
        if dynamics.is_forced and request.kind == "orbit":
            return _one_forced_turn(dynamics, states, motion.scale)
        if dynamics.is_forced:
            # The times cannot be recovered, since the vector field depends on them.
            raise outcomes.unresolved()
        states, times = _with_recovered_times(dynamics, states, motion.scale)
    spline = make_interp_spline(times, states, k=5 if len(times) > 5 else 3)
    if request.kind == "orbit":
        path = Trace(times, states, lambda t: spline(t).T)
        if dynamics.is_forced:
            return _fit_forced_orbit(dynamics, path)
        return _fit_autonomous_orbit(dynamics, path, motion.scale)
    count = min(round((times[-1] - times[0]) / np.median(np.diff(times))), MOST_SAMPLES)
    even_times, step = np.linspace(times[0], times[-1], count + 1, retstep=True)
    stretch = Stretch(spline(even_times), float(times[0]), float(step))
    return _fit_quasiperiodic(dynamics, stretch, motion.scale, request)


def _fit_map(dynamics: Dynamics, motion: SampledMotion, request: StartRequest) -> Guess:
    """Return a map's curve, from the frequencies of its iterates if possible.

    Otherwise it comes from the outline of the points. A forced map's points are not outlined:
    unless they are iterates, they must be evenly spaced over a turn of the forcing.
    """
    assert motion.times is not None
    if motion.is_trajectory:
        stretch = Stretch(motion.states, float(motion.times[0]), 1.0)
        try:
            return _fit_quasiperiodic(dynamics, stretch, motion.scale, request)
        except NumericalError:
            if dynamics.is_forced:
                raise
    if dynamics.is_forced:
        return _one_forced_turn(dynamics, motion.states, motion.scale)
    return curve_guess(dynamics, motion.states, motion.scale, request)


def _one_forced_turn(dynamics: Dynamics, states: Array, scale: Array) -> Guess:
    """Return the loop through samples that are evenly spaced over a turn of the forcing, from 0."""
    polygon = dynamics.lift(np.vstack([states, states[:1]]))
    chords = np.linalg.norm(np.diff(polygon, axis=0) / scale, axis=1)
    last_repeats_first = chords[-1] < 0.1 * chords[-2]
    if last_repeats_first:
        polygon = polygon[:-1]
    loop = Loop.through(dynamics, np.linspace(0, 1, len(polygon)), polygon)
    frequency = float(dynamics.forcing[0])
    if dynamics.is_map:
        return Guess(LoopFunction(loop, is_orbit=False), rho=frequency, measured=True)
    return Guess(LoopFunction(loop, is_orbit=True), T=1 / frequency, measured=True)


def _lapses(dynamics: Dynamics, states: Array, scale: Array) -> Array:
    """Return the times (K − 1,) that an autonomous flow takes between near states (K, n).

    Each best satisfies the Hermite–Simpson rule: chord = lapse · (f₀ + 4 f(middle) + f₁)/6.
    """
    chords = np.diff(states, axis=0) / scale
    velocities = dynamics.evaluate(states, np.zeros(len(states)))
    before, after = velocities[:-1], velocities[1:]
    lapses = np.zeros(len(chords))
    with np.errstate(all="ignore"):
        for _ in range(LAPSE_ITERATIONS):
            middles = (states[:-1] + states[1:]) / 2 + lapses[:, None] * (before - after) / 8
            middle_velocities = dynamics.evaluate(middles, np.zeros(len(middles)))
            mean_velocities = (before + 4 * middle_velocities + after) / (6 * scale)
            lapses = (chords * mean_velocities).sum(axis=1) / (mean_velocities**2).sum(axis=1)
    return lapses


def _with_recovered_times(dynamics: Dynamics, states: Array, scale: Array) -> tuple[Array, Array]:
    """Return the distinct samples of an autonomous flow in forward order, and their times.

    Raises NumericalError unless the flow leads through them all, one way or the other.
    """
    states = states[np.r_[True, np.diff(states, axis=0).any(axis=1)]]
    lapses = _lapses(dynamics, states, scale)
    if len(lapses) and (lapses < 0).all():
        states, lapses = states[::-1], -lapses[::-1]
    if len(states) < FEWEST_SAMPLES or not (np.isfinite(lapses) & (lapses > 0)).all():
        raise outcomes.unresolved()
    if np.ptp(lapses) < EVEN_SCATTER * lapses.mean():
        lapses = np.full(len(lapses), lapses.mean())
    return states, np.r_[0.0, np.cumsum(lapses)]


def _fit_quasiperiodic(
    dynamics: Dynamics, stretch: Stretch, scale: Array, request: StartRequest
) -> Guess:
    """Return the curve or torus from the part of evenly spaced samples with the least transient."""
    count = len(stretch.states)
    best = None
    for first_eighth, last_eighth in PARTS:
        if (last_eighth - first_eighth) * count < 8 * FEWEST_IN_PART:
            continue
        first = first_eighth * count // 8
        states = stretch.states[first : last_eighth * count // 8]
        part = Stretch(states, stretch.start + first * stretch.step, stretch.step)
        analysis = analyse(dynamics, part, scale)
        # A shorter part is easier to fit, so it must do clearly better.
        if best is None or analysis.error < 0.5 * best.error:
            best = analysis
        if best.error < 0.1 * ACCURATE:
            break
    if best is None:
        raise outcomes.unresolved()
    if best.error > USABLE_MISFIT:
        raise outcomes.unresolved(best.error)
    return torus_guess(dynamics, best, request)


def _fit_forced_orbit(dynamics: Dynamics, path: Trace) -> Guess:
    """Return the last forcing period of a path, with τ = 0 where the forcing angle is 0."""
    times = path.times
    period = 1 / dynamics.forcing[0]
    duration = times[-1] - times[0]
    # The sample that would repeat the first may be missing.
    if duration + 1.5 * (times[-1] - times[-2]) < period:
        raise outcomes.unresolved()
    start = max(times[0], times[-1] - period)
    guess = orbit_guess(dynamics, path, period, start)
    knots = np.linspace(0, 1, 2 * min(len(times), MOST_SHIFTED_SAMPLES) + 1)
    shifted_knots = knots - start / period % 1
    loop = Loop.through(dynamics, knots, guess.function(0 * knots, shifted_knots))
    return replace(guess, function=LoopFunction(loop, is_orbit=True), times=None)


def _fit_autonomous_orbit(dynamics: Dynamics, path: Trace, scale: Array) -> Guess:
    """Return the last period of a path, or the first if that closes far better."""
    backwards = Trace(-path.times[::-1], path.states[::-1], lambda t: path.between(-t))
    late_period, late_gap = return_time(dynamics, backwards, scale)
    early_period, early_gap = return_time(dynamics, path, scale)
    if early_gap < min(0.1 * late_gap, CLOSED_GAP):
        return orbit_guess(dynamics, path, early_period)
    if late_gap < CLOSED_GAP:
        return orbit_guess(dynamics, path, late_period, path.times[-1] - late_period)
    return _close_single_period(dynamics, path, scale)


def _close_single_period(dynamics: Dynamics, path: Trace, scale: Array) -> Guess:
    """Return the orbit of a path that ends near its start. The flow closes what is left of it."""
    times, states = path.times, path.states
    closing_chord = dynamics.wrap(states[0] - states[-1])
    longest_chord = np.linalg.norm(np.diff(states, axis=0) / scale, axis=1).max()
    if np.linalg.norm(closing_chord / scale) > 2 * longest_chord:
        raise outcomes.unresolved()
    end_state = states[-1] + closing_chord
    (closing_lapse,) = _lapses(dynamics, np.array([states[-1], end_state]), scale)
    period = times[-1] - times[0] + closing_lapse
    if not period > 0:
        raise outcomes.unresolved()
    # A sample at the very end of the period, or beyond it, would crowd the last knot.
    is_kept = times < times[-1] + closing_lapse - 0.3 * (times[-1] - times[-2])
    knots = np.r_[times[is_kept] - times[0], period] / period
    loop = Loop.through(dynamics, knots, np.vstack([states[is_kept], end_state]))
    closed_path = Trace(knots, loop(knots), lambda tau: loop(tau).T)
    return replace(orbit_guess(dynamics, closed_path, 1.0), T=float(period))
