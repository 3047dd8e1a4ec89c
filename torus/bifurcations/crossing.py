"""The way over a wide Arnold tongue: its two edges, and then a curve or torus beyond it.

Beyond the tongue the points bunch where before they were sparse. So the guess there is the last
solution with its bunching reversed, and ρ is held at a noble number, which no tongue contains.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.events import EventLocator
from torus_solvers.nonlinear.newton import Converged, Observer
from torus_solvers.nonlinear.singularities import Blocked, Singularity, left_out
from torus_solvers.nonlinear.step_control import StepControl

from torus.bifurcations import locked
from torus.bifurcations.bifurcation import (
    shape_at,
    system_at,
    targets_between,
    with_max_growth,
    with_max_q,
)
from torus.bifurcations.forecast import TorusForecaster, at_rho, can_lock
from torus.bifurcations.resonance import Tongue, is_wide, locking, passed, stepped_over, tongues
from torus.discretization.shape import Shape
from torus.models.function import Values
from torus.problems.system import StagedSystem

TONGUE = "tongue"
# The last steps up to a tongue are short and costly. It is crossed from this closeness on, if its
# far edge is within this share of the branch's range.
EARLY, SHORT = 0.1, 0.05
# Distances in ρ to try beyond the tongue, as multiples of that before it.
DISTANCES = (1.0, 2.0, 0.5, 4.0)
# What needs this many times the points of the near side is no smooth continuation of it.
ROUGHER = 16
GOLDEN = (5**0.5 - 1) / 2


def noble(p: int, q: int, distance: float) -> float:
    """A number near p/q + distance whose continued fraction ends in ones."""
    side = 1 if distance > 0 else -1
    neighbour = -side * pow(p, -1, q) % q
    whole = max(round((1 / abs(q * distance) - neighbour) / q - GOLDEN), 1)
    return p / q + side / (q * (q * (whole + GOLDEN) + neighbour))


def _values(solution: Converged) -> Values:
    return cast(StagedSystem, solution.iterate.system).values(solution.iterate.u)


@dataclass(frozen=True)
class _Edges:
    name: str
    """The parameter in which they are folds."""
    near: Converged
    far: Converged

    def of(self, name: str) -> tuple[float, float]:
        return _values(self.near)[name], _values(self.far)[name]


class CrossingForecaster(TorusForecaster):
    def __init__(
        self, goal: Goal, control: StepControl, events: EventLocator, observer: Observer | None
    ) -> None:
        super().__init__(goal)
        self._control, self._events, self._observer = control, events, observer
        self._stepper = Stepper(goal, control, events.tests, observer)
        # What `bridge` learnt at the last point of the tongue ahead: its edges, or why it failed.
        self._edges: dict[str, _Edges] = {}
        self._failures: dict[str, str] = {}
        self._awaited = ""
        """The tongue before which a mark or an end is still to be reached."""

    def _locking(self, shape: Shape, tongue: Tongue, tolerance: float) -> Singularity:
        name, edges = self._goal.name, self._edges.get(str(tongue))
        found = locking(shape, tongue, name, tolerance, edges.of(name) if edges else None)
        if failure := self._failures.get(str(tongue)):
            return replace(
                found, description=f"{found.description}; it cannot be crossed: {failure}"
            )
        awaited = self._awaited == str(tongue)
        return replace(found, closeness=min(found.closeness, 0.99)) if awaited else found

    def bridge(self, state: BranchState) -> Iterator[BranchStep]:
        self._awaited, self._failures = "", {}
        shape, goal, tolerance = shape_at(state), self._goal, state.system.tolerance
        if not can_lock(shape) or (tongue := self._due(state, shape)) is None:
            return
        try:
            edges = self._edges.get(str(tongue)) or self._located(state, shape, tongue)
        except NumericalError as error:
            self._failures = {str(tongue): str(error)}
            return
        self._edges = {str(tongue): edges}
        here = goal.value(state)
        near, far = edges.of(goal.name)
        inside = [value for value in goal.targets if (value - near) * (far - value) >= 0]
        earlier = bool(targets_between(goal, here, near))
        ends_inside, beyond = bool({*inside} & {*goal.ends}), None
        try:
            beyond = None if earlier or ends_inside else self._beyond(state, tongue, edges)
            # A locked orbit's extremes jump, so it only tells where an end is, not whether.
            if not beyond or self._events.ends_between(state.tests, beyond.state.tests):
                earlier = earlier or self._ends_before(state, edges.near)
                ends_inside = ends_inside or self._ends_before(state, edges.far)
            if earlier:
                self._awaited = str(tongue)
                return
            beyond = self._first_beyond(state, beyond, far) if beyond and not ends_inside else None
        except NumericalError as error:
            self._failures, beyond = {str(tongue): str(error)}, None
        found = self._locking(shape, tongue, tolerance)
        if beyond is None and found.closeness < 1:
            return
        rho, ahead = shape.rotation[0], tongues(shape, shape.rotation[1], tolerance)
        room = abs(tongue.p / tongue.q - rho)
        notes = stepped_over([one for one in ahead if abs(one.p / one.q - rho) < room])
        yield BranchStep(edges.near, TONGUE, replace(state, count=state.count + 1), notes)
        if not ends_inside:
            notes = left_out(goal, inside)
            yield BranchStep(edges.far, TONGUE, replace(state, count=state.count + 2), notes)
        if beyond is None:
            raise Blocked(found, goal)
        self._edges = {}
        yield beyond.changed(count=state.count + 3)

    def _due(self, state: BranchState, shape: Shape) -> Tongue | None:
        """The next wide tongue, if the time has come to cross it."""
        goal, tolerance = self._goal, state.system.tolerance
        ahead = tongues(shape, shape.rotation[1], tolerance)
        pairs = [(locking(shape, tongue, goal.name, tolerance), tongue) for tongue in ahead]
        wide = sorted((pair for pair in pairs if not pair[0].passable), key=lambda p: p[0].distance)
        for place, (found, tongue) in enumerate(wide):
            short = abs(found.far - goal.value(state)) < SHORT * goal.span(state.origin)
            if found.closeness >= 1 or (place == 0 and short and found.closeness >= EARLY):
                return tongue
        return None

    def _located(self, state: BranchState, shape: Shape, tongue: Tongue) -> _Edges:
        system, name = system_at(state), self._goal.name
        if name == "rho":
            speeds = np.abs(state.tangent.scalars) / state.scales.scalars
            pairs = zip(speeds, system.stages.unknowns, strict=True)
            name = max(pair for pair in pairs if pair[1] not in ("rho", "T"))[1]
        rough = locking(shape, tongue, name, system.tolerance)
        low, high = locked.edges(state, tongue, name, (rough.near + rough.far) / 2, self._observer)
        edges = _Edges(name, *((low, high) if shape.slopes[name] > 0 else (high, low)))
        near, far = edges.of(name)
        if not (near - shape.values[name]) * shape.slopes[name] > 0:
            raise NumericalError("the locked orbit that was found is not the one on the branch")
        if not abs(far - near) > system.tolerance * abs(shape.slopes[name] / shape.rotation[1]):
            raise NumericalError("its edges cannot be told apart")
        return edges

    def _ends_before(self, state: BranchState, edge: Converged) -> bool:
        tests = self._events.tests(edge, np.zeros(len(state.u.scalars)))
        return self._events.ends_between(state.tests, tests)

    def _beyond(self, state: BranchState, tongue: Tongue, edges: _Edges) -> BranchStep:
        """A point on the other side, with no other wide tongue on the way to it."""
        shape, equations = shape_at(state), locked.lockable_at(state)
        max_q = equations.settings.max_q
        system = system_at(with_max_growth(state, ROUGHER))
        fraction = tongue.p / tongue.q
        near, far = edges.of(edges.name)
        before, here = fraction - shape.rotation[0], shape.values[edges.name]
        bunching = (far - near) / (far + near - 2 * here)

        def solved(distance: float) -> BranchStep:
            rho = noble(tongue.p, tongue.q, distance)
            # In the normal form, δ₀² = δ² + w², and the bunching is w/δ₀.
            stretch = np.hypot(bunching, np.sqrt(1 - bunching**2) * (rho - fraction) / before)
            values = {
                name: (1 + stretch) * sum(edges.of(name)) / 2 - stretch * shape.values[name]
                for name in system.stages.unknowns
            }
            share = np.tanh((np.arctanh(bunching) + np.arctanh(bunching / stretch)) / 2)
            x = equations.slipped(state.u.states, locked.bunched(tongue, share), equations)
            point = at_rho(self._stepper, state, system, system.vector(x, values), rho)
            there = shape_at(point.state)
            onward = there.slopes[edges.name], there.values[edges.name] - far
            if not min(np.multiply(onward, far - near)) > 0:
                raise NumericalError("the branch does not go on beyond it")
            return replace(point, state=with_max_q(point.state, max_q))

        failure = None
        for distance in before * np.array(DISTANCES):
            try:
                point = solved(distance)
                break
            except NumericalError as error:
                failure = failure or NumericalError(f"beyond it, {error}", error.cause)
        else:
            raise cast(NumericalError, failure)
        while True:
            behind = passed(fraction, shape_at(point.state), system.tolerance)
            wide = [one for one in behind if is_wide(one, system.tolerance)]
            # As on the near side, the branch goes no nearer than where the points bunch this much.
            if not wide or abs(distance) < bunching * abs(before):
                break
            with suppress(NumericalError):
                point = solved(distance / 2)
            distance /= 2
        return replace(point, notes=stepped_over(behind))

    def _first_beyond(self, state: BranchState, beyond: BranchStep, far: float) -> BranchStep:
        """Or else the first mark or end after the far edge, if the way there has passed one."""
        goal, point, kind = self._goal, beyond, ""
        if self._events.ends_between(state.tests, beyond.state.tests):
            point, kind = self._back(point, far), "end"
        there = goal.value(point.state)
        if missed := targets_between(goal, far, there):
            point, kind = self._back(point, min(missed, key=lambda value: abs(value - far))), ""
        return replace(point, kind=kind, notes=beyond.notes)

    def _back(self, point: BranchStep, to: float) -> BranchStep:
        """Towards the tongue, up to this value or to an end that comes first."""
        state, goal = point.state, Goal(self._goal.index, self._goal.name, to)
        turned = replace(state, tangent=state.tangent.times(-1), origin=goal.value(state))
        way = Continuation(goal, self._control, self._events, None, self._observer)
        point = next(one for one in way.follow(turned) if one.kind == "end")
        return point.changed(tangent=point.state.tangent.times(-1), origin=state.origin)
