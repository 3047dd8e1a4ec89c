"""A branch that ends where a column reaches a value."""

import pytest

import torus


def test_an_unknown_is_given_its_target_exactly():
    problem = torus.Problem(engine="scipy").add_variables(x=1).add_parameters(a=2)
    problem.add_zero("cubic", "x^3 + x - a")
    last = problem.follow("a", 20, until={"x": 1.3})[-1]
    assert last["x"] == 1.3
    assert last["a"] == pytest.approx(1.3**3 + 1.3, abs=1e-9)
