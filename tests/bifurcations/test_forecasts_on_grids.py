"""Tongues and breakdown are foretold on Fourier grids, against closed forms and collocation."""

import json
import sys

import numpy as np
import pytest
from branch_checks import SERIAL, circle_map, stop_of, typed

import torus

FOURIER = {"discretization": "fourier"}
# Adler's equation locks where the detuning is below this.
PULL = 0.02
CHAIN = 60


def adler(unit=1.0):
    """A circle whose phase against the forcing obeys ψ' = w − 1 − PULL sin ψ."""
    let = {"grow": "1 - (x^2 + y^2)/unit^2", "turn": f"w - {PULL}*(y*cos(th) - x*sin(th))/unit"}
    return torus.Flow(
        ["x", "y"],
        ["grow*x - turn*y", "grow*y + turn*x"],
        {"w": 0.93, "unit": unit},
        let=let,
        forcing={"th": "1"},
    )


def adler_with_a_chain():
    """The same oscillator drives many damped states, which have a mass and do not act back."""
    let = {"grow": "1 - x^2 - y^2", "turn": f"w - {PULL}*(y*cos(th) - x*sin(th))"}
    return torus.Flow(
        ["x", "y", "z"],
        ["grow*x - turn*y", "grow*y + turn*x", "x - rate*z"],
        {"w": 0.93},
        let=let,
        forcing={"th": "1"},
        sizes={"z": CHAIN},
        mass={"z": "2"},
        arrays={"rate": np.linspace(1, 5, CHAIN)},
    )


def adler_stop(model, unit=1.0, more=(), **options):
    guess = [f"{unit}*cos(2*pi*phi)", f"{unit}*sin(2*pi*phi)", *more]
    problem = torus.torus(model, guess, rho=0.933, tolerance=1e-6, **options)
    return stop_of(problem, "w", 1.05)


def singular_forcing():
    """Its curve is a filtered log(1 − a cos θ), whose H² norm grows as (1 − a)^(−3/4)."""
    forcing = {"theta": "pi*(sqrt(5) - 1)"}
    return torus.Map(["x"], ["0.3*x + log(1 - a*cos(theta))"], {"a": 0.2}, forcing=forcing)


def breakdown_stop(**options):
    problem = torus.curve(
        singular_forcing(), ["0"], max_q=601, tolerance=1e-7, **FOURIER, **options
    )
    return stop_of(problem, "a", 1.1)


def test_a_tongue_of_the_circle_map_has_its_known_edges():
    problem = torus.curve(circle_map(0.47, 0.1), ["phi"], **FOURIER, **SERIAL)
    resonance = stop_of(problem, "omega", 0.53).details["resonance"]
    half = 0.1**2 / (8 * np.pi)
    assert (resonance["p"], resonance["q"]) == (1, 2)
    assert resonance["edges"] == pytest.approx([0.5 - half, 0.5 + half], abs=0.05 * half)


def test_a_narrow_tongue_is_stepped_over_with_a_warning_and_its_mark_left_out():
    problem = torus.curve(circle_map(0.49, 0.02), ["phi"], tolerance=1e-8, **FOURIER, **SERIAL)
    branch = problem.follow("omega", 0.51, [0.5])
    warnings = " ".join(warning for point in branch for warning in point.warnings)
    assert typed(branch) == ["start", "end"]
    assert "1/2" in warnings and "left out" in warnings


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_a_forced_oscillator_locks_where_adlers_equation_does(unit):
    stop = adler_stop(adler(unit), unit, **FOURIER, **SERIAL)
    assert stop.cause == "resonance"
    assert stop.details["resonance"]["edges"] == pytest.approx([1 - PULL, 1 + PULL], abs=PULL / 20)


@pytest.mark.slow
def test_a_large_model_with_a_mass_matrix_locks_there_too():
    stop = adler_stop(adler_with_a_chain(), more=["0"], **SERIAL)
    assert stop.cause == "resonance"
    assert stop.details["resonance"]["edges"][0] == pytest.approx(1 - PULL, abs=PULL / 10)


@pytest.mark.slow
def passing_by(least):
    """A Möbius map of the circle at the detuning w = least + s². It locks for |w| < PULL."""
    image = "x + (w + 2*atan2(r*sin(2*pi*x), 1 - r*cos(2*pi*x))/(2*pi))"
    parameters = {"s": -0.2, "r": np.sin(np.pi * PULL)}
    return torus.Map(["x"], [image], parameters, let={"w": f"{least} + s^2"}, angles={"x": 1})


def mobius_rho(w):
    return np.arccos(np.cos(np.pi * w) / np.cos(np.pi * PULL)) / np.pi


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
@pytest.mark.parametrize("margin", [0.35, 0.2, 0.05, -0.05, -0.2])
def test_only_a_branch_that_reaches_a_tongue_stops_at_it(discretization, margin):
    least = (1 + margin) * PULL
    options = {"tolerance": 1e-7, "discretization": discretization, **SERIAL}
    problem = torus.curve(passing_by(least), ["phi"], **options)
    if margin > 0:
        last = problem.follow("s", 0.2)[-1]
        assert last["rho"] == pytest.approx(mobius_rho(least + 0.04), abs=1e-7)
    else:
        stop = stop_of(problem, "s", 0.2)
        assert stop.cause == "resonance"
        assert stop.branch[-1]["s"] < -np.sqrt(PULL - least)


def test_a_branch_that_may_cross_tongues_also_passes_by_one():
    problem = torus.curve(passing_by(1.2 * PULL), ["phi"], tolerance=1e-7, **SERIAL)
    branch = problem.follow("s", 0.2, resonances="cross")
    assert typed(branch) == ["start", "end"]
    assert branch[-1]["rho"] == pytest.approx(mobius_rho(1.2 * PULL + 0.04), abs=1e-7)


def test_a_loss_of_normal_hyperbolicity_is_named():
    model = torus.Map(["x"], ["(1 - sqrt(a))*x + cos(theta)"], {"a": 0.2}, forcing={"theta": 2.4})
    stop = stop_of(torus.curve(model, [0], **FOURIER, **SERIAL), "a", -0.1)
    assert stop.cause == "normal hyperbolicity"


@pytest.mark.slow
def test_a_solve_that_fails_beside_a_fraction_is_no_evidence_of_a_tongue():
    """The map is a rigid rotation in other coordinates, so it has no tongues."""
    let = {
        "y": "Y - sin(2*x)/2",
        "g": "(x^2 + y^2)^(-0.25)",
        "X": "g*(cos(2*pi*w)*x - sin(2*pi*w)*y)",
    }
    equations = {"x": "X", "Y": "g*(sin(2*pi*w)*x + cos(2*pi*w)*y) + sin(2*X)/2"}
    model = torus.Map(equations, {"w": 0.71}, let=let)
    guess = ["cos(2*pi*phi)", "sin(2*pi*phi) + sin(2*cos(2*pi*phi))/2"]
    problem = torus.curve(model, guess, rho=0.71, tolerance=1e-13, **FOURIER, **SERIAL)
    branch = problem.follow("w", 0.2317)
    assert [text for point in branch for text in point.warnings if "resonance" in text] == []


def test_breakdown_is_placed_within_its_stated_uncertainty():
    stop = breakdown_stop(**SERIAL)
    breakdown = stop.details["breakdown"]
    assert stop.cause == "breakdown"
    assert abs(breakdown["estimate"] - 1) < breakdown["uncertainty"] < 2e-3
    assert breakdown["exponent"] == pytest.approx(0.75, abs=0.05)


def forecasts():
    edges = adler_stop(adler(), **FOURIER).details["resonance"]["edges"]
    return [*edges, breakdown_stop().details["breakdown"]["estimate"]]


@pytest.mark.parametrize("ranks", [2, 3])
def test_forecasts_under_mpi(mpirun, ranks):
    lines = mpirun(ranks, sys.executable, __file__).stdout.splitlines()
    assert json.loads(lines[0]) == pytest.approx([1 - PULL, 1 + PULL, 1], abs=2e-3)


if __name__ == "__main__":
    from mpi4py import MPI

    told = forecasts()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(told))
