"""How far a step may go before the multipliers could leave the unit circle and come back.

A test function would not change sign over such a step, and two bifurcations would be missed. One
multiplier can leave by itself, or after a collision with another near the circle, as in a
parametric resonance. The logarithms of the multipliers are extrapolated linearly in arclength. A
step goes only a little beyond the first crossing that this foretells, and aims at the first
collision.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.singularities import Forecast, Forecaster

from torus.bifurcations.multipliers import transversal_logs
from torus.bifurcations.points import system_at
from torus.problems.system import StagedSystem

# The arclength of the difference that gives the speeds. It is short, so that no two trade places.
PROBE_LENGTH = 1e-6
# A logarithm that seems to move by more than this in the probe has been mistaken for another.
MISMATCHED = 1e-2
# Multipliers with a larger |log |μ|| are too far from the circle to reach it in a step.
FAR_FROM_CIRCLE = 3.0
# Nearer to the circle than this, a multiplier is on it: conservative, or just located.
ON_CIRCLE = 1e-6
# A step may go this many times as far as a crossing, so that it brackets it and does not creep up.
OVERSHOOT = 1.3
# Collisions are resolved down to this distance between the logarithms, or steps would shrink to 0.
NARROWEST_COLLISION = 1e-3
# No step is held below this arclength, so that the branch always moves on.
SHORTEST_STEP = 1e-6


class PeriodicForecaster(Forecaster):
    """The forecast that needs no `Shape` of a solution: only this limit on the step."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def forecast(self, state: BranchState) -> Forecast:
        equations = system_at(state).equations
        if equations is None or equations.phases is None:
            return Forecast()
        return Forecast(reach=longest_safe_step(state))


def longest_safe_step(state: BranchState) -> float:
    """Return the arclength that the multipliers allow the next step, or infinity. Collective."""
    system = system_at(state)
    logs = _logs_at(system, state.u)
    logs = logs[np.abs(logs.real) < FAR_FROM_CIRCLE]
    if not len(logs):
        return np.inf
    probed = _logs_at(system, state.u.plus(PROBE_LENGTH, state.tangent))
    changes = -_differences(logs, probed)
    nearest = np.abs(changes).argmin(axis=1)
    speeds = changes[np.arange(len(logs)), nearest] / PROBE_LENGTH
    # Of a large model's many equal multipliers, the probe may have computed others.
    is_matched = np.abs(speeds) * PROBE_LENGTH < MISMATCHED
    logs = logs[is_matched]
    speeds = speeds[is_matched]
    with np.errstate(all="ignore"):
        limits = np.concatenate([_crossing_limits(logs, speeds), _collision_limits(logs, speeds)])
    return max(float(limits.min(initial=np.inf)), SHORTEST_STEP)


def _logs_at(system: StagedSystem, u: Vector) -> Array:
    """Return the logarithms of the multipliers at u, which need not be a solution."""
    assert system.equations is not None
    with np.errstate(all="ignore"):
        return transversal_logs(system.equations.evaluate(u.states, system.values(u), free=()))


def _differences(logs: Array, others: Array) -> Array:
    """Return the matrix logs[i] − others[j], with its imaginary parts wrapped into [−π, π)."""
    differences = logs[:, None] - others
    angles = (differences.imag + np.pi) % (2 * np.pi) - np.pi
    return np.asarray(differences.real + 1j * angles)


def _crossing_limits(logs: Array, speeds: Array) -> Array:
    """Return the longest step for each multiplier that moves towards the unit circle."""
    steps = -OVERSHOOT * logs.real / speeds.real
    return np.asarray(steps[(steps > 0) & (np.abs(logs.real) > ON_CIRCLE)])


def _collision_limits(logs: Array, speeds: Array) -> Array:
    """Return the longest step for each two multipliers that move towards each other."""
    relative_speeds = speeds[:, None] - speeds
    to_closest_approach = -(_differences(logs, logs) / relative_speeds).real
    # To get out, a pair must part by its distance from the circle. A step may take that long.
    distances = np.abs(logs.real)
    parting = np.maximum(np.maximum.outer(distances, distances), NARROWEST_COLLISION)
    to_part = parting / np.abs(relative_speeds)
    return np.asarray(np.maximum(to_closest_approach, to_part)[to_closest_approach > 0])
