"""Periodic orbits and tori of flows, against closed forms, integration and finite differences."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torus
from torus.jobs.reading import read_job

LOOP = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)"]
VAN_DER_POL = read_job("van-der-pol-orbit").model
PERIOD_AT_ONE = 6.663286859323130
TAU = np.linspace(0, 1, 23)


@pytest.mark.parametrize(("degree", "counts"), [(2, (40, 80)), (3, (30, 60)), (4, (20, 40))])
def test_the_error_falls_at_twice_the_degree(degree, counts):
    errors, model = [], VAN_DER_POL.with_parameters(mu=1)
    for count in counts:
        mesh = np.linspace(0, 1, count + 1)
        orbit = torus.orbit(model, LOOP, T=6.6, degree=degree, intervals=mesh).solve()
        errors.append(abs(orbit["T"] / PERIOD_AT_ONE - 1))
        assert errors[-1] < 1.1 * orbit["error.estimate"]
        assert orbit["error.estimate"] < 1e-9 or "too few" in orbit.warnings[0]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.5)


def test_a_stiff_relaxation_orbit():
    orbit = torus.orbit(VAN_DER_POL, LOOP).follow("mu", 50)[-1]

    def field(_, x):
        return [x[1], 50 * (1 - x[0] ** 2) * x[1] - x[0]]

    path = solve_ivp(
        field, (0, 200), orbit(0.0), "LSODA", events=lambda _, x: x[0], rtol=1e-12, atol=1e-13
    )
    assert orbit["T"] == pytest.approx(path.t_events[0][2] - path.t_events[0][0], rel=1e-9)


def test_a_repelling_orbit():
    orbit = torus.orbit(VAN_DER_POL.with_parameters(mu=-0.1), LOOP).follow("mu", -5)[-1]
    assert orbit["T"] == pytest.approx(11.61223066772, abs=1e-8)
    assert orbit["lyapunov.1"] == pytest.approx(7.3587944461, abs=1e-6)


@pytest.mark.parametrize(("second", "x_unit", "v_unit"), [(1e-6, 1, 1e6), (1e6, 1e-3, 1e3)])
def test_an_orbit_in_any_units(second, x_unit, v_unit):
    units = {"s": second, "X": x_unit, "V": v_unit, "mu": 0.1}
    model = torus.Flow(["x", "v"], ["X*v/V/s", "V*(mu*(1 - (x/X)^2)*v/V - x/X)/s"], units)
    branch = torus.orbit(model, [f"X*{LOOP[0]}", f"V*{LOOP[1]}"]).follow("mu", 1)
    twin = torus.orbit(VAN_DER_POL, LOOP).follow("mu", 1)
    assert branch[-1]["T"] / second == pytest.approx(PERIOD_AT_ONE, rel=1e-9)
    assert branch[-1]["d(T)/d(mu)"] / second == pytest.approx(0.7315965977659, rel=1e-7)
    assert len(branch) <= len(twin) + 2


def test_an_orbit_that_rotates():
    model = torus.Flow(["x"], ["a - sin(x)"], {"a": 1.5}, angles={"x": "2*pi"})
    orbit = torus.orbit(model, ["2*pi*tau"]).follow("a", 1.01)[-1]
    assert orbit["T"] == pytest.approx(2 * np.pi / np.sqrt(1.01**2 - 1), rel=1e-9)
    assert orbit["d(T)/d(a)"] == pytest.approx(-1.01 * orbit["T"] / (1.01**2 - 1), rel=1e-7)


def test_two_tones_through_a_linear_filter():
    model = torus.Flow(
        ["x"],
        ["-a*x + cos(s) + cos(t)"],
        {"a": 0.3, "u": 1.1, "w": 2.9},
        forcing={"s": "u", "t": "w"},
        monitors={"power": "x^2"},
    )
    solution = torus.torus(model, [0]).solve()
    gains = 1 / (0.3 + 1j * np.array([1.1, 2.9]))
    angles = 2 * np.pi * np.column_stack([TAU, 0.2 + TAU * 2.9 / 1.1])
    np.testing.assert_allclose(
        solution(0.2, TAU)[:, 0], (np.exp(1j * angles) @ gains).real, atol=1e-9
    )
    expected = {
        "power": (abs(gains) ** 2).sum() / 2,
        "d(power)/d(a)": -0.3 * (abs(gains) ** 4).sum(),
        "d(power)/d(u)": -1.1 * abs(gains[0]) ** 4,
        "d(power)/d(w)": -2.9 * abs(gains[1]) ** 4,
        "d(T)/d(u)": -2 * np.pi / 1.1**2,
        "d(rho)/d(u)": -2.9 / 1.1**2,
    }
    assert {name: solution[name] for name in expected} == pytest.approx(expected, abs=1e-8)


def test_a_torus_that_winds_around_both_its_angles():
    model = torus.Flow(
        ["x", "y"],
        ["a - sin(x)", "b - sin(y)"],
        {"a": 2.0, "b": 3.0},
        angles={"x": "2*pi", "y": "2*pi"},
    )
    solution = torus.torus(model, ["2*pi*tau", "2*pi*phi"]).solve()
    assert solution["rho"] == pytest.approx(np.sqrt(8 / 3), abs=1e-9)
    assert solution["d(rho)/d(b)"] == pytest.approx(3 / np.sqrt(24), abs=1e-8)
    assert solution["d(T)/d(b)"] == pytest.approx(0, abs=1e-8)


def test_sensitivities_on_a_forced_torus_agree_with_differences():
    job = read_job("forced-van-der-pol")
    model = job.model.with_parameters(a=0.5).with_monitors({"work": "a*cos(theta)*v + x^2"})

    def solved(**changed):
        return torus.torus(model.with_parameters(changed), job.start.guess, rho=0.618).solve()

    solution = solved()
    for name in ("a", "omega"):
        above, below = (solved(**{name: model.parameters[name] + h}) for h in (1e-4, -1e-4))
        for of in ("rho", "T", "work"):
            slope = (above[of] - below[of]) / 2e-4
            assert solution[f"d({of})/d({name})"] == pytest.approx(slope, abs=1e-6)


def test_an_equilibrium_is_not_taken_for_an_orbit():
    model = torus.Flow(["x", "v"], ["v", "-x - 0.1*v"])
    with pytest.raises(torus.NumericalError, match="No solution was found"):
        torus.orbit(model, LOOP, T=6.3).solve()


def test_a_state_that_vanishes_by_cancellation():
    """The unit circle, whose normal plane turns by π in a period and has exponents a and −1."""
    model = torus.Flow(
        ["x", "y", "z"],
        ["-y + c*dr", "x + s*dr", "u/2 + (a - 1)/2*z + (a + 1)/2*(s*u - c*z)"],
        {"a": -0.2},
        let={
            "r": "hypot(x, y)",
            "u": "r - 1",
            "c": "x/r",
            "s": "y/r",
            "dr": "-z/2 + (a - 1)/2*u + (a + 1)/2*(c*u + s*z)",
        },
    )
    branch = torus.orbit(model, ["cos(2*pi*tau)", "sin(2*pi*tau)", 0], T=6.2).follow("a", 0.2)
    assert branch[0]["solver.newton"] < 8
    assert branch.of_type("period-doubling")[0]["a"] == pytest.approx(0, abs=1e-9)
    assert branch[-1]["lyapunov.1"] == pytest.approx(0.2, abs=1e-8)
