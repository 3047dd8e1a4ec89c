"""Resonances on the way, and the reasons why branches end."""

import json
import sys

import branch_checks
import numpy as np
import pytest
from branch_checks import CIRCLE, SERIAL, circle_map, delayed_logistic, normal_form, stop_of, typed
from hypothesis import given
from hypothesis import strategies as st

import torus
from torus.bifurcations.breakdown import SAMPLES, SPACING, extrapolate_norms
from torus.jobs.reading import read_job

# The critical k of the standard map's golden curve.
GREENE = 0.971635406


def test_the_delayed_logistic_curve_passes_narrow_tongues_and_stops_at_one_seventh():
    problem = torus.curve(delayed_logistic(), simulate=[0.4, 0.5], **SERIAL)
    stop = stop_of(problem, "r", 2.2, [2.06, 2.18])
    assert stop.cause == "resonance" and "1/7" in str(stop) and "mark r = 2.18" in str(stop)
    assert stop.branch.at(r=2.06)["rho"] == pytest.approx(9 / 56, abs=4e-6)
    assert any("2/13" in warning for point in stop.branch for warning in point.warnings)
    edge = stop.details["resonance"]["edges"][0]
    r, x, y, path = edge + np.array([-1e-3, 1e-3]), 0.4, 0.5, []
    for _ in range(5000):
        x, y = r * x * (1 - y), x
        path.append(x)
    assert (np.abs(path[-1] - path[-8]) < 1e-9).tolist() == [False, True]


@pytest.mark.parametrize("max_step", [0.25, 2.0])
def test_a_tongue_of_the_circle_map_has_its_known_width(max_step):
    problem = torus.curve(circle_map(0.47, 0.1), ["phi"], **SERIAL)
    found = stop_of(problem, "omega", 0.53, step=max_step, max_step=max_step).details["resonance"]
    half = 0.1**2 / (8 * np.pi)
    assert (found["p"], found["q"]) == (1, 2)
    assert found["edges"] == pytest.approx([0.5 - half, 0.5 + half], abs=0.05 * half)


def test_an_end_just_before_a_tongue_is_reached():
    problem = torus.curve(circle_map(0.47, 0.1), ["phi"], **SERIAL)
    assert problem.follow("omega", 0.5 - 1.1 * 0.1**2 / (8 * np.pi))[-1].type == "end"


@pytest.mark.parametrize("half_widths", [0, 3])
def test_marks_in_and_beside_a_narrow_tongue(half_widths):
    mark = 0.5 + half_widths * 0.02**2 / (8 * np.pi)
    problem = torus.curve(circle_map(0.49, 0.02), ["phi"], tolerance=1e-8, **SERIAL)
    branch = problem.follow("omega", 0.51, [mark])
    warnings = " ".join(warning for point in branch for warning in point.warnings)
    assert ("mark" in typed(branch)) == ("left out" not in warnings) == bool(half_widths)
    assert "1/2" in warnings


def test_an_end_in_a_narrow_tongue_is_said_to_be_so():
    stop = stop_of(torus.curve(circle_map(0.49, 0.02), ["phi"], **SERIAL), "omega", 0.5)
    assert stop.cause == "resonance" and "the end omega = 0.5 would lie inside" in str(stop)


def test_rho_itself_steps_over_a_narrow_resonance_and_stops_at_a_real_one():
    problem = torus.curve(circle_map(0.38, 0.1), ["phi"], rho="1 - golden", free="omega", **SERIAL)
    stop = stop_of(problem, "rho", 0.55, [0.39, 0.4, 0.41])
    assert stop.cause == "resonance" and "rho = 1/2" in str(stop)
    assert [point["rho"] for point in stop.branch.of_type("mark")] == [0.39, 0.41]
    assert any("0.4 is left out" in note for point in stop.branch for note in point.warnings)


def test_a_symmetric_system_has_curves_at_rational_rho():
    problem = torus.curve(normal_form(2.0), CIRCLE, rho=0.3137123456, free="turn", **SERIAL)
    branch = problem.follow("rho", 0.4, ["1/3", 0.35])
    assert [point["turn"] for point in branch if point.type][1:] == pytest.approx(
        [1 / 3, 0.35, 0.4]
    )


def test_a_start_inside_a_tongue_is_named_as_locked():
    with pytest.raises(torus.NumericalError, match="locked .* 1/7"):
        torus.curve(delayed_logistic(2.18), simulate=[0.4, 0.5], **SERIAL)


def followed(example, to, max_q):
    job = read_job(example)
    options = {"rho": job.solve.rho, "free": job.solve.free, "max_q": max_q, **SERIAL}
    return stop_of(torus.curve(job.model, job.start.guess, **options), job.continuation.vary, to)


def test_the_standard_map_breaks_down_at_greenes_value(cli, tmp_path):
    out = tmp_path / "run"
    arguments = ("--example", "standard-map", "--engine", "scipy", "--out", out)
    assert cli("run", *arguments, check=False).returncode == 3
    found = json.loads((out / "run.json").read_text())["breakdown"]
    assert abs(found["estimate"] - GREENE) < min(1e-5, found["uncertainty"])
    assert found["uncertainty"] < 1e-4


@pytest.mark.parametrize("max_q", [2584, 6765])
def test_the_uncertainty_covers_the_error_on_coarse_meshes(max_q):
    found = followed("standard-map", 1.0, max_q).details["breakdown"]
    assert abs(found["estimate"] - GREENE) < found["uncertainty"] < 0.03


def test_the_papers_family_breaks_down():
    stop = followed("golden-curve", -1.0, 28657)
    assert stop.cause == "breakdown"
    assert stop.details["breakdown"]["estimate"] == pytest.approx(-0.9076, abs=3e-4)


@pytest.mark.parametrize(("to", "max_q"), [(1.0, 144), (0.969, 6765)])
def test_too_small_a_max_q_is_not_called_a_breakdown(to, max_q):
    stop = followed("standard-map", to, max_q)
    assert stop.cause == "resolution" and "max_q" in str(stop) and not stop.details


@given(st.floats(0.3, 3), st.floats(0, 0.01), st.floats(0, 6))
def test_a_rippled_power_law_is_extrapolated_honestly(power, ripple, phase):
    behind = SPACING ** np.arange(SAMPLES) - 1
    distance = behind + power
    norms = distance**-power * (1 + power * ripple * np.sin(4 * np.log(distance) + phase))
    found = extrapolate_norms(behind, norms)
    assert abs(found.estimate - power) <= found.uncertainty


def test_a_loss_of_normal_hyperbolicity_is_named():
    model = torus.Map(["x"], ["(1 - sqrt(a))*x + cos(theta)"], {"a": 0.2}, forcing={"theta": 2.4})
    assert stop_of(torus.curve(model, [0], **SERIAL), "a", -0.1).cause == "normal hyperbolicity"


def test_a_closed_loop_ends_after_one_round():
    model = torus.Map(["x"], ["x + (1 - x^2 - a^2)/4"], {"a": 0.0})
    stop = stop_of(torus.fixed_point(model, [1.0], **SERIAL), "a", 2)
    assert stop.cause == "closed loop"
    assert stop.details["folds"] == pytest.approx([1, -1], abs=1e-9)


def test_a_branch_that_turns_back_names_its_fold():
    stop = stop_of(
        torus.fixed_point(torus.Map(["x"], ["a + x^2"], {"a": 0}), [0], **SERIAL), "a", 1
    )
    assert stop.cause == "turned back" and stop.details["folds"] == pytest.approx([0.25])


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_points_do_not_depend_on_the_ranks(mpirun, ranks):
    told = json.loads(mpirun(ranks, sys.executable, branch_checks.__file__).stdout)
    serial = branch_checks.story(**SERIAL)
    assert told["r"] == pytest.approx(serial["r"], abs=1e-6)
    assert told["resonance"]["width"] == pytest.approx(serial["resonance"]["width"], rel=1e-3)


def test_a_curve_that_only_becomes_small_has_not_collapsed():
    let = {"g": "1 + (1 - p^2*(x^2 + y^2))/4"}
    equations = ["g*(cos(2)*x - sin(2)*y)", "g*(sin(2)*x + cos(2)*y)"]
    problem = torus.curve(torus.Map(["x", "y"], equations, {"p": 1}, let=let), CIRCLE, **SERIAL)
    assert np.hypot(*problem.follow("p", 1000)[-1](0.0)) == pytest.approx(1e-3)


def test_a_norm_that_grows_only_mildly_foretells_no_breakdown():
    behind = SPACING ** np.arange(SAMPLES) - 1
    assert extrapolate_norms(behind, 1 + 1 / (behind + 1)) is None


def test_too_few_norms_foretell_no_breakdown():
    behind = SPACING ** np.arange(8) - 1
    assert extrapolate_norms(behind, (behind + 1) ** -2.0) is None
