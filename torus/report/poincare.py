"""A Poincaré section of a torus v(φ, τ) of an autonomous flow.

The section is the set at which one state rises through a level: its mean, or 0 for a state that
*winds*, as an angle that goes around does. Each line φ = constant of a grid is a trajectory over
one return. Crossings are bracketed between its samples, and located by bisection in τ.

Of a model of vectors, the m "states" here are the amplitudes of its leading POD modes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.report.coordinates import Coordinate, sample_states, sample_values, winding_first
from torus.report.drawing import Undefined
from torus.report.plane import CoordinatePlane
from torus.report.sampling import torus_grid
from torus.results.solution import Solution

# Cells along each angle, which `torus_grid` halves for a model with many states. The section has
# about one dot for each cell in φ.
GRID_CELLS = 128
# Only so many states are tried for the section: those that wind, and then the first that vary.
MOST_CANDIDATES = 4
# These shrink a cell of the grid by a factor of 16,384, far below what a picture can show.
BISECTIONS = 14
# A section counts as transversal if its slowest crossing has this share of the fastest one's speed.
TRANSVERSAL_SPEED_RATIO = 0.05
# It counts as global if more than this share of the returns cross it.
GLOBAL_RETURN_SHARE = 0.9


class _Crossings(NamedTuple):
    """A state's upward crossings of a level, bracketed on the grid."""

    state: Coordinate
    level: float
    phi_indices: Array
    """The trajectory on which each crossing lies."""
    tau_indices: Array
    """The sample of that trajectory just before it."""
    merit: float
    """The ratio of the slowest crossing's speed to the fastest's, plus 1 for a good section."""


def poincare_section(solution: Solution) -> tuple[CoordinatePlane, str]:
    """Return the points of the best section in two other states, and its equation as text.

    The model needs three states or more. Raises Undefined if no state has a crossing. Collective.
    """
    phi, tau = torus_grid(solution, GRID_CELLS)
    states = winding_first(sample_states(solution, phi, tau))
    trials = [_bracket_crossings(state, tau) for state in states[:MOST_CANDIDATES] if state.varies]
    candidates = [candidate for candidate in trials if candidate is not None]
    if not candidates:
        raise Undefined(
            "No state crosses its mean value upwards, so there is no plane to cut with."
        )
    best = max(candidates, key=lambda candidate: candidate.merit)
    crossings = _bisect(solution, best, phi, tau)
    other_states = [state for state in states if state is not best.state]
    plane = CoordinatePlane(
        *(replace(state, values=crossings[:, state.index]) for state in other_states[:2])
    )
    return plane, f"{best.state.name} = {best.level:.10g}"


def _level(state: Coordinate) -> float:
    """Return 0 for a state that winds, or else its mean, rounded to two digits of its range."""
    if state.winds:
        return 0.0
    decimals = 1 - int(np.floor(np.log10(float(np.ptp(state.values)))))
    # Adding zero turns −0.0 into 0.0, which prints without a sign.
    return round(float(np.mean(state.values)), decimals) + 0.0


def _height(state: Coordinate, level: float) -> Array:
    """Return samples of a function that rises through 0 where the state rises through the level."""
    return np.sin(state.radians) if state.winds else state.values - level


def _bracket_crossings(state: Coordinate, tau: Array) -> _Crossings | None:
    """Find and rate the cells of the grid in which a state crosses its level upwards, if any."""
    level = _level(state)
    height = _height(state, level)
    crosses = (height[:, :-1] < 0) & (height[:, 1:] >= 0)
    if state.winds:
        # The sine also rises through zero where the angle falls through half a turn.
        crosses &= np.cos(state.radians[:, 1:]) > 0
    if not crosses.any():
        return None
    speeds = (np.diff(height) / np.diff(tau))[crosses]
    speed_ratio = speeds.min() / speeds.max()
    return_share = crosses.any(axis=1).mean()
    is_good = speed_ratio > TRANSVERSAL_SPEED_RATIO and return_share > GLOBAL_RETURN_SHARE
    # The ratio is at most 1, so a transversal, global section beats any other.
    merit = speed_ratio + 1 if is_good else speed_ratio
    phi_indices, tau_indices = np.nonzero(crosses)
    return _Crossings(state, level, phi_indices, tau_indices, merit)


def _bisect(solution: Solution, section: _Crossings, phi: Array, tau: Array) -> Array:
    """Return all states (K, m) at the K crossings bracketed on the grid (φ, τ). Collective."""
    crossing_phi = phi[section.phi_indices, 0]
    before = tau[section.phi_indices, section.tau_indices]
    after = tau[section.phi_indices, section.tau_indices + 1]
    for _ in range(BISECTIONS):
        middle = (before + after) / 2
        values = sample_values(solution, crossing_phi, middle)
        state = replace(section.state, values=values[:, section.state.index])
        is_below = _height(state, section.level) < 0
        before = np.where(is_below, middle, before)
        after = np.where(is_below, after, middle)
    return values
