"""A state that is small by its units keeps its own scale, and one that is zero borrows one."""

import re

import numpy as np
import pytest

import torus

pytestmark = pytest.mark.slow

SERIAL = {"engine": "scipy"}
FAR_APART = [{"x": 1e6, "y": 1e-6}, {"x": 1e-6, "y": 1e6}]
both_discretizations = pytest.mark.parametrize("discretization", ["collocation", "fourier"])


def in_units(equations, units):
    """Return the equations of the states x and y after multiplying each by its unit."""

    def converted(text):
        return re.sub(r"\b[xy]\b", lambda name: f"({name[0]}/{units[name[0]]!r})", text)

    return {state: f"{units[state]!r}*({converted(text)})" for state, text in equations.items()}


@pytest.mark.parametrize("frequency", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("length", [1.0, 1e-6])
def test_a_velocity_at_rest_through_a_pull_in(frequency, length):
    """A charged plate on a spring collapses at a third of the gap, where V² = 4/27."""
    equations = {"x": "v", "v": "w^2*(V^2*L^3/(L - x)^2 - x) - 0.1*w*v"}
    model = torus.Flow(equations, {"w": frequency, "V": 0.1, "L": length})
    problem = torus.equilibrium(model, [0, 0], **SERIAL)
    branch = problem.follow("V", 0.5, until={"max.x": 0.6 * length})
    (fold,) = branch.of_type("fold")
    assert fold["V", "max.x"] == pytest.approx([(4 / 27) ** 0.5, length / 3], rel=1e-7)
    assert len(branch) < 40


@pytest.mark.parametrize("frequency", [1e-6, 1e3, 1e9])
def test_a_spring_that_is_loaded_from_zero(frequency):
    model = torus.Flow({"x": "v", "v": "w^2*(F - x - x^3) - 0.1*w*v"}, {"w": frequency, "F": 0})
    branch = torus.equilibrium(model, [0, 0], **SERIAL).follow("F", 2)
    assert branch[-1]["max.x"] == pytest.approx(1) and len(branch) < 15
    assert not any(point.warnings for point in branch)


@pytest.mark.parametrize("end", [100, [100, 5000]])
def test_a_switch_where_no_force_acts_on_a_velocity_at_rest(end):
    model = torus.Flow({"a": "w", "w": "(P - 2000)*a - a^2 - 0.5*w"}, {"P": 100})
    rest = torus.equilibrium(model, [0, 0], **SERIAL).follow("P", 5000)
    other = torus.equilibrium(model, rest, type="branch-point", **SERIAL).follow("P", end)
    assert other["max.a"] == pytest.approx(other["P"] - 2000, abs=1e-6)
    assert set(np.ravel(end)) <= set(other["P"])


def test_undamped_oscillators_at_zero_in_units_far_apart():
    """They are elliptic but for the sum resonance at w = 2.7."""

    def resonance(s, r):
        equations = {
            "x": f"{s}*u",
            "u": f"-x/{s} - 0.02*cos(w*t)*y - (x/{s})^3",
            "y": f"v/{r}",
            "v": f"{r}*(-2.89*y - 0.02*cos(w*t)*x/{s} - y^3)",
        }
        branch = torus.orbit(torus.Flow(equations, {"w": 2.2}), [0] * 4, **SERIAL).follow("w", 5)
        assert {point.stability for point in branch if abs(point["w"] - 2.7) > 0.01} == {"elliptic"}
        return [point["w"] for point in branch.of_type("neimark-sacker")]

    assert resonance(1e6, 1e-6) == pytest.approx(resonance(1, 1), abs=1e-8)


@pytest.mark.parametrize("start", [0, 1e-3])
@pytest.mark.parametrize("power", [1e-6, 1e9])
def test_a_generator_that_is_loaded_from_rest_in_any_unit_of_power(power, start):
    equations = {"d": "w", "w": "(P/U - 1.2*sin(d) - 0.002*w)/0.03"}
    model = torus.Flow(equations, {"P": start * power, "U": power})
    branch = torus.equilibrium(model, [0, 0], **SERIAL).follow("P", 2 * power, until={"max.d": 2})
    assert [fold["P"] for fold in branch.of_type("fold")] == pytest.approx([1.2 * power])


@both_discretizations
@pytest.mark.parametrize("remainder", [1e-10, 1e-319])
def test_a_guess_in_which_a_state_has_nearly_died_out(remainder, discretization):
    model = torus.Flow({"x": "cos(t) - x + 1e3*y", "y": "-y*(1 + x^2)"})
    orbit = torus.orbit(model, ["cos(2*pi*tau)", remainder], discretization=discretization).solve()
    assert orbit["max.x"] == pytest.approx(0.5**0.5, rel=1e-8) and not orbit.warnings


@both_discretizations
@pytest.mark.parametrize("units", FAR_APART)
def test_the_henon_map_in_units_far_apart(units, discretization):
    model = torus.Map(in_units({"x": "1 - a*x^2 + y", "y": "0.3*x"}, units), {"a": 0.1})
    guess = [1.2 * units["x"], 0.36 * units["y"]]
    problem = torus.fixed_point(model, guess, discretization=discretization, **SERIAL)
    (doubling,) = problem.follow("a", 1).of_type("period-doubling")
    (fold,) = problem.follow("a", -0.2, until={"max.x": 5 * units["x"]}).of_type("fold")
    assert [doubling["a"], fold["a"]] == pytest.approx([0.75 * 0.49, -0.25 * 0.49], abs=1e-9)


def predator_and_prey(units):
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(x/(1 + x) - 0.4)"}
    model = torus.Flow(in_units(equations, units), {"K": 0.3})
    alone = torus.equilibrium(model, [0.3 * units["x"], 0], **SERIAL).follow("K", 3)
    together = torus.equilibrium(model, alone, type="branch-point", **SERIAL).follow("K", 3)
    return torus.orbit(model, together, type="hopf", **SERIAL).follow("K", 3)


@pytest.mark.parametrize("units", FAR_APART)
def test_from_an_extinct_predator_to_a_cycle_in_units_far_apart(units):
    expected = predator_and_prey({"x": 1.0, "y": 1.0})[-1]["T", "d(T)/d(K)"]
    cycles = predator_and_prey(units)
    assert cycles[-1]["T", "d(T)/d(K)"] == pytest.approx(expected, rel=1e-7)
    assert not any(point.warnings for point in cycles)


@both_discretizations
def test_a_tiny_oscillator_that_only_its_nonlinearity_shows(discretization):
    """It is neither driven nor felt by the large state, and has the radius r = 1e-7."""
    growth = "(1 - (x^2 + y^2)/1e-14)"
    model = torus.Flow({"x": f"{growth}*x - y", "y": f"x + {growth}*y", "z": "1e9 - z"})
    guess = ["1.3e-7*cos(2*pi*tau)", "1.3e-7*sin(2*pi*tau)", 1e9]
    orbit = torus.orbit(model, guess, T=6, discretization=discretization, **SERIAL).solve()
    assert orbit["max.x", "T"] == pytest.approx([1e-7, 2 * np.pi], rel=1e-8)


@both_discretizations
def test_a_locus_of_a_solution_that_is_zero_in_units_far_apart(discretization):
    def last_point(units):
        equations = in_units({"x": "y", "y": "-0.1*y - (1 + e*cos(th))*x - x^3"}, units)
        model = torus.Flow(equations, {"e": 0.1, "w": 2.1}, forcing={"th": "w"})
        how = {"discretization": discretization, **SERIAL}
        rest = torus.orbit(model, [0, 0], **how).follow("e", 0.6)
        locus = torus.orbit(model, rest, locus="period-doubling", free="e", **how)
        return locus.follow("w", 2.0)[-1]

    point = last_point({"x": 1e-6, "y": 1.0})
    assert point["e"] == pytest.approx(last_point({"x": 1.0, "y": 1.0})["e"], rel=1e-7)
    assert not point.warnings


def test_the_criticality_of_an_autoparametric_absorber_in_units_far_apart():
    """Its doubled orbit gives birth to a torus, as it does in the natural units."""
    equations = {
        "x": "1e-6*u",
        "u": "0.005*cos(w*t) - 0.04*u - 4e6*x + 0.5*((1e3*b)^2 - (1e-6*a)^2)",
        "a": "1e9*b",
        "b": "-0.02*b - 1e-9*a + 2e-3*x*a",
    }
    model = torus.Flow(equations, {"w": 1.9})
    small = torus.orbit(model, [0] * 4, **SERIAL).follow("w", 2.1)
    doubled = torus.orbit(model, small, type="period-doubling", **SERIAL).follow("w", 2)
    (birth,) = doubled.of_type("neimark-sacker")
    assert (birth["w"], birth.criticality) == (pytest.approx(2.02709979), "supercritical")
