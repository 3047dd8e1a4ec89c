"""Models, names and starts that do not suit the problem which they are given to."""

import numpy as np
import pytest

import torus

DECAY = torus.Flow(["x"], ["a - x"], {"a": 1.0})
PAIR = torus.Flow(["x", "y"], ["a - x", "-y"], {"a": 1.0})
LOGISTIC = torus.Map(["x", "y"], ["r*x*(1 - x)", "y/2"], {"r": 2.9})


@pytest.fixture(scope="module")
def rest():
    return torus.equilibrium(DECAY, [1], engine="scipy").solve()


@pytest.fixture(scope="module")
def doubling():
    return torus.fixed_point(LOGISTIC, [0.65, 0], engine="scipy").follow("r", 3.1)


@pytest.mark.parametrize(
    ("build", "model", "message"),
    [
        (torus.equilibrium, LOGISTIC, "An equilibrium needs a Flow, not "),
        (torus.curve, DECAY, "A curve needs a Map, not "),
        (torus.orbit, "a - x", "An orbit needs a Flow, not 'a - x'"),
    ],
)
def test_an_object_needs_its_kind_of_model(build, model, message):
    with pytest.raises(torus.InputError, match=message):
        build(model, [1], engine="scipy")


@pytest.mark.parametrize("starts", [{}, {"guess": [1], "simulate": [1]}])
def test_an_object_needs_exactly_one_start(starts):
    with pytest.raises(torus.InputError, match="exactly one of guess, simulate, state and samples"):
        torus.equilibrium(DECAY, engine="scipy", **starts)


def test_samples_start_no_delay_equation():
    model = torus.Flow(["x"], ["-2*delay(x, 1)*(1 + x)"])
    with pytest.raises(torus.InputError, match="Samples start only small models without"):
        torus.orbit(model, samples=np.ones((9, 1)), engine="scipy")


def test_a_guess_across_the_flow_needs_a_period():
    sink = torus.Flow(["x", "y"], ["-x", "-y"])
    with pytest.raises(torus.InputError, match="runs across the flow. Give a rough T"):
        torus.orbit(sink, ["cos(2*pi*tau)", "sin(2*pi*tau)"], engine="scipy")


def test_a_solution_must_have_the_type_that_is_asked_for(rest):
    with pytest.raises(torus.InputError, match="The start is point 0, .* and not 'fold'"):
        torus.equilibrium(DECAY, rest, type="fold", engine="scipy")


def test_a_start_has_the_states_of_the_problem(rest):
    with pytest.raises(torus.InputError, match="The start is an equilibrium with the states"):
        torus.equilibrium(PAIR, rest, engine="scipy")


def test_a_fixed_point_at_a_doubling_is_on_no_locus_of_folds(doubling):
    (point,) = doubling.of_type("period-doubling")
    with pytest.raises(torus.InputError, match="is no fold point of a fixed"):
        torus.fixed_point(LOGISTIC, point, locus="fold", free="r", engine="scipy")


def test_a_start_has_the_angles_of_the_problem():
    rates = ["x - y - x*(x^2 + y^2)", "x + y - y*(x^2 + y^2)", "-z", "-w"]
    model = torus.Flow(["x", "y", "z", "w"], rates)
    guess = ["cos(2*pi*tau)", "sin(2*pi*tau)", 0, 0]
    orbit = torus.orbit(model, guess, engine="scipy").solve()
    with pytest.raises(torus.InputError, match="The start has 1 angles, and the problem 3"):
        torus.torus(model, orbit, dimension=3, engine="scipy")


def test_a_switch_keeps_the_discretization(doubling):
    with pytest.raises(torus.InputError, match="need its discretization"):
        torus.fixed_point(
            LOGISTIC, doubling, type="period-doubling", discretization="fourier", engine="scipy"
        )


def test_a_fourier_grid_holds_no_doubled_fixed_point():
    options = {"discretization": "fourier", "engine": "scipy"}
    branch = torus.fixed_point(LOGISTIC, [0.65, 0], **options).follow("r", 3.1)
    with pytest.raises(torus.InputError, match="holds no cycle of a map. Use the discretization"):
        torus.fixed_point(LOGISTIC, branch, type="period-doubling", **options)


def test_a_cycle_of_a_map_starts_no_curve(doubling):
    problem = torus.fixed_point(LOGISTIC, doubling, type="period-doubling", engine="scipy")
    cycle = problem.follow("r", 3.05)[-1]
    with pytest.raises(torus.InputError, match="take the map applied 2 times as the model"):
        torus.curve(LOGISTIC, cycle, engine="scipy")


def test_a_switch_must_go_beyond_its_bifurcation(doubling):
    (point,) = doubling.of_type("period-doubling")
    problem = torus.fixed_point(LOGISTIC, doubling, type="period-doubling", engine="scipy")
    with pytest.raises(torus.InputError, match="r = 3 is the bifurcation itself"):
        problem.follow("r", point["r"])


@pytest.mark.parametrize("name", ["2x", "x y", ""])
def test_a_name_must_be_one_that_a_formula_can_spell(name):
    problem = torus.Problem(engine="scipy").add_variables(x_2=1)
    with pytest.raises(torus.InputError, match=f"'{name}' is not a valid name"):
        problem.add_variables(**{name: 1})


@pytest.mark.parametrize("starts", [{}, {"start": [0], "guess": ["tau"]}])
def test_a_segment_needs_exactly_one_start(starts):
    with pytest.raises(torus.InputError, match="exactly one of start and guess"):
        torus.TrajectoryProblem(engine="scipy").add_segment(DECAY, T=1, **starts)


def test_a_trajectory_problem_needs_a_segment():
    problem = torus.TrajectoryProblem(engine="scipy").add_variables(x=1).add_zero("f", "x - 1")
    with pytest.raises(torus.InputError, match="no segment. Call add_segment"):
        problem.solve()


def test_two_imposed_angles_allow_no_hybrid_orbit():
    flow = torus.Flow(["x"], ["2 + cos(s) + cos(u) - x"], forcing={"s": "1", "u": "sqrt(2)"})
    system = torus.Hybrid(flow, {"reset": torus.Event("x - 0.5", +1, {"x": 0})})
    with pytest.raises(torus.InputError, match="two imposed angles there is no periodic orbit"):
        torus.hybrid_orbit(system, [0], engine="scipy")
