"""A sparse series that may not hold every line of a trajectory keeps the strongest."""

import numpy as np
import pytest

from torus import Flow
from torus.simulation import sparse_fit
from torus.simulation.dynamics import Dynamics

BASIS = np.sqrt([3.0, 7.0]) / 40
WAVE_VECTORS = np.array([[1, 0], [1, 1], [0, 1], [2, 0]])
AMPLITUDES = np.array([1.0, 0.5, 0.1, 0.02])


@pytest.mark.parametrize("most_modes", [2, 3])
def test_the_weakest_modes_are_left_to_the_misfit(monkeypatch, most_modes):
    monkeypatch.setattr(sparse_fit, "MOST_MODES", most_modes)
    phases = np.outer(np.arange(-4000, 4000), BASIS)
    states = 3 + np.cos(2 * np.pi * phases @ WAVE_VECTORS.T) @ AMPLITUDES[:, None]
    dynamics = Dynamics(Flow(["x"], ["-x"]))
    series, misfit = sparse_fit.fit_sparse_series(dynamics, states, np.ones(1), np.zeros(1), BASIS)

    assert series.wave_vectors.tolist() == [[0, 0], *WAVE_VECTORS[:most_modes].tolist()]
    assert series.coefficients[:, 0] == pytest.approx([3, *AMPLITUDES[:most_modes]], abs=1e-5)
    assert misfit == pytest.approx(np.linalg.norm(AMPLITUDES[most_modes:]) / 2**0.5, rel=1e-2)
