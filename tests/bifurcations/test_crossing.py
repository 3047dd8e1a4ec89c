"""Tongues that are crossed, and orbits whose period grows without bound."""

import json
import sys

import numpy as np
import pytest
import response_checks
from branch_checks import SERIAL, circle_map, stop_of, typed
from hypothesis import given
from hypothesis import strategies as st
from known_jobs import JOBS
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from stored_checks import assert_same_branch, interrupted

import torus
from torus.bifurcations.infinite_period import limit_of
from torus.bifurcations.leaps import noble_number

# Of the tongue 1/2 of the circle map with k = 0.5, from the folds of its 2-cycle.
EDGES = [0.4902507092, 0.5097492908]


def crossing(*route, **options):
    problem = torus.curve(circle_map(0.47, 0.5), ["phi"], **SERIAL)
    return problem.follow("omega", *route, resonances="cross", **options)


def test_the_tongue_of_a_whole_number_has_its_exact_edges():
    k = 0.1
    problem = torus.curve(circle_map(0.9413, k), ["phi"], **SERIAL)
    edges = problem.follow("omega", 1.06, resonances="cross").of_type("tongue")
    half = k / (2 * np.pi)
    assert [edge["omega"] for edge in edges] == pytest.approx([1 - half, 1 + half], abs=1e-12)
    assert [edge(0.2)[0] % 1 for edge in edges] == pytest.approx([0.25, 0.75])
    assert {(edge["rho"], edge["point.stability"]) for edge in edges} == {(1, "undecided")}


def test_marks_and_ends_beside_a_tongue_are_reached():
    branch = crossing(0.6, [0.4895, 0.5, 0.5105], until={"rho": 0.50531})
    assert typed(branch) == ["start", "mark", "tongue", "tongue", "mark", "end"]
    assert [edge["omega"] for edge in branch.of_type("tongue")] == pytest.approx(EDGES, abs=1e-9)
    assert "omega = 0.5 is left out" in " ".join(branch.of_type("tongue")[1].warnings)
    x, omega, count = 0.0, branch[-1]["omega"], 200_000
    for _ in range(count):
        x += omega + 0.5 / (2 * np.pi) * np.sin(2 * np.pi * x)
    assert branch[-1]["rho"] == 0.50531 == pytest.approx(x / count, abs=1 / count)


def test_an_end_inside_a_tongue_stops_at_its_edge(tmp_path):
    problem = torus.curve(circle_map(0.47, 0.5), ["phi"], **SERIAL)
    with pytest.raises(torus.StoppedShort, match="would lie inside") as caught:
        torus.run(problem, tmp_path, vary="omega", to=0.5, resonances="cross")
    assert caught.value.details["resonance"]["edges"] == pytest.approx(EDGES, abs=1e-9)
    edge = caught.value.branch[-1]
    assert edge.type == "tongue" and edge["omega"] == pytest.approx(EDGES[0], abs=1e-9)
    assert "locked" in edge.spectrum().reason
    assert "locked" in torus.write_report(tmp_path).read_text("utf-8")
    with pytest.raises(torus.InputError, match="locked orbit"):
        torus.curve(edge.model, edge, **SERIAL)


def test_a_crossing_resumes_from_any_point(tmp_path):
    job, changes = JOBS / "circle-map.toml", ["parameters.a=0.4813", "continuation.to=0.52"]
    whole = torus.run(job, tmp_path / "whole", overrides=changes, **SERIAL)
    for _ in range(len(whole) - 3):
        interrupted(job, tmp_path / "cut", 1, changes, resume=True)
    run = torus.run(job, tmp_path / "cut", overrides=changes, resume=True, **SERIAL)
    assert_same_branch(run, whole)
    assert typed(run) == ["start", "tongue", "tongue", "end"]


def test_a_flow_locks_through_an_even_mode_and_is_crossed():
    """Its symmetry x ↦ −x leaves only the mode 6 to show the tongue 1/3."""
    equations = ["v", "0.3*(1 - x^2)*v - x + cos(theta)"]
    model = torus.Flow(["x", "v"], equations, {"w": 2.9}, forcing={"theta": "w"})
    problem = torus.torus(model, ["2*cos(2*pi*phi)", "-2*sin(2*pi*phi)"], tolerance=1e-7, **SERIAL)
    branch = problem.follow("w", 3.07, resonances="cross")
    assert typed(branch) == ["start", "tongue", "tongue", "end"] and branch[-1]["rho"] < 1 / 3
    for edge in branch.of_type("tongue"):
        w, x = edge["w"], edge(0.0, 0.0)

        def slope(t, u, w=w):
            jacobian = [[0, 1], [-0.6 * u[0] * u[1] - 1, 0.3 * (1 - u[0] ** 2)]]
            force = 0.3 * (1 - u[0] ** 2) * u[1] - u[0] + np.cos(w * t)
            return [u[1], force, *(jacobian @ u[2:].reshape(2, 2)).ravel()]

        span, start = (0, 6 * np.pi / w), [*x, 1, 0, 0, 1]
        end = solve_ivp(slope, span, start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        assert end[:2] == pytest.approx(x, abs=1e-6)
        assert np.linalg.eigvals(end[2:].reshape(2, 2)).max() == pytest.approx(1, abs=1e-5)
    ax = torus.plot(branch, "amplitude").axes[0]
    (shade,) = ax.patches
    edges = [edge["w"] for edge in branch.of_type("tongue")]
    assert [shade.get_x(), shade.get_x() + shade.get_width()] == pytest.approx(edges)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_results_do_not_depend_on_the_ranks(mpirun, ranks, tmp_path):
    told = json.loads(
        mpirun(ranks, sys.executable, response_checks.__file__, tmp_path / "a").stdout
    )
    serial = response_checks.story(tmp_path / "b", **SERIAL)
    assert [row[0] for row in told["types"]] == ["end", "tongue", "tongue", "start", "end"]
    assert np.array([row[1:] for row in told["types"]]) == pytest.approx(
        np.array([row[1:] for row in serial["types"]]), abs=1e-9
    )
    assert told["beats"] == pytest.approx(serial["beats"], abs=1e-8)


def adler(a=2.0):
    """The unit circle attracts, and on it θ' = a − sin θ."""
    let = {"g": "1 - x^2 - y^2"}
    model = torus.Flow(["x", "y"], ["x*g - y*(a - y)", "y*g + x*(a - y)"], {"a": a}, let=let)
    return torus.orbit(model, ["cos(2*pi*tau)", "sin(2*pi*tau)"], **SERIAL)


def test_a_saddle_node_on_the_cycle_is_estimated():
    stop = stop_of(adler(), "a", 0)
    found = stop.details["infinite_period"]
    assert stop.cause == "infinite period" and len(stop.branch) < 50
    assert abs(found["estimate"] - 1) < found["uncertainty"] < 1e-6


@pytest.mark.parametrize("options", [{"to": 0, "until": {"T": 1000}}, {"to": 1.00002}])
def test_what_lies_ahead_of_an_infinite_period_is_reached(options):
    end = adler().follow("a", **options)[-1]
    assert end.type == "end" and end["T"] > 990
    assert end["T"] == pytest.approx(2 * np.pi / np.sqrt(end["a"] ** 2 - 1), rel=1e-5)


def test_a_homoclinic_orbit_is_estimated():
    """At m = 0 the loop H = 0 is invariant, and before that the level H = m is a cycle."""
    let = {"H": "y^2/2 - x^2/2 + x^3/3"}
    model = torus.Flow(["x", "y"], ["y", "x - x^2 - y*(H - m)"], {"m": -0.1}, let=let)
    stop = stop_of(torus.orbit(model, simulate=[1.2, 0], **SERIAL), "m", 1)
    found = stop.details["infinite_period"]
    assert stop.cause == "infinite period" and len(stop.branch) < 60
    assert abs(found["estimate"]) < found["uncertainty"] < 1e-6


@given(st.floats(0.05, 1), st.floats(0, 3), st.floats(0, 6))
def test_the_limit_of_a_spiral_lies_within_its_uncertainty(rate, turning, phase):
    periods = 5 / rate * 1.02 ** np.arange(80)
    values = np.exp(-rate * periods) * np.cos(turning * rate * periods + phase)
    found = limit_of(periods, values, 1.0, 1e-12)
    assert abs(found.estimate) <= found.uncertainty < 1e-6


def test_coupled_angles_must_turn_together():
    equations = ["1.5 - sin(a) + (b - a)", "1.5 - sin(b) + (a - b)"]
    model = torus.Flow(["a", "b"], equations, {}, angles={"a": "2*pi", "b": "2*pi"})
    model = model.with_monitors({"gap": "(a - b)^2"})
    found = torus.orbit(model, ["2*pi*tau", "2*pi*tau"], **SERIAL).solve()
    assert found["T"] == pytest.approx(2 * np.pi / np.sqrt(1.25)) and not found.warnings
    assert np.isnan(found["max.a"])
    with pytest.raises(torus.NumericalError):
        torus.orbit(model, ["2*pi*tau", "4*pi*tau"], **SERIAL).solve()


def test_the_edges_in_a_free_parameter_when_rho_is_varied():
    problem = torus.curve(circle_map(0.47, 0.5), ["phi"], rho=0.4713121, free="omega", **SERIAL)
    edges = problem.follow("rho", 0.5287123, resonances="cross").of_type("tongue")

    def locked_at(x):
        """The ω of the 2-cycle through x."""
        omega = 0.5
        for _ in range(60):
            y = x + omega + np.sin(2 * np.pi * x) / (4 * np.pi)
            omega -= (y + omega + np.sin(2 * np.pi * y) / (4 * np.pi) - x - 1) / 2
        return omega

    near = min(np.linspace(0, 1, 21), key=locked_at) + np.array([-0.05, 0.05])
    least = minimize_scalar(locked_at, bounds=near, options={"xatol": 1e-9}).fun
    assert [edge["omega"] for edge in edges] == pytest.approx([least, 1 - least], abs=1e-11)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (1, 2), (2, 5), (3, 7)])
@pytest.mark.parametrize("distance", [-2e-3, 2e-3])
def test_a_noble_number_lies_where_it_is_wanted_and_its_fraction_ends_in_ones(p, q, distance):
    remainder = noble_number(p, q, distance)
    assert remainder - p / q == pytest.approx(distance, rel=0.1)
    quotients = []
    for _ in range(12):
        quotient, fraction = divmod(remainder, 1)
        quotients.append(quotient)
        remainder = 1 / fraction
    assert quotients[6:] == [1] * 6


def test_a_period_that_grows_with_the_parameter_has_no_sure_limit():
    periods = 1.2 ** np.arange(20)
    last_step = np.log(1.2)
    assert limit_of(periods, np.log(periods), 1.0, 1e-12).uncertainty > last_step
