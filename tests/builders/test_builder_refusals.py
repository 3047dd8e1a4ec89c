"""What the builders refuse, how they choose a point, and where their warnings point."""

import numpy as np
import pytest

import torus
from torus.builders.switching import chosen_step, may_be_elliptic
from torus.invariants.guess import Guess

DECAY = torus.Flow(["x"], ["a - x"], {"a": 1.0})


@pytest.mark.parametrize("argument", [{"at": {"a": 2}}, {"type": "fold"}])
def test_arguments_on_an_earlier_point_need_one(argument):
    (name,) = argument
    with pytest.raises(torus.InputError, match=f"^{name}: this needs a solution or a branch"):
        torus.equilibrium(DECAY, [1], engine="scipy", **argument)


def test_samples_start_no_equilibrium():
    with pytest.raises(torus.InputError, match="Samples start no equilibrium"):
        torus.equilibrium(DECAY, samples=np.ones((9, 1)), engine="scipy")


def test_a_flow_is_not_forced_backwards():
    flow = torus.Flow(["x"], ["cos(theta) - x"], {"omega": -1.0}, forcing={"theta": "omega"})
    with pytest.raises(torus.InputError, match="the first positive"):
        torus.orbit(flow, [0], engine="scipy")


def test_an_algebraic_solution_starts_no_object():
    solution = torus.Problem(engine="scipy").add_variables(x=1).add_zero("f", "x - 1").solve()
    with pytest.raises(torus.InputError, match="The start is not an equilibrium"):
        torus.equilibrium(DECAY, solution, engine="scipy")


def test_a_start_has_the_forcing_of_the_problem():
    forced = torus.Flow(["x"], ["cos(theta) - x"], {"omega": 1.0}, forcing={"theta": "omega"})
    equilibrium = torus.equilibrium(DECAY, [1], engine="scipy").solve()
    with pytest.raises(torus.InputError, match="differ in their imposed angles"):
        torus.orbit(forced, equilibrium, engine="scipy")


def test_a_remark_on_the_start_points_at_the_users_line():
    guess = Guess(lambda phi, tau: np.ones((len(phi), 1)), remark="Take care.")
    with pytest.warns(UserWarning, match="Take care") as caught:
        torus.equilibrium(DECAY, guess, engine="scipy")
    assert caught[0].filename == __file__


def test_the_point_of_a_branch_is_the_last_that_suits():
    types = ["start", "hopf", "hopf", "end", "tongue"]
    stored = range(5)
    assert chosen_step(types, stored, ("equilibrium", "orbit"), None, False) == 2
    assert chosen_step(types, [0, 1, 3], ("equilibrium", "orbit"), None, True) == 1
    assert chosen_step(types, stored, ("curve", "curve"), None, False) == 3
    assert chosen_step(types, stored, ("orbit", "torus"), None, True) == 3
    with pytest.raises(torus.InputError, match="no torus, and no neimark-sacker point"):
        chosen_step(types, stored, ("orbit", "torus"), None, False)
    with pytest.raises(torus.InputError, match="nothing from which one is born"):
        chosen_step(types, stored, ("equilibrium", "torus"), None, True)


def test_an_elliptic_point_has_two_zero_exponents():
    assert may_be_elliptic([{"lyapunov.1": 1e-12, "lyapunov.2": -1e-12}])
    assert not may_be_elliptic([{"lyapunov.1": 0.0, "lyapunov.2": -0.1, "a": 0.0}])
    assert not may_be_elliptic([])


def test_a_refused_segment_leaves_no_trace():
    problem = torus.TrajectoryProblem(engine="scipy")
    with pytest.raises(torus.InputError, match="Add a segment before its averages"):
        problem.add_average("mean", "x")
    with pytest.raises(torus.InputError, match="not finite for all tau"):
        problem.add_segment(DECAY, T=1, guess=["log(tau - 1)"])
    assert problem.held == ()
    problem.add_segment(DECAY, [0], 1)
    with pytest.raises(torus.InputError, match="a name of its own"):
        problem.add_segment(DECAY, [0], 1)


@pytest.mark.parametrize("count", [{"events": 0}, {"max_events": 2.5}])
def test_events_are_counted_in_whole_numbers(count):
    system = torus.Hybrid(DECAY, {"reset": torus.Event("x - 0.5", +1, {"x": 0})})
    with pytest.raises(torus.InputError, match="expected a positive whole number"):
        torus.hybrid_orbit(system, [0], engine="scipy", **count)
