"""Figures and exports that a result does not have."""

import pytest

import torus
from torus import InputError
from torus.report.data import ReportData
from torus.report.diagram import MOST_BRANCHES, of_branches
from torus.report.drawing import Inapplicable, Undefined


def at_rest():
    return torus.equilibrium(torus.Flow(["x"], ["a - x"], {"a": 1}), [1], engine="scipy")


def flat_curve():
    model = torus.Map(["x"], ["x/2"], forcing={"theta": "2*pi*golden"})
    return torus.curve(model, ["0"], q=13, engine="scipy")


@pytest.fixture(scope="module")
def branch():
    return at_rest().follow("a", 1.1)


def test_columns_are_chosen_only_for_the_figure_of_one_branch(branch):
    for source, what in [(branch, "lyapunov"), ([branch], "branch")]:
        with pytest.raises(InputError, match='x and y choose the columns of the figure "branch"'):
            torus.plot(source, what, x="a")


def test_several_branches_have_only_a_diagram(branch):
    with pytest.raises(InputError, match='just one figure, the "diagram"'):
        torus.plot([branch, branch], "branch")


def test_a_diagram_needs_a_branch_and_takes_no_step(branch):
    for sources, step in [([], None), ([branch], 0)]:
        with pytest.raises(InputError, match="needs at least one branch, and takes no step"):
            torus.plot(sources, "diagram", step=step)


def test_a_diagram_takes_only_so_many_branches(branch):
    assert of_branches([ReportData(branch)] * MOST_BRANCHES).panels
    with pytest.raises(InputError, match=f"at most {MOST_BRANCHES} runs, not {MOST_BRANCHES + 1}"):
        torus.plot([branch] * (MOST_BRANCHES + 1), "diagram")


def test_a_single_point_has_no_diagram():
    with pytest.raises(Undefined, match="a branch of two points or more"):
        torus.plot(at_rest().solve(), "diagram")


def test_a_branch_without_a_monitor_has_no_sensitivities(branch):
    with pytest.raises(Inapplicable, match=r"No sensitivities were computed\. Add a monitor"):
        torus.plot(branch, "sensitivities")


def test_a_branch_on_which_nothing_changes_asks_for_a_monitor():
    problem = torus.Problem(engine="scipy").add_variables(x=1).add_parameters(a=0)
    branch = problem.add_zero("one", "x - 1").follow("a", 0.1)
    with pytest.raises(Undefined, match="Nothing but a changes along the branch"):
        torus.plot(branch, "branch")


def test_neither_a_branch_nor_an_equilibrium_goes_to_paraview(branch, tmp_path):
    for source in (branch, branch[-1]):
        with pytest.raises(InputError, match="Only a solution that is a curve, an orbit, a torus"):
            torus.write_paraview(source, tmp_path / "point.vtu")
    assert not list(tmp_path.iterdir())


def test_a_constant_curve_has_no_fourier_modes():
    with pytest.raises(Undefined, match="constant in φ: it has no modes"):
        torus.plot(flat_curve().solve(), "fourier")


def test_a_torus_that_fills_the_state_space_has_no_section():
    model = torus.Flow(["x", "y"], ["1", "w"], {"w": 0.6}, angles={"x": 1, "y": 1})
    guess = ["tau", "phi"]
    solution = torus.torus(model, guess, rho="golden", T=1, free="w", q=13, engine="scipy").solve()
    with pytest.raises(Undefined, match="The torus fills the state space"):
        torus.plot(solution, "section")
