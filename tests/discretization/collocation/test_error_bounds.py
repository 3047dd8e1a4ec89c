"""Stated errors against true ones, and features that a mesh could step over."""

import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from known_solutions import trial
from scipy.special import i0e

import torus

PULSE = "sqrt(2*pi*k)*exp(k*(cos(t - c) - 1))"
PULSES = {
    "curve": torus.Map(
        ["x"], [f"cos(t) + {PULSE}"], {"k": 1, "c": 0}, forcing={"t": "2*pi*golden"}
    ),
    "orbit": torus.Flow(["x"], [f"-x + cos(t) + {PULSE}"], {"k": 1, "c": 0}, forcing={"t": 1}),
    "torus": torus.Flow(
        ["x"], [f"-x + cos(s) + {PULSE}"], {"k": 1, "c": 0}, forcing={"t": 1, "s": "golden"}
    ),
}


def test_the_estimate_is_a_bound_and_not_much_more():
    ratios = np.array([np.divide(*trial(seed)) for seed in range(24)])
    assert ratios.min() >= 1 and np.median(ratios) < 10


@pytest.mark.parametrize("kind", PULSES)
@settings(max_examples=2)
@given(st.floats(4, 6.5), st.floats(0.3, 6))
@example(6.0, 2.0)
def test_a_narrow_pulse_is_found(kind, power, place):
    k, model = 10**power, PULSES[kind].with_monitors({"mean": "x"})
    found = getattr(torus, kind)(model.with_parameters(k=k, c=place), [0], engine="scipy").solve()
    assert found["mean"] == pytest.approx(np.sqrt(2 * np.pi * k) * i0e(k), rel=1e-8)


@pytest.mark.parametrize(("kind", "problem"), [(torus.Map, torus.curve), (torus.Flow, torus.orbit)])
def test_a_narrow_pulse_in_a_monitor_is_found(kind, problem):
    model = kind(["x"], ["-x/2 + cos(t)"], {"k": 1e6, "c": 2}, forcing={"t": 1})
    found = problem(model.with_monitors({"mean": f"1 + {PULSE}"}), [0]).solve()
    assert found["mean"] == pytest.approx(1 + np.sqrt(2e6 * np.pi) * i0e(1e6), rel=1e-8)


def test_a_narrow_pulse_in_a_trajectory_is_found():
    flow = torus.Flow(["t", "x"], ["1", "1000*exp(-(1000*(t - 0.737))^2)"])
    found = torus.trajectory(flow, [0, 0], 2.0).solve()
    assert found["x_end"] == pytest.approx(np.sqrt(np.pi), rel=1e-8)


def close_exponents(gap):
    """A triangular cocycle in a turning frame. The means of log |diagonal| are its exponents."""
    let = {"u": "cos(t)*x + sin(t)*y", "w": "cos(t)*y - sin(t)*x"}
    let |= {"U": "exp(-0.5 + 0.3*cos(t))*u + w*sin(t)", "W": f"exp(-0.5 - {gap} + 0.2*sin(t))*w"}
    equations = ["cos(t + om)*U - sin(t + om)*W", "sin(t + om)*U + cos(t + om)*W"]
    return torus.Map(["x", "y"], equations, {"om": 2.1}, let=let, forcing={"t": "om"})


@pytest.mark.parametrize("gap", [0.3, 1e-2, 1e-4, 0.0])
def test_each_exponent_lies_within_its_own_error(gap):
    found = torus.curve(close_exponents(gap), [0, 0]).solve()
    for i, exact in enumerate((-0.5, -0.5 - gap), 1):
        assert abs(found[f"lyapunov.{i}"] - exact) <= found[f"error.lyapunov.{i}"] < 1e-3
    assert found["error.lyapunov"] == max(found["error.lyapunov.1", "error.lyapunov.2"])


def on_ranks():
    for kind, model in PULSES.items():
        model = model.with_monitors({"mean": "x"}).with_parameters(k=1e5, c=2)
        mean = getattr(torus, kind)(model, [0]).solve()["mean"]
        assert mean == pytest.approx(np.sqrt(2e5 * np.pi) * i0e(1e5), rel=1e-8)
    found = torus.curve(close_exponents(1e-2), [0, 0]).solve()
    assert abs(found["lyapunov.2"] + 0.51) <= found["error.lyapunov.2"] < 1e-6
    circle = torus.Map(["x"], ["x + a + 0.05*sin(2*pi*x)"], {"a": 0.618}, angles={"x": 1})
    once, twice = (torus.curve(circle, [f"{k}*phi"]).solve()["rho"] for k in (1, 2))
    assert once == pytest.approx(twice, rel=1e-9)


@pytest.mark.parametrize("ranks", [2, 3])
def test_pulses_exponents_and_covers_on_several_ranks(mpirun, ranks):
    script = "import test_error_bounds; test_error_bounds.on_ranks()"
    mpirun(ranks, sys.executable, "-c", script, cwd=Path(__file__).parent)
