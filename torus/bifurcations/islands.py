"""The way over a chain of islands in a conservative family, whose gap has no edges to locate.

The resonant modes are far smaller beyond it than their growth up to it suggests. So the guess there
is the last solution without them, and ρ is held at a noble number.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.singularities import left_out

from torus.bifurcations.bifurcation import (
    shape_at,
    system_at,
    targets_between,
    with_max_growth,
    with_max_q,
)
from torus.bifurcations.crossing import DISTANCES, ROUGHER, noble
from torus.bifurcations.forecast import TorusForecaster, at_rho, can_lock
from torus.bifurcations.locked import lockable_at
from torus.bifurcations.resonance import Tongue, tongues

# The gap is crossed from this closeness on, since the last steps up to it are costly.
EARLY = 0.15


class IslandForecaster(TorusForecaster):
    def __init__(self, goal: Goal, stepper: Stepper) -> None:
        super().__init__(goal)
        self._stepper = stepper

    def bridge(self, state: BranchState) -> Iterator[BranchStep]:
        shape, goal, tolerance = shape_at(state), self._goal, state.system.tolerance
        if not can_lock(shape):
            return
        pairs = [
            (self._locking(shape, one, tolerance), one)
            for one in tongues(shape, shape.rotation[1], tolerance)
        ]
        wide = [pair for pair in pairs if not pair[0].passable and pair[0].closeness >= EARLY]
        if not wide:
            return
        (found, tongue), here = max(wide, key=lambda pair: pair[0].closeness), goal.value(state)
        if targets_between(goal, here, found.far):
            return
        before = tongue.p / tongue.q - shape.rotation[0]
        rhos = [noble(tongue.p, tongue.q, factor * before) for factor in (*DISTANCES, 0.25)]
        if goal.name == "rho":  # No mark or end is passed, but the nearest may be landed on.
            ahead = [value for value in goal.targets if (value - here) * before > 0]
            last = min(ahead, key=lambda value: abs(value - here), default=np.inf * before)
            rhos = list(dict.fromkeys(min(rho, last, key=lambda x: x * before) for rho in rhos))
        for rho in rhos:
            with suppress(NumericalError):
                point = self._beyond(state, tongue, rho)
                passed = targets_between(goal, here, goal.value(point.state))
                if not {*passed} & {*goal.ends}:
                    note = f"Crossed the resonance rho = {tongue}, a gap in the family."
                    yield replace(point, notes=(note, *left_out(goal, passed)))
                    return

    def _beyond(self, state: BranchState, tongue: Tongue, rho: float) -> BranchStep:
        equations = lockable_at(state)
        here, drift = shape_at(state).rotation
        arclength = (rho - here) / drift
        predicted = state.u.states + arclength * state.tangent.states
        u = Vector(
            equations.low_passed(predicted, tongue.mode),
            state.u.scalars + arclength * state.tangent.scalars,
        )
        system = system_at(with_max_growth(state, ROUGHER))
        point = at_rho(self._stepper, state, system, u, rho)
        return replace(point, state=with_max_q(point.state, equations.settings.max_q))
