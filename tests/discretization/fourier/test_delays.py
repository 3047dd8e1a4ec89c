"""Delay equations, against closed forms, differences and the method of steps."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_jobs import JOBS
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw

import torus
from torus.cli import main
from torus.jobs.reading import read_job

FEEDBACK = read_job(JOBS / "delay-orbit.toml").model
CIRCLE = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)"]


def by_steps(slope, past, state, delay, count):
    """Integrate z′ = slope(z, z(t − delay)) by the method of steps, from a `past` and a `state`.

    Returns the last of `count` stretches of one delay each, as a function of time.
    """
    for k in range(count):

        def now(t, z, past=past):
            return slope(z, past(t - delay))

        span = (k * delay, (k + 1) * delay)
        stretch = solve_ivp(now, span, state, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12)
        past = stretch.sol
        state = stretch.y[:, -1]
    return past


@settings(max_examples=8)
@given(st.floats(0.1, 15.0), st.floats(-0.9, 3.0).filter(lambda k: abs(k) > 0.05))
def test_a_linear_response_and_its_exponents(d, k):
    model = torus.Flow(
        ["x"],
        ["-x - k*delay(x, d) + cos(t)"],
        {"d": d, "k": k},
        forcing={"t": 1},
        monitors={"x2": "x^2"},
    )
    point = torus.orbit(model, [0], engine="scipy").solve()
    gain = 1j + 1 + k * np.exp(-1j * d)
    assert point["x2"] == pytest.approx(0.5 / abs(gain) ** 2, rel=1e-9)
    assert point["d(x2)/d(d)"] == pytest.approx(
        (1j * k * np.exp(-1j * d) / gain).real / abs(gain) ** 2, abs=1e-7
    )
    roots = np.sort([lambertw(-k * d * np.exp(d), j).real / d - 1 for j in range(-8, 9)])[::-1]
    spectrum = point.spectrum()
    assert (
        np.abs(spectrum.lyapunov - roots[: len(spectrum.lyapunov)])
        <= np.array(spectrum.lyapunov_errors) + 1e-12
    ).all()
    assert spectrum.lyapunov_errors[0] < 1e-5 and spectrum.verdict == (
        "saddle" if roots[0] > 0 else "attracting"
    )


def test_a_kick_shifts_the_phase_as_predicted():
    point = torus.orbit(FEEDBACK, CIRCLE, engine="scipy").solve()
    T = point["T"]
    kick = np.array([1e-4, 2e-4])

    def slope(z, past):
        return z[1], 0.3 * (1 - z[0] ** 2) * z[1] - z[0] + 0.1 * past[0]

    late = by_steps(slope, lambda t: point(0.2 + t / T), point(0.2) + kick, 2.0, 25)(50.0)
    assert late == pytest.approx(point(0.2 + point.phase_response(0.2) @ kick + 50 / T), abs=1e-7)
    with pytest.raises(torus.InputError, match="no phase"):
        point.asymptotic_phase([2, 0])


@pytest.mark.slow
def test_two_delays_in_python_and_in_a_monitor():
    def rhs(x, p, past):
        return x[1], 0.3 * (1 - x[0] ** 2) * x[1] - x[0] + 0.1 * past[0][0] - 0.05 * past[1][1]

    monitors = {"lagged": "x*delay(x, 2*d)"}
    parameters = {"d": 4.5}
    text = ["v", "0.3*(1 - x^2)*v - x + 0.1*delay(x, 2*d) - 0.05*delay(v, 1)"]
    models = (
        torus.Flow(["x", "v"], text, parameters, monitors=monitors),
        torus.Flow(["x", "v"], rhs, parameters, monitors=monitors, delays=["2*d", 1]),
    )
    points = [torus.orbit(model, CIRCLE, engine="scipy").solve() for model in models]
    ends = [torus.orbit(models[0], points[0], at={"d": d}).solve() for d in (4.4999, 4.5001)]
    assert points[0]["T"] < 9 and points[1]["lyapunov.2"] == pytest.approx(
        points[0]["lyapunov.2"], abs=1e-6
    )
    for name in ("T", "lagged"):
        for point in points:
            assert point[f"d({name})/d(d)"] == pytest.approx(
                (ends[1][name] - ends[0][name]) / 2e-4, abs=1e-6
            )


@pytest.mark.slow
def test_the_mackey_glass_orbit_doubles(tmp_path):
    arguments = ["--example", "mackey-glass", "--engine", "scipy", "--out", str(tmp_path / "run")]
    assert main(["run", *arguments]) == 0
    run = torus.load(tmp_path / "run")
    (doubling,) = run.of_type("period-doubling")
    d, T = doubling["d"], doubling["T"]

    def slope(z, past):
        return 0.2 * past / (1 + past**10) - 0.1 * z

    path = by_steps(slope, lambda t: doubling(t / T), doubling(0.0) + 1e-5, d, 30)
    # What is left of a kick, beside its shift of the phase, changes its sign in each period.
    shift = 1e-5 * doubling.phase_response(0.0)[0]
    time = 29.5 * d
    earlier = by_steps(
        slope, lambda t: doubling(t / T), doubling(0.0) + 1e-5, d, int((time - T) / d) + 1
    )
    gaps = [
        stretch(t)[0] - doubling(t / T + shift)[0]
        for stretch, t in ((path, time), (earlier, time - T))
    ]
    assert gaps[0] / gaps[1] == pytest.approx(-1, abs=0.01)
    assert [run[0].stability, run[-1].stability] == ["attracting", "saddle"]
    assert main(["report", str(tmp_path / "run")]) == 0


def test_a_phase_that_follows_its_own_past():
    model = torus.Flow(
        ["a"],
        ["1 + 0.4*sin(delay(a, d) - a) + e*sin(a)"],
        {"d": 1.5, "e": 0.05},
        angles={"a": "2*pi"},
    )
    end = torus.orbit(model, simulate=[0.0], engine="scipy").follow("e", 0.0)[-1]
    assert 2 * np.pi / end["T"] == pytest.approx(
        brentq(lambda w: 1 - 0.4 * np.sin(1.5 * w) - w, 0, 2), abs=1e-9
    )


def test_a_large_model_with_a_delay():
    rates = np.linspace(1, 30, 60)
    model = torus.Flow(
        ["u"],
        ["-r*u - 0.8*delay(u, 1) + cos(t)"],
        sizes={"u": 60},
        arrays={"r": rates},
        mass={"u": 2},
        forcing={"t": 1},
        monitors={"u2": "mean(u^2)"},
    )
    point = torus.orbit(model, simulate=[0], exponents=2, engine="scipy").solve()
    assert point["u2"] == pytest.approx(
        np.mean(0.5 / abs(2j + rates + 0.8 * np.exp(-1j)) ** 2), rel=1e-8
    )
    roots = lambertw(-0.4 * np.exp(rates / 2)).real - rates / 2
    assert abs(point["lyapunov.1"] - roots.max()) < point["error.lyapunov.1"] + 1e-9 < 1e-4


def test_a_delay_is_continued_to_zero_and_no_further():
    problem = torus.orbit(FEEDBACK.with_parameters(d=0.2), CIRCLE, engine="scipy")
    plain = torus.orbit(torus.Flow(["x", "v"], ["v", "0.3*(1 - x^2)*v - 0.9*x"]), CIRCLE).solve()
    end = problem.follow("d", 0.0)[-1]
    assert end["T", "lyapunov.2"] == pytest.approx(plain["T", "lyapunov.2"], abs=1e-7)
    with pytest.raises(torus.StoppedShort, match="negative"):
        problem.follow("d", -0.2)


@pytest.mark.parametrize(
    ("kind", "text", "words"),
    [
        (torus.Flow, "delay(x, -d)", "not negative"),
        (torus.Flow, "delay(x, d + x)", "State-dependent"),
        (torus.Flow, "delay(x, d + cos(t))", "only on parameters"),
        (torus.Flow, "delay(2*x, d)", "a state's name"),
        (torus.Flow, "delay(x)", r"write delay\(x, d\)"),
        (torus.Map, "delay(x, d)", "a map has no delays"),
    ],
)
@pytest.mark.parametrize("start", ["guess", "simulate"])
def test_what_is_no_constant_delay_is_refused(kind, text, words, start):
    with pytest.raises(torus.InputError, match=words):
        torus.orbit(kind(["x"], [text], {"d": 1}, forcing={"t": 1}), **{start: [0]})


def on_ranks():
    """Print what must not depend on the ranks."""
    model = read_job(JOBS / "delay-torus.toml").model
    circle = [text.replace("tau", "phi") for text in CIRCLE]
    point = torus.torus(model, circle, tolerance=1e-7, exponents=3).solve()
    results = [*point["rho", "d(rho)/d(d)", "lyapunov.2"], *point.phase_response(0.1, 0.2)]
    print(json.dumps(results) + "\n", end="")


def test_results_do_not_depend_on_the_ranks(mpirun):
    code = "import test_delays as t; t.on_ranks()"
    runs = [mpirun(k, sys.executable, "-c", code, cwd=Path(__file__).parent) for k in (2, 3)]
    results = np.array([json.loads(line) for run in runs for line in run.stdout.splitlines()])
    assert results == pytest.approx(np.tile(results[0], (5, 1)), abs=1e-6)
    assert results[0, :2] == pytest.approx([0.455958991323, 0.0212328458], abs=1e-6)
