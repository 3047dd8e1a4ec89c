"""What lies ahead on a branch of curves, orbits or tori."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.newton import Pin, converge
from torus_solvers.nonlinear.singularities import Forecast, Singularity

from torus.bifurcations.approach import PeriodicForecaster, reach
from torus.bifurcations.bifurcation import (
    equations_at,
    shape_at,
    system_at,
    with_max_growth,
    with_max_q,
)
from torus.bifurcations.breakdown import blow_up
from torus.bifurcations.collapse import collapse
from torus.bifurcations.resonance import Tongue, is_wide, locking, passed, stepped_over, tongues
from torus.discretization.shape import Shape
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
from torus.models.size import is_large
from torus.problems.system import StagedSystem

# A doubtful tongue is measured again from so many of its widths away, or at least so far in ρ.
WIDTHS_AWAY, NEAREST = 30.0, 1e-6
# If the likeliest few of a step are not real, then neither are the rest.
MOST_DOUBTED = 2


def at_rho(
    stepper: Stepper, state: BranchState, system: StagedSystem, u: Vector, rho: float
) -> BranchStep:
    """A later point of the branch, from the guess u. Holding ρ keeps it out of every tongue."""
    index = system.stages.unknowns.index("rho")
    u = Vector(u.states, np.where(np.arange(len(u.scalars)) == index, rho, u.scalars))
    solution = converge(system.anchored(u), u, Pin(index), True, stepper.observer)
    return stepper.point(state, solution, state.tangent, state.step, None)


def can_lock(shape: Shape) -> bool:
    return "phi" in shape.invariant.phases and abs(shape.rotation[1]) > 1e-12


def _has_cheap_multipliers(invariant: InvariantObject) -> bool:
    """Their speeds would treble the cost of each point of a large orbit, or of one with delays."""
    is_costly = is_large(invariant.model) or invariant.model.delays
    return not (invariant.rotates or (invariant.has_time and is_costly))


class TorusForecaster(PeriodicForecaster):
    _locks = False
    """Whether a real tongue has shown that no symmetry rules them out."""

    def forecast(self, state: BranchState) -> Forecast:
        shape = shape_at(state)
        invariant = shape.invariant
        if invariant.is_higher:
            return Forecast()
        name = self._goal.name
        tolerance = state.system.tolerance
        singularities = collapse(state, shape, name)
        horizon = np.inf
        if can_lock(shape):
            ahead = tongues(shape, shape.rotation[1], 1e-2 * tolerance)
            singularities += [self._locking(shape, tongue, tolerance) for tongue in ahead]
        elif invariant.rotates:
            breakdown = blow_up(shape, name, equations_at(state).settings.max_q)
            singularities += breakdown.singularities
            horizon = breakdown.horizon
        longest_step = reach(state) if _has_cheap_multipliers(invariant) else np.inf
        return Forecast(tuple(singularities), horizon, longest_step)

    def _locking(self, shape: Shape, tongue: Tongue, tolerance: float) -> Singularity:
        return locking(shape, tongue, self._goal.name, tolerance)

    def _passed(self, before: BranchState, after: BranchState) -> list[Tongue]:
        if not can_lock(stop := shape_at(after)):
            return []
        return passed(shape_at(before).rotation[0], stop, after.system.tolerance)

    def require_passable(self, before: BranchState, after: BranchState) -> None:
        for tongue in self._passed(before, after)[:1]:
            if is_wide(tongue, after.system.tolerance):
                raise NumericalError(f"the motion locks in the resonance rho = {tongue}", "locking")

    def crossed(self, before: BranchState, after: BranchState) -> tuple[str, ...]:
        found = self._passed(before, after)
        for tongue in sorted(found, key=lambda tongue: not tongue.likely)[:MOST_DOUBTED]:
            if self._locks or self._is_real(before, tongue):
                self._locks = True
                return stepped_over(found)
            found.remove(tongue)
        return ()

    def _is_real(self, before: BranchState, tongue: Tongue) -> bool:
        """Seen from nearby, a true tongue keeps its width. One that shape feigns shrinks away."""
        (rho, drift), system = shape_at(before).rotation, system_at(before)
        fraction = tongue.p / tongue.q
        while True:
            away = np.copysign(max(WIDTHS_AWAY * tongue.width, NEAREST), fraction - rho)
            away *= min(1.0, 0.1 * abs((fraction - rho) / away))
            guess = before.u.plus((fraction - away - rho) / drift, before.tangent)
            try:
                near = at_rho(Stepper(self._goal), before, system, guess, fraction - away).state
            except NumericalError:
                return True
            ahead = tongues(shape_at(near), away, system.tolerance)
            again = next((one for one in ahead if (one.p, one.q) == (tongue.p, tongue.q)), None)
            if again is None or again.width > 0.1 * tongue.width:
                return again is not None
            tongue = again

    def is_singular(self, target: float) -> bool:
        return self._goal.name == "rho" and approximants.as_fraction(target) is not None

    def landed(
        self, state: BranchState, target: float, solve: Callable[[BranchState, float], BranchStep]
    ) -> BranchStep | None:
        """At a rational ρ whose resonant modes are below the tolerance, a modest mesh serves.

        A value within rounding of p/q lets it exceed q points. A fine one would be singular.
        """
        max_q = equations_at(state).settings.max_q
        point = solve(with_max_growth(state, 2), target + 2e-15 * max(1.0, abs(target)))
        if (check := point.solution.check).unfinished:
            return None
        point.state.u.scalars[self._goal.index] = target
        solution = replace(point.solution, check=replace(check, leaner=lambda: None))
        return BranchStep(solution, "", with_max_q(point.state, max_q))
