"""The way over a wide Arnold tongue: its two edges, and then a curve or torus beyond it.

locked.py finds the edges, and far_side.py the point beyond. This file decides when to cross, and
sees to it that no mark or end of the branch is passed over on the way.

A tongue is *wide* if it may not be stepped over. It leaves a *gap* in the varied unknown. The
*closeness* of a gap ahead rises from 0 far away to 1 where the branch would stop.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.events import EventLocator
from torus_solvers.nonlinear.newton import Converged, Observer
from torus_solvers.nonlinear.singularities import Blocked, Singularity, omitted_mark_notes
from torus_solvers.nonlinear.step_control import StepControl

from torus.bifurcations.far_side import FarSide
from torus.bifurcations.forecast import WAITING_CLOSENESS, TorusForecaster
from torus.bifurcations.locked import TongueEdges, locate_edges
from torus.bifurcations.points import shape_at, targets_between
from torus.bifurcations.resonance import (
    Tongue,
    can_lock,
    stepped_over_notes,
    tongue_gap,
    tongues_ahead,
)
from torus.discretization.shape import Shape

# The point.type of the locked orbit at an edge.
TONGUE = "tongue"
# The last steps up to a tongue are short and costly. So it is crossed from this closeness on,
EARLY_CLOSENESS = 0.1
# if its far edge is within this share of the branch's range, so that little is left out.
EARLY_RANGE = 0.05


class _Passage(NamedTuple):
    """What a branch is to do at a tongue whose edges are known."""

    must_wait: bool = False
    """Whether a mark or an end comes before the near edge."""
    ends_inside: bool = False
    """Whether the branch ends between the edges."""
    beyond: BranchStep | None = None
    """The first point after the far edge, if the branch goes on and one was found."""


class CrossingForecaster(TorusForecaster):
    """What lies ahead on a branch that is to cross wide tongues. Methods are collective."""

    def __init__(
        self, goal: Goal, control: StepControl, events: EventLocator, observer: Observer | None
    ) -> None:
        super().__init__(goal)
        self._control = control
        self._events = events
        self._observer = observer
        self._stepper = Stepper(goal, control, events.tests, observer)
        # What `bridge` has learnt of the tongue ahead, by its name "p/q": its edges, why it cannot
        # be crossed, and whether a mark or an end before it is still to be reached.
        self._edges: dict[str, TongueEdges] = {}
        self._failures: dict[str, str] = {}
        self._awaited = ""

    def _gap(self, shape: Shape, tongue: Tongue, tolerance: float) -> Singularity:
        """Describe a tongue ahead as a gap, with all that `bridge` has learnt of it."""
        name = self._goal.name
        edges = self._edges.get(str(tongue))
        gap = tongue_gap(shape, tongue, name, tolerance, edges.values_of(name) if edges else None)
        failure = self._failures.get(str(tongue))
        if failure:
            return replace(gap, description=f"{gap.description}; it cannot be crossed: {failure}")
        if self._awaited == str(tongue):
            return replace(gap, closeness=min(gap.closeness, WAITING_CLOSENESS))
        return gap

    def bridge(self, state: BranchState) -> Iterator[BranchStep]:
        """Yield the near edge, the far edge and a point beyond, if it is time to cross a tongue.

        If the branch cannot go on beyond it, nothing is yielded until it has come close. Then the
        edges that it reaches are yielded, and Blocked is raised.
        """
        self._awaited = ""
        self._failures = {}
        goal, tolerance = self._goal, state.system.tolerance
        shape = shape_at(state)
        tongue = self._tongue_to_cross(state, shape) if can_lock(shape) else None
        if tongue is None:
            return
        edges = self._edges_of(state, shape, tongue)
        if edges is None:
            return
        near, far = edges.values_of(goal.name)
        inside = [target for target in goal.targets if (target - near) * (far - target) >= 0]
        has_end_inside = any(target in goal.ends for target in inside)
        try:
            passage = self._plan_passage(state, tongue, edges, has_end_inside)
        except NumericalError as error:
            self._failures = {str(tongue): str(error)}
            passage = _Passage(ends_inside=has_end_inside)
        if passage.must_wait:
            self._awaited = str(tongue)
            return
        gap = self._gap(shape, tongue, tolerance)
        if passage.beyond is None and gap.closeness < 1:
            return

        notes = stepped_over_notes(_tongues_before(tongue, shape, tolerance))
        yield BranchStep(edges.near, TONGUE, replace(state, count=state.count + 1), notes)
        if not passage.ends_inside:
            notes = omitted_mark_notes(goal, inside)
            yield BranchStep(edges.far, TONGUE, replace(state, count=state.count + 2), notes)
        if passage.beyond is None:
            raise Blocked(gap, goal)
        self._edges = {}
        yield passage.beyond.changed(count=state.count + 3)

    def _tongue_to_cross(self, state: BranchState, shape: Shape) -> Tongue | None:
        """Return the wide tongue that it is time to cross, if there is one.

        That is one which the branch has reached, or else the nearest if it may be crossed early.
        """
        goal, tolerance = self._goal, state.system.tolerance
        ahead = tongues_ahead(shape, tolerance)
        gaps = {tongue: tongue_gap(shape, tongue, goal.name, tolerance) for tongue in ahead}
        wide = [tongue for tongue in ahead if not gaps[tongue].passable]
        wide.sort(key=lambda tongue: gaps[tongue].distance)
        if not wide:
            return None
        nearest = gaps[wide[0]]
        is_short = abs(nearest.far - goal.value(state)) < EARLY_RANGE * goal.span(state.origin)
        if is_short and nearest.closeness >= EARLY_CLOSENESS:
            return wide[0]
        return next((tongue for tongue in wide if gaps[tongue].closeness >= 1), None)

    def _edges_of(self, state: BranchState, shape: Shape, tongue: Tongue) -> TongueEdges | None:
        """Return the edges, solving for them only once. A failure is recorded, and gives None."""
        if str(tongue) not in self._edges:
            try:
                edges = locate_edges(state, shape, tongue, self._goal.name, self._observer)
            except NumericalError as error:
                self._failures = {str(tongue): str(error)}
                return None
            self._edges = {str(tongue): edges}
        return self._edges[str(tongue)]

    def _plan_passage(
        self, state: BranchState, tongue: Tongue, edges: TongueEdges, ends_inside: bool
    ) -> _Passage:
        """Find where the branch ends or goes on. Raises NumericalError if a solve beyond fails.

        `ends_inside` says that an end in the varied unknown lies between the edges. The branch may
        also be ended by an event.
        """
        near, far = edges.values_of(self._goal.name)
        must_wait = bool(targets_between(self._goal, self._goal.value(state), near))
        beyond = None
        if not (must_wait or ends_inside):
            beyond = FarSide(self._stepper, state, tongue, edges).first_point()
        # A locked orbit's extremes differ from the curve's, and could feign an ending event. So the
        # edges are tested only if the point beyond shows such an event, or if there is no such
        # point.
        if beyond is None or self._events.ends_between(state.tests, beyond.state.tests):
            must_wait = must_wait or self._ends_before(state, edges.near)
            ends_inside = ends_inside or self._ends_before(state, edges.far)
        if must_wait or ends_inside or beyond is None:
            return _Passage(must_wait, ends_inside)
        return _Passage(beyond=self._first_point_after(far, state, beyond))

    def _ends_before(self, state: BranchState, edge: Converged) -> bool:
        """Return whether an event that ends the branch lies between the state and an edge."""
        # Ending events do not read the slopes, so zeros will do.
        tests = self._events.tests(edge, np.zeros(len(state.u.scalars)))
        return self._events.ends_between(state.tests, tests)

    def _first_point_after(self, far: float, state: BranchState, beyond: BranchStep) -> BranchStep:
        """Return `beyond`, or the first mark or end after the edge `far` if the leap passed one.

        A target is left without a type, which the continuation gives it.
        """
        point = beyond
        kind = ""
        if self._events.ends_between(state.tests, beyond.state.tests):
            point = self._go_back(point, far)
            kind = "end"
        missed = targets_between(self._goal, far, self._goal.value(point.state))
        if missed:
            point = self._go_back(point, min(missed, key=lambda target: abs(target - far)))
            kind = ""
        return replace(point, kind=kind, notes=beyond.notes)

    def _go_back(self, point: BranchStep, to: float) -> BranchStep:
        """Follow the branch back to this value, or to an ending event, and face forwards again."""
        state = point.state
        goal = Goal(self._goal.index, self._goal.name, to)
        turned = replace(state.reversed(), origin=goal.value(state))
        way_back = Continuation(goal, self._control, self._events, observer=self._observer)
        end = next(step for step in way_back.follow(turned) if step.kind == "end")
        return end.changed(tangent=end.state.tangent.times(-1), origin=state.origin)


def _tongues_before(tongue: Tongue, shape: Shape, tolerance: float) -> list[Tongue]:
    """Return the other tongues that lie between a solution and this one."""
    rho, _ = shape.rotation
    distance = abs(tongue.rho - rho)
    return [other for other in tongues_ahead(shape, tolerance) if abs(other.rho - rho) < distance]
