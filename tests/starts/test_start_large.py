"""Simulated starts of large models."""

import numpy as np
import pytest
from scipy import sparse

import torus


def test_a_large_map_is_not_iterated_beyond_its_escape():
    def squared(x, p):
        return np.asarray_chkfinite(x) ** 2

    model = torus.Map(["x"], squared, {}, sizes={"x": 50}, pattern=sparse.identity(50))
    with pytest.raises(torus.NumericalError, match="goes to infinity"):
        torus.fixed_point(model, simulate=[2.0], engine="scipy")
