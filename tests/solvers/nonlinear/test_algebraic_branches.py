"""Newton's method and continuation on small algebraic systems with closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scalar_systems import ScalarSystem
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.events import Detector, EventLocator
from torus_solvers.nonlinear.newton import NewtonLog, Pin, Plane, converge
from torus_solvers.nonlinear.singularities import Blocked, Forecast, Forecaster, Singularity
from torus_solvers.nonlinear.step_control import StepControl, quantized
from torus_solvers.nonlinear.system import Linearization, MeshCheck, Remesh, Scales


class Equation(ScalarSystem):
    """One equation f(*scalars) = 0 without states, differentiated by a complex step."""

    def __init__(self, f, mesh_check=lambda system, u: MeshCheck(0.0)):
        super().__init__()
        self.f = f
        self.mesh_check = mesh_check

    def linearize(self, u):
        with np.errstate(all="ignore"):
            value = self.f(*u.scalars)
        if not np.isfinite(value):
            raise NumericalError("f is not finite", "not finite")
        moves = 1e-30j * np.eye(len(u.scalars))
        gradient = np.array([[self.f(*(u.scalars + move)).imag / 1e-30 for move in moves]])
        borders = Borders((None,) * len(u.scalars), (None,), gradient)
        scales = Scales(np.zeros(0), np.maximum(np.abs(u.scalars), 1.0))
        return Linearization(vector(value), None, borders, scales, np.ones(1), 1e-15)

    def check(self, u, linearization, correction):
        return self.mesh_check(self, u)


class Fold(Detector):
    kind = "fold"
    uses_tangent = True

    def tests(self, solution, slopes):
        return {"fold": slopes[1]}


class Zero(Detector):
    kind = "zero"

    def __init__(self, function):
        self.function = function

    def tests(self, solution, slopes):
        return {"zero": self.function(*solution.iterate.u.scalars)}


def vector(*scalars):
    return Vector(np.zeros((0, 0)), np.array(scalars, float))


def follow(f, start, to, detectors=(), forecaster=None, **options):
    """Follow f(x, a) = 0 in a from start = (x, a). Returns the points, and any failure."""
    goal = Goal(1, "a", to, **options)
    continuation = Continuation(goal, StepControl(), EventLocator(detectors), forecaster)
    points = [continuation.begin(converge(Equation(f), vector(*start), Pin(1)))]
    try:
        for point in continuation.follow(points[0].state):
            points.append(point)
    except NumericalError as error:
        return points, error
    return points, None


def places(points, kind):
    return np.array([point.state.u.scalars for point in points if point.kind == kind])


def line(x, a):
    return x - a


def parabola(x, a):
    return x**2 + a - 1


def circle(x, a):
    return x**2 + a**2 - 1


def test_damping_converges_where_full_steps_diverge():
    # Full steps on arctan x diverge from |x| > 1.392.
    solution = converge(Equation(np.arctan), vector(3.0))
    assert solution.iterate.u.scalars[0] == pytest.approx(0, abs=1e-11)
    with pytest.raises(NumericalError, match="did not converge"):
        converge(Equation(np.arctan), vector(3.0), damped=False)


def test_damping_keeps_within_the_domain():
    # The full step from 5 on log x leads to 5 (1 − log 5) < 0.
    assert converge(Equation(np.log), vector(5.0)).iterate.u.scalars[0] == pytest.approx(1.0)


def test_the_iterates_are_herons_and_are_observed():
    heard = []
    solution = converge(
        Equation(lambda x: x**2 - 2), vector(1.0), observer=lambda *step: heard.append(step)
    )
    assert solution.log.residuals[:4] == pytest.approx([1, 1 / 4, 1 / 144, 1 / 408**2])
    assert heard == list(enumerate(solution.log.residuals))


def test_an_equation_without_a_root_is_refused():
    with pytest.raises(NumericalError, match="did not converge"):
        converge(Equation(lambda x: x**2 + 1), vector(0.7))


def test_closures_keep_a_value_or_a_plane():
    pinned = converge(Equation(circle), vector(1.0, 0.6), Pin(1)).iterate.u.scalars
    assert pinned[0] == pytest.approx(0.8) and pinned[1] == 0.6
    diagonal = Plane(vector(1.0, -1.0), Scales(np.zeros(0), np.ones(2)))
    in_plane = converge(Equation(circle), vector(1.0, 1.0), diagonal).iterate.u.scalars
    assert in_plane == pytest.approx([0.5**0.5] * 2)


def test_a_finer_mesh_is_solved_on_when_the_check_asks():
    def refine(system, u):
        return MeshCheck(1.0, Remesh(Equation(lambda x: x - 2), u, lambda direction: direction))

    solution = converge(Equation(lambda x: x - 1, refine), vector(0.0))
    assert solution.iterate.u.scalars[0] == 2 and solution.log.remeshed


@pytest.mark.parametrize(
    ("mesh_check", "cause"),
    [
        (lambda system, u: MeshCheck(1.0, Remesh(system, u, lambda v: v)), "resolution"),
        (lambda system, u: MeshCheck(0.5, needs_polishing=True, newton_error=0.5), "singular"),
    ],
)
def test_a_check_that_is_never_met_is_refused(mesh_check, cause):
    with pytest.raises(NumericalError) as raised:
        converge(Equation(lambda x: x - 1, mesh_check), vector(0.0))
    assert raised.value.cause == cause


def test_marks_and_the_end_are_hit_exactly():
    points, error = follow(lambda x, a: np.exp(x) - a, (0.0, 1.0), 3.0, marks=(1.1, np.e))
    assert error is None and points[-1].kind == "end"
    x, a = np.vstack([places(points, "mark"), places(points, "end")]).T
    assert a.tolist() == [1.1, np.e, 3.0]
    assert x == pytest.approx(np.log(a), abs=1e-10)


def test_both_folds_of_a_cubic_are_located_and_a_mark_is_met_three_times():
    points, error = follow(lambda x, a: x**3 - x - a, (-2.0, -6.0), 6.0, [Fold()], marks=(0.0,))
    assert error is None
    fold = np.array([-(3**-0.5), 2 * 3**-1.5])
    np.testing.assert_allclose(places(points, "fold"), [fold, -fold], atol=1e-9)
    np.testing.assert_allclose(places(points, "mark"), [[-1, 0], [0, 0], [1, 0]], atol=1e-10)


def test_a_fold_is_found_in_an_unknown_with_a_large_offset():
    points, _ = follow(lambda x, a: parabola(x - 300, a), (299.0, 0.0), 2.0, [Fold()])
    np.testing.assert_allclose(places(points, "fold"), [[300, 1]], atol=1e-8)


def test_a_closed_loop_is_noticed_after_one_turn():
    points, error = follow(circle, (0.8, -0.6), 2.0, [Fold()])
    assert error.cause == "closed loop"
    np.testing.assert_allclose(places(points, "fold"), [[0, 1], [0, -1]], atol=1e-9)


def test_a_branch_that_turns_back_is_refused_unless_it_has_an_end_behind():
    assert follow(parabola, (-1.0, 0.0), 2.0)[1].cause == "turned back"
    points, error = follow(parabola, (-1.0, 0.0), 2.0, behind=-3.0)
    assert error is None
    np.testing.assert_allclose(places(points, "end"), [[2, -3]])


def test_the_number_of_points_is_limited():
    points, error = follow(line, (0.0, 0.0), 1.0, max_points=3)
    assert len(points) == 3 and error.cause == "too many points"


def test_an_event_on_a_mark_is_reported_as_both():
    points, _ = follow(line, (0.0, 0.0), 1.0, [Zero(lambda x, a: x - 0.5)], marks=(0.5,))
    assert [point.kind for point in points if point.kind] == ["start", "zero", "mark", "end"]


def test_a_jump_of_a_test_function_is_no_event():
    points, error = follow(line, (0.0, 0.0), 1.0, [Zero(lambda x, a: np.sign(x - 0.4321))])
    assert error is None and not len(places(points, "zero"))


def test_a_step_over_two_folds_is_refused():
    stepper = Stepper(Goal(1, "a", 1.0))
    cubic = Equation(lambda x, a: 0.01 * (x**3 - 0.1 * x) - a)
    state = stepper.first(converge(cubic, vector(-0.4, -0.00024), Pin(1)))
    state = replace(state, scales=Scales(np.zeros(0), np.ones(2)), tangent=vector(1.0, 0.0038))
    assert stepper.trial(state, 0.1, None).state.u.scalars[0] == pytest.approx(-0.3, abs=1e-3)
    with pytest.raises(NumericalError, match="turns too sharply"):
        stepper.trial(state, 0.8, None)


class Obstacle(Forecaster):
    """It announces a singularity on 0.5 < a < 0.52."""

    def __init__(self, passable):
        self.passable = passable

    def forecast(self, state):
        way = 0.5 - state.u.scalars[1]
        if way < 0:
            return Forecast()
        distance = way / state.tangent.scalars[1]
        return Forecast(
            (Singularity("a gap", "gap", distance, 0.5, 0.52, 0.01 / way, self.passable),)
        )


def line_with_gap(x, a):
    return np.nan if 0.5 < a.real < 0.52 else x - a


def test_a_gap_is_leapt_over_and_a_mark_in_it_is_left_out():
    points, error = follow(line_with_gap, (0, 0), 1.0, forecaster=Obstacle(True), marks=(0.51,))
    assert error is None and not len(places(points, "mark"))
    assert sum("a = 0.51 is left out" in note for point in points for note in point.notes) == 1


@pytest.mark.parametrize(("passable", "to"), [(False, 1.0), (True, 0.51)])
def test_a_barrier_or_an_end_inside_a_gap_blocks_the_branch(passable, to):
    points, error = follow(line_with_gap, (0, 0), to, forecaster=Obstacle(passable))
    assert isinstance(error, Blocked) and error.cause == "gap"
    assert points[-1].state.u.scalars[1] < 0.5
    assert ("the end a = 0.51 would lie inside it" in str(error)) == passable


def test_steps_double_on_a_straight_branch_up_to_the_longest():
    points, _ = follow(line, (0.0, 0.0), 1.0)
    steps = [point.state.step for point in points[1:5]]
    assert steps == pytest.approx([2**-3.5, 2**-2.5, 0.25, 0.25])


def test_steps_are_rounded_down_to_quarter_octaves_and_stay_there():
    assert quantized(0.3) == 2**-1.75
    for step in 2 ** (np.arange(-80, 0) / 4):
        assert quantized(step * (1 - 1e-12)) == pytest.approx(step, rel=1e-14)


def test_a_step_follows_the_bend_the_contraction_and_the_tests():
    control = StepControl()
    state = replace(follow(line, (0.0, 0.0), 1.0)[0][0].state, tests={"zero": 0.3})
    assert control.growth(state, {}, NewtonLog(), 0.08) == pytest.approx(0.75)
    assert control.growth(state, {}, NewtonLog(), 1.0) == 0.5
    slow = NewtonLog(first_steps=(1.0, 0.1))
    assert control.growth(state, {}, slow, 0.0) == pytest.approx(0.5**0.5)
    # The zero is half a step ahead.
    assert control.growth(state, {"zero": 0.1}, NewtonLog(), 0.0) == pytest.approx(1.3 * 0.5)


def test_a_branch_that_ends_unannounced_stops_close_to_its_end():
    points, error = follow(lambda x, a: np.nan if a.real > 0.4 else x - a, (0.0, 0.0), 1.0)
    assert error.cause == "not finite"
    assert points[-1].state.u.scalars[1] == pytest.approx(0.4, abs=1e-4)
