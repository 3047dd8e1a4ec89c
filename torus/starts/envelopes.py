"""Extrapolation of a slow transient to the curve or torus on which it would end.

Near a Hopf or Neimark–Sacker point an amplitude r changes slowly, at a relative rate that is about
linear in r², as in the normal form. So short runs at two amplitudes show where the growth would
vanish, and the trajectory can *jump* there. This is a secant method on the oscillation's envelope.

A *fit* is a Fourier series through a run, in the phases of its basic frequencies. A *gain* is a
factor on the amplitude along one phase. A *Birkhoff mean* is a time average with a smooth weight.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.averages import birkhoff_mean
from torus.simulation.dynamics import Dynamics
from torus.simulation.fourier_fit import Fit
from torus.simulation.frequency_analysis import Analysis, analyse
from torus.simulation.integrator import Integrator
from torus.simulation.methods import small_integrator
from torus.simulation.settling import Stretch
from torus.simulation.spectral_lines import spectral_lines

# Over so many parts of a trajectory, chance seldom makes a mean move one way all along.
DRIFT_PARTS = 6
# A change from part to part, in ranges, that is above the error of their Birkhoff means.
NOTICEABLE_DRIFT = 1e-7
# The length of a map's short run. It must part two frequencies.
RUN_ITERATES = 4096
# That of a flow, in cycles. It must part them too, but each cycle costs many steps.
RUN_CYCLES = 96
# A secant method that has not converged after so many jumps will not.
MOST_JUMPS = 16
# The relative change of a squared amplitude that shows how its growth responds.
PROBE = 0.2
# In the same measure, a jump so short that it can be left to Newton's method.
CLOSE = 0.01
# In the same measure, the limits of a jump. The linear law does not hold much further.
JUMP_RANGE = (-0.9, 8)
# An oscillation that has shrunk by this factor is dying out, and leaves no torus.
VANISHED = 1e-3
# A state whose mean moves by this share of its range, between the halves of a run, only creeps.
CREEPING = 0.2


def is_drifting(dynamics: Dynamics, states: Array, scale: Array) -> bool:
    """Return whether some state's mean or variance moves one way all along the states (K, n).

    On an attractor neither does.
    """
    moments = []
    for part in np.array_split(dynamics.embed(states, scale), DRIFT_PARTS):
        mean = birkhoff_mean(part)
        moments.append(np.r_[mean, birkhoff_mean((part - mean) ** 2)])
    changes = np.diff(moments, axis=0)
    return bool((changes * np.sign(changes[0]) > NOTICEABLE_DRIFT).all(axis=0).any())


def implicit_jump(drift: Array, jacobian: Array) -> Array:
    """Return a long backward Euler step (m,) along a drift (m,) with this Jacobian (m, m).

    Where nothing grows it is Newton's step. Where something does, it is short enough to lead away,
    as the motion itself would.
    """
    growth = max(np.linalg.eigvals(jacobian).real.max(), 0.0)
    return np.linalg.solve(2 * growth * np.eye(len(drift)) - jacobian, drift)


class _ShortRuns:
    """Runs of one length from any state, with `density` samples in each cycle."""

    def __init__(self, integrator: Integrator, cycle_time: float, density: int) -> None:
        self.dynamics = integrator.dynamics
        self._size = integrator.recent_size
        self._count = (RUN_ITERATES if self.dynamics.is_map else RUN_CYCLES) * density
        self._step = cycle_time / density

    def run(self, state: Array, time: float) -> Stretch:
        """Return a run from `state` at `time`, without the quick transient that a start causes."""
        skipped = self._count // 4
        integrator = small_integrator(self.dynamics, state, time, self._size)
        states = integrator.sample(skipped + self._count, self._step)[skipped:]
        return Stretch(states, time + skipped * self._step, self._step)


def settled_torus(
    integrator: Integrator, cycle_time: float, density: int, allowed_misfit: float
) -> Analysis | None:
    """Return the curve or torus towards which a trajectory creeps, or None if none is found.

    A short run is fitted, and the next one starts on the fit, with its amplitudes after a jump.
    Starting on the fit also removes a lingering oscillation at another frequency. The integrator
    itself does not move.
    """
    dynamics = integrator.dynamics
    runs = _ShortRuns(integrator, cycle_time, density)
    state, time = integrator.state, integrator.time
    total_gains = np.ones(1)
    for jumps in range(MOST_JUMPS):
        stretch = runs.run(state, time)
        scale = _scale(dynamics, stretch.states, integrator.size)
        analysis = analyse(dynamics, stretch, scale)
        fit, time = analysis.fit, analysis.middle
        if fit is None:
            return None
        # At first a high harmonic may imitate the other frequency.
        highest_harmonic = 4 * 2**jumps
        squared_gains = _squared_gains(runs, fit, time, scale, highest_harmonic)
        if jumps > 1 and np.abs(squared_gains - 1).max() < CLOSE and fit.error < allowed_misfit:
            return analysis
        gains = np.sqrt(squared_gains)
        total_gains = total_gains * gains
        if not total_gains.min() > VANISHED:
            return None
        state = fit.series.rescaled_value_at_zero(gains, highest_harmonic)
    return None


def _scale(dynamics: Dynamics, states: Array, size: Array) -> Array:
    """Return the scale (n,) of a run. A state that only creeps has at least its `size`.

    Its range shows only how long the run was, and would magnify the creep into a large misfit.
    """
    scale = dynamics.scale(states, size)
    early_mean, late_mean = (birkhoff_mean(half) for half in np.array_split(states, 2))
    creeps = (
        np.abs(late_mean - early_mean) > CREEPING * dynamics.spread(states)
    ) & ~dynamics.angles
    return np.where(creeps, np.maximum(scale, size), scale)


def _squared_gains(
    runs: _ShortRuns, fit: Fit, time: float, scale: Array, highest_harmonic: int
) -> Array:
    """Return the factors (d,) on the squared amplitudes of a fit at which they would not grow.

    They come from a run that starts on the fit at `time`, and one with each amplitude raised.
    """
    series = fit.series
    squared_gains = np.ones(len(fit.frequencies))
    # Imposed phases come last, and an angle that winds has no amplitude.
    free = np.arange(len(fit.frequencies) - len(runs.dynamics.forcing))
    free = free[~series.winding[:, free].any(axis=0)]
    if not len(free):
        return squared_gains

    raised = squared_gains + PROBE * np.eye(len(squared_gains))[free]
    log_amplitudes = []
    for gains in np.sqrt([squared_gains, *raised]):
        states = runs.run(series.rescaled_value_at_zero(gains, highest_harmonic), time).states
        periodic = states - np.outer(np.arange(len(states)), series.winding @ fit.frequencies)
        log_amplitudes.append(_log_amplitudes(periodic, scale, fit.frequencies[free]))
    squared_gains[free] += _jump(np.array(log_amplitudes))
    return squared_gains


def _log_amplitudes(states: Array, scale: Array, frequencies: Array) -> Array:
    """Return log |amplitude| (2, d) of the lines near these frequencies, in each half of a run."""
    signal = states / scale
    # Another amplitude has a slightly different frequency.
    lines = spectral_lines(signal).frequencies
    if len(lines):
        frequencies = lines[np.abs(np.abs(frequencies)[:, None] - lines).argmin(axis=1)]
    amplitudes = []
    for half in np.array_split(signal, 2):
        waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(len(half))))
        centred = half - birkhoff_mean(half)
        modes = [birkhoff_mean(wave[:, None] * centred) for wave in waves]
        amplitudes.append([np.linalg.norm(mode) for mode in modes])
    return np.asarray(np.log(amplitudes))


def _jump(log_amplitudes: Array) -> Array:
    """Return the relative change (d,) of the squared amplitudes after which they would not grow.

    `log_amplitudes` (d + 1, 2, d) are those of a run, and of one with each amplitude raised.
    """
    early, late = log_amplitudes[:, 0], log_amplitudes[:, 1]
    growth = late - early
    # An amplitude that forgets its start finds its own level, and needs no jump.
    is_slow = np.diag(late[1:] - late[0]) > 0.1 * PROBE
    jump = np.zeros(len(is_slow))
    if is_slow.any():
        jacobian = (growth[1:] - growth[0]).T / PROBE
        jump[is_slow] = implicit_jump(growth[0, is_slow], jacobian[np.ix_(is_slow, is_slow)])
    return np.clip(jump, *JUMP_RANGE)
