"""Where the extra solves end that look ahead at a breakdown or at a doubtful tongue."""

import pytest
from branch_checks import CIRCLE, SERIAL

import torus
from torus.bifurcations import breakdown, forecast
from torus.bifurcations.points import shape_at
from torus.bifurcations.resonance import tongues_ahead


@pytest.fixture
def first_forecast(monkeypatch):
    """Give a function that follows a branch, and returns its forecaster and its first state."""
    calls = []
    original = forecast.TorusForecaster.forecast

    def record(forecaster, state):
        calls.append((forecaster, state))
        return original(forecaster, state)

    def follow(problem, *route):
        problem.follow(*route)
        return calls[0]

    monkeypatch.setattr(forecast.TorusForecaster, "forecast", record)
    return follow


def test_only_a_cheap_mesh_is_taken_nearer_to_a_breakdown(first_forecast, monkeypatch):
    # The curve gets a pole at a = 1.
    forcing = {"theta": "pi*(sqrt(5) - 1)"}
    model = torus.Map(["x"], ["1/(1 - a*cos(theta))"], {"a": 0.8}, forcing=forcing)
    forecaster, state = first_forecast(torus.curve(model, [1], **SERIAL), "a", 0.81)
    goal = forecaster._goal
    assert 0.9 < goal.value(breakdown._advance(state, goal, observer=None)) < 1
    monkeypatch.setattr(breakdown, "MOST_POINTS", shape_at(state).points - 1)
    assert goal.value(breakdown._advance(state, goal, observer=None)) == 0.8


def sheared_rotation():
    """Return a map that rotates an ellipse rigidly. It never locks, but its shape has a mode 2."""
    let = {
        "shear": "0.5 + turn/100",
        "v": "y - shear*x",
        "g": "1 + (1 - x^2 - v^2)/4",
        "w": "2*pi*turn",
        "image": "g*(cos(w)*x - sin(w)*v)",
    }
    equations = ["image", "g*(sin(w)*x + cos(w)*v) + shear*image"]
    return torus.Map(["x", "y"], equations, {"turn": 0.48137}, let=let)


def before_feigned_tongue(first_forecast, tolerance):
    """Return the forecaster and first state of the sheared rotation, and its tongue at 1/2."""
    guess = [CIRCLE[0], f"{CIRCLE[1]} + {CIRCLE[0]}/2"]
    problem = torus.curve(sheared_rotation(), guess, tolerance=tolerance, **SERIAL)
    forecaster, state = first_forecast(problem, "turn", 0.4821)
    (tongue,) = (ahead for ahead in tongues_ahead(shape_at(state), tolerance) if ahead.rho == 0.5)
    return forecaster, state, tongue


def test_a_tongue_that_shrinks_as_far_as_solves_succeed_is_not_real(first_forecast, monkeypatch):
    forecaster, state, tongue = before_feigned_tongue(first_forecast, tolerance=1e-10)
    distances = []
    leap_to_rho = forecast.leap_to_rho

    def leap_unless_near(*arguments):
        distances.append(0.5 - arguments[-1])
        if distances[-1] < 1e-3:
            raise torus.NumericalError("The divisor is too small.")
        return leap_to_rho(*arguments)

    monkeypatch.setattr(forecast, "leap_to_rho", leap_unless_near)
    assert not forecaster._is_real(state, tongue)
    failed = forecast.PROBE_WIDTHS * tongue.width
    retreated = forecast.PROBE_SHARE * (0.5 - 0.48137)
    assert distances == pytest.approx([failed, retreated])


def test_a_failed_probe_does_not_make_a_shrinking_tongue_real(first_forecast, monkeypatch):
    forecaster, state, tongue = before_feigned_tongue(first_forecast, tolerance=1e-12)
    solved = []
    leap_to_rho = forecast.leap_to_rho

    def leap_unless_near(*arguments):
        solved.append(0.5 - arguments[-1] > 1e-5)
        if not solved[-1]:
            raise torus.NumericalError("The divisor is too small.")
        return leap_to_rho(*arguments)

    monkeypatch.setattr(forecast, "leap_to_rho", leap_unless_near)
    assert not forecaster._is_real(state, tongue)
    assert solved == [True, False]
