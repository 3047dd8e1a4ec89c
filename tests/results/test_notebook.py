"""What a script or a notebook expects: pickles, tables, typed equations and progress."""

import copy
import logging
import multiprocessing
import pickle
import sys

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import torus
from torus.branches import watching
from torus.jobs.reading import read_job

DUFFING = torus.Flow({"x'": "v", "v'": "F*cos(w*t) - 0.1*v - x - x^3"}, {"F": 0.3, "w": 1.0})
CYCLE = torus.Flow({"x": "v", "v": "c*(1 - x^2)*v - x"}, {"c": 0.5}, monitors={"x2": "x^2"})
BACKWARDS = ["2*cos(2*pi*tau)", "2*sin(2*pi*tau)"]


def doubled(named):
    return 2 * named["T"]


def period(problem):
    return problem.solve()


@pytest.fixture(scope="module")
def branch():
    return torus.orbit(DUFFING, simulate=[0, 0]).follow("w", 2.2)


PROBLEMS = {
    "mirrored": lambda: torus.orbit(CYCLE, BACKWARDS).add_monitor("twice", doubled),
    "simulated": lambda: torus.orbit(CYCLE, simulate=[2, 0], discretization="fourier"),
    "curve": lambda: torus.curve(read_job("predator-prey").model, simulate=[0.3, 0.8], q=610),
    "vectors": lambda: torus.orbit(
        torus.Flow({"u": "cos(t) - u"}, sizes={"u": 2}, mass={"u": 2}), [0]
    ),
    "trajectory": lambda: torus.trajectory(CYCLE, [2, 0], 1.0),
    "hybrid": lambda: torus.hybrid_orbit(
        torus.Hybrid(
            torus.Flow({"x": "I - x"}, {"I": 1.5}), {"spike": torus.Event("x - 1", +1, {"x": 0})}
        ),
        [0.3],
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("twin", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_problems_and_results_pickle_and_copy(name, twin):
    point = (problem := PROBLEMS[name]()).solve()
    assert twin(problem).solve().values == pytest.approx(point.values, abs=1e-10)
    if name != "trajectory":
        assert twin(point.spectrum()).verdict == twin(point).spectrum().verdict == "attracting"
    assert twin(point)(0.3) == pytest.approx(point(0.3), abs=1e-14)
    assert len(repr(point)) < 200 and "holds" in repr(problem)


def test_a_pool_of_processes():
    problems = [torus.orbit(CYCLE.with_parameters(c=c), BACKWARDS) for c in (0.1, 1.0)]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert [one["T"] for one in pool.map(period, problems)] == pytest.approx(
            [6.28711127, 6.66328686]
        )


def test_a_stop_and_a_run_pickle(tmp_path):
    with pytest.raises(torus.StoppedShort) as stop:
        torus.run(torus.orbit(CYCLE, BACKWARDS), tmp_path / "run", vary="c", to=5, max_points=3)
    twin = pickle.loads(pickle.dumps(stop.value))
    assert (str(twin), twin.cause) == (str(stop.value), "too many points")
    assert twin.branch[1:][-1]["T"] == twin.branch["T"][-1] and "stopped: 3 points" in repr(
        twin.branch
    )


def test_a_branch_acts_as_a_table(branch):
    assert (
        "w" in branch
        and "q" not in branch
        and branch[0] in branch
        and "d(T)/d(w)" in branch.columns
    )
    assert (
        isinstance(branch[::2], torus.Branch)
        and branch[::2]["w"].tolist() == branch["w"][::2].tolist()
    )
    assert branch.to_pandas()["max.x"].tolist() == branch["max.x"].tolist()
    assert "w from 1 to 2.2" in repr(branch) and "2 fold" in repr(branch)
    assert (
        branch._repr_html_().count("<td>fold</td>") == 2 and branch._repr_html_().count("<tr>") < 30
    )
    (ax,) = torus.plot(branch, "branch", x="T", y="max.x").axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("T", "max.x")
    assert ax.lines[0].get_xdata()[0] == pytest.approx(2 * np.pi)
    with pytest.raises(torus.InputError, match="max.x"):
        torus.plot(branch, "branch", y="max_x")


@pytest.mark.parametrize(
    ("text", "frequencies"),
    [
        ("cos(w*t + 0.3) + sin(2*t*w)", [1.7]),
        ("x*sin(2*pi*t/w) - cos(-4*pi*(t - 1)/w)", [2 * np.pi / 1.7]),
        ("cos(w*t/2)*cos(w*t/3)", [1.7 / 6]),
        ("cos((1 + w)*t)", [2.7]),
        ("-x^2 - (x - w)/(2*x)^-2*(-x)^2 - (1e-3 - sin(1 - t/(w + 1)^2))/(x/w)", [1 / 2.7**2]),
        ("cos(t) + cos(sqrt(2)*t) + sin((1 - sqrt(2))*t)^2", [1, 2**0.5]),
        ("cos(t) + cos(1.41421356*t)", [1, 1.41421356]),
    ],
)
@settings(max_examples=5)
@given(time=st.floats(-50, 50))
def test_forcing_angles_follow_from_the_time(text, frequencies, time):
    model = torus.Flow({"x": text}, {"w": 1.7})
    found = model.frequencies.value(np.empty((1, 0)), p := np.array([1.7]))[0]
    assert found == pytest.approx(frequencies)
    exact = sympy.sympify(text).subs({"x": 0.4, "w": 1.7, "t": time})
    assert model.rhs.value(np.append(0.4, found * time)[None], p)[0, 0] == pytest.approx(
        float(exact), abs=1e-11
    )


def test_equations_in_the_time_stay_readable():
    assert DUFFING.describe()["model"]["equations"][1] == "F*cos(theta) - 0.1*v - x - x^3"


def test_a_job_with_its_equations_in_a_table(tmp_path):
    job = '[model]\nkind = "flow"\n[model.equations]\nx = "-x + cos(3*t)"\n'
    job += '[solve]\nobject = "orbit"\n'
    (tmp_path / "job.toml").write_text(job + "[start]\nguess = [0]\n")
    assert torus.run(tmp_path / "job.toml", tmp_path / "out")[0]["max.x"] == pytest.approx(0.1**0.5)
    with pytest.raises(torus.InputError, match="do not repeat"):
        torus.orbit(torus.Flow({"x": "exp(-t) - x"}), [0])
    with pytest.raises(torus.InputError, match="'v' has none"):
        torus.Flow(["x", "v"], {"x": "v"})


def test_a_model_from_sympy():
    t, k, d = sympy.symbols("t k d")
    x = sympy.Function("x")
    equations = {x(t): -x(t) - k * x(t - d) + sympy.E * sympy.cos(t) + 0 * sympy.Abs(x(t))}
    model = torus.Flow(
        equations, {k: sympy.Rational(1, 2), d: 1}, monitors={"size": sympy.Abs(x(t)) ** 2}
    )
    assert torus.orbit(model, [0]).solve()["size"] == pytest.approx(
        np.e**2 / 2 / abs(1 + 1j + np.exp(-1j) / 2) ** 2
    )
    y, z = sympy.symbols("y z")
    cosine = torus.Map([y, z], sympy.Matrix([sympy.cos(y), 0.1 * y - sympy.Max(z, 5) / 5]))
    assert torus.fixed_point(cosine, [1, 0]).solve()() == pytest.approx(
        [0.7390851332, -0.9260914867]
    )


def test_progress_is_logged_called_back_and_kept_at_ctrl_c(caplog):
    def interrupt(point):
        if point.step == 2:
            raise KeyboardInterrupt

    with caplog.at_level(logging.INFO, "torus"), pytest.raises(KeyboardInterrupt) as stop:
        torus.orbit(CYCLE, BACKWARDS).follow("c", 3, callback=interrupt)
    assert len(stop.value.branch) == len(caplog.records) == 3
    assert "attracting orbit at step 0" in caplog.records[0].getMessage()


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_a_line_only_on_a_screen(terminal, monkeypatch, capsys):
    monkeypatch.setattr(watching, "PATIENCE", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    torus.orbit(CYCLE, BACKWARDS).solve()
    assert ("torus: the first point" in capsys.readouterr().err) == terminal
