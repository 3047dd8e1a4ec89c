"""The largest moduli down the columns of narrow and wide arrays, which have their own loops."""

import numpy as np
import pytest
from torus_solvers.linear.vectors import WIDE_ROWS, largest_entries


@pytest.mark.parametrize("width", [WIDE_ROWS, WIDE_ROWS + 1])
def test_the_maxima_are_numpys_and_a_nan_counts_as_infinite(width):
    x = np.random.default_rng(0).normal(size=(5, width))
    expected = np.abs(x).max(axis=0)
    x[0, 1] = x[2, 2] = x[-1, -1] = np.nan
    x[3, 4] = -np.inf
    expected[[1, 2, -1, 4]] = np.inf
    assert largest_entries(x).tolist() == expected.tolist()
