"""Periodic motion: its period, and a spline through one turn of it.

A map repeats after some number of iterates. An autonomous flow repeats when it returns to the
Poincaré section through its start. The *gap* is the largest scaled distance by which either misses.

A *path* is a piece of a flow's trajectory, with the integrator's steps and an interpolant.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import TINY, Array

from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics
from torus.simulation.trace import Trace

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

# A longer cycle of a map is not looked for. It would fill a curve as well as a stretch can show.
LONGEST_CYCLE = 5000
# A multiplier near −1 brings the second return closer than the first, until both converge. So an
# earlier return is preferred if its gap is at most this many times the least.
GAP_FACTOR = 3
# Among nearly closed returns the factor is this large, since all of them are on one orbit.
CLOSED_GAP_FACTOR = 1e4
# A larger gap is not nearly closed: it may be the half-way return of a doubled orbit.
LARGEST_CLOSED_GAP = 1e-4
# Gaps below this are the integrator's noise, and all count as equal.
NOISE_GAP = 1e-8
# A path has left its start at this share of its greatest distance from there.
AWAY_SHARE = 0.02
# So many knots of the neighbouring turns are copied, over which a spline forgets its ends.
OVERLAP_KNOTS = 24
# An interval of collocation is of a high order, and can span so many of the integrator's steps.
STEPS_PER_INTERVAL = 5
# A steady motion is integrated in a few huge steps, which would make too coarse a mesh.
FEWEST_INTERVALS = 16
# This bounds the cost of the first solve, which refines the mesh if it must.
MOST_INTERVALS = 2000


@dataclass(frozen=True)
class Loop:
    """A closed curve x(s) of period 1, but for the `gain` (n,) of its angles in each turn."""

    spline: "BSpline"
    gain: Array

    @classmethod
    def through(cls, dynamics: Dynamics, knots: Array, states: Array) -> "Loop":
        """Return the quintic spline through lifted states (K, n), at knots (K,) from 0 to 1.

        A gap between the ends is closed, by a shift in proportion to s.
        """
        from scipy.interpolate import make_interp_spline  # Slow to import, and few runs need it.

        net_change = states[-1] - states[0]
        periodic = states - np.outer(knots, net_change)
        periodic[-1] = periodic[0]
        overlap = min(len(knots) - 1, OVERLAP_KNOTS)
        before = slice(-overlap - 1, -1)
        after = slice(1, overlap + 1)
        knots = np.r_[knots[before] - 1, knots, knots[after] + 1]
        periodic = np.vstack([periodic[before], periodic, periodic[after]])
        gain = dynamics.periods * dynamics.turns(net_change)
        return cls(make_interp_spline(knots, periodic, k=5), gain)

    def __call__(self, s: Array) -> Array:
        return np.asarray(self.spline(s % 1) + np.multiply.outer(s, self.gain))

    def tangent(self, s: Array) -> Array:
        return np.asarray(self.spline(s % 1, 1) + self.gain)


@dataclass(frozen=True)
class LoopFunction:
    """The function u(φ, τ) of a curve, which follows φ, or of an orbit, which follows τ."""

    loop: Loop
    is_orbit: bool

    def __call__(self, phi: Array, tau: Array) -> Array:
        return self.loop(np.asarray(tau if self.is_orbit else phi))


def _first_close_return(gaps: Array) -> int:
    """Return the index of the first return that is about as close as the closest."""
    least = gaps.min()
    closed_gap = np.clip(CLOSED_GAP_FACTOR * least, NOISE_GAP, LARGEST_CLOSED_GAP)
    return int((gaps <= max(GAP_FACTOR * least, closed_gap)).argmax())


def cycle_length(dynamics: Dynamics, iterates: Array, scale: Array) -> tuple[int, float]:
    """Return the length of the cycle that the last iterates (K, n) best repeat, and its gap."""
    latest_first = iterates[::-1][: min(LONGEST_CYCLE, len(iterates) // 2) + 1]
    gaps = np.abs(dynamics.wrap(latest_first[1:] - latest_first[0]) / scale).max(axis=1)
    length = _first_close_return(gaps) + 1
    changes = dynamics.wrap(iterates[-length:] - iterates[-2 * length : -length])
    return length, float(np.abs(changes / scale).max())


def upward_crossings(dynamics: Dynamics, path: Trace, normal: Array) -> Array:
    """Return the indices of the steps that cross a path's starting plane, along `normal` (n,)."""
    offsets = path.states - path.states[0]
    heights = dynamics.wrap(offsets) @ normal
    # Where an angle wraps, the height jumps without crossing.
    turns = dynamics.turns(offsets)
    is_continuous = (turns[:-1] == turns[1:]).all(axis=1)
    return np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0) & is_continuous)


def crossing_time(dynamics: Dynamics, path: Trace, normal: Array, step: int) -> float:
    """Return the time of the crossing within one of the steps that `upward_crossings` gives."""
    from scipy.optimize import brentq

    def height(time: float) -> float:
        return float(dynamics.wrap(path.between(time) - path.states[0]) @ normal)

    before, after = path.times[step : step + 2]
    is_bracketed = height(before) < 0 < height(after)
    return float(brentq(height, before, after, xtol=TINY) if is_bracketed else after)


def return_time(dynamics: Dynamics, path: Trace, scale: Array) -> tuple[float, float]:
    """Return the time after which an autonomous path comes back to its start, and its gap.

    It is the first return that is about as close as the closest. They are NaN and infinity if there
    is none.
    """
    start = path.states[0]
    offsets = dynamics.wrap(path.states - start) / scale
    distances = np.abs(offsets).max(axis=1)
    # A chord is safer than the velocity, which is all rounding error on a stiff slow manifold.
    first_away = int((distances > AWAY_SHARE * distances.max()).argmax())
    normal = offsets[first_away] / scale
    steps = upward_crossings(dynamics, path, normal)
    times = [crossing_time(dynamics, path, normal, step) for step in steps[steps >= first_away]]
    if not times:
        return np.nan, np.inf
    gaps = np.abs([dynamics.wrap(path.between(time) - start) / scale for time in times]).max(axis=1)
    first = _first_close_return(gaps)
    return float(times[first] - path.times[0]), float(gaps[first])


def orbit_guess(
    dynamics: Dynamics, path: Trace, period: float, start: float | None = None
) -> Guess:
    """Return one `period` of a path as a guess, with a mesh that is graded as its steps are.

    τ = 0 is at the time `start`, which is by default that of the path's first state.
    """
    if start is None:
        start = path.times[0]
    knots = _step_knots((path.times - start) / period)

    def graded_mesh(intervals: int) -> Array:
        return np.interp(np.linspace(0, len(knots) - 1, intervals + 1), range(len(knots)), knots)

    fine_mesh = graded_mesh(max(64, 2 * (len(knots) - 1)))
    loop = Loop.through(dynamics, fine_mesh, path.between(start + period * fine_mesh).T)
    intervals = int(np.clip(len(knots) // STEPS_PER_INTERVAL, FEWEST_INTERVALS, MOST_INTERVALS))
    function = LoopFunction(loop, is_orbit=True)
    return Guess(function, T=float(period), times=graded_mesh(intervals), measured=True)


def _step_knots(taus: Array) -> Array:
    """Return 0, the times τ of the steps within one period, and 1.

    The integrator's first steps and the last piece are left out if they are far shorter than their
    neighbours, since a spline through them would magnify errors.
    """
    knots = np.r_[0.0, taus[(taus > 0) & (taus < 1)], 1.0]
    widths = np.diff(knots)
    early_width = np.median(widths[: max(40, len(widths) // 10)])
    late_width = np.median(widths[-8:])
    is_clear_of_ends = (knots > 0.5 * early_width) & (knots < 1 - 0.3 * late_width)
    return np.asarray(np.r_[0.0, knots[is_clear_of_ends], 1.0])
