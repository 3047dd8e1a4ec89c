"""Maps and flows, from text and from Python."""

import json
import pickle

import numpy as np
import pytest
from torus_solvers.errors import InputError

from torus.models import Flow, Map, Model
from torus.models.periodicity import require_periodic

PARAMETERS = {"mu": 0.7, "lambda": 0.0, "omega": 1.5}
POINTS = np.random.default_rng(0).normal(size=(7, 3))
P = np.array(list(PARAMETERS.values()))
TEXT = Flow(
    ["x", "T"],
    ["T", "mu*damping*T - x + lambda*cos(theta)"],
    PARAMETERS,
    let={"damping": "1 - x^2", "twice": "2*omega"},
    forcing={"theta": "twice"},
    angles={"x": "2*pi"},
    monitors={"power": "x^2*mu"},
)


def field(state, p, theta):
    x, v = state
    return [v, p.mu * (1 - x**2) * v - x + p["lambda"] * np.cos(theta)]


def jacobian(state, p, theta):
    x, v = state
    return [[0, 1], [-2 * p.mu * x * v - 1, p.mu * (1 - x**2)]]


def by_parameter(state, p, theta):
    x, v = state
    return [[0, 0, 0], [(1 - x**2) * v, np.cos(theta), 0]]


def python_model(**derivatives):
    return Flow("x v", field, PARAMETERS, forcing={"theta": "2*omega"}, **derivatives)


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jacobian": jacobian, "parameter_jacobian": by_parameter},
        {"parameter_jacobian": lambda x, p, theta: {"lambda": [0, np.cos(theta)]}},
    ],
)
def test_python_and_text_agree(derivatives):
    model = python_model(**derivatives).with_monitors({"power": lambda x, p, _: x[0] ** 2 * p.mu})
    model.check(POINTS, P)
    columns = np.array([1, 0])
    for ours, exact in ((model.rhs, TEXT.rhs), (model.monitors["power"], TEXT.monitors["power"])):
        for a, b in zip(
            ours.linearize(POINTS, P, columns), exact.linearize(POINTS, P, columns), strict=True
        ):
            np.testing.assert_allclose(a, b, atol=1e-10)
        weights = POINTS[:, : ours.outputs].copy()
        expected = exact.pullback(POINTS, P, weights)
        np.testing.assert_allclose(ours.pullback(POINTS, P, weights), expected, atol=1e-10)


def test_wrong_derivatives_are_caught():
    transposed = python_model(jacobian=lambda *a: list(zip(*jacobian(*a), strict=True)))
    with pytest.raises(InputError, match="`jacobian` gives"):
        transposed.check(POINTS, P)
    slip = python_model(parameter_jacobian=lambda x, p, t: {"lambda": [0, 1.0001 * np.cos(t)]})
    with pytest.raises(InputError, match="output 2 by 'lambda'"):
        slip.check(POINTS, P)


def test_frequencies_and_periods():
    f, _, dp = TEXT.frequencies.linearize(np.empty((1, 0)), P, np.array([2, 0]))
    assert f.tolist() == [[3.0]] and dp.ravel().tolist() == [2.0, 0.0]
    assert TEXT.periods.tolist() == [2 * np.pi, 0]


def test_changes_make_new_models():
    changed = TEXT.with_parameters({"lambda": "1/4"}, mu=2)
    assert dict(changed.parameters) == {"mu": 2, "lambda": 0.25, "omega": 1.5}
    assert TEXT.parameters["mu"] == 0.7 and changed.rhs is TEXT.rhs
    assert list(changed.with_monitors({"x": "x"}).monitors) == ["power", "x"]
    with pytest.raises(AttributeError):
        TEXT.state = ()
    with pytest.raises(InputError, match="Did you mean 'omega'"):
        TEXT.with_parameters(omgea=1)


def test_descriptions_rebuild_text_models_only():
    description = json.loads(json.dumps(TEXT.describe()))
    for rebuilt in (Model.from_description(description), pickle.loads(pickle.dumps(TEXT))):
        assert isinstance(rebuilt, Flow) and rebuilt.describe() == description
        assert np.array_equal(rebuilt.rhs.value(POINTS, P), TEXT.rhs.value(POINTS, P))
    with pytest.raises(InputError, match="Python functions"):
        Model.from_description(json.loads(json.dumps(python_model().describe())))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"rho": 1}}, "Rename"),
        ({"monitors": {"T": "x"}}, "Rename"),
        ({"parameters": {"x": 1}}, "already a state"),
        ({"parameters": {"a": 1}, "monitors": {"a": "x"}}, "already a parameter"),
        ({"parameters": {"=1+1": 1}}, "not a name"),
        ({"state": ["x", "x"]}, "already a state"),
        ({"equations": ["x", "x"]}, "one right-hand side"),
        ({"forcing": {"a": "x"}}, "not on states"),
        ({"angles": {"y": 1}}, "not a state"),
        ({"angles": {"x": 0}}, "positive"),
        ({"let": {"a": "b", "b": "1"}}, "earlier"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        Map(**{"state": ["x"], "equations": ["x"]} | change)


@pytest.mark.parametrize("term", ["step(t - 100)", "tanh(t - 50)", "x*step(5000 - t)"])
def test_a_term_that_switches_late_is_not_taken_for_periodic(term):
    point, p = np.array([[0.3, 1.0]]), np.zeros(0)
    require_periodic(Flow({"x": "cos(t) - x + mod(t, 6.283185307)"}), point, p)
    with pytest.raises(InputError, match="do not repeat"):
        require_periodic(Flow({"x": f"cos(t) - x + {term}"}), point, p)


def test_a_state_called_pi_is_no_constant_in_a_delay():
    with pytest.raises(InputError, match="State-dependent"):
        Flow({"pi": "-delay(pi, d)"}, let={"d": "1 + pi^2"})
    model = Flow({"x": "-delay(x, d)"}, let={"d": "pi/2"})
    assert model.lags(np.zeros(0)) == pytest.approx([np.pi / 2])


def test_a_description_with_an_integral_in_python_is_refused_as_such():
    model = Flow({"x": "v", "v": "-x"}, integrals={"E": lambda x, p: x[0] ** 2 + x[1] ** 2})
    with pytest.raises(InputError, match="Python functions"):
        Model.from_description(model.describe())
