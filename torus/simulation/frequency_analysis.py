"""Frequency analysis: the invariant curve or torus that a stretch of trajectory fills.

A *stretch* is an evenly sampled piece of trajectory, and its *lines* are the peaks of its spectrum.
There are four steps, for any number of frequencies:

1. `spectral_lines` finds the lines of the states, with each angle embedded as a circle.
2. `generate` finds the basic frequencies, or *generators*, of which those lines are combinations.
3. `winding_numbers` finds how the angles wind along the phases that turn at those frequencies.
4. A Fourier series in the phases is fitted. Its misfit shows whether the transient has died out.

`analyse` is for a curve or a 2-torus, where the fit is nearly exact. `analyse_higher` is for more
frequencies, where it is rough. Frequencies are in cycles per sample, and the phases are 0 at the
middle sample. Which combinations of them become the object's angles is left to the caller.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from torus_solvers.arrays import TINY, Array

from torus.simulation.dynamics import Dynamics
from torus.simulation.fourier_fit import Fit, fit_series
from torus.simulation.generators import Lattice, compact_basis, generate
from torus.simulation.settling import Stretch
from torus.simulation.sparse_fit import SparseSeries, fit_sparse_series
from torus.simulation.spectral_lines import Lines, spectral_lines
from torus.simulation.winding import modulo_sampling, turning_rates, winding_numbers

# A mode is real, and no artefact of the fit, if it is this many times the misfit.
CLEAR_OF_MISFIT = 50
# Nor is one trusted below this amplitude, where the errors of integration may be coherent.
WEAKEST_CLEAR_MODE = 1e-7
# So many of the lowest modes are enough to generate all the others.
MOST_CLEAR_MODES = 200
# With more frequencies there are more combinations, among which a weak generator must still show.
MOST_HIGHER_LINES = 48
# A frequency is real only if the misfit without it is this many times as large, plus a margin.
NEEDED_FREQUENCY_GAIN = 1.5
# That margin, as a share of the noise level. It keeps two tiny misfits from differing by chance.
NEEDED_SHARE_OF_NOISE = 0.1


@dataclass(frozen=True)
class Analysis:
    """What a stretch shows of a curve or a 2-torus."""

    lines: Lines
    lattice: Lattice
    fit: Fit | None
    """None if no single curve or torus is filled. Phases that forcing imposes come last, with the
    first forcing angle at the very end."""
    step: float
    """The time between samples."""
    middle: float
    """The time at which the phases are 0."""

    @property
    def error(self) -> float:
        return np.inf if self.fit is None else self.fit.error


@dataclass(frozen=True)
class HigherAnalysis:
    """What a stretch shows of a torus with more frequencies."""

    lines: Lines
    step: float
    """The time between samples."""
    free_count: int
    """How many frequencies it has beyond the imposed ones."""
    basis: Array
    """The frequencies (d,) of the series: the free ones, and then those of the forcing."""
    series: SparseSeries | None
    error: float


def analyse(dynamics: Dynamics, stretch: Stretch, scale: Array) -> Analysis:
    """Find the frequencies of a stretch, and fit a map's curve or a flow's 2-torus to it.

    `scale` (n,) is the unit of each state. A flow's angles must be lifted.
    """
    states = stretch.states
    if len(states) % 2 == 0:  # The fit needs a middle sample.
        states = states[:-1]
    middle = stretch.start + stretch.step * (len(states) // 2)
    lines = spectral_lines(dynamics.embed(states, scale))
    imposed = dynamics.imposed_frequencies(stretch.step)
    lattice = generate(lines, imposed)
    fit = None
    is_all_imposed = len(imposed) >= 2
    is_subharmonic = lattice.cover != 1
    if is_all_imposed or (len(lattice.basis) == 2 and not is_subharmonic):
        fit = _fit(dynamics, states, scale, lines, lattice, imposed)
    return Analysis(lines, lattice, fit, stretch.step, middle)


def _fit(
    dynamics: Dynamics,
    states: Array,
    scale: Array,
    lines: Lines,
    lattice: Lattice,
    imposed: list[float],
) -> Fit | None:
    """Fit the states (N, n) with two generators. Return None unless they fill the object once."""
    generators = np.array(imposed if len(imposed) >= 2 else lattice.basis)
    is_free = np.arange(2) >= len(imposed)
    if dynamics.is_map:
        # The first generator is 1, which has no phase.
        frequencies = modulo_sampling(generators[1:2], is_map=True)
        is_free = is_free[1:]
        states, turns = _lift_along_curve(dynamics, states, frequencies[0])
    else:
        if is_free.any():
            generators = compact_basis(lines, lattice.basis, len(imposed))
        frequencies = generators[::-1]
        is_free = is_free[::-1]
        turns = winding_numbers(
            turning_rates(dynamics, states), frequencies, len(states), is_map=False
        )
    fit = fit_series(states, scale, turns * dynamics.periods[:, None], frequencies, is_free)
    return fit if fit is not None and _covers_once(fit, turns, is_free) else None


def _lift_along_curve(dynamics: Dynamics, states: Array, rho: float) -> tuple[Array, Array]:
    """Return a map's iterates with their angles continuous in the phase, and their turns (n, 1).

    An angle may jump far from one iterate to the next. Sorted by phase, they are neighbours.
    """
    phases = rho * (np.arange(len(states)) - len(states) // 2)
    order = np.argsort(phases % 1)
    loop = dynamics.lift(states[np.r_[order, order[0]]])
    turns = dynamics.turns(loop[-1] - loop[0])
    lifted = np.empty_like(states)
    lifted[order] = loop[:-1]
    return lifted + np.outer(np.floor(phases), turns * dynamics.periods), turns[:, None]


def _covers_once(fit: Fit, turns: Array, is_free: Array) -> bool:
    """Return whether the series needs every free phase, and a whole turn of it.

    That is so if its clear modes, its windings `turns` (n, d) and the imposed phases generate all
    integer vectors: if their d × d minors have no common divisor.
    """
    modes = fit.modes_above(max(CLEAR_OF_MISFIT * fit.error, WEAKEST_CLEAR_MODE))
    modes = modes[np.argsort(np.abs(modes).sum(axis=1))[:MOST_CLEAR_MODES]]
    imposed_phases = np.eye(len(is_free))[~is_free]
    vectors = np.vstack([modes, turns, imposed_phases]).astype(np.int64)
    minors = vectors
    if len(is_free) == 2:
        minors = np.outer(vectors[:, 0], vectors[:, 1]) - np.outer(vectors[:, 1], vectors[:, 0])
    return bool(np.gcd.reduce(minors.ravel()) == 1)


def analyse_higher(
    dynamics: Dynamics, stretch: Stretch, scale: Array, wanted: int, noise_level: float
) -> HigherAnalysis:
    """Count the free frequencies of a stretch, and fit it with at most `wanted` of them.

    `scale` (n,) is the unit of each state. A line that is weaker than the share `noise_level` of
    the strongest brings no frequency.
    """
    states = stretch.states
    lines = spectral_lines(dynamics.embed(states, scale), MOST_HIGHER_LINES)
    rates = turning_rates(dynamics, states)
    imposed = dynamics.imposed_frequencies(stretch.step)
    # The forcing angles must be angles of the torus, so they cannot be made finer.
    lattice = generate(
        _leading_lines(lines, rates, noise_level), imposed, len(imposed) + wanted, may_cover=False
    )
    free = (lattice.basis + lattice.surplus)[len(imposed) :]
    forcing = dynamics.forcing * stretch.step
    if not free and not dynamics.is_forced:
        return HigherAnalysis(
            lines, stretch.step, free_count=0, basis=forcing, series=None, error=np.inf
        )

    @cache
    def fit_with(count: int) -> tuple[SparseSeries, float]:
        return fit_sparse_series(dynamics, states, scale, rates, np.append(free[:count], forcing))

    # Lines that overlap look like a frequency of their own, which then explains nothing.
    count = len(free)
    fewest = 0 if dynamics.is_forced else 1
    while count > fewest:
        _, error_with = fit_with(count)
        _, error_without = fit_with(count - 1)
        margin = NEEDED_SHARE_OF_NOISE * noise_level
        if not error_without < NEEDED_FREQUENCY_GAIN * error_with + margin:
            break
        count -= 1
    used = min(count, wanted)
    series, error = fit_with(used)
    basis = np.append(free[:used], forcing)
    return HigherAnalysis(lines, stretch.step, count, basis, series, error)


def _leading_lines(lines: Lines, rates: Array, noise_level: float) -> Lines:
    """Return the lines above the noise, with their amplitudes as shares of the strongest.

    The `rates` (n,) of the angles that turn come first, since they are the natural generators.
    """
    turning = rates[np.abs(rates) > lines.bin]
    shares = lines.amplitudes / lines.amplitudes.max(initial=TINY)
    is_strong = shares > noise_level
    frequencies = np.append(turning, lines.frequencies[is_strong])
    amplitudes = np.append(np.ones(len(turning)), shares[is_strong])
    return Lines(frequencies, amplitudes, lines.bin, lines.tail)
