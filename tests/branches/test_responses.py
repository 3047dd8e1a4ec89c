"""Frequency responses: extremes, stability, both ways, and where a branch starts and ends."""

import numpy as np
import pytest
from branch_checks import CIRCLE, SERIAL, birth, circle_map, normal_form, stop_of, typed
from hypothesis import given, settings
from hypothesis import strategies as st
from response_checks import RATES, duffing, filters, gain
from scipy.optimize import minimize
from stored_checks import assert_same_branch

import torus
from torus.jobs.reading import read_job
from torus.storage import recorder
from torus.storage.folder import Folder

JOB = """
[model]
kind = "flow"
state = ["x", "v"]
forcing = { theta = "w" }
equations = ["v", "-c*v - x + cos(theta)"]
[parameters]
w = 1.5
c = 0.5
[solve]
object = "orbit"
[start]
guess = [0, 0]
[continuation]
vary = "w"
to = [1.3, 1.8]
marks = [1.4, 1.6]
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


@settings(max_examples=10)
@given(st.floats(0.3, 2.5), st.floats(1.001, 2.9), st.sampled_from(["collocation", "fourier"]))
def test_the_extremes_of_two_tones_are_the_sum_of_their_amplitudes(w, ratio, discretization):
    equations, tones = ["v", "-0.3*v - x + cos(a) + cos(b)"], {"a": "w", "b": "ratio*w"}
    model = torus.Flow(["x", "v"], equations, {"w": w, "ratio": ratio}, forcing=tones)
    found = torus.torus(model, [0, 0], discretization=discretization, **SERIAL).solve()
    sizes = gain(w * np.array([1, ratio]), 0.3)
    assert found[["max.x", "min.x"]] == pytest.approx(sizes.sum() * np.array([1, -1]), rel=2e-9)
    assert found["max.v"] == pytest.approx(w * sizes @ [1, ratio], rel=2e-9)


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
def test_the_extremes_of_a_vector_are_over_its_entries(discretization):
    found = filters(discretization=discretization, **SERIAL)
    sizes = 1 / np.hypot(RATES, 1.3)
    exact = [(1 / RATES + sizes).max(), (1 / RATES - sizes).min()]
    assert found[["max.u", "min.u"]] == pytest.approx(exact, abs=1e-9)


def test_the_extremes_of_a_curve_with_rival_peaks():
    wave = "cos(5*{0}) + 0.001*sin({0} + 1)"
    equation = f"0.5*(x - ({wave.format('theta')})) + {wave.format('(theta + 2)')}"
    found = torus.curve(
        torus.Map(["x"], [equation], {}, forcing={"theta": 2}), [0], **SERIAL
    ).solve()
    theta = np.linspace(0, 2 * np.pi, 2_000_001)
    exact = np.cos(5 * theta) + 0.001 * np.sin(theta + 1)
    assert found[["min.x", "max.x"]] == pytest.approx([exact.min(), exact.max()], abs=1e-9)


def test_a_sharp_peak_is_followed_round_its_folds():
    c, force, k = 2e-3, 2e-3, 0.1
    branch = torus.orbit(duffing(0.9, c, force, k), [0, 0], **SERIAL).follow("w", [0.5, 2])
    assert typed(branch) == ["end", "start", "fold", "fold", "end"]
    top, foot = branch.of_type("fold")
    # Harmonic balance: at the peak, c w a = force and w² = 1 + 3 k a²/4.
    assert top["w"] ** 2 == pytest.approx(1 + 0.75 * k * (force / c / top["w"]) ** 2, abs=1e-3)
    words = branch["point.stability"]
    assert {*words[: top.step], *words[foot.step + 1 :]} == {"attracting"}
    assert {*words[top.step + 1 : foot.step]} == {"saddle"} and top.stability == "undecided"
    lines = torus.plot(branch, "amplitude").axes[0].lines[:3]
    assert [line.get_linestyle() for line in lines] == ["-", "--", "-"]
    assert lines[1].get_xydata()[0] == pytest.approx([top["w"], top["max.x"]])


@pytest.mark.slow
def test_two_tones_fold_at_both_resonances():
    problem = torus.torus(duffing(0.6, second="sqrt(2)*w"), [0, 0], tolerance=1e-6, **SERIAL)
    branch = problem.follow("w", 1.5)
    assert typed(branch) == ["start", *["fold"] * 4, "end"]
    for fold in branch.of_type("fold"):
        assert abs(fold["lyapunov.1"]) < 1e-4
        assert {branch[fold.step + side].stability for side in (-1, 1)} == {"attracting", "saddle"}
    top = branch.of_type("fold")[2]
    grid = np.mgrid[0:1:40j, 0:1:40j].reshape(2, -1)
    near = grid[:, top(*grid)[:, 0].argmax()]
    peak = minimize(lambda angles: -top(*angles)[0], near, method="Nelder-Mead", tol=1e-7)
    assert top["max.x"] == pytest.approx(-peak.fun, abs=1e-8)


def test_both_ways_make_one_branch_in_order(job, tmp_path):
    run = torus.run(job, tmp_path / "run", **SERIAL)
    assert run.reason == "The branch reached w = 1.3 and w = 1.8." and (np.diff(run["w"]) > 0).all()
    assert typed(run) == ["end", "mark", "start", "mark", "end"]
    assert [point.step for point in run] == list(run.stored_steps)
    assert run["max.x"] == pytest.approx(gain(run["w"], 0.5), rel=1e-9)
    assert run[0].row == run.rows[0] and not (tmp_path / "run" / ".torus.next").exists()


class Killed(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "count"),
    [
        (recorder.Recorder, "add_point", 3),
        (recorder.Recorder, "turn", 1),
        (Folder, "adopt_successor", 1),
        (recorder.Recorder, "add_point", -2),
        (recorder.Recorder, "close_branch", 1),
    ],
)
def test_both_ways_resume_wherever_they_are_killed(job, tmp_path, monkeypatch, owner, name, count):
    options = {"overrides": ["continuation.until={max.x = 0.5}"], **SERIAL}
    whole = torus.run(job, tmp_path / "whole", **options)
    original, calls = getattr(owner, name), iter(range(1, count % len(whole)))

    def dying(*arguments):
        if next(calls, None) is None:
            raise Killed
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(recorder, "CHECKPOINT_SHARE", 1e9)
        patch.setattr(owner, name, dying)
        torus.run(job, tmp_path / "cut", **options)
    assert_same_branch(torus.run(job, tmp_path / "cut", resume=True, **options), whole)
    assert "and max.x = 0.5 at w = 1.6" in whole.reason


def test_a_stop_on_the_first_way_leaves_the_other_to_be_followed():
    stop = stop_of(torus.curve(circle_map(0.47, 0.3), ["phi"], **SERIAL), "omega", [0.6, 0.46])
    assert stop.details["resonance"]["q"] == 2 and "other way reached its end" in str(stop)
    assert typed(stop.branch) == ["start", "end"] and (np.diff(stop.branch["omega"]) < 0).all()


@pytest.mark.parametrize(
    ("until", "a"),
    [
        ({"size": 0.5, "a": 3}, 0.75),
        ({"max.x": 0.5, "size": 0.1}, 0.3125),
        ({"d(size)/d(a)": 0.5}, 0.75),
        ({"size": 7}, 0.05),
    ],
)
def test_the_first_column_to_reach_its_value_ends_the_branch(until, a):
    branch = torus.curve(normal_form(2.0), CIRCLE, **SERIAL).follow("a", 0.05, until=until)
    assert typed(branch) == ["start", "end"] and branch[-1]["a"] == pytest.approx(a, abs=1e-8)


def test_a_stored_point_is_moved_before_the_first_point(job, tmp_path):
    torus.run(job, tmp_path / "first", overrides=["continuation="], **SERIAL)
    changes = [f"start.run={tmp_path / 'first'}", "start.at={w = 1.35, c = 0.1}"]
    run = torus.run(job, tmp_path / "second", overrides=changes, **SERIAL)
    assert run.of_type("start")[0][["w", "c"]].tolist() == [1.35, 0.1]
    assert run["max.x"] == pytest.approx(gain(run["w"], 0.1), rel=1e-9)


def test_moving_keeps_to_the_branch_of_the_start():
    """A solve from the same guess would find the small response."""
    start = torus.orbit(duffing(1.0), [0, 0], **SERIAL).solve()
    assert torus.orbit(start.model, start, at={"w": 1.3}, **SERIAL).solve()["max.x"] > 1


def test_what_is_born_at_a_bifurcation_can_be_moved_too():
    model = normal_form(-0.1)
    point = birth(torus.fixed_point(model, [0, 0], **SERIAL).follow("a", 0.1))
    found = torus.curve(model, point, at={"a": 6, "turn": 0.29}, **SERIAL).solve()
    assert found[["size", "rho"]] == pytest.approx([2, 0.29])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("continuation.to=[1, 2, 3]", "two different ones"),
        ("continuation.to=[1.5, 1.5]", "two different ones"),
        ("continuation.to=[2, 3]", "w = 1.5, is not between 2 and 3"),
        ("continuation.marks=[1.9]", "outside the range"),
        ("continuation.until=3", "names with their values"),
        ("continuation.until.max.y=3", "no column 'max.y'"),
        ("continuation.until={mesh.q = 3}", "does not vary smoothly"),
        ("continuation.resonances=jump", "'jump' is unknown"),
        ("start.at={w = 1}", "start.run, which is not given"),
    ],
)
def test_mistakes_are_named(job, change, message):
    with pytest.raises(torus.InputError, match=message):
        read_job(job, [change])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to": 2, "until": {"c": 1}}, "'c' is held"),
        ({"to": 2, "until": {"maxx": 1}}, "no column 'maxx'"),
        ({"to": [2, 3]}, "is not between"),
    ],
)
def test_mistakes_in_python_are_named(options, message):
    with pytest.raises(torus.InputError, match=message):
        torus.orbit(duffing(1.5), [0, 0], **SERIAL).follow("w", **options)


def test_a_fourier_grid_refuses_to_cross_tongues():
    problem = torus.curve(normal_form(2.0), CIRCLE, discretization="fourier", **SERIAL)
    with pytest.raises(torus.InputError, match="crosses no tongues"):
        problem.follow("a", 1, resonances="cross")
