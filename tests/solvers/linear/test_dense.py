"""Small dense solves, and their refusal of what is singular up to rounding."""

import numpy as np
import pytest
from torus_solvers.errors import NumericalError
from torus_solvers.linear.dense import LARGEST_INVERTED, checked_solver

SIZES = [3, LARGEST_INVERTED + 1]


@pytest.mark.parametrize("n", SIZES)
def test_badly_scaled_equations_are_solved(n):
    random = np.random.default_rng(0)
    plain = random.normal(size=(n, n))
    scales = np.logspace(-30, 30, n)
    matrix = scales[:, None] * plain
    solve = checked_solver(matrix, abs(matrix))
    x = random.normal(size=n)
    assert solve(matrix @ x, False) == pytest.approx(x)
    assert solve(plain.T @ x, True) * scales == pytest.approx(x)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("entry", [1e-16, 0.0, np.nan, np.inf])
def test_an_entry_that_has_cancelled_or_is_not_finite_is_refused(n, entry):
    matrix = np.eye(n)
    matrix[0, 0] = entry
    with pytest.raises(NumericalError, match="singular"):
        checked_solver(matrix, terms=np.eye(n))
