"""The way over a chain of islands, which is a resonance in a conservative family of curves or tori.

Its gap is bounded by a chaotic layer, and has no edges to locate. The resonant modes are far
smaller beyond it than their growth up to it suggests. So the guess there is the tangent's
prediction without them, and ρ is held at a noble number, whose continued fraction ends in ones.
Such a solve is a *leap*.

A resonance is measured as a `Tongue` is, and is *wide* if it may not be stepped over. The
*closeness* of a gap ahead rises from 0 far away to 1 where the branch would stop.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.singularities import omitted_mark_notes

from torus.bifurcations.forecast import TorusForecaster
from torus.bifurcations.leaps import LEAP_DISTANCES, MOST_LEAP_GROWTH, leap_to_rho, noble_number
from torus.bifurcations.points import (
    lockable_at,
    shape_at,
    system_at,
    targets_between,
    with_max_growth,
    with_max_q,
)
from torus.bifurcations.resonance import Tongue, can_lock, tongues_ahead
from torus.discretization.shape import Shape

# The gap is crossed from this closeness on, since the last steps up to it are costly.
EARLY_CLOSENESS = 0.15
# A shorter leap is tried last, in case all the others pass an end of the branch.
DISTANCES = (*LEAP_DISTANCES, 0.25)


class IslandForecaster(TorusForecaster):
    """What lies ahead on a family that is to cross chains of islands. Methods are collective."""

    def __init__(self, goal: Goal, stepper: Stepper) -> None:
        super().__init__(goal)
        self._stepper = stepper

    def bridge(self, state: BranchState) -> Iterator[BranchStep]:
        """Yield one point beyond a chain of islands, if it is time to cross and a leap succeeds."""
        shape = shape_at(state)
        resonance = self._resonance_to_cross(state, shape) if can_lock(shape) else None
        if resonance is None:
            return
        goal = self._goal
        for rho in self._rotation_numbers_beyond(shape, resonance):
            try:
                point = self._leap(state, resonance, rho)
            except NumericalError:
                continue
            passed = targets_between(goal, goal.value(state), goal.value(point.state))
            if not any(target in goal.ends for target in passed):
                note = f"Crossed the resonance rho = {resonance}, a gap in the family."
                yield replace(point, notes=(note, *omitted_mark_notes(goal, passed)))
                return

    def _resonance_to_cross(self, state: BranchState, shape: Shape) -> Tongue | None:
        """Return the closest wide resonance, if it is close and no target is before or in it."""
        tolerance = state.system.tolerance
        ahead = tongues_ahead(shape, tolerance)
        gaps = {resonance: self._gap(shape, resonance, tolerance) for resonance in ahead}
        due = [
            resonance
            for resonance, gap in gaps.items()
            if not gap.passable and gap.closeness >= EARLY_CLOSENESS
        ]
        if not due:
            return None
        closest = max(due, key=lambda resonance: gaps[resonance].closeness)
        if targets_between(self._goal, self._goal.value(state), gaps[closest].far):
            return None
        return closest

    def _rotation_numbers_beyond(self, shape: Shape, resonance: Tongue) -> list[float]:
        """Return the values of ρ to try, in order.

        If ρ itself is varied, those that would pass the next mark or end are replaced by it.
        """
        here, _ = shape.rotation
        to_resonance = resonance.rho - here
        rhos = [
            noble_number(resonance.p, resonance.q, factor * to_resonance) for factor in DISTANCES
        ]
        if self._goal.name != "rho":
            return rhos
        ahead = [target for target in self._goal.targets if (target - here) * to_resonance > 0]
        limit = min(ahead, key=lambda target: abs(target - here), default=np.inf * to_resonance)
        limited = [min(rho, limit, key=lambda value: value * to_resonance) for rho in rhos]
        return list(dict.fromkeys(limited))

    def _leap(self, state: BranchState, resonance: Tongue, rho: float) -> BranchStep:
        """Solve for the member of the family with this ρ, or raise NumericalError."""
        equations = lockable_at(state)
        here, drift = shape_at(state).rotation
        arclength = (rho - here) / drift
        predicted = state.u.states + arclength * state.tangent.states
        guess = Vector(
            equations.low_passed(predicted, resonance.mode),
            state.u.scalars + arclength * state.tangent.scalars,
        )
        system = system_at(with_max_growth(state, MOST_LEAP_GROWTH))
        point = leap_to_rho(self._stepper, state, system, guess, rho)
        return replace(point, state=with_max_q(point.state, equations.settings.max_q))
