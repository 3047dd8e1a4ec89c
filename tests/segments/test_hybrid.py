"""Hybrid systems against closed forms, finite differences and SciPy's event integration."""

import re
import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from locations import ROOT
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import torus
from torus import Event, Flow, Hybrid

NEURON = Hybrid(Flow(["x"], ["I - x"], {"I": 1.5}), {"spike": Event("x - 1", +1, {"x": 0})})
OSCILLATOR = Flow(
    ["x", "v"],
    ["v", "-2*zeta*v - x + a*cos(theta)"],
    {"zeta": 0.05, "a": 1.0, "omega": 2.0},
    forcing={"theta": "omega"},
)
IMPACTS = Hybrid(OSCILLATOR, {"hit": Event("x - gap", +1, {"v": "-r*v"})}, {"gap": 0.1, "r": 0.7})
FALL = Flow(["y", "v"], lambda x, p: [x[1], -1.0])
SWING = Flow(["x", "v"], ["v", "-x - d*v"], {"d": 0.2})
DRAG = Flow(["x", "v"], lambda x, p: [x[1], -2 * x[0] - p.d * x[1] ** 3], {"d": 0.2})
CLOCK = Hybrid(
    {"swing": SWING, "drag": DRAG},
    {
        "kick": Event("x - e*v", +1, {"x": "x + e^2", "v": "v + k"}, "swing", "drag"),
        "release": Event(lambda x, p: x[0], -1, mode="drag", to="swing"),
    },
    {"k": 0.5, "e": 0.1},
)


def close(found, expected, within=2e-8):
    assert_allclose(found, expected, rtol=within, atol=within)


def differences(function, x, h=1e-5):
    steps = h * np.eye(len(x))
    return np.transpose([(function(x + step) - function(x - step)) / (2 * h) for step in steps])


def test_the_script_agrees_with_closed_forms_and_differences(capsys):
    runpy.run_path(str(ROOT / "scripts" / "hybrid_orbits.py"))
    rows = re.findall(r"^(\S+) +(-?\d+\.\d+) +(-?\d+\.\d+)$", capsys.readouterr().out, re.M)
    table = {name: (float(found), float(expected)) for name, found, expected in rows}
    assert len(table) == 8
    close([table["T"][0], table["d(T)/d(I)"][0]], [np.log(3), -4 / 3], 1e-9)
    close(*np.transpose(list(table.values())), 1e-6)


@settings(max_examples=8)
@given(st.floats(1.01, 50))
def test_the_neuron(current):
    orbit = torus.hybrid_orbit(NEURON.with_parameters(I=current), [0.5], engine="scipy").solve()
    T, tau = np.log(current / (current - 1)), np.linspace(0, 1, 5)
    close(orbit["T", "d(T)/d(I)"], [T, -1 / (current * (current - 1))])
    close(orbit.phase_response(tau)[:, 0], np.exp(T * tau) / current)
    close(orbit.multipliers, [1])


def clock_flow(x, T, d=0.2, k=0.5, e=0.1):
    """By SciPy alone, from the mode swing: the state at the time T, and the times of the events."""
    fields = (lambda t, y: [y[1], -y[0] - d * y[1]], lambda t, y: [y[1], -2 * y[0] - d * y[1] ** 3])
    surfaces = (lambda t, y: y[0] - e * y[1], lambda t, y: -y[0])
    times = [0.0]
    while True:
        mode = (len(times) - 1) % 2
        surfaces[mode].terminal, surfaces[mode].direction = True, 1
        leg = solve_ivp(
            fields[mode], (times[-1], T), x, "DOP853", events=surfaces[mode], rtol=1e-12, atol=1e-13
        )
        if leg.status == 0:
            return leg.y[:, -1], times[1:]
        x = leg.y[:, -1] + (mode == 0) * np.array([e**2, k])
        times.append(leg.t[-1])


@pytest.fixture(scope="module")
def clock():
    return torus.hybrid_orbit(CLOCK, [-1, 0], tolerance=1e-11).solve()


def test_a_two_mode_orbit_and_its_period_sensitivities(clock):
    assert (clock.events, clock.modes) == (("kick", "release"), ("swing", "drag"))
    close(clock_flow(clock(0.1), clock["T"])[0], clock(0.1))

    def period(p):
        times = clock_flow(clock(0.1), 16 * clock["T"], *p)[1]
        return times[-1] - times[-3]

    expected = differences(period, np.array([0.2, 0.5, 0.1]))
    close(clock.sensitivities["T", ["d", "k", "e"]], expected, 1e-6)


def test_the_monodromy_matrix_and_its_left_eigenvector(clock):
    early = 0.1 * clock["T"]
    onward = differences(lambda x: clock_flow(x, early)[0], clock(0.0))
    around = differences(lambda x: clock_flow(x, clock["T"])[0], clock(0.1))
    close(onward @ clock.monodromy, around @ onward, 1e-6)
    close(clock.multipliers, np.sort(np.linalg.eigvals(around))[::-1], 1e-6)
    w = clock.sensitivities["T", ["s2_jump_x", "s2_jump_v"]]
    close(w @ clock.monodromy, w)
    close(w, -clock.phase_response(0.0))


def test_the_phase_response_is_the_lasting_advance(clock):
    delays = differences(lambda x: clock_flow(x, 16 * clock["T"])[1][-1], clock(0.2))
    close(clock.phase_response(0.2), -delays, 1e-6)


def test_a_constraint_on_a_hybrid_orbit_leaves_its_phase_response_alone(clock):
    problem = torus.hybrid_orbit(CLOCK, [-1, 0]).add_average("power", "v^2")
    tau = (np.arange(20_000) + 0.5) / 20_000
    orbit = problem.fix(T=clock["T"]).free("e").solve()
    close(orbit["power"], np.mean(clock(tau)[:, 1] ** 2), 1e-4)
    close(orbit["d(e)/d(T)"], 1 / clock["d(T)/d(e)"])
    close(orbit.phase_response([0.2, 0.9]), clock.phase_response([0.2, 0.9]))


def test_the_discontinuity_mapping_three_ways():
    x, p = np.array([0.08, 0.8]), np.array([0.2, 0.5, 0.1])

    def mapping(x, p):
        d, k, e = p
        fields = (lambda y: [y[1], -y[0] - d * y[1]], lambda y: [y[1], -2 * y[0] - d * y[1] ** 3])

        def flow(mode, y, time):
            return solve_ivp(lambda t, y: time * np.array(fields[mode](y)), (0, 1), y).y[:, -1]

        sigma = 0.0
        for _ in range(4):
            y = flow(0, x, sigma)
            sigma -= (y[0] - e * y[1]) / np.dot([1, -e], fields[0](y))
        return flow(1, flow(0, x, sigma) + [e**2, k], -sigma)

    by_state, by_parameter = (
        differences(lambda x: mapping(x, p), x),
        differences(lambda p: mapping(x, p), p),
    )
    closed = CLOCK.discontinuity("kick", x)
    close(closed.value, mapping(x, p))
    close(closed.by_state, by_state)
    close(np.transpose([closed.by_parameter[name] for name in "dke"]), by_parameter)

    problem = torus.TrajectoryProblem().add_parameters(k=0.5, e=0.1)
    first = problem.add_segment(SWING, x, 0, name="a", until="x - e*v")
    second = problem.add_segment(DRAG, closed.value, 0, name="b")
    problem.add_jump(first, second, ["x + e^2", "v + k"]).add_zero("no_time", "a_T + b_T")
    found = problem.fix(first.start).solve().sensitivities
    close(found[second.end, first.start], by_state)
    close(found[second.end, ["d", "k", "e"]], by_parameter)


def test_a_forced_orbit_against_direct_integration():
    orbit = torus.hybrid_orbit(IMPACTS, [-1, 0]).solve()

    def rates(t, y):
        return [y[1], -0.1 * y[1] - y[0] + np.cos(orbit(0.5)[2] + 2 * t)]

    def wall(t, y):
        return y[0] - 0.1

    wall.terminal, accurate = True, {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}

    def around(x):
        leg = solve_ivp(rates, (0, np.pi), x, events=wall, **accurate)
        return solve_ivp(rates, (leg.t[-1], np.pi), leg.y[:, -1] * [1, -0.7], **accurate).y[:, -1]

    middle = orbit(0.5)[:2]
    close(around(middle), middle)
    close(np.poly(orbit.multipliers), np.poly(differences(around, middle)), 1e-6)
    close(orbit["T", "d(T)/d(omega)"], [np.pi, -np.pi / 2])
    with pytest.raises(torus.InputError, match="forcing sets the phase"):
        orbit.phase_response(0.5)


def table(a):
    """A ball on a heavy vibrating table. Its flow is too plain to make the integrator look."""
    flow = Flow(["y", "v"], lambda x, p, theta: [x[1], -1.0], {"a": a}, forcing={"theta": 1})
    bounce = Event("y - a*sin(theta)", -1, {"v": "1.5*a*cos(theta) - 0.5*v"})
    return Hybrid(flow, {"bounce": bounce})


def test_period_doubling_and_the_orbits_on_either_side():
    start = [1.1 * np.sin(0.3), np.pi, 0.3]
    branch = torus.hybrid_orbit(table(1.1), start).follow("a", 1.6)
    (flip,) = branch.of_type("period-doubling")
    close(flip["a"], np.hypot(np.pi / 3, 2 * 1.25 / 1.5**2))
    assert branch[-1].multipliers[0].real < -1
    unstable = torus.hybrid_orbit(table(1.6), branch[-1](0.0), events=1).solve()
    close(unstable.multipliers, branch[-1].multipliers, 1e-7)
    doubled = torus.hybrid_orbit(table(1.6), branch[-1](0.0) + [0.01, 0, 0]).solve()
    assert doubled.events == ("bounce", "bounce")
    close(doubled["T"], 4 * np.pi)


def test_a_branch_stops_where_its_interior_touches_a_surface():
    events = {**IMPACTS.events, "far": Event("x - left", -1, {"v": "-r*v"})}
    system = Hybrid(OSCILLATOR, events, {"gap": 0.1, "r": 0.7, "left": -4.0})
    problem = torus.hybrid_orbit(system, [-1, 0])
    with pytest.raises(torus.StoppedShort, match="grazes the surface 'far'") as stop:
        problem.follow("left", -1.0)
    last = stop.value.branch[-1]
    assert last.type == "grazing" and stop.value.cause == "grazing"
    close(last["left"], last(np.linspace(0, 1, 20_001))[:, 0].min())
    with pytest.raises(torus.StoppedShort, match="crosses the surface 'far'"):
        problem.fix(left=last["left"] + 1e-6).solve()
    assert problem.fix(left=last["left"] - 1e-6).solve().type == "start"


def test_a_branch_stops_where_its_event_becomes_tangent():
    thrown = Hybrid(FALL, {"catch": Event("y - level", +1, [0, 1])}, {"level": 0.3})
    with pytest.raises(torus.StoppedShort, match="ends tangent") as stop:
        torus.hybrid_orbit(thrown, [0, 1]).follow("level", 0.7)
    assert stop.value.branch[-1].type == "grazing"
    close(stop.value.branch[-1]["level", "T"], [0.5, 1])
    with pytest.raises(torus.NumericalError, match="grazes"):
        thrown.with_parameters(level=0.5).discontinuity("catch", [0.5, 0])


def test_impacts_end_at_the_amplitude_of_the_free_oscillation():
    with pytest.raises(torus.StoppedShort, match="grazes") as stop:
        torus.hybrid_orbit(IMPACTS, [-1, 0]).follow("gap", 3)
    close(stop.value.branch[-1]["gap"], 1 / np.hypot(3, 0.2))


def ball(r):
    return Hybrid(FALL, {"floor": Event("y", -1, {"v": "-r*v"})}, {"r": r})


def test_a_simulation_finds_each_bounce():
    stretches = ball(0.5).simulate([0.5, 0], 2.7)
    assert [stretch.event for stretch in stretches] == ["floor"] * 3 + [None]
    close([stretch.times[-1] for stretch in stretches], [1, 2, 2.5, 2.7], 1e-9)
    close(ball(0.5).simulate([0, -1], 0.5)[-1].states[-1], [0.125, 0], 1e-9)


def test_a_shallow_crossing_within_one_step_is_seen():
    system = Hybrid(FALL, {"top": Event("y - 0.4999999", +1, [-1, 0])})
    close(system.simulate([0, 1], 2)[0].times[-1], 1 - 2e-7**0.5, 1e-6)


def test_a_rotation_closes_up_to_whole_turns():
    rotor = Flow(["phi"], lambda x, p: [p.w], {"w": 2.0}, angles={"phi": "2*pi"})
    system = Hybrid(rotor, {"kick": Event("sin(phi)", +1, {"phi": "phi + k"})}, {"k": 1.0})
    close(torus.hybrid_orbit(system, [2]).solve()["T", "d(T)/d(k)"], [np.pi - 0.5, -0.5])


def test_a_kick_that_leaves_the_state_on_its_surface_is_given_once():
    kicks = {
        "hard": Event("x", +1, {"v": "v + 1"}, mode="first", to="second"),
        "none": Event("x", +1, mode="second", to="first"),
    }
    system, half = Hybrid({"first": SWING, "second": SWING}, kicks), np.pi / np.sqrt(0.99)
    speed = 1 / (1 - np.exp(-0.4 * half))
    orbit = torus.hybrid_orbit(system, [0, speed], "second", events=2).solve()
    assert orbit.events == ("none", "hard")
    close(orbit["s1_v_start", "T"], [speed, 4 * half])


def test_an_orbit_that_sticks_in_a_mode_with_other_states():
    stuck = Flow(["s"], lambda x, p, theta: [0.0], {"omega": 2.0}, forcing={"theta": "omega"})
    events = {
        "land": Event("x", +1, {"s": 0}, mode="fly", to="stuck"),
        "leave": Event("cos(theta)", -1, {"x": 0, "v": 0}, mode="stuck", to="fly"),
    }
    system = Hybrid({"fly": OSCILLATOR, "stuck": stuck}, events, {"omega": 0.7})
    orbit = torus.hybrid_orbit(system, [-1, 0]).solve()

    def rates(t, y):
        return [y[1], -0.1 * y[1] - y[0] - np.sin(0.7 * t)]

    flight = solve_ivp(rates, (0, orbit["s1_T"]), [0, 0], "DOP853", rtol=1e-12, atol=1e-13)
    close(flight.y[:, -1], [0, orbit["s1_v_end"]])
    close(orbit["T"], 2 * np.pi / 0.7)
    close(orbit.multipliers, [0, 0])


def test_a_burst_of_spikes_is_one_orbit():
    def cell(x, p):
        return [0.04 * x[0] ** 2 + 5 * x[0] + 150 - x[1], 0.02 * (0.2 * x[0] - x[1])]

    system = Hybrid(Flow(["v", "u"], cell), {"spike": Event("v - 30", +1, [-50, "u + 2"])})
    orbit = torus.hybrid_orbit(system, [-65, -13]).solve()
    times = [stretch.times[-1] for stretch in system.simulate([-65, -13], 300)[:-1]]
    assert orbit.events == ("spike",) * 5
    close(orbit["T"], times[-1] - times[-6])
    close(orbit.multipliers[0], 1)


def test_states_of_unlike_size_give_true_multipliers_or_a_warning():
    def orbit(amperes):
        def cell(x, p):
            V, w = x[0], x[1] / amperes
            current = 1e-8 * (2e-3 * np.exp((V + 0.05) / 2e-3) - V - 0.07) - w + 5e-10
            return [current / 2e-10, amperes * (2e-9 * (V + 0.07) - w) / 0.03]

        spike = Event("V + 0.025", +1, [-0.058, f"w + {2e-11 * amperes}"])
        system = Hybrid(Flow(["V", "w"], cell), {"spike": spike})
        return torus.hybrid_orbit(system, [-0.058, 5e-11 * amperes], events=1).solve()

    balanced, raw = orbit(1e9), orbit(1.0)
    close(balanced.multipliers[0], 1, 1e-6)
    assert not balanced.warnings
    assert raw.warnings or np.allclose(raw.multipliers, balanced.multipliers, rtol=0, atol=1e-6)


RELAY = Hybrid(
    {"up": Flow(["x"], lambda x, p: [1.0]), "down": Flow(["x"], lambda x, p: [-1.0])},
    {"off": Event("x", +1, mode="up", to="down"), "on": Event("x", -1, mode="down", to="up")},
)
LOGISTIC = Hybrid(
    Flow(["s", "u"], lambda x, p: [1.0, 0.0]), {"tick": Event("s - 1", +1, [0, "3.9*u*(1 - u)"])}
)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: ball(0.5).simulate([0.5, 0], 4), "chattering"),
        (lambda: ball(0.0).simulate([0.5, 0], 4), "chattering"),
        (lambda: torus.hybrid_orbit(ball(0.8), [0.5, 0]), "chattering"),
        (lambda: RELAY.simulate([-1], 3), "chattering"),
        (lambda: ball(1.0).simulate([0.5, 0], 100, max_events=5), "too many events"),
        (lambda: torus.hybrid_orbit(NEURON.with_parameters(I=0.9), [0]), "no event"),
        (lambda: torus.hybrid_orbit(NEURON.with_parameters(I=0), [0]), "no event"),
        (lambda: torus.hybrid_orbit(NEURON.with_parameters(I=1), [0]), "grazing"),
        (lambda: torus.hybrid_orbit(LOGISTIC, [0, 0.3], max_events=60), "not periodic"),
    ],
)
def test_motions_without_an_answer_are_named(attempt, cause):
    with pytest.raises(torus.NumericalError) as error:
        attempt()
    assert error.value.cause == cause


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Hybrid(FALL, {"floor": Event("y", 0)}), "direction"),
        (lambda: Hybrid(FALL, {"floor": "y"}), "expected an Event"),
        (lambda: Hybrid(FALL, {"floor": Event("y", 1, {"w": 0})}), "no state 'w'"),
        (lambda: Hybrid(FALL, {"floor": Event("y", 1, [0])}), "expected 2"),
        (lambda: Hybrid(FALL, {"floor": Event("y", 1, to="rest")}), "no mode 'rest'"),
        (lambda: Hybrid({"a": SWING, "b": SWING.with_parameters(d=1)}, CLOCK.events), "'d'"),
        (lambda: NEURON.with_parameters(i=2), "Did you mean 'I'"),
        (lambda: NEURON.discontinuity("spike", [0.5]), "not on the surface"),
        (lambda: torus.hybrid_orbit(CLOCK, [-1, 0], events=1), "not back"),
        (lambda: torus.hybrid_orbit(FALL, [0, 0]), "needs a Hybrid"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(torus.InputError, match=words):
        mistake()
