"""Results that satisfy the discrete equations, and yet need a warning or a finer mesh."""

import numpy as np
import pytest

import torus

CIRCLE = ["x - y - (x^2 + y^2)*x", "x + y - (x^2 + y^2)*y"]
ROUGH = {"duty": "step(x - c)", "kink": "abs(x - c)"}


def averages(c):
    """Of the rough monitors over x = cos(θ)."""
    return {
        "duty": np.arccos(c) / np.pi,
        "kink": 2 / np.pi * (np.sqrt(1 - c * c) + c * np.arcsin(c)),
    }


def warned(solution, words):
    return any(words in warning for warning in solution.warnings)


def turning(turns):
    return [f"cos({2 * turns}*pi*tau)", f"sin({2 * turns}*pi*tau)"]


@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.parametrize("c", [0.1, 0.3, 0.55, 0.7])
def test_a_rough_monitor_of_an_orbit_is_averaged_well(name, c):
    model = torus.Flow(["x", "y"], CIRCLE, {"c": c}, monitors={name: ROUGH[name]})
    found = torus.orbit(model, turning(1)).solve()
    error = abs(found[name] / averages(c)[name] - 1)
    assert error < min(1e-6, 5 * found["error.monitors"] + 1e-9)
    assert warned(found, "jumps") == np.isnan(found[f"d({name})/d(c)"]) == (name == "duty")


@pytest.mark.parametrize("c", [0.1, 0.55])
def test_a_jump_on_a_curve_shows_in_the_error_of_its_monitor(c):
    parameters, monitors = {"c": c, "w": 1.0}, {"duty": ROUGH["duty"]}
    model = torus.Map(["x"], ["cos(t)"], parameters, forcing={"t": "w"}, monitors=monitors)
    found = torus.curve(model, [0], max_q=3000).solve()
    assert abs(found["duty"] / averages(c)["duty"] - 1) < 3 * found["error.monitors"] < 1e-2
    assert warned(found, "jumps") and np.isnan(found["d(duty)/d(c)"])


@pytest.mark.parametrize("turns", [1, 2, 3, 6, 11])
def test_an_orbit_that_is_covered_several_times_is_reduced(turns):
    found = torus.orbit(torus.Flow(["x", "y"], CIRCLE, {"c": 0}), turning(turns)).solve()
    assert found["T"] == pytest.approx(2 * np.pi, rel=1e-9) and not found.warnings


@pytest.mark.parametrize("turns", [1, 2])
def test_a_double_cover_whose_rho_is_held_says_so(turns):
    model = torus.Map(["x"], ["x + a + 0.05*sin(2*pi*x)"], {"a": 0.618}, angles={"x": 1})
    found = torus.curve(model, [f"{turns}*phi"], rho=f"golden/{turns}", free="a").solve()
    assert warned(found, "2 times in phi") == (turns == 2)


@pytest.mark.parametrize("turns", [2, 3])
def test_a_curve_that_is_covered_several_times_is_reduced(turns):
    model = torus.Map(["x"], ["x + a + 0.05*sin(2*pi*x)"], {"a": 0.618}, angles={"x": 1})
    once, found = (torus.curve(model, [f"{k}*phi"]).solve() for k in (1, turns))
    assert found["rho", "d(rho)/d(a)"] == pytest.approx(once["rho", "d(rho)/d(a)"], rel=1e-8)
    assert found(1.0) - found(0.0) == pytest.approx(1.0) and not found.warnings


@pytest.mark.parametrize(("by_phi", "by_tau", "twist"), [(2, 1, 0), (1, 2, 0), (1, 3, 1)])
def test_a_torus_that_is_covered_several_times_is_reduced(by_phi, by_tau, twist):
    second = ["u*(1 - u^2 - w^2) - k*w", "w*(1 - u^2 - w^2) + k*u"]
    model = torus.Flow(["x", "y", "u", "w"], [*CIRCLE, *second], {"c": 0, "k": 0.2**0.5})
    guess = [f"{f}(2*pi*({by_phi}*phi + {twist}*tau))" for f in ("cos", "sin")]
    found = torus.torus(model, [*turning(by_tau), *guess]).solve()
    assert found["T"] == pytest.approx(2 * np.pi, rel=1e-9) and not found.warnings
    assert found["rho"] % 1 == pytest.approx(0.2**0.5, rel=1e-9)


@pytest.mark.parametrize(
    ("swing", "verdict"), [(0.1, "attracting"), (0.5, "not normally hyperbolic")]
)
def test_under_rational_forcing_every_periodic_orbit_must_attract(swing, verdict):
    model = torus.Map(["x"], ["(0.8 + s*cos(2*t))*x"], {"s": swing, "w": np.pi}, forcing={"t": "w"})
    spectrum = torus.curve(model, [0]).solve().spectrum()
    assert spectrum.lyapunov[0] < 0
    assert spectrum.verdict == verdict


@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.parametrize("c", [0.1, 0.55])
def test_a_rough_monitor_of_a_segment_is_treated_like_that_of_an_orbit(name, c):
    model = torus.Flow(["x", "y"], CIRCLE, {"c": c}, monitors={name: ROUGH[name]})
    found = torus.trajectory(model, [1, 0], T=2 * np.pi).solve()
    assert found[name] == pytest.approx(averages(c)[name], rel=1e-8)
    assert warned(found, "jumps") == np.isnan(found[f"d({name})/d(c)"]) == (name == "duty")
    assert np.isfinite(found["d(x_end)/d(T)"])


def test_a_monitor_that_jumps_has_no_sensitivities_however_they_are_asked_for(tmp_path):
    flow = torus.Flow(["x"], ["a + cos(theta) - x"], {"a": 0.2}, forcing={"theta": 1})
    problem = torus.orbit(flow, ["0"]).add_average("duty", "(1 + sign(x))/2")
    for point in (problem.solve(), torus.run(problem, tmp_path)[0]):
        assert any("'duty' jumps" in warning for warning in point.warnings)
        for direct in (False, True):
            assert np.isnan(point.differentiate("duty", direct=direct)["duty", "a"])
        assert "no derivative" in point.differentiate("a", fix="duty", free="a").undefined
