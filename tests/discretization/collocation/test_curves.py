"""Invariant curves of maps, against closed forms, iteration and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torus
from torus.discretization.collocation import fine_meshes
from torus.jobs.reading import read_job

CIRCLE = ["cos(2*pi*phi)", "sin(2*pi*phi)"]
GOLDEN = (np.sqrt(5) - 1) / 2
PHI = np.linspace(0, 1, 97)
PAPER = read_job("golden-curve").model


def paper_curve(r2, guess=CIRCLE, model=PAPER, **options):
    options = {"rho": "golden", "free": "b", "engine": "scipy"} | options
    return torus.curve(model.with_parameters(r2=r2), guess, **options)


def invariance_error(solution):
    model = solution.model
    image = model.rhs.value(solution(PHI), np.array(list(model.parameters.values())))
    return np.abs(image - solution(PHI + solution["rho"])).max()


def test_the_unperturbed_circle_and_its_adjoint():
    circle = paper_curve(0.0, ["1.2*cos(2*pi*phi)", "0.9*sin(2*pi*phi)"]).solve()
    np.testing.assert_allclose(np.hypot(*circle(PHI).T), 1, atol=1e-10)
    assert circle["d(rho)/d(b)"] == pytest.approx(1 / (2 * np.pi), abs=1e-10)
    eta = circle.sensitivities.eta("rho")
    assert eta["b"] == -circle["d(rho)/d(b)"] and abs(eta["phase.phi"]) < 1e-9
    ahead = circle(PHI + GOLDEN)
    expected = np.column_stack([-ahead[:, 1], ahead[:, 0]]) / (2 * np.pi)
    np.testing.assert_allclose(circle.adjoint("rho", PHI), expected, atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9, 1e-12])
def test_the_mesh_adapts_to_the_tolerance(tolerance):
    solution = paper_curve(-0.5, tolerance=tolerance).solve()
    assert solution["error.estimate"] <= tolerance and not solution.warnings
    assert invariance_error(solution) <= tolerance


@pytest.mark.parametrize("q", [21, 34, 55, 89])
def test_a_coarse_q_is_flagged_and_its_estimate_is_honest(q):
    fine = paper_curve(-0.5, q=1597).solve()
    coarse = paper_curve(-0.5, fine, q=q).solve()
    error = np.abs(coarse(PHI) - fine(PHI)).max()
    assert "too coarse" in coarse.warnings[0] and coarse["mesh.q"] == q
    assert error / 2 < coarse["error.estimate"] < 100 * error


def test_a_q_that_suits_no_approximant_is_replaced_openly():
    solution = paper_curve(-0.16, q=1000).solve()
    assert solution["mesh.q"] == 1597 and "q = 1000" in solution.warnings[0]
    assert solution["b"] == pytest.approx(0.04814760184321, abs=1e-12)


@pytest.mark.parametrize("engine", ["scipy", "petsc"])
def test_krylov_counts_stay_small_as_q_grows(engine):
    solution = paper_curve(0.0, engine=engine).follow("r2", -0.8)[-1]
    for q in (377, 6765, 121_393, 832_040):
        solution = paper_curve(0.0, solution, q=q, engine=engine).solve()
        assert solution["mesh.q"] == q and solution["solver.krylov"] <= 10
        assert solution["d(rho)/d(b)"] == pytest.approx(0.5157821082043, abs=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"preconditioner": "lu"}, {"preconditioner": "amg"}, {"operator": "assembled"}],
    ids=str,
)
@pytest.mark.parametrize("engine", ["scipy", "petsc"])
def test_alternative_linear_solvers_agree(options, engine):
    solution = paper_curve(-0.16, **options, engine=engine).solve()
    assert solution["d(rho)/d(b)"] == pytest.approx(0.1975985010768, abs=1e-9)


def test_sensitivities_of_rho_and_monitors_agree_with_differences():
    model = PAPER.with_monitors({"size": "s + b*x^4"}).with_parameters(r2=-0.3, b=0.05)
    solution = torus.curve(model, CIRCLE, engine="scipy").solve()
    for name, value in model.parameters.items():
        above, below = (
            torus.curve(model.with_parameters({name: value + h}), CIRCLE, engine="scipy").solve()
            for h in (1e-5, -1e-5)
        )
        for of in ("rho", "size"):
            slope = (above[of] - below[of]) / 2e-5
            assert solution[f"d({of})/d({name})"] == pytest.approx(slope, abs=1e-7)


FILTER = torus.Map(
    ["x"],
    ["a*x + cos(k*theta)"],
    {"a": 0.5, "k": 1, "w": 1},
    forcing={"theta": "w"},
    monitors={"power": "x^2"},
)


@settings(max_examples=25)
@given(
    a=st.sampled_from([-3, -0.9, 0, 0.5, 0.95, 1.4]),
    k=st.sampled_from([1, 3, 33, 34, 50, 144]),
    w=st.sampled_from([1.0, np.pi / 2, -2.5, 7.0, 2 * np.pi * GOLDEN]),
)
def test_a_linear_filter_at_any_harmonic_and_frequency(a, k, w):
    """High harmonics alias to smooth ones on the first mesh, and must still be found."""
    solution = torus.curve(FILTER.with_parameters(a=a, k=k, w=w), [0], engine="scipy").solve()
    gain = 1 / (np.exp(1j * k * w) - a)
    expected = (gain * np.exp(2j * np.pi * k * PHI)).real
    np.testing.assert_allclose(solution(PHI)[:, 0], expected, atol=3e-9 * abs(gain))
    slope = -a * k * np.sin(k * w) * abs(gain) ** 4
    assert solution["d(power)/d(w)"] == pytest.approx(slope, abs=1e-7 * k * abs(gain) ** 3)
    assert solution["rho"] == pytest.approx(w / (2 * np.pi), abs=1e-14)


@pytest.mark.parametrize("advance", ["x + y1", "mod(x + y1, 2*pi)"])
def test_a_curve_that_winds_in_radians_as_a_lift_or_reduced(advance):
    model = torus.Map(
        ["x", "y"],
        [advance, "y1"],
        {"eps": 0.5, "mu": 0.4},
        let={"y1": "0.9*y + mu + eps*sin(x)"},
        angles={"x": "2*pi"},
    )
    solution = torus.curve(model, ["2*pi*phi", 3.9], rho="golden", free="mu").solve()
    assert solution["mu"] / (2 * np.pi) == pytest.approx(0.06168597589166, abs=1e-11)


def rescaled_paper_map(x_unit, y_unit, b_unit):
    def equations(state, p):
        x, y, b = state[0] / x_unit, state[1] / y_unit, p.b / b_unit
        z = x + 1j * y
        image = np.exp(2j * np.pi * GOLDEN) * z * (1.25 + (x**2 + y**2) * (1j * b - 0.25))
        return [x_unit * image.real, y_unit * (image.imag + p.r2 * y)]

    return torus.Map(["x", "y"], equations, {"r2": 0, "b": 0})


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-3, 1e3, 1), (1e-6, 1e-6, 1e-6), (1e6, 1, 1e6)])
def test_a_python_model_in_any_units(units):
    def guess(phi):
        return units[0] * np.cos(2 * np.pi * phi), units[1] * np.sin(2 * np.pi * phi)

    branch = paper_curve(0.0, guess, rescaled_paper_map(*units)).follow("r2", -0.5)
    assert branch[-1]["b"] / units[2] == pytest.approx(0.12791093639, abs=1e-9)
    assert branch[-1]["d(rho)/d(b)"] * units[2] == pytest.approx(0.3042389542728, abs=1e-7)
    assert len(branch) < 12 and branch[-1]["mesh.q"] <= 233


def test_a_state_that_stays_zero():
    model = torus.Map(
        ["x", "y", "z"],
        ["x + a + 0.05*sin(2*pi*x) + y", "0.5*y", "0.3*z + sin(2*pi*x)^2 + cos(2*pi*x)^2 - 1"],
        {"a": 0.6},
        angles={"x": 1},
    )
    solution = torus.curve(model, ["phi", 0.1, 0], rho="golden", free="a", engine="scipy").solve()
    assert np.abs(solution(PHI)[:, 1:]).max() < 1e-12 and not solution.warnings
    assert invariance_error(solution) < 1e-9


def test_a_guess_that_collapses_is_no_result():
    with pytest.raises(torus.NumericalError, match="No solution was found.*better guess"):
        paper_curve(0.0, ["0.1*cos(2*pi*phi)", "0.1*sin(2*pi*phi)"]).solve()


def test_nan_from_the_model_is_named():
    model = torus.Map(["x"], ["0.5*log(x) + cos(theta)"], forcing={"theta": 1})
    with pytest.raises(torus.NumericalError, match="not finite.*x = -1"):
        torus.curve(model, [-1]).solve()


def test_a_parameter_without_effect_makes_a_singular_system():
    model = torus.Map(["x"], ["x + 0.6 + 0*a"], {"a": 1}, angles={"x": 1})
    with pytest.raises(torus.NumericalError, match="singular.*free parameter"):
        torus.curve(model, ["phi"], rho="golden", free="a").solve()


def test_a_rational_rho_is_refused_where_its_resonance_matters():
    with pytest.raises(torus.NumericalError, match="5/8"):
        paper_curve(-0.16, rho="5/8").solve()


def test_a_guess_of_the_wrong_period_is_refused():
    with pytest.raises(torus.InputError, match="period 1 in phi"):
        paper_curve(0.0, ["cos(phi)", "sin(phi)"])


def test_a_very_fine_mesh_starts_from_a_coarse_one_and_takes_three_points():
    fine, coarse = paper_curve(-0.5, q=46_368).solve(), paper_curve(-0.5).solve()
    assert fine["mesh.q"] == 46_368 and fine.discrete.equations.mesh.narrow
    assert fine["solver.newton"] <= 1 and fine["error.estimate"] < 1e-11
    assert invariance_error(fine) < 1e-12
    assert fine["d(rho)/d(b)"] == pytest.approx(coarse["d(rho)/d(b)"], abs=1e-9)


def test_three_points_give_way_where_they_would_spoil_the_accuracy(monkeypatch):
    monkeypatch.setitem(fine_meshes.FINE_Q, "map", 0)
    monkeypatch.setattr(fine_meshes, "SMALL_OFFSET", 1.0)
    curve = paper_curve(-0.16, q=377).solve()
    assert not curve.discrete.equations.mesh.narrow
    assert invariance_error(curve) < 1e-10
