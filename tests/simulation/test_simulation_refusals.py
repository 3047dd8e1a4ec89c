"""Hybrid systems and integrations that are refused, and the words that say why."""

import numpy as np
import pytest

from torus import Event, Flow, Hybrid, InputError, NumericalError
from torus.simulation import events, functions
from torus.simulation.methods import large_integrator
from torus.simulation.surfaces import refine_profile

FALL = Flow(["x", "v"], ["v", "-1"])
BOUNCE = Event("x", -1, {"v": "-v"})


def test_a_hybrid_system_needs_a_flow():
    with pytest.raises(InputError, match="needs a flow, and a dict of events"):
        Hybrid({}, {"bounce": BOUNCE})


@pytest.mark.parametrize("given", [{}, [BOUNCE]], ids=["empty", "list"])
def test_a_hybrid_system_needs_events_by_name(given):
    with pytest.raises(InputError, match="a dict of events by name"):
        Hybrid(FALL, given)


def test_the_modes_must_share_their_forcing():
    forced = Flow(["x", "v"], ["v", "cos(theta)"], forcing={"theta": "1"})
    with pytest.raises(InputError, match="give every flow the same `forcing`"):
        Hybrid({"free": FALL, "driven": forced}, {"bounce": BOUNCE})
    assert len(Hybrid({"first": forced, "second": forced}, {"bounce": BOUNCE}).modes) == 2


def test_a_jump_cannot_lead_into_a_forcing_that_was_not_running():
    forced = Flow(["x", "v"], ["v", "cos(theta)"], forcing={"theta": "1"})
    with pytest.raises(InputError, match=r"jump: the forcing angles .*theta.* cannot run on"):
        functions.jump_function(FALL, forced, None, (), "jump")
    assert functions.jump_function(forced, FALL, None, (), "jump").function.outputs == 2


@pytest.mark.parametrize("name", ["x", "T", "rho"])
def test_a_parameter_of_the_events_needs_a_name_of_its_own(name):
    with pytest.raises(InputError, match=rf"parameters\.{name}: the name is already in use"):
        Hybrid(FALL, {"bounce": BOUNCE}, {name: 1.0})


def test_a_delay_equation_is_no_mode():
    delayed = Flow(["x"], lambda x, past, p: -past[0], delays=[1])
    with pytest.raises(InputError, match=r"modes\.flow: .* take no delays"):
        Hybrid(delayed, {"zero": Event("x", 1)})


def test_a_jump_must_set_a_state_that_only_the_next_mode_has():
    modes = {"flight": FALL, "contact": Flow(["x", "load"], ["0", "1"])}
    with pytest.raises(InputError, match=r"events\.land\.jump: the new state 'load' needs a value"):
        Hybrid(modes, {"land": Event("x", -1, mode="flight", to="contact")})
    system = Hybrid(modes, {"land": Event("x", -1, {"load": 0}, "flight", "contact")})
    assert [arc.mode for arc in system.simulate([0.5, 0], 2)] == ["flight", "contact"]


@pytest.mark.parametrize("T", [0, -1])
def test_a_simulation_needs_a_positive_time(T):
    with pytest.raises(InputError, match=f"T: expected a positive number, not {T}"):
        Hybrid(FALL, {"bounce": BOUNCE}).simulate([1, 0], T)


def test_a_start_by_name_must_give_every_state():
    with pytest.raises(InputError, match="start: the state 'v' needs a value"):
        Hybrid(FALL, {"bounce": BOUNCE}).simulate({"x": 1}, 1)


def test_a_jump_that_is_not_finite_is_named_with_its_time():
    system = Hybrid(FALL, {"bounce": Event("x", -1, {"v": "sqrt(v)"})})
    with pytest.raises(NumericalError, match=r"'bounce' is not finite at t = 1$") as caught:
        system.simulate([0.5, 0], 2)
    assert caught.value.cause == "not finite"


def test_events_that_accumulate_in_a_finite_time_are_called_chatter():
    """The legs last 1 + ½ + ¼ + … = 2."""
    timer = Flow(["x", "limit"], ["1", "0"])
    system = Hybrid(timer, {"reset": Event("x - limit", 1, {"x": 0, "limit": "limit/2"})})
    with pytest.raises(NumericalError, match=r"'reset' accumulate at t = 1\.9999") as caught:
        system.simulate([0, 1], 3)
    assert caught.value.cause == "chattering"
    assert len(system.simulate([0, 1], 1.8)) == 4


def test_the_discontinuity_of_an_event_in_several_modes_needs_the_mode():
    system = Hybrid({"first": FALL, "second": FALL}, {"bounce": BOUNCE})
    with pytest.raises(InputError, match="'bounce' applies in several modes"):
        system.discontinuity("bounce", [0, -1])
    assert system.discontinuity("bounce", [0, -1], "second").value.shape == (2,)


def test_a_leg_that_runs_out_of_steps_is_not_returned_short(monkeypatch):
    monkeypatch.setattr(events, "MOST_STEPS_TO_TIME", 20)
    system = Hybrid(Flow(["x", "v"], ["v", "-x"]), {"wall": Event("x - 2", 1)})
    with pytest.raises(NumericalError, match="takes too many steps") as caught:
        system.simulate([1, 0], 1000)
    assert caught.value.cause == "resolution"


def test_a_surface_that_waves_too_fast_is_named():
    def profile_at(t):
        return np.array([np.sin(1e7 * t), 1e7 * np.cos(1e7 * t), np.ones_like(t)])

    times = np.linspace(0, 1, 1000)
    with pytest.raises(NumericalError, match="'table' varies too fast") as caught:
        refine_profile(profile_at, times, profile_at(times), 1.0, "table")
    assert caught.value.cause == "resolution"


def test_a_large_integration_stops_where_its_constraint_has_no_solution():
    model = Flow(["x", "z"], ["-1", "z^2 - x"], mass={"z": 0})
    with pytest.raises(NumericalError, match="algebraic equations have no solution") as caught:
        large_integrator(model, np.array([1.0, 1.0])).sample(4, 0.5)
    assert caught.value.cause == "not finite"


def test_a_start_by_name_must_not_give_an_unknown_state():
    with pytest.raises(InputError, match="start: there is no state 'w'"):
        Hybrid(FALL, {"bounce": BOUNCE}).simulate({"x": 1, "w": 0}, 1)
