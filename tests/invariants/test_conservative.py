"""Families of conservative systems, against closed forms, differences and direct integration."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_jobs import JOBS, check_job
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import torus
from torus.cli import main
from torus.jobs.reading import read_job

HENON_HEILES = read_job("henon-heiles").model
STANDARD = read_job(JOBS / "island-circle.toml").model
PENDULUM = torus.Flow(
    ["x", "v"],
    ["v", "-g*sin(x) - c*v"],
    {"g": 1, "c": 0},
    angles={"x": "2*pi"},
    integrals={"H": "v^2/2 + g*(1 - cos(x))"},
)
BOTH = pytest.mark.parametrize("discretization", ["collocation", "fourier"])


def followed(point, start, time):
    model, p = point.model, point.model.vector(point.values)
    path = solve_ivp(
        lambda _, z: model.rhs.value(z[None], p)[0],
        (0, time),
        start,
        "DOP853",
        rtol=1e-13,
        atol=1e-14,
    )
    return path.y[:, -1]


def levels(point, name, *angles):
    return point.model.monitors[name].value(point(*angles), point.model.vector(point.values))


@settings(max_examples=8)
@given(st.floats(0.1, 1.9) | st.floats(2.1, 4))
def test_a_pendulum_swings_or_turns_through_its_state(v):
    point = torus.orbit(PENDULUM, simulate=[0, v], engine="scipy").solve()
    period = 4 * ellipk(v * v / 4) if v < 2 else 4 / v * ellipk(4 / v / v)
    assert abs(point["T"] / period - 1) < point["error.estimate"] + 1e-12
    assert levels(point, "H", np.linspace(0, 1, 50)) == pytest.approx(v * v / 2, rel=1e-8)
    assert point.spectrum().verdict == point.stability == "elliptic"
    assert point.spectrum().lyapunov == (0, 0)
    assert np.isnan(point["d(T)/d(c)"]) and "A change of c spoils" in point.warnings[0]


@BOTH
def test_a_family_from_its_centre_by_energy_and_by_period(discretization):
    centre = torus.equilibrium(PENDULUM, [0.1, 0], engine="scipy").solve()
    assert centre.spectrum().verdict == "elliptic"
    family = torus.orbit(PENDULUM, centre, discretization=discretization, engine="scipy")
    for branch in (family.follow("H", 1), family.follow("T", 4 * ellipk(0.5))):
        assert branch["T"] == pytest.approx(4 * ellipk(branch["H"] / 2), abs=1e-8)
        slope = 4 * (ellipk(0.50001) - ellipk(0.49999)) / 4e-5
        assert branch[-1]["H", "d(T)/d(H)"] == pytest.approx([1, slope], abs=1e-7)


def test_what_is_not_conserved_is_refused_by_name():
    with pytest.raises(torus.InputError, match="model.integrals.H: the equations do not conserve"):
        torus.orbit(PENDULUM.with_parameters(c=1e-4), ["cos(2*pi*tau)", "-sin(2*pi*tau)"])
    with pytest.raises(torus.StoppedShort, match="'H' is not conserved"):
        torus.orbit(PENDULUM, simulate=[0, 1], engine="scipy").follow("c", 0.1)


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        (["y", "-x - x^3"], {"guess": ["cos(2*pi*tau)", "-sin(2*pi*tau)"]}),
        (["x*(1 - y)", "y*(x - 1)"], {"simulate": [2, 1]}),
    ],
)
def test_an_undeclared_integral_is_suspected(equations, start):
    model = torus.Flow(["x", "y"], equations, {"a": 1})
    with pytest.raises(torus.StoppedShort, match="model.integrals"):
        torus.orbit(model, **start, engine="scipy").follow("a", 2)


def test_an_equilibrium_keeps_its_total():
    model = torus.Flow(
        ["a", "b"],
        ["b - k*a^2", "k*a^2 - b"],
        {"k": 1},
        integrals={"total": "a + b"},
        monitors={"A": "a"},
    )
    end = torus.equilibrium(model, simulate=[1.5, 0.5], engine="scipy").follow("total", 6)[-1]
    assert end["A", "d(A)/d(total)", "lyapunov.2"] == pytest.approx([2, 0.2, -5])
    assert end.stability == "attracting"


@BOTH
def test_the_torus_through_a_state(discretization):
    state = [0, 0.25, 0.3, 0]
    point = torus.torus(
        HENON_HEILES, simulate=state, discretization=discretization, engine="scipy"
    ).solve()
    assert point(0, 0) == pytest.approx(state, abs=1e-9) and point.spectrum().verdict == "elliptic"
    assert followed(point, state, 20 * point["T"]) == pytest.approx(point(0, 20), abs=1e-7)
    assert levels(point, "H", *np.random.default_rng(0).random((2, 99))) == pytest.approx(
        point["H"], rel=1e-8
    )
    ends = [
        torus.torus(
            HENON_HEILES, point, at={"H": point["H"] + h}, discretization=discretization
        ).solve()
        for h in (-1e-6, 1e-6)
    ]
    assert point["d(y2)/d(H)"] == pytest.approx((ends[1]["y2"] - ends[0]["y2"]) / 2e-6, rel=1e-4)


def test_the_circles_about_an_elliptic_point():
    centre = torus.fixed_point(STANDARD, [0.01, 0], engine="scipy").solve()
    end = torus.curve(STANDARD, centre, engine="scipy").follow("rho", 0.132)[-1]
    assert centre.stability == end.stability == "elliptic"
    x, p = end(0.0)[None], STANDARD.vector(end.values)
    for _ in range(200):
        x = STANDARD.rhs.value(x, p)
    assert x[0] == pytest.approx(end(200 * 0.132), abs=1e-7)


def test_a_gap_is_named_or_crossed():
    problem = torus.curve(
        STANDARD.with_parameters(k=0.1),
        ["phi", 0.46],
        rho=0.46 + 1e-3 * 2**0.5,
        tolerance=1e-7,
        engine="scipy",
    )
    with pytest.raises(torus.StoppedShort, match="1/2, a chain of islands"):
        problem.follow("rho", 0.54 - 1e-3 * 2**0.5)
    branch = problem.follow("rho", 0.54 - 1e-3 * 2**0.5, resonances="cross")
    assert any(
        "Crossed the resonance rho = 1/2" in text for point in branch for text in point.warnings
    )
    # The map has the symmetry y ↦ 1 − y, ρ ↦ 1 − ρ.
    assert branch[-1]["max.y"] == pytest.approx(1 - branch[0]["min.y"], abs=1e-6)


@pytest.mark.slow
def test_a_halo_orbit_and_its_tori(tmp_path):
    for name in ("halo", "quasi-halo"):
        (job := tmp_path / f"{name}.toml").write_text(
            (JOBS.parent / "families" / f"{name}.toml").read_text("utf-8"), "utf-8"
        )
        check_job(job, tmp_path, engine="scipy")
    halo, point = (torus.load(tmp_path / name)[-1] for name in ("halo", "quasi-halo"))
    for one in (halo, point):
        rates = one.spectrum().lyapunov
        assert one.spectrum().verdict == "saddle" and rates[0] == -rates[-1] > 2.6
        assert rates[1:-1] == pytest.approx(np.zeros(4), abs=1e-8)
    assert followed(point, point(0.3, 0), point["T"]) == pytest.approx(point(0.3, 1), abs=1e-7)
    assert main(["report", str(tmp_path / "quasi-halo")]) == 0


def test_halo_orbits_branch_off_the_planar_ones():
    model = read_job("halo").model
    rest = torus.equilibrium(model, [0.84, 0, 0, 0, 0, 0], engine="scipy").solve()
    planar = torus.orbit(model, rest, T=2.69, engine="scipy").follow("C", 3.17)
    assert [one["C"] for one in planar.of_type("branch-point")] == pytest.approx(
        [3.174352], abs=1e-6
    )
    end = torus.orbit(model, planar, type="branch-point").follow("C", 3.15402183848)[-1]
    assert end["T"] == pytest.approx(2.75853135287, abs=1e-8)


def test_a_nonlinear_normal_mode_of_a_large_model():
    n = 30
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    model = torus.Flow(
        ["u", "v"],
        ["v", "-(1 + mean(u*(K @ u)))*(K @ u)"],
        sizes={"u": n, "v": n},
        arrays={"K": K},
        integrals={"H": "mean(v^2)/2 + mean(u*(K @ u))/2 + mean(u*(K @ u))^2/4"},
    )
    rest = torus.equilibrium(model, [0, 0], engine="scipy").solve()
    end = torus.orbit(model, rest, engine="scipy", tolerance=1e-8, exponents=2).follow("H", 0.02)[
        -1
    ]
    square, slowest = 1.08**0.5 - 1, 2 * (n + 1) * np.sin(np.pi / (2 * n + 2))
    assert end["T"] * slowest == pytest.approx(
        4 * ellipk(square / (2 + 2 * square)) / (1 + square) ** 0.5, abs=1e-7
    )


def on_ranks():
    """Prints what must not depend on the ranks."""
    found = []
    for discretization in ("collocation", "fourier"):
        options = {"simulate": [0, 0.1], "discretization": discretization}
        point = torus.curve(STANDARD.with_monitors({"y2": "y^2"}), **options).solve()
        found += [
            *point(0),
            *point["rho", "d(y2)/d(rho)"],
            torus.orbit(PENDULUM, **options).solve()["T"],
        ]
    print(json.dumps(found) + "\n", end="")


@pytest.mark.parametrize("ranks", [2, 3])
def test_results_do_not_depend_on_the_ranks(mpirun, ranks):
    run = mpirun(
        ranks,
        sys.executable,
        "-c",
        "import test_conservative as t; t.on_ranks()",
        cwd=Path(__file__).parent,
    )
    found = np.array([json.loads(line) for line in run.stdout.splitlines()]).reshape(2 * ranks, 5)
    assert found == pytest.approx(np.tile(found[0], (2 * ranks, 1)), abs=1e-6)
    assert found[0, [0, 1, 4]] == pytest.approx([0, 0.1, 4 * ellipk(0.0025)], abs=1e-8)
