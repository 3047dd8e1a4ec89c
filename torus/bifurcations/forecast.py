"""What lies ahead on a branch of curves, orbits or tori."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.singularities import Forecast

from torus.bifurcations.approach import PeriodicForecaster, reach
from torus.bifurcations.bifurcation import limited, shape_at
from torus.bifurcations.breakdown import blow_up
from torus.bifurcations.collapse import collapse
from torus.bifurcations.resonance import locking, stepped_over, tongues
from torus.discretization import approximants
from torus.discretization.tori.shape import Shape


def _can_lock(shape: Shape) -> bool:
    return "phi" in shape.field.invariant.phases and abs(shape.rotation[1]) > 1e-12


class TorusForecaster(PeriodicForecaster):
    def forecast(self, state: BranchState) -> Forecast:
        shape, name, tolerance = shape_at(state), self._goal.name, state.system.tolerance
        found, horizon = collapse(shape, name), np.inf
        if _can_lock(shape):
            ahead = tongues(shape, shape.rotation[1], 1e-2 * tolerance)
            found += [locking(shape, tongue, name, tolerance) for tongue in ahead]
        elif shape.field.invariant.rotates:
            rough = blow_up(shape, name)
            found, horizon = [*found, *rough.singularities], rough.horizon
        return Forecast(
            tuple(found), horizon, np.inf if shape.field.invariant.rotates else reach(state)
        )

    def crossed(self, before: BranchState, after: BranchState) -> tuple[str, ...]:
        if not _can_lock(stop := shape_at(after)):
            return ()
        return stepped_over(shape_at(before).rotation[0], stop, after.system.tolerance)

    def is_singular(self, target: float) -> bool:
        return self._goal.name == "rho" and approximants.as_fraction(target) is not None

    def landed(
        self, state: BranchState, target: float, solve: Callable[[BranchState, float], BranchStep]
    ) -> BranchStep | None:
        """At a rational ρ whose resonant modes are below the tolerance, a modest mesh serves.

        A value within rounding of p/q lets it exceed q points. A fine one would be singular.
        """
        field = shape_at(state).field
        most = min(2 * field.mesh.circle.q, field.invariant.largest_q)
        point = solve(limited(state, most), target + 2e-15 * max(1.0, abs(target)))
        if (check := point.solution.check).unfinished:
            return None
        point.state.u.scalars[self._goal.index] = target
        solution = replace(point.solution, check=replace(check, leaner=lambda: None))
        return BranchStep(solution, "", limited(point.state, field.invariant.max_q))
