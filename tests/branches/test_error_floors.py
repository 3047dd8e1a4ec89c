"""The least uncertainties of a ladder's limits, and the columns that have limits."""

import numpy as np
import pytest

from torus.branches.extrapolation import error_floor
from torus.branches.ladder import column_limits

ROW = {
    "point.type": "rung",
    "a": 0.01,
    "b": -50.0,
    "d(b)/d(a)": 3.0,
    "d(b)/d(c)": -4.0,
    "d(b)/d(e)": np.nan,
    "lyapunov.1": -2.0,
    "error.lyapunov.1": 1e-3,
    "mesh.q": 89,
    "error.estimate": 1e-6,
    "error.residual": 1e-12,
}


@pytest.mark.parametrize(
    ("name", "floor"), [("a", 1e-8), ("b", 5e-7), ("d(b)/d(a)", 4e-7), ("lyapunov.1", 1e-3)]
)
def test_a_floor_follows_the_size_of_its_family(name, floor):
    assert error_floor(name, ROW, tolerance=1e-8) == pytest.approx(floor)


def test_a_mesh_in_time_makes_the_whole_estimate_a_floor():
    assert error_floor("a", ROW | {"mesh.intervals": 20}, tolerance=1e-8) == pytest.approx(1e-6)


def test_only_finite_results_that_are_not_held_have_limits():
    assert list(column_limits([ROW], ["a"], 1e-8)) == ["b", "d(b)/d(a)", "d(b)/d(c)", "lyapunov.1"]
