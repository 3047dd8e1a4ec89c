"""The locus of a tongue's edge, which must stay on the outermost fold of the locked orbits.

At fixed values of all other parameters, the locked orbits of a tongue form a closed loop, on which
the free parameter λ has several folds. The edge is the one with the greatest or the least λ. Along
a locus another fold may overtake it. The edge then has a corner, and the first fold goes on inside
the tongue. So at each point of the locus the loop is walked once, and the locus moves to any fold
that lies further out. Everything here is collective.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep, Goal
from torus_solvers.nonlinear.events import StabilityGuard
from torus_solvers.nonlinear.newton import Plane, converge

from torus.bifurcations.points import equations_at, system_at
from torus.problems.stages import held_after
from torus.problems.system import StagedSystem

# A step along the loop is this arclength over the orbit's period q, as λ repeats q times in a turn.
STEP_OF_LOOP = 0.02
# A loop that has not closed after so many steps is given up.
MOST_STEPS = 2000
# λ errs by the square of a fold's place, so that need be found only to this share of a step.
FOLD_ACCURACY = 1e-6
# Two folds whose λ differ by less than this multiple of the tolerance are equal.
EQUAL_TOLERANCES = 10
NOT_WALKED = "It is not established that this fold is still the outermost one of its tongue."


class OutermostFold(StabilityGuard):
    """The guard of a locus of tongue edges, on which the unknown of `goal` is varied."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def conclude(
        self, stepper: Stepper, state: BranchState | None, point: BranchStep
    ) -> BranchStep:
        if state is None:
            return point
        try:
            further = _fold_further_out(point, self._goal.name)
            return point if further is None else self._moved_to(further, stepper, state, point)
        except NumericalError:
            return replace(point, notes=(*point.notes, NOT_WALKED))

    def _moved_to(
        self, fold: BranchState, stepper: Stepper, state: BranchState, point: BranchStep
    ) -> BranchStep:
        """Return the point of the locus at another fold, in the place of `point`."""
        value = self._goal.value(point.state)
        system = system_at(point.state).on(equations_at(fold))
        u = system.vector(fold.u.states, system_at(fold).values(fold.u))
        solution = stepper.solve_pinned(system, u, value)
        moved = stepper.point(state, solution, point.state.tangent, point.state.step, None)
        note = (
            f"The edge of the tongue has a corner between {self._goal.name} = "
            f"{self._goal.value(state):.8g} and {value:.8g}, where another fold takes it over."
        )
        return replace(moved, kind=point.kind, notes=(*point.notes, note))


def _fold_further_out(point: BranchStep, varied: str) -> BranchState | None:
    """Walk the loop through a point of the locus, and return its outermost fold, if that differs.

    Raises NumericalError if the loop cannot be followed round.
    """
    stepper, state = _start_of_loop(point, varied)
    goal = stepper.goal
    own_value = goal.value(state)
    equal = EQUAL_TOLERANCES * state.system.tolerance * state.scales.scalars[goal.index]
    step = STEP_OF_LOOP / equations_at(state).mesh_sizes()["mesh.q"]

    def slope(of: BranchStep) -> float:
        return float(of.state.tangent.scalars[goal.index])

    last = stepper.trial(state, step, target=None)
    outwards = -np.sign(slope(last))
    outermost = None
    lead = equal
    for _ in range(MOST_STEPS):
        following = stepper.trial(last.state, step, target=None)
        if outwards * slope(last) > 0 >= outwards * slope(following):
            fold, _ = stepper.root(
                last.state, slope, slope(last), slope(following), step, False, FOLD_ACCURACY
            )
            excess = outwards * (goal.value(fold.state) - own_value)
            # The fold itself, or a copy of it, has closed one period of the loop.
            if abs(excess) <= equal:
                return outermost
            if excess > lead:
                outermost, lead = fold.state, excess
        last = following
    raise NumericalError("the locked orbits form no loop")


def _start_of_loop(point: BranchStep, varied: str) -> tuple[Stepper, BranchState]:
    """Return a stepper for the locked orbits, with the varied unknown held, and its first state."""
    on_locus = system_at(point.state)
    stages = on_locus.stages
    assert stages.locus is not None
    values = on_locus.values(point.state.u)
    stages = replace(
        stages,
        zeros=tuple(zero for zero in stages.zeros if zero not in stages.locus.zeros),
        held=held_after(stages, stages.held, fix=[varied]),
        followed=(),
        values=values,
        locus=None,
    )
    system = StagedSystem(stages, on_locus.equations, on_locus.method, on_locus.tolerance)
    u = system.vector(point.state.u.states, values)
    scales = system.linearize(u).scales
    # Any plane that the loop crosses will do, and one in no special direction is crossed.
    normal = np.random.default_rng(0).standard_normal(u.states.shape) * scales.states
    plane = Plane(Vector(normal, np.zeros(len(u.scalars))), scales)
    solution = converge(system.anchored(u), u, plane, damped=False)

    name = next(name for name in stages.unknowns if name not in ("rho", "T"))
    index = stages.unknowns.index(name)
    # The range of the goal is the scale of λ, in which the loop is nearly straight.
    span = point.state.scales.scalars[on_locus.stages.unknowns.index(name)]
    stepper = Stepper(Goal(index, name, to=values[name] + span))
    return stepper, stepper.first(solution)
