"""Guesses and angles that cannot describe the object that is asked for."""

import numpy as np
import pytest

import torus
from torus import InputError
from torus.invariants.objects import InvariantObject

CIRCLE_MAP = torus.Map({"x": "x + golden", "y": "y/2"}, angles={"x": 1})
OSCILLATOR = torus.Flow({"x": "-y", "y": "x"})


def curve(guess):
    return torus.curve(CIRCLE_MAP, guess, rho="golden", engine="scipy").solve()


def test_a_guess_function_returns_one_entry_for_each_state():
    assert curve(lambda phi: [phi, 0.0])["rho"] == pytest.approx((np.sqrt(5) - 1) / 2)
    with pytest.raises(InputError, match="one entry for each state, 2 in all, not 3"):
        curve(lambda phi: [phi, 0.0, 0.0])


def test_a_guess_must_be_finite():
    with pytest.raises(InputError, match=r"start\.guess: its values are not all finite"):
        curve(lambda phi: [phi, np.nan])


def test_the_guess_of_a_curve_must_depend_on_phi():
    with pytest.raises(InputError, match="must depend on phi to describe a curve"):
        curve(["0.3", "0"])


def test_the_guess_of_an_orbit_must_depend_on_tau():
    with pytest.raises(InputError, match="must depend on tau to describe an orbit"):
        torus.orbit(OSCILLATOR, ["1", "0"], T=6.0, engine="scipy").solve()


def test_with_delays_a_guess_does_not_tell_two_frequencies():
    model = torus.Flow({"x": "-y", "y": "delay(x, 1)", "u": "-v", "v": "2*u"})
    guess = [f"{f}(2*pi*{angle})" for angle in ("tau", "phi") for f in ("cos", "sin")]
    with pytest.raises(InputError, match="with delays, it does not tell several frequencies"):
        torus.torus(model, guess, engine="scipy").solve()


def test_the_angles_of_a_torus_must_broadcast_together():
    invariant = InvariantObject(OSCILLATOR, "torus")
    assert invariant.broadcast([np.zeros((2, 1)), np.zeros(3)])[0].shape == (2, 3)
    with pytest.raises(InputError, match="The shapes of phi and tau do not broadcast together"):
        invariant.broadcast([np.zeros(2), np.zeros(3)])
