"""Every integrator through the one interface, and the settling loop, against closed forms."""

import numpy as np
import pytest
from torus_solvers.errors import NumericalError

from torus.models import Flow, Map
from torus.simulation import integrator as interface
from torus.simulation.dynamics import Dynamics
from torus.simulation.methods import large_integrator, small_integrator
from torus.simulation.settling import Observer, Sampling, settle


def small(model, state):
    return small_integrator(Dynamics(model), state)


def large(model, state):
    return large_integrator(model, np.array(state, float))


def forced_flow():
    """From x = ½ it follows (cos t + sin t)/2."""
    return Flow(["x"], ["-x + cos(theta)"], forcing={"theta": "1"})


def forced_map():
    """From x = 1 it follows cos t."""
    return Map(["x"], ["cos(theta + 1) + (x - cos(theta))/2"], forcing={"theta": "1"})


@pytest.mark.parametrize(
    ("method", "build", "step", "exact", "tolerance"),
    [
        (small, forced_flow, 0.5, lambda t: (np.cos(t) + np.sin(t)) / 2, 1e-10),
        (large, forced_flow, 0.5, lambda t: (np.cos(t) + np.sin(t)) / 2, 1e-2),
        (small, forced_map, 1.0, np.cos, 1e-13),
        (large, forced_map, 1.0, np.cos, 1e-13),
    ],
)
def test_samples_go_on_from_where_the_last_ended(method, build, step, exact, tolerance):
    integrator = method(build(), [exact(0.0)])
    integrator.sample(7, step)[...] = np.nan
    states = integrator.sample(20, step)
    assert states[:, 0] == pytest.approx(exact(step * np.arange(7, 28)), abs=tolerance)
    assert (integrator.time, integrator.state[0]) == (27 * step, states[-1, 0])
    assert integrator.recent_size[0] >= np.abs(states).max() and not integrator.is_exhausted


@pytest.mark.parametrize("method", [small, large])
@pytest.mark.parametrize("kind", [Flow, Map])
def test_growth_without_bound_is_named(method, kind):
    with pytest.raises(NumericalError, match="goes to infinity") as caught:
        method(kind(["x"], ["2*x"]), [1.0]).sample(60, 1.0)
    assert caught.value.cause == "infinity"


def test_a_singular_mass_keeps_the_state_on_its_constraint():
    model = Flow(["x", "z"], ["-z", "z - 2*x"], mass={"z": 0})
    states = large(model, [1.0, 5.0]).sample(40, 0.025)
    assert states[-1] == pytest.approx(np.exp(-2) * np.array([1, 2]), rel=1e-2)


class Decay(Observer):
    """Waits in stretches of doubling length for a state below `level`."""

    most_stretches = 5

    def __init__(self, level, longest=np.inf, overtime=False):
        self.level, self.longest, self.overtime = level, longest, overtime
        self.intervals, self.starts = 4, []

    def begin_stretch(self):
        return Sampling(self.intervals, 1.0)

    def examine(self, stretch):
        self.starts.append(stretch.start)
        return "settled" if stretch.states[-1, 0] < self.level else None

    def lengthen(self):
        self.intervals *= 2
        return self.intervals <= self.longest

    def conclude(self):
        return "gave up"

    def deserves_overtime(self):
        return self.overtime


@pytest.mark.parametrize(
    ("options", "allowance", "result", "starts"),
    [
        ({"level": 2.0**-20}, 1000, "settled", [0, 4, 12]),
        ({"level": 0.0}, 1000, "gave up", [0, 4, 12, 28, 60]),
        ({"level": 0.0, "longest": 8}, 1000, "gave up", [0, 4]),
        ({"level": 2.0**-20}, 10, "gave up", [0, 4]),
        ({"level": 2.0**-20, "overtime": True}, 10, "settled", [0, 4, 12]),
    ],
)
def test_each_way_for_the_settling_loop_to_end(monkeypatch, options, allowance, result, starts):
    monkeypatch.setattr(interface, "MOST_EVALUATIONS", allowance)
    observer = Decay(**options)
    assert settle(small(Map(["x"], ["x/2"]), [1.0]), observer) == result
    assert observer.starts == starts
