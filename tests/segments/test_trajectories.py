"""Segments against the closed forms of the paper's section 3, with SciPy's variational solution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

import torus

MU, C = 0.7, 0.2
PARAMETERS = ["mu", "c"]
FLOW = torus.Flow(["x", "v"], ["v", "mu*(1 - x^2)*v - x + c"], {"mu": MU, "c": C})
SECTION = "x + c*v^2"
START = [1.0, 0.5]


def f(state):
    x, v = state
    return np.array([v, MU * (1 - x**2) * v - x + C])


def variations(start, T):
    """x(τ), X(τ) and P(τ)."""

    def rates(_, y):
        (x, v), tangents = y[:2], y[2:].reshape(2, 4)
        jacobian = np.array([[0, 1], [-2 * MU * x * v - 1, MU * (1 - x**2)]])
        push = np.array([[0, 0, 0, 0], [0, 0, (1 - x**2) * v, 1]])
        return T * np.append(f(y[:2]), jacobian @ tangents + push)

    y = np.append(start, np.eye(2, 4))
    dense = solve_ivp(rates, (0, 1), y, "DOP853", rtol=1e-13, atol=1e-13, dense_output=True).sol
    return lambda tau: (dense(tau)[:2], *np.hsplit(dense(tau)[2:].reshape(2, 4), 2))


def close(found, expected, within=2e-8):
    assert_allclose(found, expected, rtol=within, atol=within)


@pytest.mark.parametrize("T", [3.0, 0.0, -0.8])
@pytest.mark.parametrize("direct", [False, True])
def test_an_initial_value_problem_gives_X_P_and_f(T, direct):
    solution = torus.trajectory(FLOW, START, T).solve()
    (segment,), (x, X, P) = solution.segments, variations(START, T)(1.0)
    found = solution.differentiate(segment.end, direct=direct)
    close(solution[segment.end], x)
    close(found[segment.end, segment.start], X)
    close(found[segment.end, segment.parameters], P)
    close(found[segment.end, "T"], f(x))
    close(found[segment.end, segment.start] @ f(START), f(x))


def test_the_adjoint_function_carries_the_end_back():
    solution, exact = torus.trajectory(FLOW, START, 3.0).solve(), variations(START, 3.0)
    for tau in (0.0, 0.337, 1.0):
        lam = np.array([solution.adjoint(name, tau) for name in ("x_end", "v_end")])
        close(solution(tau), exact(tau)[0])
        close(lam @ exact(tau)[1], -exact(1.0)[1])


def test_a_section_gives_the_projected_forms():
    problem = torus.trajectory(FLOW, START, until=SECTION, direction=+1)
    assert problem.deficit == 2 + 2
    solution = problem.solve()
    (segment,), found = solution.segments, solution.sensitivities
    x, X, P = variations(START, solution["T"])(1.0)
    h_x, h_p = np.array([1, 2 * C * x[1]]), np.array([0, x[1] ** 2])
    lie = h_x @ f(x)
    projection = np.eye(2) - np.outer(f(x), h_x) / lie
    assert lie > 0
    close(x[0] + C * x[1] ** 2, 0)
    close(found[segment.end, "section"], f(x) / lie)
    close(found[segment.end, segment.start], projection @ X)
    close(found[segment.end, PARAMETERS], projection @ P - np.outer(f(x), h_p) / lie)
    close(found["T", "section"], 1 / lie)
    close(found["T", segment.start], -h_x @ X / lie)
    close(found["T", PARAMETERS], -(h_x @ P + h_p) / lie)


def test_a_periodic_orbit_gives_the_left_eigenvector():
    problem = torus.TrajectoryProblem()
    segment = problem.add_segment(FLOW, [2.0, 0.0], 6.5, until="v")
    solution = problem.glue(segment.start, segment.end).solve()
    x, X, P = variations(solution[segment.start], solution["T"])(1.0)
    values, vectors = np.linalg.eig(X.T)
    w = vectors[:, np.abs(values - 1).argmin()]
    w /= -w @ f(x)
    close(solution.sensitivities["T", ["x_start=x_end", "v_start=v_end"]], w)
    close(solution.sensitivities["T", "section"], 0)
    close(solution.sensitivities["T", PARAMETERS], w @ P)
    close(solution.adjoint("T", 0.4) @ f(solution(0.4)), 1)


def test_the_adjoint_of_an_average_predicts_a_violation():
    solution = torus.trajectory(FLOW, START, 2.0).add_average("square", "x^2").solve()

    def average(size):
        def rates(tau, y):
            return [*(2 * f(y[:2]) + size * np.array([tau, np.cos(tau)])), y[0] ** 2]

        return solve_ivp(rates, (0, 1), [*START, 0], "DOP853", rtol=1e-13, atol=1e-13).y[2, -1]

    predicted = -quad_vec(lambda t: solution.adjoint("square", t) @ [t, np.cos(t)], 0, 1, 1e-7)[0]
    close(solution["square"], average(0))
    close(predicted, (average(1e-5) - average(-1e-5)) / 2e-5, 1e-7)


def test_a_boundary_value_problem_too_unstable_to_shoot():
    layer = torus.Flow(["x", "v"], lambda x, p: [x[1], p.k**2 * x[0]], {"k": 60.0})
    problem = torus.TrajectoryProblem()
    problem.add_segment(layer, T=1, guess=["1 - tau", "-k*(1 - tau)"])
    solution = problem.fix("T", x_start=1, x_end=0).solve()
    close(solution(0.05)[0], np.exp(-3))
    close(solution["v_start", "d(v_start)/d(k)"], [-60, -1])


def test_bratus_fold():
    bratu = torus.Flow(["u", "w"], ["w", "-c*exp(u)"], {"c": 0.5})
    problem = torus.TrajectoryProblem()
    problem.add_segment(bratu, [0, 0.3], 1)
    branch = problem.fix("T", "u_start", u_end=0).free("c").follow("w_start", 6, folds="c")
    close(branch.of_type("fold")[0]["c", "w_start"], [3.513830719125, 4])


def test_the_response_of_a_state_at_rest_to_fast_forcing():
    flow = torus.Flow(["x"], ["a*cos(theta) - x"], {"a": 0, "w": 40}, forcing={"theta": "w"})
    solution = torus.trajectory(flow, [0], 3).solve()
    close(solution["d(x_end)/d(a)"], (np.cos(120) + 40 * np.sin(120) - np.exp(-3)) / 1601, 1e-10)
    close(solution["theta_end", "d(theta_end)/d(w)"], [120, 3])


def test_segments_of_different_dimensions_share_a_parameter():
    decay = torus.Flow(["y"], lambda y, p: [-p.c * y[0]], {"c": C})
    problem = torus.TrajectoryProblem()
    first = problem.add_segment(FLOW, START, 1.5, name="a")
    second = problem.add_segment(decay, [1e6], 2.0, name="b")
    problem.add_jump(first, second, {"y": "1e6*x*v"}).fix(first.start, first.T, second.T)
    solution, ((x, v), _, P) = problem.solve(), variations(START, 1.5)(1.0)
    factor = 1e6 * np.exp(-2 * C)
    close(solution(1.0, "b"), [factor * x * v])
    close(solution["d(b_y_end)/d(c)"], factor * (P[0, 1] * v + x * P[1, 1] - 2 * x * v))
    close(solution.sensitivities["b_y_end", "a_jump_y"], np.exp(-2 * C))


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1e-7, 1.0, 1e7]))
def test_a_linear_flow_gives_its_matrix_exponential_in_any_units(seed, unit):
    random = np.random.default_rng(seed)
    matrix, T = random.uniform(-1, 1, (3, 3)), random.uniform(-3, 3)
    flow = torus.Flow(["x", "y", "z"], lambda x, p: matrix @ x)
    solution = torus.trajectory(flow, [unit, 0, -unit], T, engine="scipy").solve()
    (segment,) = solution.segments
    close(solution.sensitivities[segment.end, segment.start], expm(T * matrix))


def test_a_branch_stops_where_its_section_becomes_tangent():
    thrown = torus.Flow(["y", "v"], lambda x, p: [x[1], -1], {"level": 0.2})
    with pytest.raises(torus.StoppedShort, match="grazes") as stop:
        torus.trajectory(thrown, [0, 1], until="y - level").follow("level", 0.6)
    last = stop.value.branch[-1]
    assert (stop.value.cause, last.type) == ("grazing", "grazing")
    close(last["level"], 0.5)
    assert np.isnan(last["d(T)/d(level)"])
    for level, cause in ((0.5, "grazing"), (0.6, "no event")):
        with pytest.raises(torus.NumericalError) as error:
            torus.trajectory(thrown.with_parameters(level=level), [0, 1], until="y - level")
        assert error.value.cause == cause


def test_a_later_crossing_is_not_passed_off_as_the_first():
    with pytest.raises(torus.StoppedShort, match="crosses the surface 'section'"):
        torus.trajectory(FLOW, START, 8.5, until="x", direction=-1).solve()


def test_a_refused_segment_leaves_no_trace():
    problem = torus.TrajectoryProblem()
    with pytest.raises(torus.InputError, match="'z'"):
        problem.add_segment(FLOW, START, 1.0, until="z")
    problem.add_segment(FLOW, START, 1.0)
    assert problem.deficit == 2 + 1 + 2


def two_segments(second=FLOW):
    problem = torus.TrajectoryProblem()
    a, b = (problem.add_segment(flow, START, 1, name=n) for flow, n in ((FLOW, "a"), (second, "b")))
    return problem.fix(a.start, a.T, b.start)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: torus.trajectory(FLOW, [1], 1), "a value for each of x, v"),
        (lambda: torus.trajectory(FLOW, {"x": 1}, 1), "'v' needs a value"),
        (lambda: torus.trajectory(FLOW, START), "Give the duration"),
        (lambda: torus.trajectory(FLOW, START, np.nan), "T"),
        (lambda: torus.trajectory(torus.Map(["x"], ["x"]), [1], 1), "expected a Flow"),
        (lambda: torus.trajectory(FLOW, START, until="x", direction=2), "direction"),
        (lambda: torus.trajectory(FLOW, START, 1).solve()(1.5), "between 0 and 1"),
        (lambda: torus.TrajectoryProblem().add_segment(FLOW, T=1, guess=["tau"]), "one entry"),
        (lambda: two_segments(FLOW.with_parameters(c=1)), "Two flows give the parameter 'c'"),
        (lambda: two_segments().fix("a_x_end").solve(), r"\(a_x_end\).*\(b_T\)"),
        (lambda: two_segments().add_jump("a", "c"), "no segment 'c'"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(torus.InputError, match=words):
        mistake()


def test_a_blow_up_is_reported():
    with pytest.raises(torus.NumericalError, match="escapes"):
        torus.trajectory(torus.Flow(["x"], lambda x, p: x**2), [1], 2).solve()
