"""How far a step may go before the multipliers could leave the unit circle and come back.

One can do so by itself, or by colliding with another near the circle, as in a parametric resonance.
A step goes little beyond where their present speeds would take them to the first, and aims at the
second.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.singularities import Forecast, Forecaster

from torus.bifurcations.bifurcation import system_at, transversal_logs

# The arclength over which speeds are measured.
PROBE = 1e-6
OVERSHOOT = 1.3
# Nearer to the circle than this, a multiplier is on it: conservative, or just located.
ON_CIRCLE = 1e-6
NARROWEST_COLLISION = 1e-3
SHORTEST = 1e-6
# Multipliers with a larger |log |μ|| are too far from the circle to reach it in a step.
FAR = 3.0
# A logarithm that seems to move by more than this in the probe has been mistaken for another.
MISMATCHED = 1e-2


def _differences(logs: Array, others: Array) -> Array:
    found = logs[:, None] - others
    return found.real + 1j * ((found.imag + np.pi) % (2 * np.pi) - np.pi)


def reach(state: BranchState) -> float:
    """The longest safe step from the state, in arclength."""
    system = system_at(state)

    def logs_at(u: Vector) -> Array:
        assert system.equations is not None
        with np.errstate(all="ignore"):
            return transversal_logs(system.equations.evaluate(u.states, system.values(u), ()))

    logs = logs_at(state.u)
    if not len(logs := logs[np.abs(logs.real) < FAR]):
        return np.inf
    moves = -_differences(logs, logs_at(state.u.plus(PROBE, state.tangent)))
    speeds = moves[np.arange(len(logs)), np.abs(moves).argmin(axis=1)] / PROBE
    # Of a large model's many equal ones, the probe may have found others.
    logs, speeds = (one[np.abs(speeds) * PROBE < MISMATCHED] for one in (logs, speeds))
    distances = np.abs(logs.real)
    with np.errstate(all="ignore"):
        crossings = -OVERSHOOT * logs.real / speeds.real
        gaps, closing = _differences(logs, logs), speeds[:, None] - speeds
        collisions = -(gaps / closing).real
        # To get out, a pair must part by its distance from the circle, which takes this long.
        parting = np.maximum(np.maximum.outer(distances, distances), NARROWEST_COLLISION)
        widths = parting / np.abs(closing)
    limits = [
        crossings[(crossings > 0) & (distances > ON_CIRCLE)],
        np.maximum(collisions, widths)[collisions > 0],
    ]
    return max(float(np.concatenate(limits).min(initial=np.inf)), SHORTEST)


class PeriodicForecaster(Forecaster):
    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def forecast(self, state: BranchState) -> Forecast:
        equations = system_at(state).equations
        return Forecast(
            reach=np.inf if equations is None or equations.phases is None else reach(state)
        )
