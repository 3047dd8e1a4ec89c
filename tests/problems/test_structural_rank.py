"""Problems that are singular whatever their values are refused before any solve."""

import pytest

import torus


def test_the_overdetermined_and_the_underdetermined_part_are_named():
    problem = torus.Problem(engine="scipy").add_variables(x=1, y=1, z=1)
    problem.add_zero("f", "x - 1").add_zero("g", "x^2 - 1").add_zero("h", "y + z")
    with pytest.raises(torus.InputError) as refusal:
        problem.solve()
    assert "Too many equations (f, g) bear on too few unknowns (x)" in str(refusal.value)
    assert "Too many unknowns (y, z) appear in too few equations (h)" in str(refusal.value)


def test_a_negative_deficit_asks_for_variables():
    problem = torus.Problem(engine="scipy").add_variables(x=1)
    with pytest.raises(torus.InputError, match="Add 1 more variables"):
        problem.add_zero("f", "x - 1").add_zero("g", "x^2 - 1").solve()
