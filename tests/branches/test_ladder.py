"""Ladders of approximants, and the honesty of their limits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stored_checks import SHORT, assert_same_branch, interrupted

import torus
from torus.branches.extrapolation import limit_of
from torus.discretization.collocation.rungs import next_q

GOLDEN = (5**0.5 - 1) / 2
FIBONACCI = np.array([34, 55, 89, 144, 233, 377, 610, 987, 1597.0])


@given(st.floats(0.5, 4), st.sampled_from([1, -1]), st.floats(-5, 5), st.integers(6, 9))
def test_power_laws_are_extrapolated_within_their_uncertainty(order, sign, next_term, count):
    q = FIBONACCI[:count]
    values = 2 + sign ** np.arange(count) * q**-order * (1 + next_term / q)
    limit = limit_of(q, values, 1e-14)
    assert abs(limit.value - 2) <= limit.uncertainty
    # The slowest laws have not shown their rate within seven rungs.
    assert limit.uncertainty < abs(values[-3] - 2) or (order < 0.75 and count < 8)


def test_erratic_convergence_is_covered():
    noise = np.random.default_rng(0).uniform(-1, 1, (500, len(FIBONACCI)))
    found = [limit_of(FIBONACCI, errors / FIBONACCI) for errors in noise]
    assert np.mean([abs(limit.value) <= limit.uncertainty for limit in found]) > 0.99


def test_growth_and_too_few_rungs_are_called_so():
    assert limit_of(FIBONACCI, np.log(FIBONACCI)).method == "not converging"
    assert np.isnan(limit_of(FIBONACCI[:2], np.ones(2)).uncertainty)


@given(st.floats(0.01, 0.99), st.integers(4, 10_000))
def test_rungs_rise_and_stay_below_the_top(rho, q):
    found = next_q(rho, q, 50_000, False)
    assert found is None or 1.3 * q <= found <= 50_000


def test_the_golden_ladder_on_two_ranks(tmp_path, cli):
    done = cli("ladder", "--example", "golden-curve", "--max-q", 30000, "--out", tmp_path, ranks=2)
    run = torus.load(tmp_path, engine="scipy")
    q, slopes = run.rungs["mesh.q"], run.rungs["d(rho)/d(b)"]
    assert q[-1] == 28657 and np.array_equal(q[2:], q[1:-1] + q[:-2])
    assert abs(slopes[0] - 0.9498123623) > 1e-5
    limit = run.info["ladder"]["limits"]["d(rho)/d(b)"]
    assert abs(limit["value"] - 0.9498123623) < limit["uncertainty"] + 1e-10 < 1e-7
    assert list(run.ladder[0]) == list(run.rows[0]) and set(run.rungs["r2"]) == {-0.9}
    assert done.stdout.count("uncertainty") == 1
    np.testing.assert_allclose(run.rungs[-1]([0.1, 0.7]), run[-1]([0.1, 0.7]), atol=1e-7)


def test_a_ladder_resumes(tmp_path):
    options = {"overrides": SHORT, "engine": "scipy"}
    whole = torus.ladder("golden-curve", tmp_path / "whole", 610, **options)
    for count in (2, len(whole) - 2, 2, 2):
        cut = interrupted("golden-curve", tmp_path / "out", count, SHORT, 610, resume=True)
    (cut.folder / "ladder" / f"{len(cut.ladder) - 1:06d}.h5").write_text("damaged")
    run = torus.ladder("golden-curve", tmp_path / "out", 610, resume=True, **options)
    assert_same_branch(run, whole)
    assert_same_branch(run.rungs, whole.rungs)


def test_limits_with_rho_free_cover_the_closed_form(tmp_path):
    # The rotation by w of a unit circle about (a, 0).
    model = torus.Map(
        ["x", "y"],
        ["(c*u - s*v)/sqrt(u^2 + v^2) + a", "(s*u + c*v)/sqrt(u^2 + v^2)"],
        {"w": GOLDEN, "a": 0.3},
        let={"u": "x - a", "v": "y", "c": "cos(2*pi*w)", "s": "sin(2*pi*w)"},
        monitors={"spike": "1/(1.05 - y)"},
    )
    problem = torus.curve(model, ["a + cos(2*pi*phi)", "sin(2*pi*phi)"], rho=0.618, engine="scipy")
    limits = torus.ladder(problem, tmp_path, 400).info["ladder"]["limits"]
    exact = {"rho": GOLDEN, "d(rho)/d(w)": 1, "spike": (1.05**2 - 1) ** -0.5}
    for name, value in exact.items():
        assert abs(limits[name]["value"] - value) <= limits[name]["uncertainty"] < 1e-7


def test_a_torus_climbs_and_an_orbit_is_refused(tmp_path):
    overrides = ["solve.tolerance=1e-6", "continuation.to=0.1"]
    run = torus.ladder("forced-van-der-pol", tmp_path, 100, overrides=overrides, engine="scipy")
    assert len(run.ladder) > 3 and run.rungs["error.estimate"][-1] < 1e-6
    for name, limit in run.info["ladder"]["limits"].items():
        assert limit["value"] == pytest.approx(run[-1][name], abs=1e-4)
    with pytest.raises(torus.InputError, match="curve or a torus"):
        torus.ladder("van-der-pol-orbit", tmp_path / "orbit", 100, engine="scipy")


def test_a_rational_rho_ends_the_ladder(tmp_path):
    run = torus.ladder("paper-table", tmp_path, 10_000, overrides=SHORT, engine="scipy")
    assert run.ladder[-1]["mesh.q"] == 377
    assert any("233/377 is rational" in entry["message"] for entry in run.info["warnings"])
