"""Jobs that start without a guess: from a simulation, a file or an earlier run."""

import csv

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from torus_solvers.linear.engines.choice import choose_engine

from torus.jobs.building import build_job_problem
from torus.jobs.reading import read_job


def last_point(name, *overrides):
    job = read_job(name, overrides)
    problem = build_job_problem(job, choose_engine("scipy"))
    return problem.follow(job.continuation.vary, job.continuation.to)[-1]


def right_hand_side(model, x, t=0.0):
    p = np.array(list(model.parameters.values()))
    angles = [model.parameters["omega"] * t] if model.forcing else []
    return model.rhs.value(np.array([[*x, *angles]]), p)[0]


@pytest.mark.parametrize("name", ["predator-prey", "kaldor"])
def test_a_map_carries_its_curve_onto_itself(name):
    point = last_point(name)
    x = point(0.123)
    for _ in range(20):
        x = right_hand_side(point.model, x)
    assert x == pytest.approx(point(0.123 + 20 * point["rho"]), rel=1e-7)


@pytest.mark.parametrize(("name", "phi"), [("driven-pendulum", [0.123]), ("fitzhugh-nagumo", [])])
def test_a_flow_stays_on_its_solution(name, phi):
    point = last_point(name)
    model, span = point.model, (0, 0.9 * point["T"])
    path = solve_ivp(
        lambda t, x: right_hand_side(model, x, t), span, point(*phi, 0), rtol=1e-11, atol=1e-11
    )
    assert path.y[:, -1] == pytest.approx(point(*phi, 0.9), abs=1e-6)


def test_a_file_of_samples_starts_a_branch(tmp_path):
    points = [(0.4, 0.5)]
    for _ in range(3000):
        x, y = points[-1]
        points.append((2.03 * x * (1 - y), x))
    np.savetxt(tmp_path / "points.csv", points[2500:], "%.5f", ",", header="x,y", comments="")
    found = last_point("delayed-logistic", f"start.file={tmp_path / 'points.csv'}")
    assert found["rho"] == pytest.approx(last_point("delayed-logistic")["rho"], abs=1e-10)


def test_a_run_of_fixed_points_starts_the_curve_that_is_born_on_it(cli, tmp_path):
    points, curves, run = tmp_path / "points", tmp_path / "curves", ("run", "--engine", "scipy")
    cli(*run, "--example", "delayed-logistic-fixed-point", "--out", points)
    cli(*run, "--example", "delayed-logistic", "--set", f"start.run={points}", "--out", curves)
    rows = list(csv.DictReader((curves / "branch.csv").read_text().splitlines()))
    assert 2 < float(rows[0]["r"]) < 2.001
    assert float(rows[-1]["rho"]) == pytest.approx(last_point("delayed-logistic")["rho"], abs=1e-10)
