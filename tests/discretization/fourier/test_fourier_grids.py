"""The Fourier discretization, against collocation, closed forms and direct integration."""

import json
from functools import cache

import numpy as np
import pytest
from known_solutions import trial
from large_models import brusselator, line, plane_wave, ring, string, wave_exponents
from locations import DATA
from scipy.integrate import solve_ivp

import torus
from torus.jobs.examples.arrays import square
from torus.jobs.reading import read_job

EXPECTED = json.loads((DATA / "expected.json").read_text())
FOURIER = {"discretization": "fourier", "engine": "scipy"}


def accuracy_of(column):
    """Return how well a column of the reference values must be met."""
    if column.startswith("d("):
        return 1e-6
    return 1e-5 if "lyapunov" in column else 1e-8


@pytest.mark.parametrize(
    "name", ["forced-van-der-pol", "two-tone-duffing", "forced-map", "saddle-curve"]
)
def test_reference_values(name, tmp_path):
    run = torus.run(
        name, tmp_path / "out", overrides=["solve.discretization=fourier"], engine="scipy"
    )
    vary = read_job(name).continuation.vary
    for expected in EXPECTED[name]:
        point = run.at(**{vary: expected[vary]})
        for column, value in expected.items():
            within = accuracy_of(column)
            assert point[column] == pytest.approx(value, rel=within, abs=within), column


def test_the_estimate_is_a_bound():
    ratios = np.array([np.divide(*trial(seed, discretization="fourier")) for seed in range(12)])
    assert ratios.min() >= 1 and np.median(ratios) < 30


@cache
def small_torus():
    """Return a torus of the Brusselator on three points, which is solved by collocation."""
    return torus.torus(
        brusselator(line(3)), simulate=[2.1, 2.8], tolerance=1e-8, engine="scipy"
    ).solve()


@pytest.mark.slow
def test_both_discretizations_agree_on_a_torus():
    dense = small_torus()
    fourier = torus.torus(dense.model, dense, tolerance=1e-8, **FOURIER).solve()
    columns = [name for name in dense.row if name.startswith(("rho", "x2", "d("))]
    assert fourier[columns] == pytest.approx(dense[columns], abs=1e-6)
    spectrum = fourier.spectrum()
    reference = dense.spectrum()
    errors = np.add(spectrum.lyapunov_errors, reference.lyapunov_errors)
    assert (
        np.abs(np.subtract(spectrum.lyapunov, reference.lyapunov)) <= errors
    ).all() and errors.max() < 1e-4
    angles = np.array([[0.1, 0.7], [0.3, 1.6]])
    phase_shift = dense.phase_response(0, 0) @ (dense(0, 0) - fourier(0, 0))
    shifted = angles[0] + phase_shift, angles[1]
    for method in ("__call__", "phase_response", "tangent"):
        assert getattr(fourier, method)(*shifted) == pytest.approx(
            getattr(dense, method)(*angles), abs=1e-5
        )
    assert fourier.adjoint("x2", *shifted) == pytest.approx(dense.adjoint("x2", *angles), abs=1e-5)
    assert fourier.spectrum().gamma_hat.radius == pytest.approx(dense.spectrum().gamma_hat.radius)
    with pytest.raises(torus.InputError, match="collocation"):
        fourier.projections(0, 0)
    assert fourier.asymptotic_phase(fourier(0.3, 0), tau=0) == pytest.approx([0.3, 0], abs=1e-9)
    back = torus.torus(dense.model, fourier, tolerance=1e-8, engine="scipy").solve()
    assert back["rho"] == pytest.approx(dense["rho"], abs=1e-8)


def test_an_unstable_wave_and_its_leading_exponents():
    model, guess = plane_wave(60, forced=False)
    orbit = torus.orbit(model, guess, exponents=8, engine="scipy").solve()
    assert orbit["T", "power", "d(T)/d(c)"] == pytest.approx([2 * np.pi / 0.3, 0.5, -np.pi / 0.09])
    spectrum = orbit.spectrum()
    assert spectrum.verdict == "saddle" and max(spectrum.lyapunov_errors) < 1e-4
    assert (
        np.abs(spectrum.lyapunov - wave_exponents(60)[:8])
        <= np.add(spectrum.lyapunov_errors, 1e-12)
    ).all()


@pytest.mark.slow
def test_a_structure_with_a_mass_matrix():
    """Its folds, and the exponents and sensitivities there, are those of the dense method."""
    columns = ["w", "u2", "d(u2)/d(m)", "d(u2)/d(c)", "lyapunov.1", "lyapunov.4"]
    model = string(4).with_parameters(w=2.6, F=2.0)
    dense, fourier = (
        torus.orbit(model, [0, 0], discretization=way, engine="scipy").follow("w", 5.0)
        for way in ("collocation", "fourier")
    )
    assert len(fourier.of_type("fold")) == 2
    assert [p["w"] for p in fourier.of_type("fold")] == pytest.approx(
        [p["w"] for p in dense.of_type("fold")]
    )
    assert fourier[0][columns] == pytest.approx(dense[0][columns], rel=1e-6)


def test_a_simulated_structure_stays_on_its_orbit():
    model = string(30)
    orbit = torus.orbit(model, simulate=[0, 0], engine="scipy").solve()
    dense = model.dense()
    p = model.vector(model.parameters)

    def slope(t, x):
        return dense.rhs.value(np.append(x, 3 * t)[None], p)[0]

    path = solve_ivp(slope, (0, 0.6 * orbit["T"]), orbit(0.0), "DOP853", rtol=1e-10, atol=1e-11)
    end = path.y[:, -1]
    assert end == pytest.approx(orbit(0.6), abs=1e-7) and orbit.spectrum().verdict == "attracting"


def test_an_algebraic_equation():
    equations = ["v", "(1 - z)*v - x", "sinh(z) - sinh(x^2)"]
    model = torus.Flow(["x", "v", "z"], equations, mass={"z": 0})
    orbit = torus.orbit(model, simulate=[1, 0, 0], engine="scipy").solve()
    assert orbit["T", "lyapunov.2"] == pytest.approx([6.66328686, -1.0593769948], abs=1e-8)
    assert "lyapunov.3" not in orbit.row
    with pytest.raises(torus.InputError, match="singular"):
        torus.orbit(model, simulate=[1, 0, 0], discretization="collocation")


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_fast_transient_or_an_offset_hides_no_oscillation(offset):
    equations = ["v", f"(1 - z)*v - (x - {offset})", f"(x - {offset})^2 - z", "1e8*(x - y)"]
    model = torus.Flow(["x", "v", "z", "y"], equations, mass={"z": 0})
    orbit = torus.orbit(model, simulate=[offset + 1, 0, 50, 0], engine="scipy").solve()
    assert orbit["T"] == pytest.approx(6.66328686, abs=1e-7)


@pytest.mark.slow
def test_from_a_neimark_sacker_point_to_the_torus():
    model = brusselator(line(26), B=5.2)
    orbits = torus.orbit(model, [2, 2.6], tolerance=1e-7, engine="scipy").follow("B", 5.45)
    (birth,) = orbits.of_type("neimark-sacker")
    dense = torus.orbit(birth.model, birth, discretization="collocation", engine="scipy").solve()
    assert np.abs(dense.multipliers[:2]) == pytest.approx(1, abs=1e-5)
    first, *_, last = torus.torus(model, birth, tolerance=1e-5).follow("B", birth["B"] + 0.02)
    assert first["rho"] == pytest.approx(
        np.angle(dense.multipliers[:2]).max() / (2 * np.pi), abs=1e-4
    )
    # Just past a supercritical birth, the radial exponent is −2 times that of the orbit.
    inside = torus.orbit(last.model, [2, 2.6], engine="scipy").solve()
    assert last["lyapunov.2"] == pytest.approx(-2 * inside["lyapunov.1"], rel=0.05)


def test_a_lattice_of_maps():
    arrays = {"D": ring(200), "w": np.linspace(0.9, 1.1, 200)}
    sizes = {"x": 200}
    model = torus.Map(
        ["x"], ["a*w*x*(1 - x) + 0.05*(D @ x)"], {"a": 2.2}, sizes=sizes, arrays=arrays
    )
    point = torus.fixed_point(model, simulate=[0.3], engine="scipy").solve()
    x = np.full(200, 0.3)
    for _ in range(200):
        x = 2.2 * arrays["w"] * x * (1 - x) + 0.05 * (arrays["D"] @ x)
    slopes = np.diag(2.2 * arrays["w"] * (1 - 2 * x)) + 0.05 * arrays["D"].toarray()
    assert point() == pytest.approx(x, abs=1e-10)
    exact = np.log(np.abs(np.linalg.eigvalsh(slopes)).max())
    assert abs(point["lyapunov.1"] - exact) <= point["error.lyapunov.1"] < 1e-2


def test_multigrid_and_lu_agree_in_few_iterations():
    model = brusselator(square(32)[""], B=4.5)
    lu, amg = (
        torus.orbit(model, [2, 2.25], preconditioner=way, exponents=1, engine="scipy").solve()
        for way in ("lu", "amg")
    )
    assert amg["x2", "d(x2)/d(L)"] == pytest.approx(lu["x2", "d(x2)/d(L)"], rel=1e-7)
    assert max(lu["solver.krylov"], amg["solver.krylov"]) < 25


def test_an_angle_that_winds_and_a_double_cover():
    model = torus.Flow(["x"], ["2 - sin(x)"], angles={"x": 2 * np.pi})
    orbit = torus.orbit(model, ["4*pi*tau"], **FOURIER).solve()
    assert orbit["T"] == pytest.approx(2 * np.pi / 3**0.5, rel=1e-9)


@pytest.mark.parametrize("drive", ["cos(40*t)", "sqrt(2*pi*3000)*exp(3000*(cos(t - 2) - 1)) - 1"])
def test_forcing_that_the_first_grid_misses(drive):
    model = torus.Flow(["x"], [f"-x + cos(t) + {drive}"], forcing={"t": 1}, monitors={"m": "x^2"})
    dense, fourier = (
        torus.orbit(model, [0], discretization=way).solve()["m"]
        for way in ("collocation", "fourier")
    )
    assert fourier == pytest.approx(dense, rel=1e-8)


def test_parametric_forcing_of_a_state_at_rest():
    model = torus.Flow(["x", "v"], ["v", "-0.1*v - (30 + 20*cos(11*t))*x"], forcing={"t": 1})
    dense, fourier = (
        torus.orbit(model, [0, 0], discretization=way).solve() for way in ("collocation", "fourier")
    )
    assert (
        fourier["lyapunov.1"] == pytest.approx(dense["lyapunov.1"], abs=1e-6)
        and fourier["lyapunov.1"] > 0
    )
