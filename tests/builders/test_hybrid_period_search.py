"""The search for a hybrid orbit tells a transient that alternates from a doubled period."""

import pytest

import torus


def timed_orbit(next_u):
    """Solve for the orbit of a timer that runs for 1 + u, and is then reset with a new u."""
    timer = torus.Flow(["x", "limit"], ["1", "0"])
    jump = {"x": 0, "limit": "1 + " + next_u.replace("u", "(limit - 1)")}
    system = torus.Hybrid(timer, {"reset": torus.Event("x - limit", +1, jump)})
    return torus.hybrid_orbit(system, [0, 1.01], engine="scipy").solve()


def test_a_transient_that_alternates_does_not_double_the_period():
    """With the multiplier −0.8, legs that are two apart agree five times better than neighbours."""
    orbit = timed_orbit("(-0.8*u)")
    assert orbit.events == ("reset",)
    assert orbit["T"] == pytest.approx(1)
    assert orbit.multipliers == pytest.approx([1, -0.8])


def test_legs_that_alternate_for_ever_double_the_period():
    """The map of u has the cycle ±0.02, with the slope −0.6 at both points."""
    orbit = timed_orbit("(-1.2*u + 500*u^3)")
    assert orbit.events == ("reset", "reset")
    assert orbit["T"] == pytest.approx(2)
    assert orbit(0.0) == pytest.approx([0, 1.02])
    assert orbit.multipliers == pytest.approx([1, 0.36])
