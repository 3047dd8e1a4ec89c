"""A first curve or torus on the far side of an Arnold tongue whose edges are known.

A tongue of half-width w lies at ρ = p/q. By Adler's equation, δ = ρ − p/q and the distance δ₀ from
the tongue's middle obey δ₀² = δ² + w². The mesh points crowd where the motion is slow, with the
*bunching* a = w/δ₀. Beyond the tongue δ₀ has the other sign, so the points bunch where before they
were sparse. The guess there is the last solution with its bunching reversed, and with its
parameters reflected in the middle. ρ is held at a noble number, whose continued fraction ends in
ones, and which no tongue contains. Such a solve is a *leap*. A tongue is *wide* if it may not be
stepped over.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep

from torus.bifurcations.leaps import LEAP_DISTANCES, MOST_LEAP_GROWTH, leap_to_rho, noble_number
from torus.bifurcations.locked import TongueEdges, mobius_slip
from torus.bifurcations.points import lockable_at, shape_at, system_at, with_max_growth, with_max_q
from torus.bifurcations.resonance import Tongue, is_wide, stepped_over_notes, tongues_passed


class FarSide:
    """The branch beyond a tongue that lies ahead of `state`. Methods are collective."""

    def __init__(
        self, stepper: Stepper, state: BranchState, tongue: Tongue, edges: TongueEdges
    ) -> None:
        self._stepper = stepper
        self._state = state
        self._tongue = tongue
        self._edges = edges
        self._system = system_at(with_max_growth(state, MOST_LEAP_GROWTH))
        self._values = system_at(state).values(state.u)
        self._to_tongue = tongue.rho - self._values["rho"]
        near, far = edges.values_of(edges.parameter)
        # This is w/δ₀, and more exact than the tongue's own measure of it.
        self._bunching = (far - near) / (far + near - 2 * self._values[edges.parameter])

    def first_point(self) -> BranchStep:
        """Return a point beyond the tongue, if possible with no other wide tongue before it.

        Its notes name the tongues between. Raises NumericalError if no point is found.
        """
        point, distance = self._any_point()
        tolerance = self._system.tolerance
        # As on the near side, the branch goes no nearer than where the points bunch this much.
        least_distance = self._bunching * abs(self._to_tongue)
        while True:
            between = tongues_passed(self._tongue.rho, shape_at(point.state), tolerance)
            has_passed_wide = any(is_wide(tongue, tolerance) for tongue in between)
            if not has_passed_wide or abs(distance) < least_distance:
                return replace(point, notes=stepped_over_notes(between))
            distance /= 2
            with suppress(NumericalError):
                point = self._solve(distance)

    def _any_point(self) -> tuple[BranchStep, float]:
        """Return the first leap that succeeds and its distance in ρ, or raise the first error."""
        failures = []
        for distance in self._to_tongue * np.array(LEAP_DISTANCES):
            try:
                return self._solve(distance), distance
            except NumericalError as error:
                # A new error, since the traceback of this one holds the factors of the attempt.
                failures.append(NumericalError(f"beyond it, {error}", error.cause))
        raise failures[0]

    def _solve(self, distance: float) -> BranchStep:
        """Solve at a noble ρ near p/q + distance, and check that the branch goes on from there."""
        rho = noble_number(self._tongue.p, self._tongue.q, distance)
        point = leap_to_rho(self._stepper, self._state, self._system, self._guess(rho), rho)

        name = self._edges.parameter
        near, far = self._edges.values_of(name)
        shape = shape_at(point.state)
        lies_beyond = (shape.values[name] - far) * (far - near) > 0
        leads_away = shape.slopes[name] * (far - near) > 0
        if not (lies_beyond and leads_away):
            raise NumericalError("the branch does not go on beyond it")
        max_q = lockable_at(self._state).settings.max_q
        return replace(point, state=with_max_q(point.state, max_q))

    def _guess(self, rho: float) -> Vector:
        """Return the solution that Adler's equation predicts at this ρ."""
        a = self._bunching
        # The ratio of |δ₀| there to |δ₀| here.
        stretch = np.hypot(a, np.sqrt(1 - a**2) * (rho - self._tongue.rho) / self._to_tongue)
        values = {}
        for name in self._system.stages.unknowns:
            near, far = self._edges.values_of(name)
            values[name] = (1 + stretch) * (near + far) / 2 - stretch * self._values[name]
        # Möbius maps compose by adding the arctanh of their strengths. One undoes the bunching
        # here, and the other makes the opposite one there.
        strength = np.tanh((np.arctanh(a) + np.arctanh(a / stretch)) / 2)
        equations = lockable_at(self._state)
        x = equations.slipped(self._state.u.states, mobius_slip(self._tongue, strength), equations)
        return self._system.vector(x, values)
