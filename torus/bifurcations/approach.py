"""How far a step may go before the multipliers could leave the unit circle and come back.

One can do so by itself, or by colliding with another near the circle, as in a parametric resonance.
A step goes little beyond where their present speeds would take them to the first, and aims at the
second.
"""

from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.singularities import Forecast, Forecaster

from torus.bifurcations.bifurcation import transversal_logs
from torus.problems.system import StagedSystem

# The arclength over which speeds are measured.
PROBE = 1e-6
OVERSHOOT = 1.3
# Nearer to the circle than this, a multiplier is on it: conservative, or just located.
ON_CIRCLE = 1e-6
NARROWEST_COLLISION = 1e-3
SHORTEST = 1e-6


def _differences(logs: Array, others: Array) -> Array:
    found = logs[:, None] - others
    return found.real + 1j * ((found.imag + np.pi) % (2 * np.pi) - np.pi)


def reach(state: BranchState) -> float:
    system = cast(StagedSystem, state.system)

    def logs_at(u: Vector) -> Array:
        assert system.field is not None
        with np.errstate(all="ignore"):
            return transversal_logs(system.field.evaluate(u.states, system.values(u), ()))

    logs = logs_at(state.u)
    if not len(logs := logs[np.abs(logs.real) < 3]):
        return np.inf
    moves = -_differences(logs, logs_at(state.u.plus(PROBE, state.tangent)))
    speeds = moves[np.arange(len(logs)), np.abs(moves).argmin(axis=1)] / PROBE
    # Of a large model's many equal ones, the probe may have found others.
    logs, speeds = (one[np.abs(speeds) * PROBE < 1e-2] for one in (logs, speeds))
    distances = np.abs(logs.real)
    with np.errstate(all="ignore"):
        crossings = -OVERSHOOT * logs.real / speeds.real
        gaps, closing = _differences(logs, logs), speeds[:, None] - speeds
        collisions = -(gaps / closing).real
        # To get out, a pair must part by its distance from the circle, which takes this long.
        widths = np.maximum(np.maximum.outer(distances, distances), NARROWEST_COLLISION) / np.abs(
            closing
        )
    limits = [
        crossings[(crossings > 0) & (distances > ON_CIRCLE)],
        np.maximum(collisions, widths)[collisions > 0],
    ]
    return max(float(np.concatenate(limits).min(initial=np.inf)), SHORTEST)


class PeriodicForecaster(Forecaster):
    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def forecast(self, state: BranchState) -> Forecast:
        return Forecast(
            reach=reach(state) if cast(Any, state.system).field.phases is not None else np.inf
        )
