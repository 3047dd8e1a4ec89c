"""Guesses from an initial condition, and the diagnoses when there is none."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from start_checks import (
    GOLDEN,
    circle_map,
    curve_defect,
    delayed_logistic,
    flow_defect,
    forced_van_der_pol,
    langford,
    van_der_pol,
)
from torus_solvers.errors import InputError, NumericalError

from torus.models import Flow, Map
from torus.starts.simulation import guess_from_simulation


def standard_map(K):
    kicked = {"y1": "y + K/(2*pi)*sin(2*pi*x)"}
    return Map(["x", "y"], ["x + y1", "y1"], {"K": K}, let=kicked, angles={"x": 1})


def forced_logistic(a, eps):
    equations, forcing = ["a*(1 + eps*cos(theta))*x*(1 - x)"], {"theta": "2*pi*golden"}
    return Map(["x"], equations, {"a": a, "eps": eps}, forcing=forcing)


@pytest.mark.parametrize(
    ("rough", "rho"), [(None, 0.1607107969652), (0.8, 0.8392892030348), (-1.2, -1.1607107969652)]
)
def test_delayed_logistic_curve(rough, rho):
    model = delayed_logistic(2.06)
    guess = pickle.loads(pickle.dumps(guess_from_simulation(model, [0.4, 0.5], "curve", rough)))
    assert guess.measured
    assert guess.rho == pytest.approx(rho, abs=1e-11)
    assert curve_defect(model, guess) < 1e-8


def test_a_slow_transient_is_outlasted():
    model = delayed_logistic(2.001)
    assert curve_defect(model, guess_from_simulation(model, [0.4, 0.5], "curve")) < 1e-8


@settings(max_examples=8)
@given(st.sampled_from([GOLDEN**2, 2**0.5 - 1, 1 / np.pi, np.e - 2.6]), st.floats(-6, 6))
def test_a_harmonic_may_dominate_among_states_of_any_size(rho, exponent):
    equations = [
        "cos(w)*x - sin(w)*y",
        "sin(w)*x + cos(w)*y",
        "a/2 + size*(x^2 - y^2)",
        "b/3 + x*y",
        "c/4 + x*y",
        "constant",
        "fading/2",
    ]
    names = ["x", "y", "a", "b", "c", "constant", "fading"]
    model = Map(names, equations, {"w": 2 * np.pi * rho, "size": 10**exponent})
    guess = guess_from_simulation(model, [1, 0, 0, 0, 0, 7, 1], "curve")
    assert guess.rho == pytest.approx(rho, abs=1e-11)
    assert curve_defect(model, guess) < 1e-7


@pytest.mark.parametrize("y", [0.6, 2.37, -0.6])
def test_a_winding_curve_keeps_the_advance_of_its_lift(y):
    model = standard_map(0.5)
    guess = guess_from_simulation(model, [0, y], "curve")
    ends = guess.function(np.array([0.0, 1.0]), np.zeros(2))
    assert ends[1] - ends[0] == pytest.approx([1, 0], abs=1e-12)
    assert guess.rho == pytest.approx(y, abs=0.03)
    assert curve_defect(model, guess) < 1e-8


def test_a_map_may_reduce_its_angle():
    reduced = circle_map(0.61, 0.8, reduced=True)
    guess = guess_from_simulation(reduced, [0], "curve")
    lifted = guess_from_simulation(circle_map(0.61, 0.8), [0], "curve")
    assert guess.rho == pytest.approx(lifted.rho, abs=1e-11)
    assert curve_defect(reduced, guess, lifted=False) < 1e-8


@pytest.mark.parametrize("eps", [0.0, 0.1])
def test_a_forced_curve_follows_the_forcing_angle(eps):
    model = forced_logistic(2.6, eps)
    guess = guess_from_simulation(model, [0.5], "curve")
    assert guess.rho == pytest.approx(GOLDEN, abs=1e-15)
    assert curve_defect(model, guess) < 1e-8


@pytest.mark.parametrize(
    ("rough", "rho", "T"),
    [((0.4, 1.8), 1 - GOLDEN, 1.795195802051), ((2.6, 4.6), 2 + GOLDEN, 4.69988362625)],
)
def test_rough_frequencies_choose_the_angles_of_a_torus(rough, rho, T):
    guess = guess_from_simulation(langford(), [0.3, 0, 0.4], "torus", *rough)
    assert (guess.rho, guess.T) == pytest.approx((rho, T), abs=1e-9)
    assert flow_defect(langford(), guess) < 1e-6


@pytest.mark.parametrize(("rough", "rho"), [(None, 1 - GOLDEN), (0.6, GOLDEN)])
def test_a_forced_torus(rough, rho):
    model = forced_van_der_pol(0.11, 1.0, 1.617473587353)
    guess = guess_from_simulation(model, [2, 0], "torus", rough)
    assert (guess.rho, guess.T) == pytest.approx((rho, 3.884567486176), abs=1e-9)
    assert flow_defect(model, guess) < 1e-6


def test_a_torus_with_two_forcing_angles():
    equations = ["v", "-0.1*v - x - 1.5*x^3 + f*(sin(a) + cos(b))"]
    model = Flow(["x", "v"], equations, {"f": 0.25}, forcing={"a": "1.6", "b": "1.6*sqrt(2)"})
    guess = guess_from_simulation(model, [0, 0], "torus")
    assert (guess.rho, guess.T) == pytest.approx((2**0.5, 2 * np.pi / 1.6), abs=1e-13)
    assert flow_defect(model, guess) < 1e-6


def test_a_driven_pendulum_winds_once_along_phi():
    equations = ["v", "I - 0.5*v - sin(x) + 0.3*cos(theta)"]
    model = Flow(["x", "v"], equations, {"I": 1.4}, angles={"x": "2*pi"}, forcing={"theta": "1.7"})
    guess = guess_from_simulation(model, [0, 2], "torus")
    corners = guess.function(np.array([0.0, 1, 0]), np.array([0.0, 0, 1]))[:, 0]
    assert corners[1:] - corners[0] == pytest.approx([2 * np.pi, 0], abs=1e-10)
    assert flow_defect(model, guess) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1e-6, 1.0, 1e7])
def test_the_period_of_an_orbit_may_have_any_size(speed):
    model = van_der_pol(5.0, speed)
    guess = guess_from_simulation(model, [0.1, 0], "orbit")
    assert guess.T * speed == pytest.approx(11.61223066772, abs=1e-8)
    assert flow_defect(model, guess) < 1e-6


def test_a_relaxation_orbit_comes_with_a_graded_mesh():
    mu = 1000.0
    guess = guess_from_simulation(van_der_pol(mu), [2, 0], "orbit")
    leading_terms = (3 - 2 * np.log(2)) * mu + 3 * 2.33811 / mu ** (1 / 3)
    assert pytest.approx(leading_terms, abs=0.02) == guess.T
    widths = np.diff(guess.times)
    assert (guess.times[0], guess.times[-1]) == (0, 1)
    assert 0 < widths.min() < 1e-4 * widths.max()


def test_a_forced_orbit_starts_with_the_forcing():
    model = forced_van_der_pol(0.5, 1.0, 1.05)
    guess = guess_from_simulation(model, [2, 0], "orbit")
    assert pytest.approx(2 * np.pi / 1.05, abs=1e-13) == guess.T
    assert flow_defect(model, guess) < 1e-6


def plain(kind, *equations, **options):
    return kind(["x", "y", "z"][: len(equations)], equations, {"a": 1.0}, **options)


def coupled_rotations():
    equations = ["x + golden + 0.02*sin(2*pi*y)", "y + 0.2718 + 0.02*sin(2*pi*x)"]
    return plain(Map, *equations, angles={"x": 1, "y": 1})


def lorenz():
    return plain(Flow, "10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z")


DIAGNOSES = [
    (lambda: delayed_logistic(1.9), [0.4, 0.5], "curve", "fixed point", "x = 0.473684"),
    (lambda: delayed_logistic(2.19), [0.4, 0.5], "curve", "locked", " 1/7"),
    (lambda: delayed_logistic(2.4), [0.4, 0.5], "curve", "infinity", "infinity in x"),
    (lambda: circle_map(0.65, 0.95), [0], "curve", "locked", " 2/3"),
    (lambda: circle_map(0.65, 0.95, reduced=True), [0], "curve", "locked", " 2/3"),
    (lambda: circle_map(1.01, 0.5), [0], "curve", "locked", " 1/1"),
    (lambda: plain(Map, "1 - 1.4*x^2 + y", "0.3*x"), [0, 0], "curve", "chaos", "chaotic"),
    (lambda: plain(Map, "sqrt(x) - a"), [1], "curve", "not finite", "domain"),
    (lambda: standard_map(0.9), [0.5, 0.52], "curve", "quasiperiodic", "2 disjoint curves"),
    (lambda: forced_logistic(3.2, 0.02), [0.5], "curve", "quasiperiodic", "subharmonic"),
    (coupled_rotations, [0, 0], "curve", "quasiperiodic", "two frequencies"),
    (lambda: van_der_pol(-0.1), [1, 0], "orbit", "fixed point", "fixed point"),
    (lambda: van_der_pol(1.0), [1, 0], "torus", "periodic orbit", "period 6.663286"),
    (lambda: plain(Flow, "a + x^2"), [0], "orbit", "infinity", "infinity in x"),
    (lambda: plain(Flow, "-a", "sqrt(x)"), [1, 1], "orbit", "not finite", "domain"),
    (lambda: forced_van_der_pol(1, 2, 2.85), [2, 0], "torus", "locked", " 1/3"),
    (lambda: forced_van_der_pol(1, 2, 2.85), [2, 0], "orbit", "locked", "subharmonic"),
    (lambda: forced_van_der_pol(0.2, 1, 1.617), [2, 0], "orbit", "quasiperiodic", "torus"),
    (lorenz, [1, 1, 1], "orbit", "chaos", "chaotic"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("build", "initial", "object", "cause", "words"), DIAGNOSES)
def test_another_fate_is_named(build, initial, object, cause, words):
    with pytest.raises(NumericalError, match=words) as caught:
        guess_from_simulation(build(), initial, object)
    assert caught.value.cause == cause


@pytest.mark.parametrize(
    ("initial", "object", "words"),
    [
        ([0.4], "curve", "each of x, y"),
        ([0.4, np.nan], "curve", "finite"),
        (["a", 1], "curve", "real numbers"),
        ([0.4, 0.5], "orbit", "ask for 'curve'"),
    ],
)
def test_bad_requests_are_refused(initial, object, words):
    with pytest.raises(InputError, match=words):
        guess_from_simulation(delayed_logistic(2.06), initial, object)
