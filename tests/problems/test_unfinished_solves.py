"""Solves and branches that cannot begin or arrive, and name the reason."""

import pytest

import torus


def root(equation, a):
    problem = torus.Problem(engine="scipy").add_variables(x=1.0).add_parameters(a=a)
    return problem.add_zero("f", equation)


def test_an_equation_that_is_not_finite_is_named():
    with pytest.raises(torus.NumericalError, match="'f' or its derivative is not finite"):
        root("log(x - a)", 2.0).solve()


def test_a_parameter_with_an_infinite_derivative_is_named():
    model = torus.Flow(["x"], ["sqrt(a) - x"], {"a": 0.0})
    with pytest.raises(torus.NumericalError, match="the derivative by 'a' is not finite"):
        torus.equilibrium(model, [0], engine="scipy").follow("a", 1)


def test_a_held_quantity_has_no_folds():
    problem = root("x - a", 1.0).add_parameters(b=1.0)
    with pytest.raises(torus.InputError, match="folds: 'b' is held"):
        problem.follow("a", 2, folds="b")


def test_a_callback_is_a_function():
    with pytest.raises(torus.InputError, match="callback: expected a function of a solution"):
        root("x - a", 1.0).follow("a", 2, callback="print")


def test_a_move_past_a_fold_says_how_far_it_came():
    model = torus.Flow(["x"], ["a - x^2"], {"a": 1.0})
    start = torus.equilibrium(model, [1], engine="scipy").solve()
    with pytest.raises(torus.NumericalError, match="on the way from a = 1 to -1, at "):
        torus.equilibrium(model, start, at={"a": -1}, engine="scipy").solve()
