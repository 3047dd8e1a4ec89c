"""Equilibria, their bifurcations, and the switches at them, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import lambertw

import torus
from torus.jobs.examples.arrays import square

LORENZ = torus.Flow(
    ["x", "y", "z"],
    ["s*(y - x)", "r*x - y - x*z", "x*y - b*z"],
    {"r": 0.5, "s": 10, "b": "8/3"},
    monitors={"height": "z"},
)


def follow(model, guess, name, to, problem=torus.equilibrium, **options):
    return problem(model, guess, engine="scipy", **options).follow(name, to)


def types(branch):
    return [kind for kind in branch["point.type"] if kind not in ("", "start", "end")]


@settings(max_examples=15)
@given(st.integers(1, 6), st.floats(-4, 4), st.integers(0, 99))
def test_eigenvalues_in_any_unit_of_time(n, power, seed):
    A = np.random.default_rng(seed).standard_normal((n, n)) * 10**power
    model = (
        torus.Flow(
            ["u"],
            ["A @ (u - c)"],
            {"c": 2},
            sizes={"u": n},
            arrays={"A": A},
            monitors={"m": "mean(u)"},
        )
        if n > 1
        else torus.Flow(["u"], [f"{float(A[0, 0])!r}*(u - c)"], {"c": 2}, monitors={"m": "u"})
    )
    point, exact = torus.equilibrium(model, [1], engine="scipy").solve(), np.linalg.eigvals(A)
    assert point["m", "d(m)/d(c)"] == pytest.approx([2, 1], abs=1e-8)
    assert np.sort_complex(point.eigenvalues) == pytest.approx(np.sort_complex(exact), rel=1e-9)
    assert (
        np.abs(np.sort(exact.real)[::-1] - point.spectrum().lyapunov)
        <= point.spectrum().lyapunov_errors
    ).all()
    word = {0: "attracting", n: "repelling"}.get((exact.real > 0).sum(), "saddle")
    assert point.stability == point.spectrum().verdict == word and point.multipliers is None


def test_from_the_origin_of_the_lorenz_equations_to_an_unstable_orbit():
    origin = follow(LORENZ, [0, 0, 0], "r", 2)
    rolls = follow(LORENZ, origin, "r", 30, type="branch-point")
    assert types(origin) == ["branch-point"] and types(rolls) == ["hopf"] and len(rolls) < 45
    assert origin.of_type("branch-point")[0]["r"] == pytest.approx(1, abs=1e-10)
    assert rolls[-1]["max.x", "d(height)/d(r)"] == pytest.approx([(8 / 3 * 29) ** 0.5, 1])
    (hopf,) = rolls.of_type("hopf")
    assert hopf["r"] == pytest.approx(470 / 19, abs=1e-8) and hopf.criticality == "subcritical"
    orbits = follow(LORENZ, rolls, "r", 24, torus.orbit)
    assert orbits[-1].stability == "saddle" and orbits[-1]["T"] == pytest.approx(0.6793, abs=1e-4)


def test_the_tip_of_a_pitchfork_is_no_fold():
    model = torus.Flow(["x", "y"], ["a*x - x^3", "a + x^2 - y"], {"a": 1})
    side = torus.equilibrium(model, [1, 2], engine="scipy").follow("a", -1, until={"max.x": -0.5})
    assert types(side) == ["branch-point"]
    assert side.of_type("branch-point")[0]["a"] == pytest.approx(0, abs=1e-9)
    assert follow(model, side, "a", -1, type="branch-point")[-1]() == pytest.approx(
        [0, -1], abs=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("to", [-0.5, 1.5])
@pytest.mark.parametrize(
    ("kind", "problem"), [(torus.Flow, torus.equilibrium), (torus.Map, torus.fixed_point)]
)
def test_a_crossing_of_two_curved_branches(kind, problem, to):
    equation = "0.3*(x - sin(a))*(sin(0.5) + 2*(a - 0.5) + (a - 0.5)^2/4 - x)"
    model = kind(["x"], [equation + " + x" * (kind is torus.Map)], {"a": 0})
    first = follow(model, [0], "a", 1, problem)
    assert [one["a"] for one in first.of_type("branch-point")] == pytest.approx([0.5], abs=1e-9)
    other = follow(model, first, "a", to, problem, type="branch-point")
    assert other[-1]()[0] == pytest.approx(np.sin(0.5) + 2 * (to - 0.5) + 0.25, abs=1e-9)


def test_folds_are_not_branch_points():
    branch = follow(
        torus.Flow(["x", "y"], ["a + x - x^3", "x - y"], {"a": -1}), [-1.3, -1.3], "a", 1
    )
    assert types(branch) == ["fold", "fold"]


def test_a_multiple_eigenvalue_is_located_and_said():
    ring = [f"a*x{i} - x{i}^3 - 0.2*(x{(i + 1) % 3} + x{(i + 2) % 3})" for i in range(3)]
    model = torus.Flow(["x0", "x1", "x2"], ring, {"a": -1})
    branch = follow(model, [0, 0, 0], "a", 0)
    (point,) = branch.of_type("branch-point")
    assert point["a"] == pytest.approx(-0.2, abs=1e-10) and "multiplicity 2" in point.warnings[-1]
    with pytest.warns(match="not unique"):
        assert np.abs(follow(model, branch, "a", 0, type="branch-point")[-1]()).max() > 0.3


@pytest.mark.parametrize(
    ("sign", "word"), [(-1, "supercritical"), (1, "subcritical"), (0, "undecided")]
)
@pytest.mark.parametrize("way", [1, -1])
def test_criticality_is_the_sign_of_the_cubic_term(sign, word, way):
    let, parameters = {"g": "m + s*(x^2 + y^2)"}, {"m": -0.1 * way, "s": sign}
    flow = torus.Flow(["x", "y"], ["g*x - 3*y", "g*y + 3*x"], parameters, let=let)
    turned = ["(1 + g)*(cos(1)*x - sin(1)*y)", "(1 + g)*(sin(1)*x + cos(1)*y)"]
    branches = (
        follow(flow, [0, 0], "m", 0.1 * way),
        follow(
            torus.Map(["x", "y"], turned, parameters, let=let),
            [0, 0],
            "m",
            0.1 * way,
            torus.fixed_point,
        ),
    )
    for branch in branches:
        assert [one for one in branch["point.criticality"] if one] == [word]


@pytest.mark.slow
def test_the_hopf_point_of_a_delay_equation():
    model = torus.Flow(["x"], ["r*x*(1 - delay(x, d))"], {"r": 1, "d": 1})
    rest = torus.equilibrium(model, simulate=[0.5], engine="scipy").follow("r", 2)
    assert rest[0].eigenvalues[0] == pytest.approx(lambertw(-1), abs=1e-9)
    (hopf,) = rest.of_type("hopf")
    assert hopf["r"] == pytest.approx(np.pi / 2, abs=1e-9) and hopf.criticality == "supercritical"
    assert follow(model, rest, "r", 1.6, torus.orbit)[0]["T"] == pytest.approx(4, abs=1e-2)
    end = follow(model, rest, "d", 2, locus="hopf", free="r")[-1]
    assert end["r", "d(r)/d(d)", "locus.frequency"] == pytest.approx(
        np.pi / np.array([4, -8, 4]), abs=1e-8
    )


@pytest.mark.slow
def test_the_hopf_point_of_a_large_model_and_its_orbit():
    laplacian, equations = (
        square(12)[""],
        ["D*(Lap @ (x - A)) + A - (B + 1)*x + x^2*y", "D/2*(Lap @ (y - B/A)) + B*x - x^2*y"],
    )
    model = torus.Flow(
        ["x", "y"],
        equations,
        {"A": 2, "B": 5, "D": 0.01},
        sizes={"x": "Lap", "y": "Lap"},
        arrays={"Lap": laplacian},
    )
    lowest = np.linalg.eigvalsh(-laplacian.toarray())[0]
    rest = follow(model, [2, 2.5], "B", 5.4)
    (hopf,) = rest.of_type("hopf")
    assert (
        hopf["B"] == pytest.approx(5 + 0.015 * lowest, abs=1e-9)
        and hopf.criticality == "supercritical"
    )
    orbit = follow(model, rest, "B", hopf["B"] + 0.003, torus.orbit, tolerance=1e-6, exponents=2)[
        -1
    ]
    assert orbit.stability == "attracting" and orbit["max.x"] > 2.02
    end = follow(model, rest, "D", 0.012, locus="hopf", free="B")[-1]
    assert end["B", "d(B)/d(D)"] == pytest.approx([5 + 0.018 * lowest, 1.5 * lowest], abs=1e-7)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: torus.equilibrium(torus.Flow(["x"], ["cos(t) - x"], forcing={"t": 1}), [0]),
            "forced flow has no",
        ),
        (lambda: torus.equilibrium(LORENZ, [0, 0, 0], locus="hopf", free="r"), "needs a solution"),
        (lambda: torus.equilibrium(LORENZ, [0, 0, 0], locus="tongue", free="r"), "has no tongue"),
        (lambda: torus.orbit(LORENZ, follow(LORENZ, [0, 0, 0], "r", 0.6)), "no hopf point"),
        (lambda: torus.orbit(LORENZ, follow(LORENZ, [0, 0, 0], "r", 0.6)[0]), "not a Hopf point"),
        (
            lambda: torus.equilibrium(LORENZ, follow(LORENZ, [0, 0, 0], "r", 0.6), locus="fold"),
            "one parameter",
        ),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(torus.InputError, match=words):
        make()


@pytest.mark.slow
def test_a_column_buckles():
    n = 40
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    model = torus.Flow(
        ["u", "v"], ["v", "P*sin(u) - K @ u - v"], {"P": 5}, sizes={"u": n, "v": n}, arrays={"K": K}
    )
    straight = follow(model, [0, 0], "P", 15)
    load = 4 * (n + 1) ** 2 * np.sin(np.pi / (2 * n + 2)) ** 2
    assert [one["P"] for one in straight.of_type("branch-point")] == pytest.approx([load], abs=1e-8)
    bent = follow(model, straight, "P", 15, type="branch-point")
    assert len(bent) < 40 and bent[-1].stability == "attracting"
    assert (
        K @ bent[-1]()[:n] == pytest.approx(15 * np.sin(bent[-1]()[:n]), abs=1e-7)
        and bent[-1]["max.u"] > 1
    )
