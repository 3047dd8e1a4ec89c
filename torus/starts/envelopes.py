"""Where the slowly changing envelope of an oscillation comes to rest."""

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.dynamics import Dynamics, Trajectory
from torus.starts.fitting import Fit
from torus.starts.frequencies import birkhoff_mean, spectral_lines
from torus.starts.tori import Analysis, analyse

PARTS = 6
NOTICEABLE = 1e-7  # A change from part to part, in ranges.
WINDOW = {True: 4096, False: 96}  # In iterates of a map, and in cycles of a flow.
MOST_JUMPS = 16
PROBE = 0.2  # The relative change of a squared amplitude that shows how its growth responds.
CLOSE = 0.01  # A jump, in the same measure, that can be left to Newton's method.
VANISHED = 1e-3


def is_drifting(system: Dynamics, states: Array, scale: Array) -> bool:
    """Whether a state's mean or variance moves one way all along, as on no attractor it does."""
    moments = []
    for part in np.array_split(system.embed(states, scale), PARTS):
        mean = birkhoff_mean(part)
        moments.append(np.r_[mean, birkhoff_mean((part - mean) ** 2)])
    changes = np.diff(moments, axis=0)
    return bool((changes * np.sign(changes[0]) > NOTICEABLE).all(axis=0).any())


def implicit_jump(drift: Array, jacobian: Array) -> Array:
    """A long backward Euler step along a drift. It is Newton's step where nothing grows.

    Where something does, it is short enough to lead away, as the motion itself would.
    """
    growth = max(np.linalg.eigvals(jacobian).real.max(), 0.0)
    return np.linalg.solve(2 * growth * np.eye(len(drift)) - jacobian, drift)


def _rescaled(fit: Fit, gains: Array, highest: int) -> Array:
    """The state at the phases 0, with the amplitude along each phase multiplied by `gains` (d,)."""
    modes = fit.series.splines
    for size, gain in zip(modes.shape[1:], gains, strict=True):
        k = np.abs(np.fft.fftfreq(size, 1 / size))
        # Harmonic k grows like the k-th power, but the high ones are mostly misfit.
        weights = (k <= highest) * gain ** np.minimum(k, 2) * np.sinc(k / size) ** 6
        modes = np.tensordot(np.fft.fft(modes, axis=1, norm="forward"), weights, (1, 0))
    return np.asarray(modes.real)


def _heights(states: Array, scale: Array, frequencies: Array) -> Array:
    """The logarithms (2, d) of the lines near these frequencies, in each half of the states."""
    # Another amplitude has a slightly different frequency.
    heights, lines = [], spectral_lines(states / scale).frequencies
    if len(lines):
        frequencies = lines[np.abs(np.abs(frequencies)[:, None] - lines).argmin(axis=1)]
    for half in np.array_split(states / scale, 2):
        waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(len(half))))
        half = half - birkhoff_mean(half)
        heights.append([np.linalg.norm(birkhoff_mean(wave[:, None] * half)) for wave in waves])
    return np.asarray(np.log(heights))


def _jump(heights: Array) -> Array:
    """The relative change (d,) of the squared amplitudes after which they would not grow.

    `heights` (d + 1, 2, d) are those of a stretch, and of one with each amplitude raised.
    """
    rates, jump = heights[:, 1] - heights[:, 0], np.zeros(heights.shape[-1])
    # An amplitude that forgets its start finds its own level.
    slow = np.diag(heights[1:, 1] - heights[0, 1]) > 0.1 * PROBE
    if slow.any():
        slopes = (rates[1:] - rates[0]).T / PROBE
        jump[slow] = implicit_jump(rates[0, slow], slopes[np.ix_(slow, slow)])
    return np.clip(jump, -0.9, 8)


def _scale(system: Dynamics, states: Array, size: Array) -> Array:
    """A state that only creeps has no range by which to measure its misfit, and takes its size."""
    scale = system.scale(states, size)
    early, late = (birkhoff_mean(half) for half in np.array_split(states, 2))
    creeps = (np.abs(late - early) > 0.2 * system.spread(states)) & ~system.angles
    return np.where(creeps, np.maximum(scale, size), scale)


def settled_torus(
    trajectory: Trajectory, cycle_time: float, density: int, misfit: float
) -> Analysis | None:
    """The curve or torus towards which a trajectory creeps, or None if there seems to be none.

    A short stretch is fitted, in the end to within `misfit`, and the next one starts on the fit.
    That removes a lingering oscillation at another frequency. Each start also has the amplitudes
    at which their growth would vanish, if it is linear in their squares as in the normal form.
    """
    system = trajectory.system
    count, step = WINDOW[system.is_map] * density, cycle_time / density
    lead = count // 4  # For the quick part of the transient that each start causes.
    state, time, shrinkage = trajectory.state, trajectory.time, np.ones(1)

    def stretch(state: Array, time: float) -> Array:
        start = Trajectory(system, state, time, trajectory.magnitude)
        return start.sample(lead + count, step)[lead:]

    for jumps in range(MOST_JUMPS):
        states = stretch(state, time)
        scale = _scale(system, states, trajectory.size)
        analysis = analyse(system, states, scale, time + lead * step, step)
        fit, time = analysis.fit, analysis.middle
        if fit is None:
            return None
        # Imposed phases come last, and an angle that winds has no amplitude.
        free = np.arange(len(fit.frequencies) - len(system.forcing))
        free = free[~fit.series.winding[:, free].any(axis=0)]
        squares = np.ones(len(fit.frequencies))
        highest = 4 * 2**jumps  # At first a high harmonic may imitate the other frequency.
        if len(free):
            probes = np.sqrt([squares, *(squares + PROBE * np.eye(len(squares))[free])])
            turning = np.outer(np.arange(count + 1), fit.series.winding @ fit.frequencies)
            runs = (stretch(_rescaled(fit, gains, highest), time) - turning for gains in probes)
            heights = [_heights(run, scale, fit.frequencies[free]) for run in runs]
            squares[free] += _jump(np.array(heights))
        if jumps > 1 and np.abs(squares - 1).max() < CLOSE and fit.error < misfit:
            return analysis
        shrinkage = shrinkage * np.sqrt(squares)
        if not shrinkage.min() > VANISHED:
            return None
        state = _rescaled(fit, np.sqrt(squares), highest)
    return None
