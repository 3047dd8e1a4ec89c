"""Guesses from sampled points. Most objects here repel, so that no simulation can find them."""

import numpy as np
import pytest
from start_checks import (
    GOLDEN,
    circle_map,
    curve_defect,
    delayed_logistic,
    flow_defect,
    forced_van_der_pol,
    integrate,
    iterates,
    langford,
    van_der_pol,
)
from torus_solvers.errors import InputError, NumericalError

from torus.models import Flow, Map
from torus.starts.samples import guess_from_samples

RHO = 0.1607107969652  # Of the delayed logistic map at r = 2.06.
PERIOD = 6.663286859323  # Of van der Pol's oscillator at mu = 1.


def shuffled(points):
    return np.random.default_rng(0).permutation(points)


@pytest.fixture(scope="module")
def logistic_iterates():
    return iterates(delayed_logistic(2.06), [0.4, 0.5], 3000)


@pytest.mark.parametrize("count", [30, 3000])
def test_rounded_iterates_of_an_attractor_give_full_accuracy(logistic_iterates, count):
    model = delayed_logistic(2.06)
    guess = guess_from_samples(model, logistic_iterates[:count].round(5), None, "curve")
    assert guess.rho == pytest.approx(RHO, abs=1e-10)
    assert curve_defect(model, guess) < 1e-7


@pytest.mark.parametrize("arrange", [lambda x: x[::-1], lambda x: shuffled(x[-400:]).round(6)])
def test_a_repelling_curve(logistic_iterates, arrange):
    inverse = Map(["x", "y"], ["y", "1 - x/(r*y)"], {"r": 2.06})
    guess = guess_from_samples(inverse, arrange(logistic_iterates), None, "curve")
    assert guess.rho == pytest.approx(RHO, abs=1e-6)
    assert curve_defect(inverse, guess) < 1e-4


def test_unordered_points_around_a_winding_saddle_curve():
    equations = ["x + golden", "0.3*(sin(2*pi*x) + y)", "c*(sin(2*pi*x) + z)"]
    model = Map(["x", "y", "z"], equations, {"c": 2.4}, angles={"x": 1})
    x = np.random.default_rng(1).random(300)
    wave, turn = np.exp(2j * np.pi * x), np.exp(2j * np.pi * GOLDEN)
    points = np.column_stack([x, *[(rate * wave / (turn - rate)).imag for rate in (0.3, 2.4)]])
    guess = guess_from_samples(model, points, None, "curve")
    assert guess.rho == pytest.approx(GOLDEN, abs=1e-8)
    assert curve_defect(model, guess) < 1e-6


def test_a_repelling_curve_that_is_not_star_shaped():
    """The unit circle, bent into a horseshoe by y = w + 3x²."""
    let = {
        "w": "y - 3*x^2",
        "gain": "(x^2 + w^2)^0.2",
        "x1": "gain*(cos(a)*x - sin(a)*w)",
        "w1": "gain*(sin(a)*x + cos(a)*w)",
    }
    model = Map(["x", "y"], ["x1", "w1 + 3*x1^2"], {"a": 2 * np.pi * GOLDEN}, let=let)
    angle = np.random.default_rng(2).uniform(0, 2 * np.pi, 400)
    points = np.column_stack([np.cos(angle), np.sin(angle) + 3 * np.cos(angle) ** 2])
    guess = guess_from_samples(model, points, None, "curve", rho=0.6)
    assert guess.rho == pytest.approx(GOLDEN, abs=1e-6)
    assert curve_defect(model, guess) < 1e-4


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    "times",
    [np.arange(80) * PERIOD / 80, np.linspace(0, PERIOD, 101), 20 * np.linspace(0.5, 1, 400) ** 2],
    ids=["open", "closed", "uneven"],
)
def test_a_repelling_orbit(times, timed):
    points = integrate(van_der_pol(1.0), [2, 0], 50).sol(30 + times).T.round(6)
    backwards = van_der_pol(1.0, speed=-1.0)
    guess = guess_from_samples(backwards, points, -times if timed else None, "orbit")
    assert pytest.approx(PERIOD, abs=1e-4) == guess.T
    assert flow_defect(backwards, guess, 0.2) < 1e-3


@pytest.mark.parametrize("start", [None, 1.0, 17.3])
def test_a_repelling_forced_orbit_keeps_its_phase(start):
    model = Flow(["x"], ["a*x + cos(theta)"], {"a": 1.0}, forcing={"theta": "1"})
    times = (start or 0) + 2 * np.pi * np.arange(60) / 60
    points = (np.sin(times) - np.cos(times)) / 2
    guess = guess_from_samples(model, points, times if start else None, "orbit")
    tau = np.linspace(0, 1, 33)
    exact = (np.sin(2 * np.pi * tau) - np.cos(2 * np.pi * tau)) / 2
    assert guess.function(0 * tau, tau)[:, 0] == pytest.approx(exact, abs=1e-5)


def test_a_repelling_torus_from_the_steps_of_an_integrator():
    run = integrate(langford(), [0.3, 0, 0.4], 350)
    backwards = langford(speed=-1.0)
    guess = guess_from_samples(backwards, run.y.T.round(6), -run.t, "torus", 0.4, 1.8)
    assert (guess.rho, guess.T) == pytest.approx((1 - GOLDEN, 1.795195802051), abs=1e-6)
    assert flow_defect(backwards, guess) < 1e-3


def test_a_short_forced_transient_without_times():
    model = forced_van_der_pol(0.11, 1.0, 1.617473587353)
    guess = guess_from_samples(model, integrate(model, [2, 0], 20).y.T, None, "torus", 0.6)
    assert guess.rho == pytest.approx(GOLDEN, abs=1e-9)


def test_points_around_a_locked_circle():
    with pytest.raises(NumericalError, match=" 2/3") as caught:
        guess_from_samples(circle_map(0.65, 0.95), np.arange(40) / 40, None, "curve")
    assert caught.value.cause == "locked"


def test_points_of_another_model():
    angle = np.linspace(0, 2 * np.pi, 40)
    with pytest.raises(NumericalError, match="belong to these parameters"):
        guess_from_samples(
            delayed_logistic(2.06), 5 * np.c_[np.cos(angle), np.sin(angle)], None, "curve"
        )


@pytest.mark.parametrize(
    ("points", "times", "words"),
    [
        (np.ones((9, 3)), None, "a column for each of x, v"),
        (np.ones((2, 2)), None, "at least 5 rows"),
        (np.full((9, 2), np.inf), None, "finite"),
        (np.ones((9, 2)), np.arange(8), "9 samples"),
        (np.ones((5, 2)), [0, 1, 3, 2, 4], "must increase"),
    ],
)
def test_bad_samples_are_refused(points, times, words):
    with pytest.raises(InputError, match=words):
        guess_from_samples(van_der_pol(1.0), points, times, "orbit")
