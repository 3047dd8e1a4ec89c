"""Tori with a rotation vector, against closed forms, differences and direct integration."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_jobs import JOBS
from scipy.integrate import solve_ivp
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.slabs import SlabGrid

import torus
from torus.cli import main
from torus.jobs.reading import read_job

TONES = np.sqrt([5.0, 7.0])
FORCED = read_job("three-torus").model
SHEARED = read_job(JOBS / "map-torus.toml").model.with_parameters(b=0.2)
RHO = np.array([2**0.5 - 1 + 0.02, 3**0.5 - 1 - 0.02])
CIRCLE = ["2*cos(2*pi*phi2)", "-2*sin(2*pi*phi2)"]
FLAT = ["phi1", "phi2", 0.2]


def oscillators(k):
    """Return three limit cycles. Uncoupled, they turn at the rates w − s and attract at 2."""
    let = {f"r{j}": f"x{j}^2 + y{j}^2" for j in "123"}
    equations = []
    for j, other in zip("123", "231", strict=True):
        equations += [f"(1 - r{j})*x{j} - (w{j} - s*r{j})*y{j} + k*x{other}"]
        equations += [f"(1 - r{j})*y{j} + (w{j} - s*r{j})*x{j}"]
    parameters = {"w1": 1.3, "w2": 0.3 + 7**0.5, "w3": 0.3 + 19**0.5, "s": 0.3, "k": k}
    return torus.Flow([c + j for j in "123" for c in "xy"], equations, parameters, let=let)


def turning(**parameters):
    """Return a map of two phases that pull at each other."""
    equations = ["x + w1 + k*sin(2*pi*(y - x))/(2*pi)", "y + w2"]
    parameters = {"w1": 2**0.5 - 1, "w2": 0.43, "k": 0.0} | parameters
    return torus.Map(["x", "y"], equations, parameters, angles={"x": 1, "y": 1})


@pytest.fixture(scope="module")
def forced():
    return torus.torus(FORCED, CIRCLE, dimension=3, rho=[0.44], engine="scipy").solve()


def integrated(state, time, start=0.0):
    """Return the state at `time` of the model FORCED, by direct integration from `start`."""

    def slope(t, z):
        return z[1], 0.3 * (1 - z[0] ** 2) * z[1] - z[0] + 0.5 * np.cos(TONES * t).sum()

    return solve_ivp(slope, (start, time), state, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


@settings(max_examples=20)
@given(st.lists(st.sampled_from([1, 3, 5, 7]), min_size=3, max_size=5), st.integers(1, 6))
def test_slabs_transform_as_numpy_does(shape, n):
    grid = SlabGrid(tuple(shape), Ranks())
    random = np.random.default_rng(n)
    values = random.standard_normal((grid.size, n))
    direction = random.standard_normal(len(shape))
    modes = np.fft.rfftn(values.reshape(*shape, n), axes=range(len(shape)), norm="forward")
    assert grid.spectrum(values) == pytest.approx(modes.reshape(-1, n), abs=1e-12)
    assert grid.values(grid.spectrum(values), n) == pytest.approx(values, abs=1e-12)
    by_modes = grid.filtered(values, 2j * np.pi * (grid.wave_numbers @ direction))
    assert grid.derivative(values, direction) == pytest.approx(by_modes, abs=1e-10)
    places = random.random((4, len(shape)))
    plain = Grid(tuple(shape), Ranks()).interpolated(values, places)
    assert grid.interpolated(values, places) == pytest.approx(plain, abs=1e-11)


def test_a_trajectory_stays_on_a_three_torus(forced):
    end = integrated(forced(0.0, 0.3, 0.0), 7.4 * forced["T"])
    assert end == pytest.approx(forced(0.0, 0.3, 7.4), abs=2e-8)
    samples = forced(*np.random.default_rng(0).random((3, 20_000)))[:, 0]
    assert 0 < forced["max.x"] - samples.max() < 5e-3 and 0 < samples.min() - forced["min.x"] < 5e-3


def test_a_perturbed_trajectory_reaches_the_predicted_phase(forced):
    start = forced(0.0, 0.3, 0.0) + np.array([1e-4, -2e-4])
    phases = forced.asymptotic_phase(start, tau=[0, 0])
    assert phases[1] - 0.3 == pytest.approx(
        forced.phase_response(0, 0.3, 0) @ [1e-4, -2e-4], abs=1e-7
    )
    end = integrated(start, 20 * forced["T"])
    assert end == pytest.approx(forced(0.0, phases[1], 20.0), abs=1e-7)
    far = forced.asymptotic_phase([0.5, 0.0], tau=[0.25, 0.25 * 1.4**0.5], returns=15)
    end = integrated([0.5, 0.0], 30 * forced["T"], 0.25 * forced["T"])
    assert end == pytest.approx(forced(far[0], far[1], 30.0), abs=1e-7) and far[2] == 0.25


def test_sensitivities_agree_with_differences(forced):
    ends = [torus.torus(FORCED, forced, dimension=3, at={"c": c}).solve() for c in (0.2999, 0.3001)]
    for name in ("rho.2", "x2"):
        slope = (ends[1][name] - ends[0][name]) / 2e-4
        assert forced[f"d({name})/d(c)"] == pytest.approx(slope, abs=1e-7)


@pytest.mark.slow
def test_an_autonomous_torus_from_a_simulation():
    point = torus.torus(
        oscillators(0.0), simulate=[1, 0, 0.5, 0.5, 0, 1], dimension=3, T=6.3, rho=[4.36, 2.65]
    ).solve()
    assert point["T", "rho.1", "rho.2"] == pytest.approx([2 * np.pi, 19**0.5, 7**0.5], abs=1e-9)
    assert point["d(rho.1)/d(w3)", "d(T)/d(s)"] == pytest.approx([1, 2 * np.pi], abs=1e-7)
    misses = np.abs(np.subtract(point.spectrum().lyapunov, [0, 0, 0, -2, -2, -2]))
    assert (misses <= point.spectrum().lyapunov_errors).all() and point["error.lyapunov"] < 1e-3
    assert point.spectrum().verdict == "attracting"
    angles = (0.1, 0.2, 0.3)
    duals = [point.phase_response(*angles, of=name) for name in ("phi1", "phi2", "tau")]
    tangents = [point.tangent(*angles, along=name) for name in ("phi1", "phi2", "tau")]
    assert np.array(duals) @ np.array(tangents).T == pytest.approx(np.eye(3), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "words"), [(4, "3 independent.*fewer"), (2, "dimension")])
def test_another_number_of_frequencies_is_said(dimension, words):
    with pytest.raises(torus.NumericalError, match=words):
        torus.torus(
            FORCED if dimension > 2 else oscillators(0.0),
            simulate=[1, 0] if dimension > 2 else [1, 0, 1, 0, 1, 0],
            dimension=dimension,
        )


def test_more_frequencies_than_were_asked_for():
    model = torus.Map(
        ["x", "y", "z"],
        ["x + sqrt(2)", "y + sqrt(3)", "z + sqrt(7)"],
        angles=dict.fromkeys("xyz", 1),
    )
    with pytest.raises(
        torus.NumericalError, match=r"3 independent frequencies, more.*dimension = 3"
    ):
        torus.torus(model, simulate=[0, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"guess": FLAT}, {"simulate": [0.1, 0.2, 0.9]}])
def test_a_map_finds_its_rotation_vector(start):
    point = torus.torus(SHEARED, **start, engine="scipy").solve()
    assert point["rho.1", "rho.2"] == pytest.approx(RHO, abs=1e-9)
    assert abs(point["Y2"] - 0.06) < point["error.estimate"] + 1e-12
    spectrum = point.spectrum()
    k = spectrum.gamma.divisors[0].wave_number
    assert spectrum.gamma.divisors[0].at_rho == pytest.approx(
        abs(np.exp(2j * np.pi * RHO @ k) - 1), abs=1e-6
    )
    circle = np.exp(-2j * np.pi * spectrum.wave_vectors() @ RHO) - 1
    assert spectrum.eigenvalues()[:, 0] == pytest.approx(circle, abs=1e-6)
    assert spectrum.gamma_hat.radius == pytest.approx(0.5, abs=1e-6)


@pytest.mark.slow
def test_one_rho_is_held_and_varied_while_the_other_is_free():
    problem = torus.torus(SHEARED, FLAT, rho=[0.434, 0.712], free=["rho", "c"], engine="scipy")
    end = problem.add_monitor("total", "rho.1 + rho.2").follow("rho.2", 0.7131)[-1]
    assert end["c"] == pytest.approx(5 * (3**0.5 - 1 - 0.7131), abs=1e-8)
    assert end["total"] == pytest.approx(RHO.sum(), abs=1e-9)


def test_a_double_cover_is_reduced():
    point = torus.torus(SHEARED, ["phi1 + phi2", "phi1 - phi2", 0.2], engine="scipy").solve()
    winding = [point(*unit)[:2] - point(0, 0)[:2] for unit in np.eye(2)]
    assert abs(np.linalg.det(winding)) == pytest.approx(1) and not point.warnings
    assert np.array(winding).T @ point["rho.1", "rho.2"] % 1 == pytest.approx(RHO, abs=1e-9)


def test_a_near_resonance_is_named():
    with pytest.raises(torus.StoppedShort, match=r"k = \(1, -1\)") as stop:
        torus.torus(turning(), ["phi1", "phi2"], max_q=600, tolerance=1e-6, engine="scipy").follow(
            "k", 0.12
        )
    assert stop.value.cause == "resonance" and stop.value.details["resonance"]["k"] == [1, -1]
    assert "k = (1, -1)" in stop.value.branch[-1].warnings[0]


@pytest.mark.parametrize(
    ("coupling", "verdict"), [(0.0, "saddle"), (4.0, "not normally hyperbolic")]
)
def test_a_saddle_needs_continuous_bundles(coupling, verdict):
    """The Schrödinger cocycle has the exponent log(coupling/2), and in its spectrum no bundles."""
    energy = 0.0 if coupling else 3.0
    equations = [f"({energy} + {coupling}*cos(a) + 0.3*cos(b))*x - y", "x"]
    model = torus.Map(["x", "y"], equations, forcing={"a": "pi*(sqrt(5) - 1)", "b": "2*pi*sqrt(2)"})
    point = torus.torus(model, [0, 0], engine="scipy").solve()
    rows = np.array([1.0, 0.3])
    total = 0.0
    steps = np.arange(50_000)
    terms = (
        energy
        + coupling * np.cos(np.pi * (5**0.5 - 1) * steps)
        + 0.3 * np.cos(2 * np.pi * 2**0.5 * steps)
    )
    for term in terms:
        rows = np.array([term * rows[0] - rows[1], rows[0]])
        size = np.hypot(*rows)
        total += np.log(size)
        rows = rows / size
    assert abs(point["lyapunov.1"] - total / len(steps)) < point["error.lyapunov.1"] + 2e-4
    assert point.spectrum().verdict == verdict


def test_vectors_with_a_mass_under_three_tones():
    rates = np.linspace(1, 5, 50)
    tones = np.array([1.0, 2**0.5, 3**0.5])
    model = torus.Flow(
        ["u"],
        ["-r*u + cos(a) + cos(b) + cos(c)"],
        sizes={"u": 50},
        arrays={"r": rates},
        mass={"u": 2},
        forcing=dict(zip("abc", tones, strict=True)),
        monitors={"u2": "mean(u^2)"},
    )
    point = torus.torus(model, simulate=[0], exponents=2, engine="scipy").solve()
    assert point["u2"] == pytest.approx(
        (0.5 / np.add.outer(rates**2, 4 * tones**2)).sum() / 50, rel=1e-9
    )
    assert point["lyapunov.1", "lyapunov.2"] == pytest.approx(-rates[:2] / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"dimension": 3, "rho": [0.4, 0.5]}, "one value for each free angle"),
        ({"dimension": 3, "discretization": "collocation"}, "Use 'fourier'"),
        ({"dimension": 5}, "only 4 dimensions"),
        ({"dimension": 3, "free": ["a", "c"]}, "for each of rho.2"),
        ({"dimension": 3, "q": 2_000_000_000}, "memory|indices"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(torus.InputError, match=words):
        torus.torus(FORCED, CIRCLE, **arguments)


@pytest.mark.slow
def test_a_ladder_is_stored_and_reported(tmp_path, capsys):
    out = str(tmp_path / "run")
    job = [str(JOBS / "map-torus.toml"), "--engine", "scipy"]
    assert main(["run", *job, "--dry-run"]) == 0 and "9 × 9" in capsys.readouterr().out
    assert (
        main(["ladder", *job, "--set", "continuation.to=0.1", "--max-q", "900", "--out", out]) == 0
    )
    run = torus.load(out)
    limit = run.info["ladder"]["limits"]["Y2"]
    assert abs(limit["value"] - 0.045) <= limit["uncertainty"] < 1e-8
    assert len(run.ladder) > 3 and 400 < run.ladder[-1]["mesh.q"] <= 900
    assert run[-1](0.25, 0.0)[2] == pytest.approx(
        0.2 + 0.1 * np.cos(2 * np.pi * run[-1](0.25, 0.0)[0])
    )
    assert main(["report", out]) == 0
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(words in page for words in ("one turn of an angle", "red advances", "Twelve"))


def on_ranks():
    """Print what must not depend on the ranks."""
    flow = torus.torus(FORCED, CIRCLE, dimension=3, rho=0.44, tolerance=1e-7).solve()
    torus.run(torus.torus(SHEARED, FLAT), sys.argv[1], overwrite=True)
    stored = torus.load(sys.argv[1])[-1]
    results = [
        *flow["rho.2", "d(x2)/d(a)", "lyapunov.2", "max.v"],
        *flow.asymptotic_phase([2, 0], tau=[0, 0]),
    ]
    results += [
        *stored["rho.1", "d(rho.2)/d(s)", "min.Y"],
        *stored.spectrum().lyapunov,
        *stored(0.1, 0.2),
    ]
    print(json.dumps(np.round(results, 12).tolist()) + "\n", end="")


def test_results_do_not_depend_on_the_ranks(mpirun, tmp_path):
    code = "import test_higher_tori as t; t.on_ranks()"
    runs = [
        mpirun(k, sys.executable, "-c", code, tmp_path / "run", cwd=Path(__file__).parent)
        for k in (1, 2, 3)
    ]
    first, *others = (json.loads(line) for run in runs for line in run.stdout.splitlines())
    assert len(others) == 5
    assert np.array(others) == pytest.approx(np.tile(first, (5, 1)), abs=1e-7)
