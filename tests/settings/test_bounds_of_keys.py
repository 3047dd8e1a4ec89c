"""Keys and values on either side of a bound."""

import math

import pytest

import torus
from torus.settings.readers import OVERLONG_KEY, require_known
from torus.settings.rules import checked_solve
from torus.settings.tables import SolveSettings

FORCED = torus.Flow(["x"], ["cos(s) - x"], forcing={"s": "2"})


def refusal_of(key):
    with pytest.raises(torus.InputError, match="unknown key") as refusal:
        require_known({key: 1}, ["rho"], "solve")
    return str(refusal.value)


def test_an_overlong_unknown_key_is_abbreviated():
    longest = "k" * (OVERLONG_KEY - len("solve.") - 1)
    assert refusal_of(longest).startswith(f"solve.{longest}: unknown key.")
    message = refusal_of(longest + "k")
    assert message.startswith("'solve.kkk") and "k...: unknown key." in message
    assert refusal_of(longest * 100) == message


def test_a_control_character_in_an_unknown_key_is_escaped():
    assert refusal_of("a\nb").startswith(r"'solve.a\nb': unknown key.")


@pytest.mark.parametrize("factor", [0.96, 1.04])
def test_a_period_near_that_of_the_forcing_is_dropped(factor):
    assert checked_solve(SolveSettings(object="orbit", T=factor * math.pi), FORCED).T is None


@pytest.mark.parametrize("factor", [0.94, 1.06])
def test_a_period_far_from_that_of_the_forcing_is_refused_only_if_strict(factor):
    solve = SolveSettings(object="orbit", T=factor * math.pi)
    with pytest.raises(torus.InputError, match=r"solve\.T: the forcing sets T = 3\.141592654"):
        checked_solve(solve, FORCED)
    with pytest.warns(UserWarning, match="T is ignored: the forcing sets T"):
        assert checked_solve(solve, FORCED, strict=False).T is None
