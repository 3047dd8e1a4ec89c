"""A ladder whose meshes have no solution stops, and says where."""

import pytest

import torus
from torus.branches import ladder


@pytest.fixture(scope="module")
def curve():
    model = torus.Map(["x"], ["x/2 + cos(theta)"], forcing={"theta": "pi*(sqrt(5) - 1)"})
    return torus.curve(model, [0], q=34, engine="scipy").solve()


@pytest.fixture
def failing_rungs(monkeypatch):
    def fail(*arguments):
        raise torus.NumericalError("The matrix is singular.", "singular")

    monkeypatch.setattr(ladder, "_solve_rung", fail)


def test_coarse_meshes_are_passed_over_and_a_fine_one_stops_the_ladder(curve, failing_rungs):
    with pytest.raises(torus.StoppedShort, match="stops at q = 34. The matrix is singular") as stop:
        list(ladder.climb(curve, (), 89))
    assert stop.value.cause == "singular"


def test_a_ladder_without_a_rung_asks_for_a_higher_top(curve, failing_rungs):
    with pytest.raises(torus.StoppedShort, match="at most 21 points .* needed 34. Raise the top"):
        list(ladder.climb(curve, (), 21))
