"""The refusal of a structurally singular problem names no more than a dozen unknowns."""

import pytest

import torus

DOZEN = "y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12"


@pytest.mark.parametrize(("count", "listed"), [(12, DOZEN), (13, DOZEN + ", ...")])
def test_a_list_is_cut_after_twelve_names(count, listed):
    names = [f"y{i + 1}" for i in range(count)]
    problem = torus.Problem(engine="scipy").add_variables(x=1, **dict.fromkeys(names, 1))
    problem.add_zero("sum", " + ".join(names))
    for power in range(1, count + 1):
        problem.add_zero(f"f{power}", f"x^{power} - 1")
    with pytest.raises(torus.InputError) as refusal:
        problem.solve()
    assert f"Too many unknowns ({listed}) appear in too few equations (sum)" in str(refusal.value)
