"""Results do not depend on units and origins, and declared periods are true ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torus

UNITS = {"o": 0.0, "s": 1.0, "po": 0.0, "ps": 1.0}
LET = {"u": "(x - o)/s", "b": "(a - po)/ps"}
CUBIC = torus.Map(["x"], ["x + 0.3*s*(b - u^3 + 0.3*u)"], UNITS | {"a": 0.0}, let=LET)
DUFFING = torus.Flow(
    ["x", "y"],
    ["y - o", "s*(0.3*cos(t) - u - u^3) - 0.1*(y - o)"],
    UNITS | {"a": 0.0},
    let=LET,
    forcing={"t": "b"},
    monitors={"square": "u^2"},
)
powers = st.floats(-6, 6).map(lambda x: 10**x)
shifts = st.tuples(st.sampled_from([-1, 1]), st.floats(-1, 6)).map(lambda x: x[0] * 10 ** x[1])


def folds(branch, origin, unit):
    return [(point["a"] - origin) / unit for point in branch.of_type("fold")]


@pytest.mark.slow
@settings(max_examples=15)
@given(powers, shifts, powers, shifts)
def test_folds_of_fixed_points_in_any_units(s, o, ps, po):
    model = CUBIC.with_parameters(s=s, o=o * s, ps=ps, po=po * ps, a=(po - 0.5) * ps)
    branch = torus.fixed_point(model, [(o - 0.9) * s], engine="scipy").follow("a", (po + 0.6) * ps)
    assert folds(branch, po * ps, ps) == pytest.approx([2 * 0.1**1.5, -2 * 0.1**1.5], abs=1e-8)


@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_folds_of_an_algebraic_problem_far_from_the_origin(offset):
    problem = torus.Problem().add_variables(x=offset - 0.9).add_parameters(a=-0.5, o=offset)
    branch = problem.add_zero("f", "a - (x - o)^3 + 0.3*(x - o)").follow("a", 0.6)
    assert folds(branch, 0, 1) == pytest.approx([2 * 0.1**1.5, -2 * 0.1**1.5], abs=1e-8)


@pytest.mark.slow
def test_a_frequency_response_in_other_units():
    def followed(s, o):
        model = DUFFING.with_parameters(s=s, o=o, a=1.0)
        guess = [f"{o} + {s}*0.7*cos(2*pi*tau)", f"{o} - {s}*0.7*sin(2*pi*tau)"]
        branch = torus.orbit(model, guess, engine="scipy").follow("a", 2.5)
        return [*folds(branch, 0, 1), branch[0]["square"], branch[-1]["square"]]

    plain = followed(1.0, 0.0)
    assert len(plain) == 4 and followed(1e-3, 50.0) == pytest.approx(plain, abs=1e-8)


def forced(term, **parameters):
    equations = ["v", f"-0.1*v - 2*x + {term}"]
    return torus.Flow(["x", "v"], equations, parameters, forcing={"theta": 1})


@pytest.mark.parametrize("term", ["cos(theta/2)", "sin(theta/2)", "x*cos(1.3*theta)", "theta"])
@pytest.mark.parametrize("start", [{"guess": [0, 0]}, {"simulate": [0, 0]}])
def test_forcing_that_does_not_repeat_is_refused(term, start):
    with pytest.raises(torus.InputError, match=r"forcing\.theta.*angle of its own"):
        torus.orbit(forced(term), **start).solve()


def test_a_parameter_may_spoil_the_period_on_the_way():
    with pytest.raises(torus.InputError, match="theta"):
        torus.orbit(forced("cos(theta) + F*cos(1.3*theta)", F=0), [0, 0]).follow("F", 1)
    found = torus.orbit(forced("F*cos(m*theta)", F=1, m=2), [0, 0]).solve()
    assert ["'m'" in warning for warning in found.warnings] == [True]


def test_a_map_may_gain_whole_turns_and_no_others():
    def circle(step):
        return torus.Map(["x"], [f"{step} + 0.618"], angles={"x": 1})

    assert torus.curve(circle("mod(x, 1)"), ["phi"]).solve()["rho"] % 1 == pytest.approx(0.618)
    assert torus.fixed_point(circle("2*x"), [0.3]).solve()()[0] == pytest.approx(0.382)
    with pytest.raises(torus.InputError, match=r"angles\.x.*period"):
        torus.curve(circle("x + 0.05*sin(pi*x)"), ["phi"])


@pytest.mark.parametrize(("torque", "guess"), [(1.5, ["2*pi*tau", "3"]), (0.0, ["0", "0"])])
def test_a_monitor_of_an_angle_warns_if_that_winds(torque, guess):
    model = torus.Flow(
        ["x", "v"],
        ["v", f"{torque} + 0.1*cos(t) - 0.5*v - sin(x)" if not torque else "1.5 - 0.5*v - sin(x)"],
        angles={"x": 2 * np.pi},
        forcing={} if torque else {"t": 2},
        monitors={"angle": "x", "height": "cos(x)"},
    )
    warnings = torus.orbit(model, guess).solve().warnings
    assert ["'angle'" in warning for warning in warnings] == [True] * (torque > 0)
