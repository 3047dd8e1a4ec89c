"""Switches and loci of fixed points and orbits, against closed forms and differences."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from known_jobs import JOBS, check_job
from scipy.integrate import solve_ivp

import torus
from torus.cli import main
from torus.jobs.reading import read_job

ROUTE = JOBS.parent / "routes"
HENON = torus.Map(
    ["x", "y"], ["1 - a*x^2 + y", "b*x"], {"a": 0.2, "b": 0.3}, monitors={"mean": "x"}
)
DUFFING = torus.Flow(
    ["x", "v"],
    ["v", "F*cos(t) - c*v - x - x^3"],
    {"F": 0.3, "c": 0.1, "w": 1.0},
    forcing={"t": "w"},
)
PENDULUM = torus.Flow(
    ["x", "v"],
    ["v", "-c*v - (1 + e*cos(t))*sin(x)"],
    {"e": 0.1, "c": 0.1, "w": 2.0},
    forcing={"t": "w"},
)
BOTH = pytest.mark.parametrize("discretization", ["collocation", "fourier"])


def test_a_cascade_of_cycles(tmp_path):
    fixed = torus.fixed_point(HENON, [0.9, 0.3], engine="scipy").follow("a", 0.5)
    problem = torus.fixed_point(HENON, fixed, type="period-doubling", engine="scipy")
    two = torus.run(problem, tmp_path / "two", vary="a", to=1.0)
    assert [one["a"] for one in two.of_type("period-doubling")] == pytest.approx([0.9125], abs=1e-9)
    end = torus.load(tmp_path / "two")[-1]
    assert np.sort(end.cycle[:, 0]) == pytest.approx(np.sort(np.roots([1, -0.7, -0.51])), abs=1e-9)
    assert end["mean", "d(mean)/d(a)", "max.x"] == pytest.approx(
        [0.35, -0.35, end.cycle[:, 0].max()]
    )
    assert sum(end["lyapunov.1", "lyapunov.2"]) == pytest.approx(np.log(0.3))
    four = torus.fixed_point(HENON, two, type="period-doubling").follow("a", 1.0)[-1]
    assert four.cycle.shape == (4, 2) and four.stability == "attracting"
    edge = torus.fixed_point(HENON, two, locus="period-doubling", free="a").follow("b", 0.1)[-1]
    assert edge["a", "d(a)/d(b)"] == pytest.approx([1.1125, -1.25], abs=1e-8)


@BOTH
def test_the_subharmonic_of_a_forced_flow(discretization):
    options = {"engine": "scipy", "discretization": discretization}
    rest = torus.orbit(PENDULUM, [0, 0], **options).follow("e", 0.3)
    doubled = torus.orbit(PENDULUM, rest, type="period-doubling", **options).follow("e", 0.3)[-1]
    assert doubled["T"] == pytest.approx(2 * np.pi) and doubled["max.x"] > 0.3

    def slope(t, z):
        return z[1], -0.1 * z[1] - (1 + 0.3 * np.cos(2 * t)) * np.sin(z[0])

    path = solve_ivp(slope, (0, 5), doubled(0), "DOP853", rtol=1e-12, atol=1e-12)
    assert path.y[:, -1] == pytest.approx(doubled(5 / (2 * np.pi)), abs=1e-8)
    edge = torus.orbit(PENDULUM, rest, locus="period-doubling", free="e", **options).follow(
        "w", 2.2
    )[-1]
    model = PENDULUM.with_parameters(e=edge["e"], w=2.2)
    assert torus.orbit(model, [0, 0]).solve().multipliers[0] == pytest.approx(-1, abs=1e-7)


@pytest.mark.slow
@BOTH
def test_the_sensitivities_of_a_locus_agree_with_differences(discretization):
    options = {"engine": "scipy", "discretization": discretization}
    response = torus.orbit(DUFFING, simulate=[0, 0], **options).follow("w", 2.2)
    locus = torus.orbit(DUFFING, response, locus="fold", free="w", **options).follow("F", 0.35)
    assert np.abs(locus[-1].multipliers - 1).min() < 1e-7 and locus[-1].stability == "undecided"
    ends = [
        torus.orbit(DUFFING, locus[-1], locus="fold", free="w", at={"c": c}, **options).solve()["w"]
        for c in (0.0999, 0.1001)
    ]
    assert locus[-1]["d(w)/d(c)"] == pytest.approx((ends[1] - ends[0]) / 2e-4, abs=1e-6)


def cycles(growth, **parameters):
    let = {"R": "x^2 + y^2", "g": growth}
    return torus.Flow(["x", "y"], ["g*x - (1 + R)*y", "g*y + (1 + R)*x"], parameters, let=let)


@pytest.mark.slow
@BOTH
def test_a_fold_of_orbits_ends_at_a_degenerate_hopf_point(discretization):
    model, options = (
        cycles("m + s*R - R^2", m=0.0, s=1.0),
        {"engine": "scipy", "discretization": discretization},
    )
    branch = torus.orbit(model, ["cos(2*pi*tau)", "sin(2*pi*tau)"], **options).follow(
        "m", -1, until={"max.x": 0.5}
    )
    with pytest.raises(torus.StoppedShort, match="collapses") as stop:
        torus.orbit(model, branch, locus="fold", free="m", **options).follow("s", -0.5)
    locus = stop.value.branch
    assert locus["m"] == pytest.approx(-(locus["s"] ** 2) / 4, abs=1e-9) and locus[-1]["s"] < 0.02
    assert locus["d(m)/d(s)"][:3] == pytest.approx(-locus["s"][:3] / 2, abs=1e-7)


def test_an_orbit_breaks_its_symmetry():
    let = {"R": "x^2 + y^2", "g": "1 - R"}
    model = torus.Flow(
        ["x", "y", "z"],
        ["g*x - (1 + z^2)*y", "g*y + (1 + z^2)*x", "(a + x - z^2)*z"],
        {"a": -0.2},
        let=let,
    )
    flat = torus.orbit(model, ["cos(2*pi*tau)", "sin(2*pi*tau)", 0], engine="scipy").follow(
        "a", 0.2
    )
    assert [one["a"] for one in flat.of_type("branch-point")] == pytest.approx([0], abs=1e-9)
    end = torus.orbit(model, flat, type="branch-point").follow("a", 0.2)[-1]
    assert end["T"] == pytest.approx(
        torus.orbit(end.model, simulate=[1, 0, 1]).solve()["T"], abs=1e-8
    )


def test_a_locus_of_states_at_zero_where_the_free_parameter_is_zero_too():
    equations = ["g*x - y", "g*y + x", "(x^2 - k)*u"]
    model = torus.Flow(
        ["x", "y", "u"], equations, {"m": -0.2, "k": 0.3}, let={"g": "m - (k - 0.3)^2 - x^2 - y^2"}
    )
    (hopf,) = (
        one for one in torus.equilibrium(model, [0, 0, 0]).follow("m", 0.3) if one.type == "hopf"
    )
    locus = torus.equilibrium(model, hopf, locus="hopf", free=["m"]).follow("k", 0.6)
    assert locus["k"][-1] == 0.6
    np.testing.assert_allclose(locus["m"], (locus["k"] - 0.3) ** 2, atol=1e-11)


@pytest.mark.slow
def test_loci_meet_at_a_bogdanov_takens_point():
    model = torus.Flow(["x", "y"], ["y", "a + b*x + x^2 - x*y"], {"a": -0.2, "b": -1.0})
    rest = torus.equilibrium(model, [-0.2, 0], engine="scipy").follow("a", 1, until={"max.x": 0.7})
    with pytest.raises(torus.StoppedShort, match="Bogdanov–Takens") as stop:
        torus.equilibrium(model, rest, locus="hopf", free="a").follow("b", 1)
    assert stop.value.cause == "degenerate point"
    assert stop.value.details["degenerate"]["estimate"] == pytest.approx(0, abs=1e-6)
    folds = torus.equilibrium(model, rest, locus="fold", free="a").follow("b", 1)
    assert folds["a"] == pytest.approx(folds["b"] ** 2 / 4, abs=1e-9)


@BOTH
def test_a_neimark_sacker_locus_ends_at_a_strong_resonance(discretization):
    model = torus.Map(["x", "y"], ["y", "t*y - d*x + x^3"], {"t": 0.5, "d": 0.8})
    options = {"engine": "scipy", "discretization": discretization}
    fixed = torus.fixed_point(model, [0, 0], **options).follow("d", 1.1)
    with pytest.raises(torus.StoppedShort, match="1:2 resonance") as stop:
        torus.fixed_point(model, fixed, locus="neimark-sacker", free="d", **options).follow("t", -3)
    locus = stop.value.branch
    assert 2 * np.cos(2 * np.pi * locus["locus.rho"]) == pytest.approx(locus["t"], abs=1e-9)
    assert stop.value.details["degenerate"]["estimate"] == pytest.approx(-2, abs=1e-5)


def test_the_edge_of_a_tongue():
    model = torus.Map(
        ["x"], ["x + w + k*sin(2*pi*x)/(2*pi)"], {"w": -0.09, "k": 0.3}, angles={"x": 1}
    )
    branch = torus.curve(model, ["phi"], engine="scipy").follow("w", 0.08, resonances="cross")
    edge = torus.curve(model, branch, locus="tongue", free="w").follow("k", 0.9)[-1]
    assert edge["w", "d(w)/d(k)"] == pytest.approx(np.array([0.9, 1]) / (2 * np.pi), abs=1e-9)
    assert "d(w)/d(rho)" not in edge.row


def test_the_edge_of_a_tongue_keeps_its_period_whatever_q_is_given():
    model = torus.Map(
        ["x"], ["x + w + k*sin(2*pi*x)/(2*pi)"], {"w": -0.09, "k": 0.3}, angles={"x": 1}
    )
    branch = torus.curve(model, ["phi"], engine="scipy").follow("w", 0.08, resonances="cross")
    with pytest.warns(UserWarning, match="q is ignored"):
        locus = torus.curve(model, branch, locus="tongue", free="w", q=10**9)
    assert locus.follow("k", 0.4)[-1]["mesh.q"] == 1


@pytest.mark.slow
def test_from_rest_to_a_torus_and_its_locus(tmp_path):
    jobs = sorted(shutil.copy(job, tmp_path) for job in ROUTE.glob("*.toml"))
    for job in jobs:
        check_job(job, tmp_path, engine="scipy")
    folders = [job.removesuffix(".toml") for job in jobs]
    assert main(["report", *folders, "--out", str(tmp_path / "all.html")]) == 0
    page = (tmp_path / "all.html").read_text()
    assert page.count("<img") == 5 and "supercritical hopf" in page
    for folder in (folders[0], folders[-1]):
        assert main(["report", folder]) == main(["spectrum", folder]) == 0
    assert main(["run", jobs[-1], "--out", str(tmp_path / "cut"), "--wall-time", "0.3"]) in (0, 75)
    assert main(["resume", str(tmp_path / "cut")]) == 0
    assert torus.load(tmp_path / "cut")["m"] == pytest.approx(
        torus.load(folders[-1])["m"], abs=1e-8
    )


def on_ranks():
    """Prints what must not depend on the ranks."""
    model, found = read_job(ROUTE / "route-1-rest.toml").model, []
    rest = torus.equilibrium(model, [0, 0, 0, 0]).follow("m", 0.1)
    for discretization in ("collocation", "fourier"):
        orbits = torus.orbit(model, rest, discretization=discretization).follow("m", 0.31)
        options = {"locus": "neimark-sacker", "free": "m", "discretization": discretization}
        found += [*torus.orbit(model, orbits, **options).follow("k", 0.32)[-1]["m", "d(m)/d(k)"]]
    logistic = torus.Map(["x"], ["r*x*(1 - x)"], {"r": 0.5})
    fixed = torus.fixed_point(logistic, [0]).follow("r", 1.5)
    fixed = torus.fixed_point(logistic, fixed, type="branch-point").follow("r", 3.1)
    found += [
        torus.fixed_point(logistic, fixed, type="period-doubling").follow("r", 3.2)[-1].cycle.sum()
    ]
    print(json.dumps(found) + "\n", end="")


@pytest.mark.parametrize("ranks", [2, 3])
def test_results_do_not_depend_on_the_ranks(mpirun, ranks):
    run = mpirun(
        ranks,
        sys.executable,
        "-c",
        "import test_loci as t; t.on_ranks()",
        cwd=Path(__file__).parent,
    )
    found = [json.loads(line) for line in run.stdout.splitlines()]
    assert np.array(found) == pytest.approx(
        np.tile([0.32, 1, 0.32, 1, 4.2 / 3.2], (ranks, 1)), abs=1e-7
    )
