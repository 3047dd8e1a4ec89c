"""A model's tones, delays, conserved structure and size, against closed forms; and its refusals."""

import numpy as np
import pytest
from scipy import sparse
from torus_solvers.errors import InputError

from torus.models import Flow, Map, Model, python_function, text_function
from torus.models.conservation import preserved_structure, require_conserved
from torus.models.history import HistoryCollocation, with_history
from torus.models.periodicity import aperiodic_parameters, require_periodic
from torus.models.size import is_large

NO_PARAMETERS = np.zeros(0)
POINTS = np.random.default_rng(0).uniform(0.2, 0.8, (10, 2))


@pytest.mark.parametrize(
    ("text", "frequencies"),
    [
        ("cos(w*t) + sin(2*w*t + 1)", [1.3]),
        ("cos(w*t/2) + cos(-w*t/3)", [1.3 / 6]),
        ("cos(t) + cos(20*t)", [1.0]),
        ("cos(t) + cos(21*t)", [1.0, 21.0]),
        ("cos(w*t)*cos((w + v)*t)", [1.3, 0.7]),
        ("cos((w + v)*(t - 1))", [2.0]),
    ],
)
def test_angles_stand_for_the_time(text, frequencies):
    parameters = {"w": 1.3, "v": 0.7}
    model = Flow({"x": text}, parameters)
    p = model.vector(parameters)
    assert model.rates(p) == pytest.approx(frequencies)
    t = np.linspace(0, 5, 7)
    inputs = np.column_stack([np.zeros(7), np.outer(t, frequencies)])
    exact = eval(text, {"cos": np.cos, "sin": np.sin, "t": t, **parameters})
    assert model.rhs.value(inputs, p)[:, 0] == pytest.approx(exact)


def test_the_history_has_the_characteristic_roots_of_the_delay_equation():
    """x' = −(π/2) x(t − 1) has the roots ±iπ/2. y is never read earlier, and so has no past."""
    model = Flow({"x": "-pi/2*delay(x, 1)", "y": "-y"})
    ordinary, state = with_history(
        model, HistoryCollocation.of(np.ones(1), 10), np.array([0.3, 0.5])
    )
    assert state.tolist() == [0.3, 0.5] + [0.3] * 10
    jacobian = ordinary.rhs.jacobians(state[None], NO_PARAMETERS, len(state)).mean().toarray()
    assert np.abs(np.linalg.eigvals(jacobian) - 0.5j * np.pi).min() < 1e-10


@pytest.mark.parametrize(
    ("model", "structure"),
    [
        (Flow({"x": "v", "v": "-sin(x)"}), "symplectic"),
        (Flow({"x": "v", "v": "-sin(x) - 1e-9*v"}), ""),
        (Map({"x": "x + y + sin(x)", "y": "y + sin(x)"}), "symplectic"),
        (Map({"x": "x + y", "y": "0.9*y"}), ""),
        (Flow({"a": "a", "b": "b", "c": "c", "d": "-3*d"}), "volume"),
    ],
)
def test_what_is_preserved(model, structure):
    points = np.tile(POINTS, model.layout.size // 2)
    assert preserved_structure(model, points, NO_PARAMETERS) == structure


def test_an_integral_is_tested_with_the_mass():
    def oscillator(energy):
        return Flow({"x": "v", "v": "-x"}, mass={"v": 2}, integrals={"E": energy})

    require_conserved(oscillator("x^2 + 2*v^2"), POINTS, NO_PARAMETERS)
    with pytest.raises(InputError, match="do not conserve"):
        require_conserved(oscillator("x^2 + v^2"), POINTS, NO_PARAMETERS)


def test_coupled_angles_repeat_only_together():
    model = Flow({"a": "sin(a) + b - a", "b": "a - b"}, angles={"a": "2*pi", "b": "2*pi"})
    require_periodic(model, POINTS, NO_PARAMETERS)
    with pytest.raises(InputError, match="model.angles.a"):
        require_periodic(model, POINTS, NO_PARAMETERS, coupled=False)


def test_a_parameter_that_sets_a_period_is_noticed():
    model = Flow({"x": "a*cos(m*theta) - x"}, {"a": 1, "m": 2}, forcing={"theta": 1})
    spoils = aperiodic_parameters(model, POINTS, np.array([1.0, 2.0]), np.zeros(2))
    assert spoils.tolist() == [False, True]


def test_a_large_mass_matrix_is_not_made_dense_to_tell_the_size(monkeypatch):
    assert not is_large(Flow({"x": "y", "y": "x"}, mass={"y": 2}))
    assert is_large(Flow({"x": "y", "y": "x"}, mass={"y": 0}))
    monkeypatch.setattr(Model, "has_explicit_form", property(lambda _: pytest.fail("dense")))
    assert is_large(Flow({"u": "-u"}, sizes={"u": 100}, mass={"u": 2 * sparse.eye(100)}))


def decay(x, p, *past):
    return -x


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equations": None}, "give `state` and `equations`"),
        ({"equations": {"x": "1", "x'": "2"}}, "a state has two"),
        ({"state": "x y", "equations": {"x": "1"}}, "'y' has none"),
        ({"equations": ["t*cos(t) - x"]}, "a constant times t"),
        ({"jacobian": decay}, "exact derivatives"),
        ({"equations": decay, "pattern": np.eye(1)}, "states that are vectors"),
        ({"monitors": {"E": "x"}, "integrals": {"E": "x"}}, "already a column"),
        ({"equations": ["delay(x, 1)"], "integrals": {"E": "x"}}, "taken as conserved"),
        ({"equations": decay, "monitors": {"m": "delay(x, 1)"}}, "lists all its `delays`"),
        ({"equations": decay, "delays": [1], "jacobian": decay}, "come from differences"),
        ({"equations": lambda x, p: x, "delays": [1]}, r"must take \(x, p, past\)"),
        ({"equations": ["delay(x, delay(x, 1))"]}, "State-dependent"),
    ],
)
def test_declarations_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Flow(**{"state": ["x"], "equations": ["-x"]} | arguments)


def test_other_misuses_are_refused():
    with pytest.raises(InputError, match="Make a Map or a Flow"):
        Model(["x"], ["x"])
    with pytest.raises(InputError, match="model.kind"):
        Model.from_description({"model": {"kind": "chain"}})
    with pytest.raises(InputError, match="no such delay"):
        Flow({"x": "-delay(x, 1)"}).function("delay(x, 2)", "here")
    with pytest.raises(InputError, match="by its name"):
        python_function(lambda x, p: p[0] * x, 2, ["a"], 2).value(POINTS, np.ones(1))
    with pytest.raises(InputError, match="Expected weights"):
        text_function(["x"], ["x", "y"], []).pullback(POINTS, NO_PARAMETERS, POINTS)


@pytest.mark.parametrize(
    ("f", "size", "message"),
    [
        (lambda u, p: u[1:], 3, "a row for each component"),
        (lambda u, p: u * u.sum(axis=0), 6000, "too dense"),
        (lambda u, p: np.vstack([u.sum(axis=0), u[1:]]), 2100, "too many for differences"),
    ],
)
def test_python_functions_of_vectors_are_refused(f, size, message):
    model = Map(["u"], f, sizes={"u": size})
    with pytest.raises(InputError, match=message):
        model.rhs.jacobians(np.ones((1, size)), NO_PARAMETERS, size)
