"""Weighted Birkhoff averages and exponential propagators, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torus_solvers.eigen.birkhoff import birkhoff_weights, weighted_growth
from torus_solvers.eigen.exponential import GAUSS_NODES, exponentials, propagators


@pytest.mark.parametrize("n", [2, 17])
def test_quasiperiodic_growth_has_its_closed_form(n):
    # The mean of log(c + cos θ) is log((c + √(c² − 1)) / 2).
    c = np.linspace(3, 2, n)
    angles = np.pi * (5**0.5 - 1) * np.arange(600)
    blocks = (c + np.cos(angles)[:, None])[:, None, :, None] * np.eye(n)
    rates = weighted_growth(blocks, birkhoff_weights(600), np.eye(n)[:2].copy())
    np.testing.assert_allclose(rates, np.log((c + np.sqrt(c**2 - 1)) / 2)[:2], atol=1e-9)


def test_a_row_that_dies_is_replaced():
    frame = np.eye(2)
    blocks = np.tile(np.diag([2.0, 0.0]), (4, 1, 1, 1))
    with np.errstate(divide="ignore"):
        rates = weighted_growth(blocks, birkhoff_weights(4), frame)
    assert rates == pytest.approx([np.log(2), -np.inf])
    np.testing.assert_allclose(frame @ frame.T, np.eye(2), atol=1e-15)


def test_exponentials_keep_a_slow_mode_beside_a_stiff_one():
    matrix = 3 * np.random.default_rng(0).standard_normal((4, 4))
    np.testing.assert_allclose(exponentials(matrix), expm(matrix), rtol=1e-8)
    assert exponentials(np.diag([-1e12, -1.0]))[1, 1] == pytest.approx(np.exp(-1), rel=1e-13)
    assert np.isnan(exponentials(np.full((2, 2), np.nan))).all()


def test_a_propagator_has_a_local_error_of_order_five():
    def matrix(t):
        return np.array([[0.0, 1.0], [-2 - np.sin(1 + 3 * t), -t]])

    def field(t, flat):
        return (matrix(t) @ flat.reshape(2, 2)).ravel()

    errors = []
    for step in (0.1, 0.05):
        exact = solve_ivp(field, (0, step), np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-15)
        early, late = (matrix(step * node) for node in GAUSS_NODES)
        errors.append(np.abs(propagators(early, late, step).ravel() - exact.y[:, -1]).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)
