"""Starts that are stiff, or that settle too slowly to wait for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from start_checks import GOLDEN, van_der_pol
from torus_solvers.errors import NumericalError

import torus
from torus.models import Flow, Map
from torus.simulation import integrator
from torus.simulation.dense import DenseIntegrator
from torus.simulation.dynamics import Dynamics
from torus.simulation.lsoda import LsodaRadau
from torus.starts import outcomes
from torus.starts.shooting import attracting_orbit
from torus.starts.simulation import guess_from_simulation

ANGLES = np.random.default_rng(0).random((2, 200))


@pytest.fixture
def impatient(monkeypatch):
    """These transients outlast the usual allowance too, which only takes longer to spend."""
    monkeypatch.setattr(integrator, "MOST_EVALUATIONS", 100_000)


def radial(growth):
    """r' = r·growth(r²), and the angle turns at the rate 1 + 0.3 r²."""
    let = {"s": "x^2 + y^2", "g": growth, "w": "1 + 0.3*s"}
    return Flow(["x", "y"], ["g*x - w*y", "w*x + g*y"], let=let)


def radii(guess):
    return np.hypot(*guess.function(*ANGLES).T[:2])


@settings(max_examples=5)
@given(st.floats(4, 9), st.floats(0.1, 0.5))
def test_a_fast_oscillation_that_has_died_out_costs_no_steps(exponent, damping):
    K = 10**exponent

    def velocity(t, x):
        return K * np.array([x[1], np.cos(t) - x[0] - damping * x[1]])

    path = LsodaRadau(velocity, np.zeros(2), 0.0, 6.0, (1e-12, 1e-13))
    assert path.advance(60_000, 1e3) is None and path.finished
    exact = np.exp(6j) / (1 - K**-2 + 1j * damping / K)
    assert path.states[-1][0] == pytest.approx(exact.real, abs=1e-9)


def test_an_ordinary_flow_keeps_the_quick_method():
    trajectory = DenseIntegrator(Dynamics(van_der_pol(100.0)), [2, 0])
    assert len(trajectory.trace(400.0).times) > 4000 and not trajectory.dynamics.stiff


@pytest.mark.slow
def test_an_orbit_behind_a_fast_filter():
    equations = ["y", "z", "-0.8*z - y - x + s", "K*r", "K*(x^2 - s - 0.2*r)"]
    model = Flow(["x", "y", "z", "s", "r"], equations, {"K": 1e6})
    guess = guess_from_simulation(model, [0.1, 0, 0, 0, 0], "orbit")

    def reduced(t, u):  # To first order in 1/K the filter is a delay of 0.2/K.
        x, y, z = u
        return [y, z, -0.8 * z - y - x + x**2 - 0.4e-6 * x * y]

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "events": lambda t, u: u[1]}
    turns = solve_ivp(reduced, (0, 200), [0.1, 0, 0], **options).t_events[0]
    assert pytest.approx(turns[-1] - turns[-3], abs=2e-8) == guess.T


def test_a_forced_orbit_behind_a_fast_filter():
    equations = ["-3*s + cos(theta)", "K*r", "K*(x - s - 0.1*r)"]
    model = Flow(["x", "s", "r"], equations, {"K": 1e5}, forcing={"theta": "1"})
    guess = guess_from_simulation(model, [0, 0, 0], "orbit")
    exact = np.exp(2j * np.pi * ANGLES[1]) / (1j + 3 / (1 - 1e-10 + 1e-6j))
    assert guess.function(*ANGLES)[:, 0] == pytest.approx(exact.real, abs=1e-8)


@pytest.mark.slow
def test_a_relaxation_orbit_whose_jumps_strain_the_digits_of_the_time():
    mu = 1e5
    guess = guess_from_simulation(van_der_pol(mu), [2, 0], "orbit")
    leading_terms = (3 - 2 * np.log(2)) * mu + 3 * 2.33811 / mu ** (1 / 3)
    assert pytest.approx(leading_terms, rel=1e-8) == guess.T


@pytest.mark.parametrize(("damping", "omega"), [(1e-4, 1.37), (1e-6, 1.37), (1e-4, 1.0)])
def test_a_lightly_damped_forced_oscillator(impatient, damping, omega):
    equations = ["v", "-c*v - x + cos(theta)"]
    model = Flow(["x", "v"], equations, {"c": damping}, forcing={"theta": omega})
    guess = guess_from_simulation(model, [0, 0], "orbit")
    response = 1 / (1 - omega**2 + 1j * damping * omega)
    exact = (response * np.exp(2j * np.pi * ANGLES[1])).real
    assert guess.function(*ANGLES)[:, 0] == pytest.approx(exact, abs=1e-6 * abs(response))


@pytest.mark.parametrize("radius", [1e-4, 0.5])
def test_a_cycle_just_past_a_hopf_point(impatient, radius):
    with pytest.warns(UserWarning, match="extrapolated"):
        problem = torus.orbit(radial("1e-5 - s"), simulate=[radius, 0], engine="scipy")
    assert problem.solve().values["T"] == pytest.approx(2 * np.pi / (1 + 0.3e-5), abs=1e-9)


def test_a_drift_too_slow_to_see_is_not_taken_for_the_orbit():
    guess = guess_from_simulation(van_der_pol(1e-7), [0.5, 0], "orbit")
    assert radii(guess) == pytest.approx(2, abs=1e-4)


def test_an_orbit_under_a_lingering_oscillation(impatient):
    equations = ["x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x", "w", "-1e-4*w - 7.3*z + x"]
    guess = guess_from_simulation(Flow(["x", "y", "z", "w"], equations), [1, 0, 1, 0], "orbit")
    x, y, z, _ = guess.function(*ANGLES).T
    assert pytest.approx(2 * np.pi, abs=1e-8) == guess.T
    assert z == pytest.approx(((x + 1j * y) / (6.3 + 1e-4j)).real, abs=1e-6)


@settings(max_examples=8)
@given(st.floats(0.1, 0.95) | st.floats(1.05, 3))
def test_shooting_stays_in_the_basin(radius):
    """The origin and the circle of radius 2 attract, and the unit circle parts their basins."""
    trajectory = DenseIntegrator(Dynamics(radial("1e-5*(s - 1)*(4 - s)")), [radius, 0])
    period = 2 * np.pi / (1 + 0.3 * radius**2)
    if radius > 1:
        assert radii(attracting_orbit(trajectory, period, False)) == pytest.approx(2, abs=1e-5)
    else:
        with pytest.raises(NumericalError, match="fixed point"):
            attracting_orbit(trajectory, period, False)


def test_a_torus_that_attracts_slowly(impatient):
    """A circle of radius 1, carried around by the forcing."""
    let = {"X": "x - cos(theta)", "s": "X^2 + y^2", "g": "1e-5*(1 - s)", "w": "0.3 + 0.1*s"}
    equations = ["g*X - w*y - sqrt(2)*sin(theta)", "w*X + g*y"]
    model = Flow(["x", "y"], equations, let=let, forcing={"theta": "sqrt(2)"})
    with pytest.warns(UserWarning, match="extrapolated"):
        problem = torus.torus(model, simulate=[1.3, 0], engine="scipy")
    assert problem.solve().values["rho"] == pytest.approx(0.4 / 2**0.5, abs=1e-8)


def test_a_curve_just_past_a_neimark_sacker_point(impatient):
    let = {"s": "x^2 + y^2", "g": "1 + 1e-7 - s", "w": "2*pi*(golden^2 + 100*s)"}
    model = Map(["x", "y"], ["g*(cos(w)*x - sin(w)*y)", "g*(sin(w)*x + cos(w)*y)"], let=let)
    with pytest.warns(UserWarning, match="extrapolated"):
        problem = torus.curve(model, simulate=[1e-5, 0], engine="scipy")
    assert problem.solve().values["rho"] == pytest.approx(GOLDEN**2 + 1e-5, abs=1e-9)


def test_a_forced_curve_under_a_lingering_oscillation(impatient):
    equations = ["a*(cos(1)*x - sin(1)*y) + cos(theta)", "a*(sin(1)*x + cos(1)*y) + sin(theta)"]
    model = Map(["x", "y"], equations, {"a": 1 - 1e-6}, forcing={"theta": "2*pi*golden"})
    guess = guess_from_simulation(model, [5, 0], "curve")
    assert radii(guess) == pytest.approx(1 / abs(np.exp(2j * np.pi * GOLDEN) - np.exp(1j)), 1e-3)


@pytest.mark.parametrize("mu", [-1e-5, -1e-7])
def test_an_oscillation_that_dies_slowly_is_no_orbit(impatient, mu):
    with pytest.raises(NumericalError, match="slowly towards a fixed point"):
        guess_from_simulation(van_der_pol(mu), [0.5, 0], "orbit")


def test_a_repelling_orbit_is_not_passed_off_as_the_attractor(impatient):
    """The forced response is unstable, and the trajectory creeps on to a torus."""
    equations = ["v", "1e-4*(1 - x^2)*v - x + cos(theta)"]
    model = Flow(["x", "v"], equations, forcing={"theta": "1.617"})
    with pytest.raises(NumericalError) as caught:
        guess_from_simulation(model, [0.5, 0], "orbit")
    assert caught.value.cause in ("quasiperiodic", "unresolved")


def test_a_start_that_could_not_be_extrapolated_says_so():
    assert guess_from_simulation(van_der_pol(-1e-7), [2.5, 0], "orbit").remark == outcomes.UNSETTLED
