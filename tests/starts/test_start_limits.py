"""Where the fits, readings and extrapolations of a start give up, or take another way."""

import numpy as np
import pytest
from start_checks import GOLDEN, circle_map

from torus import Flow, Map, NumericalError
from torus.simulation.dense import DenseIntegrator
from torus.simulation.dynamics import Dynamics
from torus.simulation.methods import small_integrator
from torus.starts import curves, envelopes, sample_fits, shooting, states
from torus.starts.requests import StartRequest
from torus.starts.sample_files import read_samples
from torus.starts.sample_residuals import Residuals

OSCILLATOR = ["x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x"]
"""Its unit circle attracts, and has the period 2π."""
PHASES = np.linspace(0, 1, 50)


def spiral(gain):
    """A turn by one radian, which multiplies the radius by `gain`."""
    equations = [f"({gain})*(cos(1)*x - sin(1)*y)", f"({gain})*(sin(1)*x + cos(1)*y)"]
    return Dynamics(Map(["x", "y"], equations))


def test_an_invariant_circle_with_chaos_on_it_has_no_angle(monkeypatch):
    """Arnold's circle map is conjugate to a rotation only while it is invertible, for K < 1."""
    monkeypatch.setattr(curves, "ITERATE_COUNTS", (2**11,))
    points = np.arange(64)[:, None] / 64

    def curve(K):
        dynamics = Dynamics(circle_map(GOLDEN, K))
        return curves.curve_guess(dynamics, points, np.ones(1), StartRequest("curve"))

    assert curve(0.0).rho == pytest.approx(GOLDEN)
    with pytest.raises(NumericalError, match="does not settle") as caught:
        curve(5.0)
    assert caught.value.cause == "unresolved"


def test_an_oscillation_that_dies_out_is_extrapolated_to_no_curve(monkeypatch):
    monkeypatch.setattr(envelopes, "RUN_ITERATES", 512)
    radii = []
    analyse = envelopes.analyse

    def recording_analyse(dynamics, stretch, scale):
        radii.append(np.hypot(*stretch.states[0]))
        return analyse(dynamics, stretch, scale)

    monkeypatch.setattr(envelopes, "analyse", recording_analyse)
    integrator = small_integrator(spiral("1 - 1e-5*(1 + x^2 + y^2)"), [1, 0])
    assert envelopes.settled_torus(integrator, 1.0, 1, allowed_misfit=3e-3) is None
    # The jumps stop as the radius passes the limit, and do not chase it further.
    assert envelopes.VANISHED < radii[-1] < 4 * envelopes.VANISHED


def test_shooting_is_left_out_beyond_the_most_states(monkeypatch):
    integrator = DenseIntegrator(Dynamics(Flow(["x", "y"], OSCILLATOR)), [1.1, 0])
    monkeypatch.setattr(shooting, "MOST_STATES", 2)
    assert pytest.approx(2 * np.pi) == shooting.attracting_orbit(integrator, 6.0, beats=False).T
    monkeypatch.setattr(shooting, "MOST_STATES", 1)
    assert shooting.attracting_orbit(integrator, 6.0, beats=False) is None


def test_a_trajectory_is_kept_until_it_outgrows_its_start():
    """exp(t) passes a million at t = 13.8, within the seventh piece, and never overflows."""
    path = states._path(Dynamics(Flow(["x"], ["x"])), np.ones(1), 20.0, states.SAMPLES)[:, 0]
    times = np.linspace(0, 20, states.SAMPLES + 1)
    is_kept = times < 12.01
    assert path[is_kept] == pytest.approx(np.exp(times[is_kept]), rel=1e-8)
    assert np.isnan(path[times > np.log(states.LOST_GROWTH)]).all()


def test_an_orbit_comes_from_the_first_period_of_samples_that_leave_it():
    """The unit circle repels: 1/r² − 1 grows like exp(t/2), and the angle is t."""
    model = Flow(["x", "y"], ["g*x - y", "g*y + x"], let={"g": "(x^2 + y^2 - 1)/4"})
    times = np.linspace(0, 8 * np.pi, 400)
    radii = (1 + 1e-5 * np.exp(times / 2)) ** -0.5
    points = radii[:, None] * np.column_stack([np.cos(times), np.sin(times)])
    motion = sample_fits.SampledMotion(points, times, np.ones(2), np.ones(2), is_trajectory=True)
    guess = sample_fits.fit_samples(Dynamics(model), motion, StartRequest("orbit"))
    assert pytest.approx(2 * np.pi, rel=1e-5) == guess.T
    assert np.hypot(*guess.function(0 * PHASES, PHASES).T) == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("gain", ["1e200", "sqrt(x - 2)"])
def test_points_whose_images_are_huge_or_undefined_fit_no_curve(gain):
    angles = 2 * np.pi * np.random.default_rng(0).permutation(200) / 200
    columns = [np.cos(angles), np.sin(angles)]
    assert Residuals(spiral("1"), columns, judge_first=False).untimed()[0] < 1e-3
    with np.errstate(all="ignore"):
        residual, lapses = Residuals(spiral(gain), columns, judge_first=False).untimed()
    assert residual > 1e6 and lapses is None


def test_a_remark_on_many_states_names_only_the_first_and_the_last(tmp_path):
    """Each state decays at its own rate, and the file has an unlabelled time before them."""
    rates = np.arange(1, 14)
    model = Flow([f"x{k}" for k in rates], [f"-{k}*x{k}" for k in rates])
    times = np.linspace(0, 0.3, 100)
    points = np.exp(-np.outer(times, rates))
    path = tmp_path / "decay.txt"
    np.savetxt(path, np.column_stack([times, points]))
    samples = read_samples(path, model)
    assert samples.points == pytest.approx(points)
    shown = "x1 from column 2, x2 from column 3, x3 from column 4, …, x13 from column 14"
    assert f"is read with {shown}, the time from column 1" in samples.remark
