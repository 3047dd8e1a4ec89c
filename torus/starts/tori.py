"""The curve or torus that an evenly sampled trajectory fills."""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.dynamics import Dynamics
from torus.starts.fitting import Fit, fit_series
from torus.starts.frequencies import (
    Lattice,
    Lines,
    birkhoff_mean,
    compact_basis,
    generate,
    spectral_lines,
)


@dataclass(frozen=True)
class Analysis:
    """What a stretch of trajectory shows. The phases of `fit` are (φ,) or (φ, τ)."""

    lines: Lines
    lattice: Lattice
    fit: Fit | None
    step: float  # The time between samples.
    middle: float  # The time at which the phases of `fit` are 0.

    @property
    def error(self) -> float:
        return np.inf if self.fit is None else self.fit.error


def _lift_curve(system: Dynamics, states: Array, rho: float) -> tuple[Array, Array]:
    """Iterates with their angles continuous in the phase, and the turns (n, 1) of each."""
    phases = rho * (np.arange(len(states)) - len(states) // 2)
    order = np.argsort(phases % 1)
    around = system.lift(states[np.r_[order, order[0]]])
    turns = system.turns(around[-1] - around[0])
    lifted = np.empty_like(states)
    lifted[order] = around[:-1]
    return lifted + np.outer(np.floor(phases), turns * system.periods), turns[:, None]


def _torus_turns(system: Dynamics, states: Array, frequencies: Array) -> Array:
    """The turns (n, 2) of each lifted angle: its mean rate is that combination of frequencies."""
    rates = birkhoff_mean(np.diff(states, axis=0)) / np.where(system.angles, system.periods, np.inf)
    candidates = np.indices((25, 25)).reshape(2, -1).T - 12
    misses = np.abs(rates[:, None] - candidates @ frequencies) * len(states)
    return np.asarray(candidates[(misses + 0.01 * np.abs(candidates).sum(axis=1)).argmin(axis=1)])


def _covers_once(fit: Fit, turns: Array, free: Array) -> bool:
    """Whether the modes that stand clear of the misfit need every phase, and a whole turn of it."""
    modes = fit.modes_above(max(50 * fit.error, 1e-7))
    modes = modes[np.argsort(np.abs(modes).sum(axis=1))[:200]]
    rows = np.vstack([modes, turns, np.eye(len(free))[~free]]).astype(np.int64)
    if len(free) == 2:
        rows = np.outer(rows[:, 0], rows[:, 1]) - np.outer(rows[:, 1], rows[:, 0])
    return bool(np.gcd.reduce(rows.ravel()) == 1)


def analyse(system: Dynamics, states: Array, scale: Array, start: float, step: float) -> Analysis:
    """Find the frequencies of `states` (N, n), sampled from time `start`, and fit them."""
    states = states[: len(states) - 1 + len(states) % 2]
    middle = start + step * (len(states) // 2)
    lines = spectral_lines(system.embed(states, scale))
    known = [1.0] * system.is_map + list(system.forcing * step)
    lattice = generate(lines, known)
    if len(known) < 2 and (len(lattice.basis) < 2 or lattice.cover > 1):
        return Analysis(lines, lattice, None, step, middle)
    free = np.array([len(known) < 2, not known])
    if system.is_map:
        free = free[:1]
        frequencies = np.array([lattice.basis[1] if free[0] else known[1]])
        frequencies -= np.rint(frequencies)
        states, turns = _lift_curve(system, states, frequencies[0])
    else:
        pair = compact_basis(lines, lattice.basis, bool(known)) if free[0] else np.array(known)
        frequencies = pair[::-1]
        turns = _torus_turns(system, states, frequencies)
    fit = fit_series(states, scale, turns * system.periods[:, None], frequencies, free)
    if fit is not None and not _covers_once(fit, turns, free):
        fit = None
    return Analysis(lines, lattice, fit, step, middle)
