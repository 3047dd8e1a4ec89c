from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from torus import Flow
from torus.models import text_function
from torus.stepping.gauss import Collocation, Intervals
from torus.stepping.stage_kernels import solve_stages
from torus.stepping.tableaux import gauss_tableau

NAMES, RHO = ["x", "v", "a", "b"], 1.4
RHS = text_function(["v", "-x - k*x^3 + c*cos(a)*v + sin(b)"], NAMES, ["k", "c"], compiled=False)
MONITOR = text_function(["k*x^2*cos(b)"], NAMES, ["k", "c"], compiled=False)
X, START = np.array([[0.7, -0.2], [0.1, 1.1]]), np.array([0.1, 0.6])


def intervals(x=X, k=0.8, c=0.3, T=2.0, rho=RHO, width=0.2, degree=4):
    rates = 2 * np.pi * np.array([1.0, rho])
    widths = np.full(len(x), width)
    angles = START[:, None] * rates + [0.0, 0.4]
    return Intervals(RHS, np.array([k, c]), T, degree, np.ones(2), x, widths, angles, rates)


def integrated(given, link):
    def field(tau, x):
        inputs = np.append(x, given.angles[link] + tau * given.rates)[None]
        return given.T * given.rhs.value(inputs, given.p)[0]

    span = (0, given.widths[link])
    return solve_ivp(field, span, given.x[link], "DOP853", rtol=3e-14, atol=1e-16).y[:, -1]


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_one_interval_has_an_error_of_order_twice_the_degree_plus_one(degree):
    errors = []
    for width in (0.06, 0.03):
        given = intervals(width=width, degree=degree)
        errors.append(np.abs(Collocation(given).image[0] - integrated(given, 0)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree + 1, abs=0.5)


def test_derivatives_agree_with_differences():
    steps = Collocation(intervals(), columns=[1])
    multiplier = np.array([[0.3, -1.0], [2.0, 0.5]])
    pulled = steps.pullback(multiplier, MONITOR)

    def slopes(name, value, direction=1.0):
        above, below = (
            Collocation(intervals(**{name: value + h * direction})) for h in (1e-6, -1e-6)
        )
        image = (above.image - below.image) / 2e-6
        integral = (above.integrals(MONITOR) - below.integrals(MONITOR)).sum() / 2e-6
        return image, np.vdot(multiplier, image) + integral

    direction = np.array([[1.0, 0.3], [-0.4, 0.9]])
    moved = np.einsum("kij,kj->ki", steps.blocks, direction)
    for found, total, expected in [
        (steps.by_parameter[0], pulled.p[1], slopes("c", 0.3)),
        (steps.by_T, pulled.T, slopes("T", 2.0)),
        (steps.by_rho, pulled.rho, slopes("rho", RHO)),
        (moved, np.vdot(pulled.x, direction), slopes("x", X, direction)),
    ]:
        np.testing.assert_allclose(found, expected[0], atol=1e-8)
        assert total == pytest.approx(expected[1], abs=1e-8)
    assert pulled.p[0] == pytest.approx(slopes("k", 0.8)[1], abs=1e-8)


def test_large_blocks_give_the_matrix_exponential():
    from scipy.linalg import expm

    n = 16
    matrix = np.random.default_rng(0).normal(size=(n, n))
    model = Flow([f"x{i}" for i in range(n)], lambda x, p: matrix @ x)
    x, none = np.ones((3, n)), np.zeros(0)
    given = Intervals(model.rhs, none, 1.0, 4, np.ones(n), x, np.full(3, 0.02), x[:, :0], none)
    steps = Collocation(given)
    np.testing.assert_allclose(steps.blocks[1], expm(0.02 * matrix), atol=1e-10)
    np.testing.assert_allclose(steps.pullback(x).x, x @ expm(0.02 * matrix), atol=1e-10)


def test_an_interval_that_cannot_be_solved_gives_nan_alone():
    with np.errstate(all="ignore"):
        image = Collocation(replace(intervals(), x=np.array([[1e30, 0.0], X[1]]))).image
    assert np.isnan(image[0]).all()
    np.testing.assert_allclose(image[1], Collocation(intervals()).image[1], atol=1e-14)


def test_states_of_unlike_size_keep_their_accuracy():
    matrix, units = np.array([[-9.0, -4.0], [3.0, -0.5]]), np.array([1.0, 1e-12])

    def blocks(scale):
        rows = (matrix * scale[:, None] / scale).tolist()
        rhs = text_function([f"{a}*x + {b}*y" for a, b in rows], ["x", "y"], [], compiled=False)
        x, none = X * scale, np.zeros(0)
        given = Intervals(rhs, none, 1.0, 4, scale, x, np.full(2, 0.3), x[:, :0], none)
        return Collocation(given).blocks * scale / scale[:, None]

    np.testing.assert_allclose(blocks(units), blocks(np.ones(2)), rtol=0, atol=1e-14)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("links", "n"), [(1, 1), (13, 2), (16, 5)])
def test_stage_equations_that_need_pivots_are_solved(links, n, transposed):
    rng, a = np.random.default_rng(n), gauss_tableau(4)[0]
    jacobians, spans = 30 * rng.normal(size=(4, links, n, n + 1)), rng.uniform(0, 1, links)
    rhs = rng.normal(size=(3, 4, links, n))
    solved = solve_stages(jacobians, spans, a, rhs, 2.0 ** np.arange(n), transposed)
    product = "ij,k,ikuv,ciku->cjkv" if transposed else "ij,k,ikuv,cjkv->ciku"
    found = solved - np.einsum(product, a, spans, jacobians[..., :n], solved)
    np.testing.assert_allclose(found, rhs, atol=1e-10)
