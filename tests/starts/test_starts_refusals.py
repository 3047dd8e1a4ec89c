"""Starts that are refused, and the words that say why."""

import gzip

import numpy as np
import pytest
from start_checks import GOLDEN, circle_map, delayed_logistic, forced_van_der_pol, van_der_pol

import torus
from torus import Flow, InputError, Map, NumericalError
from torus.simulation.dynamics import Dynamics
from torus.starts import sample_files, sample_fits
from torus.starts.curves import curve_guess
from torus.starts.large import guess_from_large_simulation
from torus.starts.outlines import closed_curve
from torus.starts.requests import StartRequest, checked_dynamics, checked_state
from torus.starts.samples import guess_from_samples
from torus.starts.simulation import guess_from_simulation


def circle(count, turns=1.0):
    """Points along a trajectory of `oscillator`."""
    t = 2 * np.pi * turns * np.arange(count) / count
    return np.column_stack([np.cos(t), np.sin(t)])


def oscillator():
    """Its unit circle attracts, and has the period 2π."""
    return Flow(["x", "y"], ["x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x"])


def rotation(rho):
    equations = ["cos(a)*x - sin(a)*y", "sin(a)*x + cos(a)*y"]
    return Map(["x", "y"], equations, {"a": 2 * np.pi * rho})


def fit(model, states, times, kind):
    """Fit the samples alone, with no simulation to fall back on."""
    ones = np.ones(states.shape[1])
    motion = sample_fits.SampledMotion(states, times, ones, ones, is_trajectory=True)
    return sample_fits.fit_samples(Dynamics(model), motion, StartRequest(kind))


@pytest.mark.parametrize("rho", [np.nan, np.inf])
def test_a_rough_rotation_number_must_be_finite(rho):
    with pytest.raises(InputError, match=f"rho must be finite, not {rho}"):
        guess_from_simulation(delayed_logistic(2.06), [0.4, 0.5], "curve", rho=rho)


@pytest.mark.parametrize("T", [0.0, -1.0, np.inf, np.nan])
def test_a_rough_period_must_be_positive_and_finite(T):
    with pytest.raises(InputError, match=f"T must be positive and finite, not {T}"):
        guess_from_simulation(van_der_pol(1.0), [2, 0], "orbit", T=T)


@pytest.mark.parametrize("omega", [0.0, -1.0])
def test_a_flow_needs_a_positive_forcing_frequency(omega):
    with pytest.raises(InputError, match="a flow's first must be positive"):
        guess_from_simulation(forced_van_der_pol(0.1, 0.1, omega), [2, 0], "orbit")


def test_a_map_may_be_forced_backwards():
    model = Map(["x"], ["x/2 + cos(theta)"], forcing={"theta": "-1"})
    assert checked_dynamics(model, StartRequest("curve")).is_forced


def test_only_a_small_model_with_angles_is_simulated():
    model = circle_map(GOLDEN, 0.1)
    with pytest.raises(InputError, match=r"a large model with `angles` needs start\.guess"):
        guess_from_large_simulation(model, [0.1], "curve", None, None)
    assert checked_state(model, [0.1]).tolist() == [0.1]


def test_one_state_does_not_start_a_curve():
    with pytest.raises(InputError, match=r"start\.state: this starts an orbit .* start\.simulate"):
        torus.curve(delayed_logistic(2.06), state=[0.4, 0.5], engine="scipy")


def test_one_state_of_an_autonomous_flow_needs_a_rough_period():
    with pytest.raises(InputError, match=r"start\.state: give a rough period too"):
        torus.orbit(van_der_pol(1.0), state=[2, 0], engine="scipy")


def test_a_state_whose_trajectory_is_lost_within_the_period_starts_no_orbit():
    model = Flow(["x", "y"], ["1 + x^2", "-y"])
    with pytest.raises(NumericalError, match="leaves the model's domain") as caught:
        torus.orbit(model, state=[0.1, 1], T=10, engine="scipy")
    assert caught.value.cause == "not finite"


def test_a_history_needs_one_number_for_each_state():
    model = Flow(["x"], lambda x, past, p: -past[0], delays=[1])
    with pytest.raises(InputError, match="The history needs one number for each of x"):
        torus.orbit(model, simulate=[1.0, 2.0], engine="scipy")


def test_a_flow_that_oscillates_gives_no_equilibrium():
    with pytest.raises(NumericalError, match=r"period 6\.283\d+, and not to rest") as caught:
        guess_from_simulation(oscillator(), [1, 0], "equilibrium")
    assert caught.value.cause == "periodic orbit"


def test_a_map_that_fills_a_curve_gives_no_fixed_point():
    with pytest.raises(NumericalError, match=r"fills a curve with rho = 0\.38196") as caught:
        guess_from_simulation(rotation(1 - GOLDEN), [1, 0], "fixed-point")
    assert caught.value.cause == "quasiperiodic"


def test_a_large_flow_that_comes_to_rest_gives_no_orbit():
    model = Flow(["x", "y"], ["-x - y", "x - y"])
    with pytest.raises(NumericalError, match="comes to rest") as caught:
        guess_from_large_simulation(model, [1, 0], "orbit", None, 6.0)
    assert caught.value.cause == "fixed point"


@pytest.mark.parametrize(
    ("kind", "words"),
    [("equilibrium", "and not to rest"), ("torus", "a periodic orbit, not a torus")],
)
def test_a_large_flow_on_an_orbit_gives_no_other_object(kind, words):
    with pytest.raises(NumericalError, match=words) as caught:
        guess_from_large_simulation(oscillator(), [1, 0], kind, None, 2 * np.pi)
    assert caught.value.cause == "periodic orbit"


def test_a_large_map_that_fills_a_curve_gives_no_fixed_point():
    with pytest.raises(NumericalError, match=r"fills a curve with rho = 0\.38196") as caught:
        guess_from_large_simulation(rotation(1 - GOLDEN), [1, 0], "fixed-point", None, None)
    assert caught.value.cause == "quasiperiodic"


def test_a_large_map_that_repeats_gives_no_curve():
    with pytest.raises(NumericalError, match="locked, and repeats after 5 returns") as caught:
        guess_from_large_simulation(rotation(0.2), [1, 0], "curve", None, None)
    assert caught.value.cause == "locked"


def test_a_map_that_comes_to_rest_gives_no_torus():
    model = Map(["x", "y", "z"], ["x/2", "y/2", "z/2"])
    with pytest.raises(NumericalError, match="comes to rest") as caught:
        torus.torus(model, dimension=2, simulate=[1, 1, 1], engine="scipy")
    assert caught.value.cause == "fixed point"


@pytest.mark.parametrize(
    ("name", "pack", "words"),
    [("points.txt", bytes, "is larger than"), ("points.txt.gz", gzip.compress, "expands past")],
)
def test_a_text_file_of_samples_has_a_largest_size(tmp_path, monkeypatch, name, pack, words):
    monkeypatch.setattr(sample_files, "LARGEST_TEXT_FILE", 2**20)
    path = tmp_path / name
    path.write_bytes(pack(b"1 0\n" * 2**18 + b"\n"))
    with pytest.raises(InputError, match=f"{name} {words} the limit of 1 MiB"):
        sample_files.read_samples(path, oscillator())


def test_samples_that_the_map_does_not_keep_are_refused_though_another_curve_attracts():
    gain = "(x^2 + y^2)^(-0.25)"
    equations = [f"{gain}*(cos(1)*x - sin(1)*y)", f"{gain}*(sin(1)*x + cos(1)*y)"]
    with pytest.raises(NumericalError, match="does not carry the curve") as caught:
        guess_from_samples(Map(["x", "y"], equations), 5 * circle(50), None, "curve")
    assert caught.value.cause == "unresolved"


def test_an_outline_needs_four_distinct_points():
    dynamics = Dynamics(rotation(GOLDEN))
    with pytest.raises(NumericalError, match="only 3 distinct points"):
        closed_curve(dynamics, np.tile(circle(3), (5, 1)), np.ones(2))
    assert closed_curve(dynamics, np.tile(circle(4), (5, 1)), np.ones(2))(np.zeros(1)).size == 2


def test_the_map_must_be_finite_on_the_outline():
    dynamics = Dynamics(Map(["x", "y"], ["sqrt(x)", "y"]))
    with pytest.raises(NumericalError, match="not finite on the curve") as caught:
        curve_guess(dynamics, circle(50), np.ones(2), StartRequest("curve"))
    assert caught.value.cause == "not finite"


def test_samples_without_times_must_follow_the_flow_one_way():
    states = circle(40)
    assert pytest.approx(2 * np.pi, rel=1e-3) == fit(oscillator(), states, None, "orbit").T
    states[[10, 11]] = states[[11, 10]]
    with pytest.raises(NumericalError, match="does not settle"):
        fit(oscillator(), states, None, "orbit")


def test_samples_of_half_an_orbit_are_not_closed():
    with pytest.raises(NumericalError, match="does not settle"):
        fit(oscillator(), circle(40, turns=0.5), None, "orbit")


def test_samples_of_a_forced_orbit_must_span_its_period():
    model = Flow(["x"], ["-x + cos(theta)"], forcing={"theta": "1"})
    times = 2 * np.pi * np.arange(40) / 40
    states = (np.cos(times) + np.sin(times))[:, None] / 2
    assert pytest.approx(2 * np.pi) == fit(model, states, times, "orbit").T
    with pytest.raises(NumericalError, match="does not settle"):
        fit(model, states[:-1], times[:-1], "orbit")


def test_noise_is_not_fitted_as_a_curve():
    model = Map(["x"], ["x/2 + cos(theta)"], forcing={"theta": "1"})
    noise = np.random.default_rng(0).uniform(-1, 1, (512, 1))
    with pytest.raises(NumericalError, match="the best fit is off by") as caught:
        fit(model, noise, np.arange(512.0), "curve")
    assert caught.value.cause == "unresolved"


def test_a_simulation_from_an_unstable_equilibrium_names_it():
    with pytest.raises(NumericalError, match="the fixed point x = 0, v = 0") as caught:
        guess_from_simulation(van_der_pol(1.0), [0, 0], "orbit")
    assert caught.value.cause == "fixed point"
