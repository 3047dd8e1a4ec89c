"""Exponents, operators and verdicts, against dense decompositions and closed forms."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import block_diag
from spectrum_cases import CIRCLE, linearized, monodromy, skew_product, solved

import torus

MAPS = ["golden-curve", "paper-table", "dissipative-standard-map", "saddle-curve", "forced-map"]
EXPONENTS = {
    "golden-curve": [0, -0.9878490878929],
    "delayed-logistic": [0, -0.06846891965362],
    "saddle-curve": [0.8778713469496, 0, -1.206375413922],
    "forced-map": [-0.8384358842666],
    "van-der-pol-orbit": [0, -1.0593769948],
    "forced-van-der-pol": [0, -0.1049495114056],
    "two-tone-duffing": [-0.05, -0.05],
    "coupled-van-der-pol": [0, 0, -0.1890824161809, -0.2004710872113],
}


def distance(one, other):
    gaps = np.abs(np.ravel(one)[:, None] - np.ravel(other))
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def dense_gamma(curve):
    """At p/q, from the model's own derivative."""
    p, q, n = curve.spectrum().p, curve.spectrum().q, len(curve.model.state)
    phi = np.arange(q) / q
    blocks = linearized(curve, curve(phi), [2 * np.pi * phi] * len(curve.model.forcing))[1]
    return np.roll(block_diag(*blocks), p * n, axis=0) - np.eye(q * n)


@pytest.mark.parametrize("name", EXPONENTS)
def test_exponents_are_those_at_the_true_rotation_number(name):
    solution = solved(name)
    row = [solution[f"lyapunov.{i + 1}"] for i in range(len(EXPONENTS[name]))]
    assert np.abs(np.subtract(row, EXPONENTS[name])).max() <= solution["error.lyapunov"] + 1e-10
    assert solution["error.lyapunov"] < 1e-6
    assert solution.spectrum().lyapunov == pytest.approx(row, abs=1e-11)
    assert json.loads(json.dumps(solution.spectrum().summary(), allow_nan=False))["warnings"] == []


@pytest.mark.parametrize("name", [*MAPS, "delayed-logistic", "standard-map"])
def test_eigenvalues_agree_with_a_dense_decomposition(name):
    curve = solved(name)
    spectrum, dense = curve.spectrum(), dense_gamma(curve)
    values = np.linalg.eigvals(dense)
    assert np.abs(spectrum.operator(rational=True).toarray() - dense).max() < 1e-12
    assert distance(spectrum.eigenvalues(rational=True), values) < 1e-9
    # At p/q the double exponent of an area-preserving map splits as a square root.
    offset = abs(curve["rho"] - spectrum.p / spectrum.q)
    assert distance(spectrum.eigenvalues(), values) <= 1e-8 + 2 * np.sqrt(offset)


@pytest.mark.parametrize("name", ["paper-table", "saddle-curve"])
def test_the_projected_operator_against_a_dense_one(name):
    curve = solved(name, None, "solve.q=377")
    spectrum = curve.spectrum()
    across = block_diag(*curve.projections(np.arange(377) / 377)[1])
    dense = (dense_gamma(curve) + np.eye(len(across))) @ across - np.eye(len(across))
    assert np.abs(spectrum.operator(hat=True, rational=True).toarray() - dense).max() < 1e-9
    assert distance(spectrum.eigenvalues(hat=True), np.linalg.eigvals(dense)) < 1e-4
    smallest = np.linalg.svd(dense, compute_uv=False)[-1]
    assert spectrum.gamma_hat.inverse_norm == pytest.approx(1 / smallest, rel=1e-3)


@pytest.mark.parametrize(
    ("r2", "wanted"), [(-0.16, (1.2294, 0.37238, 1.6660)), (-0.8, (0.3264, 0.425, 3.668))]
)
def test_the_papers_curve_at_its_adaptive_mesh(r2, wanted):
    spectrum = solved("golden-curve", r2).spectrum()
    found = (spectrum.bundle_angle, spectrum.gamma_hat.radius, spectrum.gamma_hat.inverse_norm)
    assert found == pytest.approx(wanted, rel=3e-4)
    assert spectrum.verdict == "attracting"
    assert any("changes sign" in warning for warning in spectrum.warnings) == (r2 == -0.8)
    assert spectrum.decay_time == pytest.approx(-1 / np.log(wanted[1]), rel=1e-3)


def test_small_divisors_accumulate_while_the_inverse_stays_bounded():
    for q in (89, 987, 10946):
        spectrum = solved("golden-curve", None, f"solve.q={q}").spectrum()
        sizes = np.sort(np.abs(spectrum.eigenvalues()).ravel())
        assert sizes[0] == 0 and spectrum.gamma.null_eigenvalues == 1
        assert spectrum.gamma.smallest_divisor == pytest.approx(sizes[1])
        assert sizes[1] == pytest.approx(2 * np.pi / q, rel=1e-3)
        assert spectrum.gamma_hat.inverse_norm == pytest.approx(1.6660, rel=3e-4)
        true = np.abs(np.exp(1j * np.pi * (np.sqrt(5) - 1) * np.arange(1, q // 2 + 1)) - 1)
        listed = spectrum.gamma.divisors
        assert [one.wave_number - 1 for one in listed] == np.argsort(true)[:8].tolist()
        assert listed[0].at_rho == pytest.approx(true.min(), rel=1e-6)


@pytest.mark.parametrize("name", ["golden-curve", "saddle-curve", "coupled-van-der-pol"])
def test_operators_have_the_null_vectors_and_eigenfunctions(name):
    solution = solved(name)
    spectrum = solution.spectrum()
    at = [np.arange(spectrum.q) / spectrum.q] + [0.0] * (solution.object == "torus")
    tangent, response = solution.tangent(*at).ravel(), solution.phase_response(*at).ravel()
    gamma, transposed = spectrum.operator(), spectrum.operator(transposed=True)
    assert abs(gamma.T - transposed).max() < 1e-14
    assert np.abs(gamma @ tangent).max() < 1e-6 and np.abs(transposed @ response).max() < 1e-7
    assert np.abs(spectrum.operator(hat=True) @ tangent + tangent).max() < 1e-6
    value, function = spectrum.eigenfunction(len(spectrum.circles) - 1, -5)
    image = spectrum.operator(rational=True) @ function.ravel()
    assert np.abs(image - value * function.ravel()).max() < 1e-9 < np.abs(function).max()
    assert spectrum.eigenvalues(rational=True)[spectrum.wave_numbers() == -5, -1] == pytest.approx(
        value
    )


@settings(max_examples=12)
@given(st.floats(-1.5, 1.5), st.floats(0.1, 0.9))
def test_the_exponent_where_the_determinant_has_zeros(ratio, size):
    """The mean of log |a + b cos| is log b/2 if it has zeros, else log (|a| + √(a² − b²))/2."""
    curve = skew_product(["(a + b*cos(2*pi*x))*y"], a=0.5 * ratio * size, b=0.5 * size)
    exact = np.log(size / 4) + np.arccosh(max(abs(ratio), 1.0))
    assert abs(curve["lyapunov.2"] - exact) <= curve["error.lyapunov"] + 1e-13
    assert curve["error.lyapunov"] < (1e-7 if abs(abs(ratio) - 1) > 1e-3 else 1e-2)


@pytest.mark.parametrize(
    ("extra", "verdict", "exponents"),
    [
        (["2*y"], "repelling", [np.log(2), 0]),
        (["0*y"], "attracting", [0, -np.inf]),
        (["0.6*y - 0.8*z", "0.8*y + 0.6*z"], "elliptic", [0, 0, 0]),
        (
            ["0.6*y - 0.8*z", "0.8*y + 0.6*z", "w/2"],
            "not normally hyperbolic",
            [0, 0, 0, -np.log(2)],
        ),
        (["0.3*y - 0.4*z", "0.4*y + 0.3*z"], "attracting", [0, -np.log(2), -np.log(2)]),
        (["-3*y", "0*z + y"], "saddle", [np.log(3), 0, -np.inf]),
        (["5*cos(2*pi*x)*y"], "not normally hyperbolic", [np.log(2.5), 0]),
        ([], "attracting", [0]),
    ],
)
def test_verdicts(extra, verdict, exponents):
    spectrum = skew_product(extra, unused=0).spectrum()
    assert spectrum.verdict == verdict
    assert spectrum.lyapunov == pytest.approx(exponents, abs=1e-9)
    assert json.dumps(spectrum.summary(), allow_nan=False)
    assert np.isfinite(spectrum.eigenvalues()).all()


def test_an_area_preserving_map_is_not_normally_hyperbolic():
    curve = solved("standard-map")
    spectrum = curve.spectrum()
    assert spectrum.verdict == "not normally hyperbolic"
    assert spectrum.bundle_angle is None and spectrum.gamma_hat.inverse_norm is None
    with pytest.raises(torus.NumericalError, match="zero within its error"):
        curve.phase_response(0.3)
    image = linearized(curve, curve([0.3]))[1][0] @ curve.tangent(0.3)
    assert image == pytest.approx(curve.tangent(0.3 + curve["rho"]), abs=1e-7)


def test_fourier_decay_and_sobolev_norms_of_a_closed_form():
    """The curve y = 1/(a − cos θ) has the modes r^|k|/√(a² − 1), with r = 1/2 for a = 5/4."""
    equation = "(y - 1/(a - cos(theta)))/2 + 1/(a - cos(theta + 2*pi*golden))"
    model = torus.Map(["y"], [equation], {"a": 1.25}, forcing={"theta": "2*pi*golden"})
    modes = torus.curve(model, ["1"], engine="scipy").solve().spectrum().fourier
    k = np.arange(-200, 201)
    for order, norm in modes.sobolev.items():
        terms = (1 + (2 * np.pi * k) ** 2) ** order * 0.25 ** np.abs(k) / 0.75**2
        assert norm == pytest.approx(np.sqrt(terms.sum()), rel=1e-7)
    assert modes.decay_rate == pytest.approx(np.log(2) / (2 * np.pi), rel=1e-3)
    assert modes.tail < 1e-8


def test_floquet_multipliers_against_a_direct_monodromy():
    equations = ["v", "(1 - x^2)*v - x + 0.2*y", "-0.1*y - 1.7*z + 0.3*x", "1.7*y - 0.1*z"]
    guess = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)", "0", "0"]
    orbit = torus.orbit(torus.Flow(["x", "v", "y", "z"], equations), guess, T=6.6).solve()
    spectrum, direct = orbit.spectrum(), monodromy(orbit, orbit(0.0))
    assert distance(spectrum.multipliers, np.linalg.eigvals(direct)) < 1e-7
    assert np.abs(spectrum.multipliers.imag).max() > 0.01
    projected = direct @ orbit.projections(0.0)[1] - np.eye(4)
    norm = np.linalg.norm(np.linalg.inv(projected), 2)
    assert spectrum.gamma_hat.inverse_norm == pytest.approx(norm, rel=1e-6)


def test_multipliers_and_fibres_of_a_fixed_point():
    model = torus.Map(["x", "y"], ["1 - 1.4*x^2 + y", "0.3*x"])
    point = torus.fixed_point(model, [0.6, 0.2], engine="scipy").solve()
    values, vectors = np.linalg.eig(linearized(point, point()[None])[1][0])
    order = np.argsort(-np.abs(values))
    assert point.spectrum().verdict == "saddle"
    assert point.spectrum().multipliers == pytest.approx(values[order])
    assert abs(point.fibres()[:, 0] @ vectors[:, order[1]]) == pytest.approx(1)
    angle = np.arccos(abs(vectors[:, 0] @ vectors[:, 1]))
    assert point.spectrum().bundle_angle == pytest.approx(angle)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [300.0, 1e7])
@pytest.mark.parametrize("slow", [[], ["-0.5*z"]])
def test_a_fast_direction_that_the_mesh_does_not_resolve(rate, slow):
    equations = ["k*x*(1 - x^2 - y^2)/2 - y", "k*y*(1 - x^2 - y^2)/2 + x", *slow]
    model = torus.Flow(["x", "y", "z"][: len(equations)], equations, {"k": rate})
    guess = [text.replace("phi", "tau") for text in CIRCLE] + ["0"] * len(slow)
    options = {"T": 2 * np.pi, "intervals": np.linspace(0, 1, 61), "tolerance": 1e-6}
    if rate > 1e3:
        model = torus.Flow(
            ["x", "y", "z"][: len(equations)], ["1", "-k*y", *slow], {"k": rate}, angles={"x": 1}
        )
        guess, options["T"] = ["tau"] + ["0"] * (1 + len(slow)), 1.0
    orbit = torus.orbit(model, guess, engine="scipy", **options).solve()
    spectrum, exact = orbit.spectrum(), [0] + [-0.5] * len(slow) + [-rate]
    assert np.abs(np.subtract(spectrum.lyapunov, exact)).max() <= orbit["error.lyapunov"]
    assert spectrum.lyapunov == pytest.approx(exact, rel=1e-5)
    assert spectrum.gamma_hat.inverse_norm == pytest.approx(
        1 / (1 - np.exp(exact[1] * orbit["T"])), rel=1e-4
    )


def test_the_exponent_of_a_relaxation_oscillator_is_its_mean_divergence():
    orbit = solved("van-der-pol-orbit", 5.0)
    mean = quad(lambda tau: 5 * (1 - orbit(tau)[0] ** 2), 0, 1, epsabs=1e-6, epsrel=1e-6)[0]
    assert orbit["lyapunov.2"] == pytest.approx(mean, rel=1e-6)
    assert orbit.spectrum().log_multipliers[1] == pytest.approx(mean * orbit["T"], rel=1e-6)
