"""What a solution, its sensitivities and a branch say when asked for something that they lack."""

import sys

import pytest

import torus

DECAY = torus.Flow(["x"], ["a - x"], {"a": 1.0})


def circle():
    problem = torus.Problem(engine="scipy").add_variables(x=0.6, y=0.8).add_parameters(radius=1.0)
    return problem.add_zero("circle", "x^2 + y^2 - radius^2").fix(x=0.6)


@pytest.fixture(scope="module")
def branch():
    return circle().follow("radius", 2, marks=[1.5])


def test_a_branch_interpolates_no_point(branch):
    assert branch.at(radius=1.5).type == "mark"
    with pytest.raises(torus.InputError, match=r"No point .*1\.501.*Add the value to the marks"):
        branch.at(radius=1.501)


def test_a_misspelt_column_gets_a_suggestion(branch):
    with pytest.raises(torus.InputError, match="The branch has no column 'raduis'.*'radius'"):
        branch["raduis"]
    with pytest.raises(torus.InputError, match="A solution has no 'raduis'.*'radius'"):
        branch[0]["raduis"]


def test_a_solution_is_not_indexed_by_number(branch):
    with pytest.raises(torus.InputError, match="by its name, not for 0"):
        branch[0][0]


def test_a_data_frame_needs_pandas(branch, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(torus.InputError, match="pip install pandas"):
        branch.to_pandas()


def test_sensitivities_are_indexed_by_a_pair(branch):
    with pytest.raises(torus.InputError, match=r"sensitivities\[of, to\], not for 'y'"):
        branch[0].sensitivities["y"]


def test_eta_needs_a_quantity_that_was_differentiated(branch):
    with pytest.raises(torus.InputError, match="'x' was not differentiated"):
        branch[0].differentiate("y").eta("x")


def test_an_algebraic_solution_is_no_function(branch):
    with pytest.raises(torus.InputError, match="it has no function of time or angle"):
        branch[0](0.5)


def test_a_trajectory_has_no_spectrum():
    solution = torus.trajectory(DECAY, [0], 1, engine="scipy").solve()
    with pytest.raises(torus.InputError, match="an orbit or a torus has a spectrum"):
        solution.spectrum()


def test_an_orbit_has_no_segments():
    flow = torus.Flow(["x"], ["cos(theta) - x"], forcing={"theta": "1"})
    orbit = torus.orbit(flow, [0], engine="scipy").solve()
    with pytest.raises(torus.InputError, match="This solution has no segments"):
        orbit(0.5, segment="a")


def test_a_fold_has_no_adjoint():
    model = torus.Flow(["x"], ["a - x^2"], {"a": 1.0}, monitors={"m": "x"})
    branch = torus.equilibrium(model, [1], engine="scipy").follow("a", -1, until={"m": -0.5})
    (fold,) = branch.of_type("fold")
    with pytest.raises(torus.NumericalError, match="The adjoint of m is undefined: .*fold"):
        fold.adjoint("m")
