"""What lies ahead on a branch of invariant objects, under any discretization.

Each forecast is read from the `Shape` of the last solution. An object may collapse. A curve or
torus whose ρ changes meets Arnold tongues, of which the narrow ones are stepped over and a wide one
stops the branch. One whose ρ is constant or imposed may break down. Nothing is forecast for a torus
with a rotation vector. The step is also limited by the multipliers, where there are any and they
are cheap.

A tongue is measured from a Fourier mode of the curve, which may also be mere shape. It is
*likely* if that mode grows as a resonance makes it, and *real* once that is verified. The *drift*
is dρ/ds, by arclength s.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.singularities import Forecast, Singularity

from torus.bifurcations.approach import PeriodicForecaster, longest_safe_step
from torus.bifurcations.breakdown import breakdown_forecast
from torus.bifurcations.collapse import collapse_ahead
from torus.bifurcations.leaps import leap_to_rho
from torus.bifurcations.points import equations_at, shape_at, system_at, with_max_growth, with_max_q
from torus.bifurcations.resonance import (
    Tongue,
    can_lock,
    is_wide,
    stepped_over_notes,
    tongue_gap,
    tongues_ahead,
    tongues_beside,
    tongues_passed,
)
from torus.discretization.shape import Shape
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
from torus.models.size import is_large

# Tongues down to this share of the tolerance are forecast: even they can spoil a step into them.
NARROWEST_FORECAST = 1e-2
# If so many of the likeliest tongues in a step are not real, then neither are the others.
MOST_VERIFIED = 2
# A doubtful tongue is measured again from this many of its widths away, which is safely outside it,
PROBE_WIDTHS = 30.0
# or from this distance in ρ if that is more, since the equations are singular at p/q itself,
NEAREST_PROBE = 1e-6
# but from no more than this share of the distance at which the step began.
PROBE_SHARE = 0.1
# A tongue that keeps this share of its width when it is seen from there is real.
KEPT_WIDTH = 0.1
# A rational ρ is moved by this share of max(|ρ|, 1): a few roundings, so that it is not p/q.
BESIDE_RATIONAL = 2e-15
# There q may grow by only this factor, since a fine mesh would hold the singular modes.
MOST_GROWTH_AT_RATIONAL = 2


class TorusForecaster(PeriodicForecaster):
    """What lies ahead on a branch of invariant objects. Methods are collective."""

    _has_seen_real_tongue = False
    """Whether a real tongue has shown that no symmetry rules them out."""

    def forecast(self, state: BranchState) -> Forecast:
        shape = shape_at(state)
        invariant = shape.invariant
        if invariant.has_rotation_vector:
            return Forecast()
        name = self._goal.name
        tolerance = state.system.tolerance
        singularities = collapse_ahead(state, shape, name)
        horizon = np.inf
        if can_lock(shape):
            ahead = tongues_ahead(shape, NARROWEST_FORECAST * tolerance)
            singularities += [self._gap(shape, tongue, tolerance) for tongue in ahead]
        elif invariant.rotates:
            breakdown = breakdown_forecast(shape, name, equations_at(state).settings.max_q)
            singularities += breakdown.singularities
            horizon = breakdown.horizon
        reach = longest_safe_step(state) if _has_cheap_multipliers(invariant) else np.inf
        return Forecast(tuple(singularities), horizon, reach)

    def _gap(self, shape: Shape, tongue: Tongue, tolerance: float) -> Singularity:
        """Describe a tongue ahead as a gap in the varied unknown."""
        return tongue_gap(shape, tongue, self._goal.name, tolerance)

    def require_passable(self, before: BranchState, after: BranchState) -> None:
        """Raise NumericalError if a step has passed a wide tongue."""
        passed = _tongues_between(before, after)
        if passed and is_wide(passed[0], after.system.tolerance):
            raise NumericalError(f"the motion locks in the resonance rho = {passed[0]}", "locking")

    def notes_on_gaps(self, before: BranchState, after: BranchState) -> tuple[str, ...]:
        """Return a note on the narrow tongues in a step, once any tongue has proved to be real."""
        passed = _tongues_between(before, after)
        likeliest_first = sorted(passed, key=lambda tongue: not tongue.likely)
        for tongue in likeliest_first[:MOST_VERIFIED]:
            if self._has_seen_real_tongue or self._is_real(before, tongue):
                self._has_seen_real_tongue = True
                return stepped_over_notes(passed)
            passed.remove(tongue)
        return ()

    def _is_real(self, before: BranchState, tongue: Tongue) -> bool:
        """Return whether a tongue ahead of `before` is real, by solving ever nearer to it.

        A real one keeps its width, or makes the solve fail. One that the curve's shape feigns has a
        width in proportion to its distance, and shrinks away.
        """
        rho, drift = shape_at(before).rotation
        system = system_at(before)
        to_tongue = tongue.rho - rho
        while True:
            offset = np.copysign(max(PROBE_WIDTHS * tongue.width, NEAREST_PROBE), to_tongue)
            offset *= min(1.0, PROBE_SHARE * abs(to_tongue / offset))
            probe_rho = tongue.rho - offset
            guess = before.u.plus((probe_rho - rho) / drift, before.tangent)
            try:
                probe = leap_to_rho(Stepper(self._goal), before, system, guess, probe_rho).state
            except NumericalError:
                return True
            nearby = tongues_beside(shape_at(probe), offset, system.tolerance)
            same = [other for other in nearby if (other.p, other.q) == (tongue.p, tongue.q)]
            if not same:
                return False
            if same[0].width > KEPT_WIDTH * tongue.width:
                return True
            tongue = same[0]

    def is_singular(self, target: float) -> bool:
        return self._goal.name == "rho" and approximants.as_fraction(target) is not None

    def land_on(
        self, state: BranchState, target: float, solve: Callable[[BranchState, float], BranchStep]
    ) -> BranchStep | None:
        """Return the point at a rational ρ, if its resonant modes are below the tolerance.

        It is solved for within rounding of p/q, which lets the mesh exceed q points, and on a
        modest mesh. Returns None if Newton's method leaves too large an error there.
        """
        max_q = equations_at(state).settings.max_q
        beside_target = target + BESIDE_RATIONAL * max(1.0, abs(target))
        point = solve(with_max_growth(state, MOST_GROWTH_AT_RATIONAL), beside_target)
        check = point.solution.check
        if check.needs_polishing:
            return None
        point.state.u.scalars[self._goal.index] = target
        # A mesh that is chosen at a rational ρ would not suit the next step.
        solution = replace(point.solution, check=replace(check, leaner=lambda: None))
        return BranchStep(solution, kind="", state=with_max_q(point.state, max_q))


def _has_cheap_multipliers(invariant: InvariantObject) -> bool:
    """Return whether the object has multipliers whose speeds are worth computing at every point.

    They would treble the cost of each point of a large orbit, or of one with delays.
    """
    is_costly = is_large(invariant.model) or invariant.model.delays
    return not (invariant.rotates or (invariant.has_time and is_costly))


def _tongues_between(before: BranchState, after: BranchState) -> list[Tongue]:
    """Return the tongues between two points, as they are seen from the second, widest first."""
    shape = shape_at(after)
    if not can_lock(shape):
        return []
    earlier_rho, _ = shape_at(before).rotation
    return tongues_passed(earlier_rho, shape, after.system.tolerance)
