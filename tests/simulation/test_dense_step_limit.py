"""A small flow that spends all its steps is refused, and is not extrapolated to the end."""

import numpy as np
import pytest

from torus import Flow, NumericalError
from torus.simulation import dense
from torus.simulation.dynamics import Dynamics


def stiff_oscillator():
    """Return an integrator of x = cos t that takes its steps one by one, as for a stiff model."""
    dynamics = Dynamics(Flow(["x", "v"], ["v", "-x"]))
    dynamics.stiff = True
    return dense.DenseIntegrator(dynamics, [1.0, 0.0])


def test_samples_beyond_the_last_step_are_refused_with_the_time_reached(monkeypatch):
    monkeypatch.setattr(dense, "MOST_SAMPLE_STEPS", 2000)
    times = np.linspace(0, 0.1, 5)
    assert stiff_oscillator().sample(4, 0.025)[:, 0] == pytest.approx(np.cos(times), abs=1e-7)

    integrator = stiff_oscillator()
    with pytest.raises(NumericalError) as refusal:
        integrator.sample(4, 25.0)
    reached = integrator.time
    assert 0.1 < reached < 100
    assert f"cannot pass t = {reached:.6g}," in str(refusal.value)
    assert integrator.state == pytest.approx([np.cos(reached), -np.sin(reached)], abs=1e-7)
