"""Special points of fixed points and orbits, and what is born at them."""

import numpy as np
import pytest
from branch_checks import CIRCLE, SERIAL, birth, delayed_logistic, normal_form, stop_of, typed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import torus
from torus.bifurcations.amplitudes import size_factor
from torus.jobs.reading import read_job


def at_origin(model, *route):
    return torus.fixed_point(model, [0.0] * len(model.state), **SERIAL).follow(*route)


@pytest.mark.parametrize(
    ("to", "marks", "types"),
    [
        (2.3, [], ["start", "neimark-sacker", "end"]),
        (2.0, [], ["start", "neimark-sacker", "end"]),
        (2.1, [2.0], ["start", "neimark-sacker", "mark", "end"]),
    ],
)
def test_a_neimark_sacker_point_is_found_also_on_a_mark_or_the_end(to, marks, types):
    problem = torus.fixed_point(delayed_logistic(1.2), [0.2, 0.2], **SERIAL)
    branch = problem.follow("r", to, marks)
    assert typed(branch) == types
    assert birth(branch)["r"] == pytest.approx(2, abs=1e-10)


def test_the_delayed_logistic_curve_is_reached_from_its_fixed_point_and_collapses_onto_it():
    model = delayed_logistic(1.5)
    points = torus.fixed_point(model, simulate=[0.4, 0.5], **SERIAL).follow("r", 2.1)
    curves = torus.curve(model, birth(points), **SERIAL).follow("r", 2.06, [2.0001])
    assert typed(curves) == ["start", "mark", "end"]
    simulated = torus.curve(delayed_logistic(2.06), simulate=[0.4, 0.5], **SERIAL).solve()
    assert curves[-1]["rho"] == pytest.approx(simulated["rho"], abs=1e-10)
    stop = stop_of(torus.curve(model, curves[-1], **SERIAL), "r", 1.9)
    assert stop.cause == "collapse" and (np.diff(stop.branch["r"]) < 0).all()
    assert stop.details["collapse"]["estimate"] == pytest.approx(2, abs=1e-6)


def test_the_langford_torus_is_reached_from_its_orbit():
    job = read_job("langford-orbit")
    orbits = torus.orbit(job.model, simulate=job.start.simulate, **SERIAL).follow("k", 0.45)
    # The orbit is the circle z = 0.7, and the trace of its meridional Jacobian vanishes.
    assert birth(orbits)["k"] == pytest.approx(0.51 / (1.3 - 0.343 / 3 - 0.357), abs=1e-8)
    tori = torus.torus(job.model, birth(orbits), tolerance=1e-7, **SERIAL).follow("k", 0.605)
    assert tori[-1].type == "end" and tori[-1]["lyapunov.3"] < -1e-3
    assert tori[0]["rho"] == pytest.approx(np.sqrt(2 * (1.3 - 0.343 / 3)) / 3.5, abs=2e-3)


def test_a_forced_orbit_gives_birth_to_a_torus():
    # u follows the forcing with a mean square of a²/4, which makes up for the damping of (x, y).
    equations = ["(u^2 - 1 - s)*x - 0.37*y", "0.37*x + (u^2 - 1 - s)*y", "a*cos(theta) - u"]
    let, monitors = {"s": "x^2 + y^2"}, {"size": "x^2 + y^2"}
    model = torus.Flow(
        ["x", "y", "u"], equations, {"a": 1.8}, let=let, forcing={"theta": 1}, monitors=monitors
    )
    point = birth(torus.orbit(model, [0, 0, "cos(2*pi*tau)"], **SERIAL).follow("a", 2.2))
    assert point["a"] == pytest.approx(2, abs=1e-8)
    last = torus.torus(model, point, tolerance=1e-7, **SERIAL).follow("a", 2.02)[-1]
    assert (last["rho"], last["size"]) == pytest.approx((0.37, 2.02**2 / 4 - 1), abs=1e-7)


def test_a_subcritical_curve_passes_a_fold_and_becomes_stable():
    model = normal_form(-0.3, c=0.8, twist=0.02)
    curves = torus.curve(model, birth(at_origin(model, "a", 0.1)), **SERIAL).follow("a", 0.3)
    (fold,) = curves.of_type("fold")
    assert (fold["a"], fold["size"]) == pytest.approx((-0.16, 0.4), abs=1e-8)
    transversal = curves["lyapunov.1"] + curves["lyapunov.2"]
    assert (transversal[: fold.step] > 0).all() and (transversal[fold.step + 1 :] < 0).all()
    assert curves[-1]["size"] == pytest.approx(0.4 + np.sqrt(0.46), abs=1e-8)


@pytest.mark.parametrize("rho", [None, 0.3101234567, 0.6871234567])
def test_a_curve_is_born_with_rho_held_by_a_free_parameter(rho):
    model = normal_form(-0.3, twist=0.1)
    point = birth(at_origin(model, "a", 0.1))
    last = torus.curve(model, point, free="turn", rho=rho, **SERIAL).follow("a", 0.11)[-1]
    wanted = min(rho, 1 - rho) if rho else 0.3137
    assert (last["size"], last["turn"]) == pytest.approx((0.1, wanted - 0.01), abs=1e-6)


def test_starts_that_give_birth_to_nothing_are_explained():
    model = normal_form(-0.3, turn=0.25)
    points = at_origin(model, "a", 0.1)
    with pytest.raises(torus.NumericalError, match="strong resonance 1/4"):
        torus.curve(model, birth(points), **SERIAL)
    with pytest.raises(torus.InputError, match="not a Neimark–Sacker point"):
        torus.curve(model, points[0], **SERIAL)
    model = normal_form(-0.3)
    with pytest.raises(torus.InputError, match="Add a continuation"):
        torus.curve(model, birth(at_origin(model, "a", 0.1)), **SERIAL).solve()


@settings(max_examples=10)
@given(st.floats(0.6, 1.9), st.floats(0.6, 1.9), st.floats(0.1, 3.0))
def test_two_pairs_and_a_flip_are_found_but_no_neutral_saddle(first, second, angle):
    second += 0.01 * (abs(first - second) < 0.005)
    equations = ["a/m*(cos(w)*x - sin(w)*y)", "a/m*(sin(w)*x + cos(w)*y)"]
    equations += ["-a/n*u", "a/n*z", "3*s"]
    parameters = {"a": 0.5, "m": first, "n": second, "w": angle}
    model = torus.Map(list("xyzusfg"), [*equations, "-a/1.955*f", "a/3*g"], parameters)
    branch = at_origin(model, "a", 2)
    found = [point["a"] for point in branch.of_type("neimark-sacker")]
    assert found == pytest.approx(sorted([first, second]), abs=1e-8)
    assert [point["a"] for point in branch.of_type("period-doubling")] == pytest.approx([1.955])


def test_an_orbit_doubles_its_period():
    model = torus.Flow(["x", "y", "z"], ["-y - z", "x + 0.2*y", "0.2 + z*(x - c)"], {"c": 2.5})
    branch = torus.orbit(model, simulate=[1, 1, 0], **SERIAL).follow("c", 3.0)
    assert typed(branch) == ["start", "period-doubling", "end"]
    (point,) = branch.of_type("period-doubling")

    def variational(t, u):
        (x, y, z), c = u[:3], point["c"]
        slopes = np.array([[0, -1, -1], [1, 0.2, 0], [z, 0, x - c]]) @ u[3:].reshape(3, 3)
        return [-y - z, x + 0.2 * y, 0.2 + z * (x - c), *slopes.ravel()]

    start = [*point(0.0), *np.eye(3).ravel()]
    end = solve_ivp(variational, (0, point["T"]), start, "DOP853", rtol=1e-11, atol=1e-11).y[3:, -1]
    assert np.linalg.eigvals(end.reshape(3, 3)).real.min() == pytest.approx(-1, abs=1e-7)


@pytest.mark.parametrize(("damping", "force"), [(0.01, 0.02), (0.2, 0.16)])
def test_both_folds_of_a_resonance_curve_are_found(damping, force):
    # In a rotating frame the Duffing response obeys s (c² + (1 + s − w)²) = F² exactly.
    let, values = {"n": "1 + x^2 + y^2"}, {"c": damping, "F": force, "w": 0.2}
    equations = ["-c*x - n*y + F*cos(theta)", "n*x - c*y + F*sin(theta)"]
    model = torus.Flow(["x", "y"], equations, values, let=let, forcing={"theta": "w"})
    branch = torus.orbit(model, [0, 0], **SERIAL).follow("w", 1.2 * (force / damping) ** 2 + 2)
    lag = np.linspace(1e-3, np.pi / 2, 200_001)
    w = 1 + (force / damping * np.sin(lag)) ** 2 + damping / np.tan(lag)
    turns = w[1:-1][np.diff(np.sign(np.diff(w))) != 0]
    assert len(turns) == 2
    assert [fold["w"] for fold in branch.of_type("fold")] == pytest.approx(turns[::-1], rel=1e-5)


def test_a_guess_that_turns_the_wrong_way_is_reversed():
    model, clockwise = normal_form(2.0), [CIRCLE[0], "-sin(2*pi*phi)"]
    found = torus.curve(model, clockwise, rho=0.3141234567, free="turn", **SERIAL).solve()
    assert found["turn"] == pytest.approx(0.3141234567, abs=1e-9)


def test_a_stored_point_starts_a_problem_with_other_choices():
    stored = torus.curve(delayed_logistic(), simulate=[0.4, 0.5], **SERIAL).solve()
    model = delayed_logistic(1.0, monitors={"mean": "x"})
    again = torus.curve(model, stored, q=293, free="r", **SERIAL).solve()
    assert (again["r"], again["mesh.q"]) == pytest.approx((2.03, 293), abs=1e-8)
    assert again["mean"] == pytest.approx(stored(np.arange(200) / 200)[:, 0].mean(), abs=1e-9)


@pytest.mark.parametrize("omega", [np.pi, 2 * np.pi])
def test_a_hopf_point_is_simple_whatever_its_frequency(omega):
    equations = {"x": "(p - s)*x - w*y", "y": "w*x + (p - s)*y", "z": "-z", "u": "-u/2"}
    model = torus.Flow(equations, {"p": -0.3, "w": omega}, let={"s": "x^2 + y^2"})
    (point,) = torus.equilibrium(model, [0] * 4, **SERIAL).follow("p", 0.4).of_type("hopf")
    assert not point.warnings and point["point.criticality"] == "supercritical"


@pytest.mark.parametrize(
    ("kind", "equations"),
    [
        ("period-doubling", {"x": "-exp(p)*x + y^2", "y": "-3*exp(-p)*y", "z": "z/3"}),
        ("period-doubling", {"x": "-exp(p)*x", "y": "-6*exp(-p)*y", "z": "z/3", "u": "u/2"}),
        ("branch-point", {"x": "p*x + y^2", "y": "(1 - p)*y + x*z", "z": "x^2 - z"}),
    ],
)
def test_a_preserved_volume_hides_no_crossing(kind, equations):
    """The Jacobians are diagonal at the origin, and their first entries cross at p = 0."""
    flows = kind == "branch-point"
    model = (torus.Flow if flows else torus.Map)(equations, {"p": -0.3})
    problem = torus.equilibrium if flows else torus.fixed_point
    branch = problem(model, [0] * len(equations), **SERIAL).follow("p", 0.4)
    assert typed(branch) == ["start", kind, "end"]
    assert branch.of_type(kind)[0]["p"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("sizes", "factor"), [([6.0, 1.0, 0.0], 2.0), ([6.0, 0.0, 1e-20], 3.0), ([0.0, 0.0, 0.0], 0.5)]
)
def test_states_at_zero_or_outside_a_mode_do_not_limit_its_size(sizes, factor):
    assert size_factor(np.array([2.0, 0.5, 1e-18]), np.array(sizes)) == factor
