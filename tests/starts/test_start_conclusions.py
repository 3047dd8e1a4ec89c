"""What a simulation concludes when its stretches are spent before it has settled."""

import numpy as np
import pytest
from start_checks import GOLDEN

from torus import Flow, Map, NumericalError
from torus.invariants.objects import InvariantObject
from torus.starts import higher, large, outcomes
from torus.starts.simulation import guess_from_simulation
from torus.starts.small import SmallModelObserver

SILVER = 2**0.5 - 1
ANGLES = np.random.default_rng(0).random((200, 3))


@pytest.fixture
def allow_stretches(monkeypatch):
    """Limit the stretches of a small or a large model's simulation."""

    def allow(count):
        monkeypatch.setattr(SmallModelObserver, "most_stretches", count)
        monkeypatch.setattr(large._LargeModelObserver, "most_stretches", count)

    return allow


def turned(x, y, rho, gain="1"):
    """The images of two states that turn by `rho`, and whose radius is multiplied by `gain`."""
    cos, sin = np.cos(2 * np.pi * rho), np.sin(2 * np.pi * rho)
    return [f"({gain})*(({cos})*{x} - ({sin})*{y})", f"({gain})*(({sin})*{x} + ({cos})*{y})"]


def spiral(rho, gain="1"):
    return Map(["x", "y"], turned("x", "y", rho, gain))


def oscillator(growth):
    """r' = r·growth, and the angle turns at the rate 1."""
    return Flow(["x", "y"], [f"({growth})*x - y", f"({growth})*y + x"])


def two_torus_guess(model, initial):
    invariant = InvariantObject(model, "torus", dimension=2)
    return higher.guess_of_higher_torus(invariant, initial, {}, large=False)


def test_an_orbit_that_nearly_closes_will_do(allow_stretches):
    allow_stretches(1)
    model = oscillator("0.001*(1 - x^2 - y^2)")
    guess = guess_from_simulation(model, [1.02, 0], "orbit")
    assert pytest.approx(2 * np.pi, rel=1e-4) == guess.T
    assert np.hypot(*guess.at(ANGLES[:, :2]).T) == pytest.approx(1, abs=0.02)


def test_a_rational_forcing_that_fills_no_curve_is_named(allow_stretches):
    allow_stretches(2)
    model = Map(["x"], ["-x + cos(theta)"], forcing={"theta": "2*pi/5"})
    with pytest.raises(NumericalError, match="forcing is locked at rotation number 1/5") as caught:
        guess_from_simulation(model, [1], "curve")
    assert caught.value.cause == "locked"


def test_a_map_that_creeps_to_a_cycle_is_called_locked(allow_stretches):
    """x → −x has the cycle ±1 here, whose multiplier is about 1 − 4e-4 over its two iterates."""
    allow_stretches(1)
    model = Map(["x"], ["-x*(1 + 1e-4*(1 - x^2))"])
    with pytest.raises(NumericalError, match="period 2, with rotation number 1/2") as caught:
        guess_from_simulation(model, [1.01], "curve")
    assert caught.value.cause == "locked"


def test_a_decay_like_a_power_of_the_time_goes_to_a_fixed_point(allow_stretches):
    """The radius falls like 1/√t, towards the origin."""
    allow_stretches(5)
    model = spiral(GOLDEN, "1/sqrt(1 + x^2 + y^2)")
    with pytest.raises(NumericalError, match="shrinks slowly towards a fixed point") as caught:
        guess_from_simulation(model, [1, 0], "curve")
    assert caught.value.cause == "fixed point"


def test_a_state_that_grows_in_proportion_to_time_is_named(allow_stretches):
    allow_stretches(3)
    model = Map(["x", "z"], ["x/2", "z + 1"])
    with pytest.raises(NumericalError, match="goes to infinity in z") as caught:
        guess_from_simulation(model, [1, 0], "curve")
    assert caught.value.cause == "infinity"


def test_a_large_model_in_chaos_gives_no_curve(allow_stretches):
    allow_stretches(2)
    henon = Map(["x", "y"], ["1 - 1.4*x^2 + y", "0.3*x"])
    with pytest.raises(NumericalError, match="does not settle") as caught:
        large.guess_from_large_simulation(henon, [0.1, 0.1], "curve", None, None)
    assert caught.value.cause == "unresolved"


def test_a_large_model_starts_from_a_rough_fit_only_if_it_is_usable(allow_stretches, monkeypatch):
    """The radius loses 2.5% within the stretch, which no curve fits well."""
    allow_stretches(1)
    model = spiral(GOLDEN, "0.9999")
    guess = large.guess_from_large_simulation(model, [1, 0], "curve", 0.6, None)
    assert guess.remark == outcomes.UNSETTLED
    assert guess.rho == pytest.approx(GOLDEN, abs=1e-5)
    assert np.hypot(*guess.at(ANGLES[:, :2]).T) == pytest.approx(0.9999**128, abs=0.013)
    monkeypatch.setattr(large, "USABLE", large.GOOD)
    with pytest.raises(NumericalError, match="the best fit is off by") as caught:
        large.guess_from_large_simulation(model, [1, 0], "curve", 0.6, None)
    assert caught.value.cause == "unresolved"


def test_a_torus_that_outlasts_the_memory_starts_from_its_last_stretch(monkeypatch):
    """Only the first stretch fits in memory, so the radius is that at its middle."""
    monkeypatch.setattr(higher, "MOST_ENTRIES", 4 * higher.FIRST_SAMPLES)
    equations = [*turned("x", "y", GOLDEN, "0.99997"), *turned("u", "v", SILVER)]
    guess = two_torus_guess(Map(["x", "y", "u", "v"], equations), [1, 0, 1, 0])
    assert guess.remark == outcomes.UNSETTLED
    rhos = sorted(min(rho, 1 - rho) for rho in guess.rho)
    assert rhos == pytest.approx([1 - GOLDEN, SILVER], abs=1e-6)
    x, y, u, v = guess.at(ANGLES).T
    assert np.hypot(x, y) == pytest.approx(0.99997 ** (higher.FIRST_SAMPLES / 2), abs=2e-3)
    assert np.hypot(u, v) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("gain", "words", "cause"),
    [
        ("1", "has 1 independent frequency, fewer than the 2", "locked"),
        ("0.99997", "does not settle on a torus with 2 angles", "unresolved"),
    ],
)
def test_too_few_frequencies_are_believed_only_if_they_explain_the_motion(
    monkeypatch, gain, words, cause
):
    monkeypatch.setattr(higher._HigherTorusObserver, "most_stretches", 3)
    with pytest.raises(NumericalError, match=words) as caught:
        two_torus_guess(spiral(GOLDEN, gain), [1, 0])
    assert caught.value.cause == cause


def test_a_state_at_rest_is_the_torus_if_forcing_imposes_every_angle():
    model = Map(
        ["x"], ["x/2 + 1 + a*cos(p)*cos(q)"], {"a": 0.0}, forcing={"p": "1", "q": "sqrt(2)"}
    )
    assert two_torus_guess(model, [0]).at(ANGLES) == pytest.approx(2)


def test_a_rotation_too_near_a_resonance_to_tell_is_called_locked(allow_stretches):
    """The iterates cover an eighth of the curve, which leaves the harmonics of z unknown."""
    allow_stretches(1)
    rho = 5 / 13 + 1e-5
    model = Map(["x", "y", "z"], [*turned("x", "y", rho), "exp(3*x)"])
    on_curve = [1, 0, np.exp(3 * np.cos(2 * np.pi * rho))]
    with pytest.raises(NumericalError, match="rotation number 5/13, or too near") as caught:
        guess_from_simulation(model, on_curve, "curve")
    assert caught.value.cause == "locked"
