"""Models that are too large, or whose parts have the wrong shape or type, are refused by name."""

import numpy as np
import pytest
from scipy import sparse

import torus
from torus import Flow, InputError, Map
from torus.models.expressions import graph
from torus.models.expressions.parser import checked_text
from torus.models.initial import initial_state

ROD = Flow({"u": "-u", "s": "-s"}, sizes={"u": 3})


def test_a_map_has_no_mass():
    with pytest.raises(InputError, match=r"model\.mass: a map has no derivative"):
        Map({"x": "x/2"}, mass={"x": 2})


def test_a_derivative_by_an_unknown_parameter_is_refused():
    def solved(name):
        model = Flow(
            ["x"],
            lambda x, p: [p.gain - x[0]],
            {"gain": 2.0},
            parameter_jacobian=lambda x, p: {name: [1.0]},
        )
        return torus.equilibrium(model, [1.0], engine="scipy").solve()

    assert solved("gain")() == pytest.approx([2.0])
    with pytest.raises(InputError, match=r"no parameter 'gian'.*'gain'"):
        solved("gian")


def test_a_model_has_at_most_five_thousand_parameters():
    parameters = {f"a{k}": 1.0 for k in range(5000)}
    assert len(Map({"x": "a0*x"}, parameters).parameters) == 5000
    with pytest.raises(InputError, match="there are 5,001 names; the limit is 5,000"):
        Map({"x": "a0*x"}, parameters | {"b": 1.0})


def test_the_terms_of_all_equations_count_towards_one_limit(monkeypatch):
    monkeypatch.setattr(graph, "MOST_STEPS", 30)
    long_sum = " + ".join(["x"] * 10)
    Map({"x": long_sum, "y": "y"})
    with pytest.raises(InputError, match=r"more than 30 terms\. Write it as a Python function"):
        Map({"x": long_sum, "y": long_sum})


@pytest.mark.parametrize("text", ["x[0]", "x @ x"])
def test_an_operation_on_vectors_needs_a_model_of_vectors(text):
    with pytest.raises(InputError, match="this is for vectors, and needs `arrays`"):
        Map({"x": text})


def test_an_expression_must_be_text():
    with pytest.raises(InputError, match="guard: expected an expression as text, not None"):
        checked_text(None, "guard")


def test_a_name_in_an_expression_has_at_most_a_hundred_characters():
    name = "a" * 100
    Map({"x": f"{name}*x"}, {name: 0.5})
    with pytest.raises(InputError, match="a name has at most 100 characters"):
        Map({"x": f"{name}a*x"}, {name: 0.5})


@pytest.mark.parametrize(
    ("array", "message"),
    [
        ({"file": "A.npy"}, "expected a list of numbers or the name of a file"),
        (np.ones((2, 2, 2)), r"expected a vector or a matrix, not the shape \(2, 2, 2\)"),
        ([], r"expected a vector or a matrix, not the shape \(0,\)"),
        (sparse.coo_matrix((2, 100_000_001)), "the limit is 100,000,000 rows or columns"),
    ],
)
def test_an_array_must_be_a_vector_or_a_matrix(array, message):
    with pytest.raises(InputError, match=f"A: {message}"):
        Flow({"u": "A @ u"}, sizes={"u": 2}, arrays={"A": array})


@pytest.mark.parametrize("size", [0, -2, 2.5])
def test_a_size_is_a_positive_whole_number(size):
    assert Flow({"u": "-u"}, sizes={"u": 1.0}).layout.size == 1
    with pytest.raises(InputError, match=r"sizes\.u: expected a positive whole number"):
        Flow({"u": "-u"}, sizes={"u": size})


def test_a_pattern_has_a_row_and_a_column_for_each_component():
    Flow(["u"], lambda x, p: -x, sizes={"u": 3}, pattern=sparse.eye(3))
    with pytest.raises(InputError, match=r"pattern: expected 3 × 3, not \(2, 2\)"):
        Flow(["u"], lambda x, p: -x, sizes={"u": 3}, pattern=sparse.eye(2))


def test_an_initial_state_lists_the_states_or_all_their_components():
    assert initial_state(ROD, [1, 2], "start").tolist() == [1, 1, 1, 2]
    assert initial_state(ROD, [1, 2, 3, 4], "start").tolist() == [1, 2, 3, 4]
    with pytest.raises(
        InputError, match="start: expected one entry for each state, 2 in all, not 3"
    ):
        initial_state(ROD, [1, 2, 3], "start")


def test_a_vector_in_an_initial_state_has_the_size_of_its_state():
    assert initial_state(ROD, [[1, 2, 3], 4], "start").tolist() == [1, 2, 3, 4]
    with pytest.raises(InputError, match="start: 'u' has 3 entries, not 2"):
        initial_state(ROD, [[1, 2], 4], "start")
