"""Periodic motion: its period, and a spline through one turn of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics
from torus.simulation.integrator import Trace

LONGEST_CYCLE = 5000
STEPS_PER_INTERVAL = 5


@dataclass(frozen=True)
class Loop:
    """A closed curve of period 1, up to the `gain` (n,) of its angles."""

    spline: Any
    gain: Array

    @classmethod
    def through(cls, system: Dynamics, knots: Array, states: Array) -> "Loop":
        """Interpolate lifted states at knots from 0 to 1. The ends are drawn together."""
        from scipy.interpolate import make_interp_spline  # Slow to import, and few runs need it.

        gap = states[-1] - states[0]
        periodic = states - np.outer(knots, gap)
        periodic[-1] = periodic[0]
        # Copies from the neighbouring turns make the spline smooth where it closes.
        extra = min(len(knots) - 1, 24)
        knots = np.r_[knots[-extra - 1 : -1] - 1, knots, knots[1 : extra + 1] + 1]
        periodic = np.vstack([periodic[-extra - 1 : -1], periodic, periodic[1 : extra + 1]])
        return cls(make_interp_spline(knots, periodic, k=5), system.periods * system.turns(gap))

    def __call__(self, s: Array) -> Array:
        return np.asarray(self.spline(s % 1) + np.multiply.outer(s, self.gain))

    def tangent(self, s: Array) -> Array:
        return np.asarray(self.spline(s % 1, 1) + self.gain)


@dataclass(frozen=True)
class LoopFunction:
    """u(φ, τ) of a curve, which follows φ, or of an orbit, which follows τ."""

    loop: Loop
    is_orbit: bool

    def __call__(self, phi: Array, tau: Array) -> Array:
        return self.loop(np.asarray(tau if self.is_orbit else phi))


def _first_close(gaps: Array) -> int:
    """The first return that is about as close as the closest.

    A multiplier near −1 brings the second return closer than the first, until both converge.
    """
    return int((gaps <= max(3 * gaps.min(), np.clip(1e4 * gaps.min(), 1e-8, 1e-4))).argmax())


def cycle_length(system: Dynamics, iterates: Array, scale: Array) -> tuple[int, float]:
    """The number of iterates after which the last ones best repeat, and how closely they do."""
    recent = iterates[::-1][: min(LONGEST_CYCLE, len(iterates) // 2) + 1]
    gaps = np.abs(system.wrap(recent[1:] - recent[0]) / scale).max(axis=1)
    length = _first_close(gaps) + 1
    cycles = iterates[-2 * length :]
    return length, float(np.abs(system.wrap(cycles[length:] - cycles[:length]) / scale).max())


def upward_crossings(system: Dynamics, path: Trace, normal: Array) -> Array:
    """The steps in which a path crosses the plane through its start, along the `normal` (n,)."""
    offsets = path.states - path.states[0]
    heights, turns = system.wrap(offsets) @ normal, system.turns(offsets)
    # Where an angle wraps, the height jumps without crossing.
    continuous = (turns[:-1] == turns[1:]).all(axis=1)
    return np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0) & continuous)


def crossing_time(system: Dynamics, path: Trace, normal: Array, step: int) -> float:
    """The time of one of the `upward_crossings`."""
    from scipy.optimize import brentq

    def height(time: float) -> float:
        return float(system.wrap(path.between(time) - path.states[0]) @ normal)

    before, after = path.times[step : step + 2]
    bracketed = height(before) < 0 < height(after)
    return float(brentq(height, before, after, xtol=1e-300) if bracketed else after)


def return_time(system: Dynamics, path: Trace, scale: Array) -> tuple[float, float]:
    """When an autonomous path comes back to its start, and how closely; the gap may be infinite."""
    start = path.states[0]
    offsets = system.wrap(path.states - start) / scale
    distances = np.abs(offsets).max(axis=1)
    # A chord is safer than the velocity, which is all rounding error on a stiff slow manifold.
    departure = int((distances > 0.02 * distances.max()).argmax())
    normal = offsets[departure] / scale
    steps = upward_crossings(system, path, normal)
    times = [crossing_time(system, path, normal, step) for step in steps[steps >= departure]]
    if not times:
        return np.nan, np.inf
    gaps = np.abs([system.wrap(path.between(time) - start) / scale for time in times]).max(axis=1)
    first = _first_close(gaps)
    return float(times[first] - path.times[0]), float(gaps[first])


def orbit_guess(system: Dynamics, path: Trace, period: float, start: float | None = None) -> Guess:
    """One `period` of the path from the time `start`, which becomes τ = 0."""
    start = path.times[0] if start is None else start
    knots = (path.times - start) / period
    knots = np.r_[0.0, knots[(knots > 0) & (knots < 1)], 1.0]
    # The integrator's first steps, and the last piece, are too short to interpolate through.
    widths = np.diff(knots)
    usual = np.median(widths[: max(40, len(widths) // 10)]), np.median(widths[-8:])
    knots = np.r_[0.0, knots[(knots > 0.5 * usual[0]) & (knots < 1 - 0.3 * usual[1])], 1.0]

    def mesh(intervals: int) -> Array:
        return np.interp(np.linspace(0, len(knots) - 1, intervals + 1), range(len(knots)), knots)

    fine = mesh(max(64, 2 * (len(knots) - 1)))
    loop = Loop.through(system, fine, path.between(start + period * fine).T)
    times = mesh(int(np.clip(len(knots) // STEPS_PER_INTERVAL, 16, 2000)))
    return Guess(LoopFunction(loop, True), T=float(period), times=times, measured=True)
