"""What lies ahead on a branch of invariant objects, under any discretization.

Each forecast is read from the `Shape` of the last solution. An object may collapse. A curve or
torus whose ρ changes meets Arnold tongues, of which the narrow ones are stepped over. A wide one
stops the branch, unless the branch turns away before it. One whose ρ is constant or imposed may
break down. Nothing is forecast for a torus with a rotation vector. The step is also limited by the
multipliers, where there are any and they are cheap.

A tongue is measured from a Fourier mode of the curve, which may also be mere shape. It is
*likely* if that mode grows as a resonance makes it, and *real* once that is verified. The *drift*
is dρ/ds, by arclength s.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.singularities import Forecast, Forecaster, Singularity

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
# Where a solve fails that near, the tongue is measured from this many times as far away.
PROBE_RETREAT = 100.0
# Before a branch stops at a tongue, the edge is forecast again from a point that lies back by this
# share of its distance or of a step: enough for a difference, and little enough for a parabola.
LOOK_BACK = 0.25
# A parabola through the two forecasts reaches the edge only if that recedes by less than this share
# of the branch's advance. See `TorusForecaster._will_reach`.
MOST_RECESSION = 0.5
# A closeness of 1 would stop the branch. It is held at this while the branch is to go on.
WAITING_CLOSENESS = 0.99
# A rational ρ is moved by this share of max(|ρ|, 1): a few roundings, so that it is not p/q.
BESIDE_RATIONAL = 2e-15
# There q may grow by only this factor, since a fine mesh would hold the singular modes.
MOST_GROWTH_AT_RATIONAL = 2


class TorusForecaster(Forecaster):
    """What lies ahead on a branch of invariant objects. Methods are collective."""

    _has_seen_real_tongue = False
    """Whether a real tongue has shown that no symmetry rules them out."""
    _nearest_probe = NEAREST_PROBE
    """The least distance in ρ from a fraction at which a solve is still tried."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal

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
            singularities += [self._confirmed_gap(state, shape, tongue) for tongue in ahead]
        elif invariant.rotates:
            breakdown = breakdown_forecast(shape, name, equations_at(state).settings.max_q)
            singularities += breakdown.singularities
            horizon = breakdown.horizon
        return Forecast(tuple(singularities), horizon)

    def _gap(self, shape: Shape, tongue: Tongue, tolerance: float) -> Singularity:
        """Describe a tongue ahead as a gap in the varied unknown."""
        return tongue_gap(shape, tongue, self._goal.name, tolerance)

    def _confirmed_gap(self, state: BranchState, shape: Shape, tongue: Tongue) -> Singularity:
        """Return the gap of a tongue, which stops the branch only if that is seen to reach it."""
        gap = self._gap(shape, tongue, state.system.tolerance)
        if not gap.passable and gap.closeness >= 1 and not self._will_reach(state, shape, tongue):
            return replace(gap, closeness=WAITING_CLOSENESS)
        return gap

    def _will_reach(self, state: BranchState, shape: Shape, tongue: Tongue) -> bool:
        """Return whether the branch, as it bends, is seen to lead to the edge of a tongue ahead.

        Let g(λ) be the detuning from the edge. The forecast of the edge is Newton's, λ − g/g′, and
        moves at the rate g g″/g′². The parabola of g has a zero just if that rate is at most ½.
        The rate is measured from one more solve, a little way back.
        """
        name = self._goal.name
        if name == "rho":
            return True
        tolerance = state.system.tolerance
        gap = tongue_gap(shape, tongue, name, tolerance)
        length = LOOK_BACK * min(gap.distance, state.step)
        try:
            probe = Stepper(self._goal).partway(state.reversed(), length, landing=False)
        except NumericalError:
            return False
        behind = shape_at(probe.state.reversed())
        same = _same_fraction(tongue, tongues_ahead(behind, tolerance))
        if same is None:
            return False
        recession = gap.near - tongue_gap(behind, same, name, tolerance).near
        advance = shape.values[name] - behind.values[name]
        return bool(recession * advance <= MOST_RECESSION * advance**2)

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

        A real one keeps its width, or makes every solve near it fail. One that the curve's shape
        feigns has a width in proportion to its distance, and shrinks away.
        """
        rho, drift = shape_at(before).rotation
        system = system_at(before)
        to_tongue = tongue.rho - rho
        last_solved_offset = np.inf
        while True:
            offset = np.copysign(max(PROBE_WIDTHS * tongue.width, self._nearest_probe), to_tongue)
            share = PROBE_SHARE * abs(to_tongue / offset)
            offset *= min(1.0, share)
            probe_rho = tongue.rho - offset
            guess = before.u.plus((probe_rho - rho) / drift, before.tangent)
            try:
                probe = leap_to_rho(Stepper(self._goal), before, system, guess, probe_rho).state
            except NumericalError:
                if share <= 1:
                    return True
                # The small divisor alone may have defeated the linear solver.
                self._nearest_probe = PROBE_RETREAT * abs(offset)
                if self._nearest_probe > PROBE_SHARE * last_solved_offset:
                    # It has shrunk so far, and from the same distance any width would look kept.
                    return False
                continue
            last_solved_offset = abs(offset)
            same = _same_fraction(tongue, tongues_beside(shape_at(probe), offset, system.tolerance))
            if same is None:
                return False
            if same.width > KEPT_WIDTH * tongue.width:
                return True
            if self._nearest_probe > max(NEAREST_PROBE, PROBE_WIDTHS * same.width):
                return False  # It has shrunk as far as the solver can follow it.
            tongue = same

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


def _same_fraction(tongue: Tongue, others: list[Tongue]) -> Tongue | None:
    """Return the one among other measurements that has this tongue's p/q, if any."""
    return next((other for other in others if (other.p, other.q) == (tongue.p, tongue.q)), None)


def _tongues_between(before: BranchState, after: BranchState) -> list[Tongue]:
    """Return the tongues between two points, as they are seen from the second, widest first."""
    shape = shape_at(after)
    if not can_lock(shape):
        return []
    earlier_rho, _ = shape_at(before).rotation
    return tongues_passed(earlier_rho, shape, after.system.tolerance)
