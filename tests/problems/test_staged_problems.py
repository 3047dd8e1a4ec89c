"""Algebraic problems in stages: counts, choices, sensitivities and messages."""

import re
import runpy

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from locations import ROOT
from numpy.testing import assert_allclose

import torus


def printed_numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text)]


def test_the_inflection_script_prints_the_papers_example(capsys):
    runpy.run_path(str(ROOT / "scripts" / "inflection_points.py"))
    text = capsys.readouterr().out
    for expected in ("-0.07383245", "(4.68329758, 7.34164879, -1.22129396)", "0.92043919"):
        assert expected in text
    assert "1.06205837" in text

    def difference(mean):
        upper, lower = ((1 - w**2) ** 2 + 0.04 * w**2 for w in (mean + 0.005, mean - 0.005))
        return upper**-0.5 - lower**-0.5

    folds = [printed_numbers(line)[0] for line in text.splitlines() if line.startswith("fold")]
    with mpmath.workdps(30):
        exact = [float(mpmath.findroot(lambda w: mpmath.diff(difference, w), w)) for w in folds]
    assert_allclose(folds, exact, rtol=0, atol=2e-10)


def circle(**options):
    problem = torus.Problem(**options).add_variables(x=0.7, y=0.7).add_parameters(r=1.0)
    return problem.add_zero("circle", "x^2 + y^2 - r^2").add_monitor("slope", "y/x")


@pytest.mark.parametrize("engine", ["scipy", "petsc"])
def test_what_is_held_can_change_after_the_solve(engine):
    solution = circle(engine=engine).fix(slope=0.75).solve()
    assert_allclose(solution["x", "y"], [0.8, 0.6], atol=1e-12)
    assert_allclose(solution.sensitivities["x", ["r", "slope", "circle"]], [0.8, -0.384, 0.4])
    swapped = solution.differentiate(["y", "slope"], fix="x", free="slope")
    assert_allclose(swapped["y", ["r", "x", "circle"]], [1 / 0.6, -0.8 / 0.6, 1 / 1.2])
    assert swapped.eta("y")["x"] == -swapped["y", "x"]


def test_a_fold_is_located_and_has_no_sensitivities():
    with pytest.raises(torus.StoppedShort) as stop:
        circle().follow("x", 1.2)
    fold = stop.value.branch.of_type("fold")[0]
    assert_allclose(fold["x", "y"], [1, 0], atol=1e-8)
    assert np.isnan(fold["d(y)/d(r)"]) and "fold" in fold.sensitivities.undefined


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_python_formulas_and_glue_in_any_units(unit):
    problem = torus.Problem().add_variables(x=unit, y=2 * unit).add_parameters(a=2 * unit**2)
    solution = problem.add_zero("area", lambda u: u.x * u["y"] - u.a).glue("x", "y").solve()
    assert_allclose(solution["x"], 2**0.5 * unit, rtol=1e-10)
    assert_allclose(solution.sensitivities["x", ["a", "x=y"]], [8**-0.5 / unit, 0.5], rtol=1e-8)


@settings(max_examples=15)
@given(st.integers(1, 5), st.integers(0, 10**6))
def test_adjoint_and_direct_sensitivities_match_a_dense_solve(n, seed):
    random = np.random.default_rng(seed)
    matrix, push = random.uniform(-1, 1, (n, n)) + (n + 1) * np.eye(n), random.uniform(-2, 2, n)
    names, zeros = [f"x{i}" for i in range(n)], [f"f{i}" for i in range(n)]
    problem = (
        torus.Problem(engine="scipy").add_variables(dict.fromkeys(names, 0)).add_parameters(p=1)
    )
    for i, row in enumerate(matrix):
        terms = " + ".join(f"({entry})*{name}" for entry, name in zip(row, names, strict=True))
        problem.add_zero(zeros[i], f"{terms} + x{i}^3 - ({push[i]})*p")
    solution = problem.solve()
    inverse = np.linalg.inv(matrix + np.diag(3 * solution[names] ** 2))
    for direct in (False, True):
        found = solution.differentiate(names, direct=direct)
        assert_allclose(found[names, zeros], inverse, atol=1e-9)
        assert_allclose(found[names, "p"], inverse @ push, atol=1e-9)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: circle().solve(), r"deficit is 2, but 1 .* Fix 1 more \(from slope, x, y"),
        (lambda: circle().fix("x", "y").solve(), "Free 1 of them"),
        (lambda: circle().fix("z"), "'z' is not a variable"),
        (lambda: circle().fix(3), "'3' is not a variable"),
        (lambda: circle().add_zero("slope", "x"), "already in use"),
        (lambda: circle().add_zero("line", "x - slop"), "Did you mean 'slope'"),
        (lambda: circle().glue(["x", "y"], "r"), "cannot be paired"),
        (lambda: torus.Problem().solve(), "empty"),
        (lambda: circle().fix("x").solve().differentiate("x"), "is held"),
        (lambda: circle().fix("x").solve().sensitivities["y"], r"\[of, to\]"),
        (
            lambda: (
                circle().add_variables(w=1, z=1).add_zero("sum", "w + z").fix("x", "slope").solve()
            ),
            r"equations \(circle, slope\) .* unknowns \(y\).* unknowns \(w, z\) .* \(sum\)",
        ),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(torus.InputError, match=words):
        mistake()


def test_a_problem_without_a_solution_says_so():
    problem = torus.Problem().add_variables(x=1).add_zero("never", "x^2 + 1")
    with pytest.raises(torus.NumericalError, match="No solution"):
        problem.solve()
