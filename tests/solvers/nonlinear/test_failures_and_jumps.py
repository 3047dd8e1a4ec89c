"""What Newton's method and continuation make of domains that end and of tests that jump."""

import numpy as np
import pytest
from scalar_systems import ScalarSystem
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.branch_points import singular_root
from torus_solvers.nonlinear.continuation import SINGULAR_APPROACH, SINGULAR_DISTANCE, Continuation
from torus_solvers.nonlinear.newton import Pin, converge
from torus_solvers.nonlinear.singularities import Blocked, Forecast, Forecaster, Singularity
from torus_solvers.nonlinear.step_control import StepControl
from torus_solvers.nonlinear.system import Linearization, Scales

GOAL = Goal(1, "a", 1.0)


class PartialEquation(ScalarSystem):
    """One equation in scalars. `f` gives its value and gradient, wherever `is_defined` holds."""

    def __init__(self, f, is_defined):
        super().__init__()
        self.f = f
        self.is_defined = is_defined

    def linearize(self, u):
        if not self.is_defined(*u.scalars):
            raise NumericalError("f is not finite", "not finite")
        value, gradient = self.f(*u.scalars)
        borders = Borders((None,) * len(u.scalars), (None,), np.array([gradient], float))
        scales = Scales(np.zeros(0), np.ones(len(u.scalars)))
        return Linearization(vector(value), None, borders, scales, np.ones(1), 1e-15)


class Barrier(Forecaster):
    """It announces a barrier at a = 0.45, always with the same closeness."""

    def __init__(self, closeness):
        self.closeness = closeness

    def forecast(self, state):
        distance = (0.45 - GOAL.value(state)) / state.tangent.scalars[1]
        return Forecast((Singularity("a wall", "wall", distance, 0.45, 0.45, self.closeness),))


class SingularEnd(Forecaster):
    def is_singular(self, target):
        return target == GOAL.to


def vector(*scalars):
    return Vector(np.zeros((0, 0)), np.array(scalars, float))


def start_of_line(is_defined):
    """Return the solution at the origin of x = a."""
    line = PartialEquation(lambda x, a: (x - a, [1, -1]), is_defined)
    return converge(line, vector(0, 0), Pin(1))


def follow_to_failure(is_defined, forecaster):
    """Return the states on the line x = a, and the error with which it stops."""
    continuation = Continuation(GOAL, StepControl(), forecaster=forecaster)
    states = [continuation.begin(start_of_line(is_defined)).state]
    with pytest.raises(NumericalError) as raised:
        states.extend(point.state for point in continuation.follow(states[0]))
    return states, raised.value


@pytest.mark.parametrize(("edge", "reason"), [(0.0, "f is not finite"), (-0.1, "no step reduces")])
def test_the_domain_is_blamed_only_if_the_shortest_step_leaves_it(edge, reason):
    # The steps on 1 + |x| from just above 0 lead to −1, −1/2, …, −1/1024, and none gains.
    kink = PartialEquation(lambda x: (1 + abs(x), [np.sign(x)]), lambda x: x > edge)
    with pytest.raises(NumericalError, match=reason):
        converge(kink, vector(1e-6))


@pytest.mark.parametrize(("closeness", "cause"), [(0.3, "not finite"), (0.5, "wall")])
def test_a_failure_is_put_down_to_a_barrier_only_if_that_is_close(closeness, cause):
    states, error = follow_to_failure(lambda x, a: a < 0.4, Barrier(closeness))
    assert error.cause == cause
    assert isinstance(error, Blocked) == (cause == "wall")
    assert GOAL.value(states[-1]) == pytest.approx(0.4, abs=1e-4)


def test_a_singular_end_is_approached_geometrically_while_that_is_worth_a_step():
    states, error = follow_to_failure(lambda x, a: a != GOAL.to, SingularEnd())
    assert error.cause == "not finite"
    before, last = ((GOAL.to - GOAL.value(at)) / at.tangent.scalars[1] for at in states[-2:])
    assert last <= SINGULAR_DISTANCE < before
    assert last == pytest.approx((1 - SINGULAR_APPROACH) * before)


def test_a_test_function_that_jumps_marks_no_branch_point():
    stepper = Stepper(GOAL)
    state = stepper.first(start_of_line(lambda x, a: True))

    def jump(point):
        return np.sign(GOAL.value(point.state) - 0.0371)

    assert jump(stepper.trial(state, 0.1, target=None)) == 1
    assert singular_root(stepper, state, jump, (-1.0, 1.0), 0.1) is None
