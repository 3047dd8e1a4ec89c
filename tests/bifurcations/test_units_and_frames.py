"""A problem in other units or coordinates has the same bifurcations, against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import torus


@dataclass(frozen=True)
class Case:
    """Two equations in x, y and m, and the special points between `start` and `end`."""

    equations: tuple[str, str]
    state: tuple[float, float]
    start: float
    end: float
    points: tuple[tuple[str, float, str], ...]
    last_count: int


RADIUS = "(x^2 + y^2)"
CASES = {
    "subcritical": Case(
        (f"(m + {RADIUS} - {RADIUS}^2)*x - y", f"x + (m + {RADIUS} - {RADIUS}^2)*y"),
        (0, 0),
        -0.5,
        0.6,
        (("hopf", 0, "subcritical"),),
        2,
    ),
    "brusselator": Case(
        ("1 - (m + 1)*x + x^2*y", "m*x - x^2*y"),
        (1, 1.3),
        1.3,
        3,
        (("hopf", 2, "supercritical"),),
        2,
    ),
    "hysteresis": Case(
        ("m + x - x^3/3", "x - 2*y"),
        (-3, -1.5),
        -6,
        5,
        (("fold", 2 / 3, ""), ("fold", -2 / 3, "")),
        0,
    ),
    "buckling": Case(
        ("y", "(m - 1)*x - 0.01*y - x^3"), (0, 0), 0, 2.3, (("branch-point", 1, ""),), 1
    ),
    "window": Case(
        ("(m - 1)*x - x^3", "5*(0.95 - m)*y - y^3"),
        (0, 0),
        0,
        2.3,
        (("branch-point", 0.95, ""), ("branch-point", 1, "")),
        1,
    ),
}


def follow(case, time=1.0, units=(1.0, 1.0), offsets=(0.0, 0.0), turn=0.0, m_unit=1.0, extra=None):
    """Follow the case in the states u = units · (R (x, y) + offsets), and M = m_unit · m."""
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    a, b = (f"(u{i}/{units[i]!r} - {offsets[i]!r})" for i in range(2))
    let = {
        "m": f"M/{m_unit!r}",
        "x": f"{rotation[0, 0]!r}*{a} + {rotation[1, 0]!r}*{b}",
        "y": f"{rotation[0, 1]!r}*{a} + {rotation[1, 1]!r}*{b}",
        "f": case.equations[0],
        "g": case.equations[1],
    }
    equations = {
        f"u{i}": f"{time * units[i]!r}*({rotation[i, 0]!r}*f + {rotation[i, 1]!r}*g)"
        for i in range(2)
    }
    guess = list(units * (rotation @ case.state + offsets))
    options = {}
    if extra is not None:
        equations["z"] = f"{time!r}*({extra[0]})"
        guess.append(0.0)
        options = extra[1]
    model = torus.Flow(equations, {"M": case.start * m_unit}, let=let, **options)
    return torus.equilibrium(model, guess, engine="scipy").follow("M", case.end * m_unit)


def assert_same_points(branch, case, m_unit=1.0):
    special = [point for point in branch if point.type not in ("", "start", "end")]
    assert [(point.type, point.criticality) for point in special] == [
        (kind, criticality) for kind, _, criticality in case.points
    ]
    places = [point["M"] / m_unit for point in special]
    assert places == pytest.approx([place for _, place, _ in case.points], abs=1e-7)
    assert branch[-1]["point.unstable"] == case.last_count
    assert [point.warnings for point in branch if point.warnings and not point.type] == []
    assert len(branch) < 100


def powers_of_ten(most):
    return st.integers(-most, most).map(lambda power: 10.0**power)


each_case = pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))
few = settings(max_examples=4)


@each_case
@pytest.mark.parametrize("time", [1e-9, 1e9])
def test_in_the_extreme_units_of_time(case, time):
    assert_same_points(follow(case, time=time), case)


@each_case
@pytest.mark.parametrize("units", [(1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6)])
@pytest.mark.slow
def test_in_the_extreme_units_of_the_states(case, units):
    assert_same_points(follow(case, units=units), case)


@each_case
@pytest.mark.parametrize("rate", [1e-6, 1e6])
@pytest.mark.slow
def test_beside_a_slow_or_a_fast_state(case, rate):
    assert_same_points(follow(case, extra=(f"{rate}*(x - z)", {})), case)


@each_case
@pytest.mark.slow
def test_among_200_stable_states(case):
    n = 200
    chain = sparse.diags([1.0, -2.1, 1.0], [-1, 0, 1], (n, n))
    extra = ("A @ z + x", {"sizes": {"z": "A"}, "arrays": {"A": chain}})
    assert_same_points(follow(case, extra=extra), case)


@pytest.mark.slow
@each_case
@few
@given(
    time=powers_of_ten(9),
    units=st.tuples(powers_of_ten(6), powers_of_ten(6)),
    offsets=st.tuples(st.sampled_from([0.0, 3.0, 300.0]), st.sampled_from([0.0, -50.0])),
    turn=st.floats(0, 3),
    m_unit=powers_of_ten(6),
)
def test_in_any_units_with_offsets_and_a_rotation(case, time, units, offsets, turn, m_unit):
    assert_same_points(follow(case, time, units, offsets, turn, m_unit), case, m_unit)


def delayed_logistic(x_unit, offset):
    """Its fixed point has a supercritical Neimark–Sacker point at r = 2."""
    let = {"x": f"u/{x_unit!r} - {offset}", "y": f"w/{x_unit!r} - {offset}"}
    images = {"u": f"{x_unit!r}*(y + {offset})", "w": f"{x_unit!r}*(r*y*(1 - x) + {offset})"}
    model = torus.Map(images, {"r": 1.6}, let=let)
    return torus.fixed_point(model, [x_unit * (0.375 + offset)] * 2, engine="scipy")


@pytest.mark.parametrize(("x_unit", "offset"), [(1e-6, 0), (1e6, 0), (1.0, 300), (1e-4, 30)])
def test_the_criticality_of_a_fixed_point_in_any_units(x_unit, offset):
    (point,) = delayed_logistic(x_unit, offset).follow("r", 2.3).of_type("neimark-sacker")
    assert (point["r"], point.criticality) == (pytest.approx(2, abs=1e-8), "supercritical")


@pytest.mark.parametrize("discretization", ["collocation", "fourier"])
@pytest.mark.parametrize(("time", "unit"), [(1e-9, 1e6), (1e9, 1e-6)])
@pytest.mark.slow
def test_a_narrow_parametric_resonance_in_any_units(discretization, time, unit):
    """In a frame that turns at w, the exponents are −g ± √(e² − (1 − w)²)."""
    equations = {
        "x": f"s*(-g*x - y + e*(x*cos(th) + y*sin(th)) - x^3/{unit**2!r})",
        "y": f"s*(x - g*y + e*(x*sin(th) - y*cos(th)) - y^3/{unit**2!r})",
    }
    parameters = {"s": time, "g": 0.003, "e": 0.005, "w": 0.8}
    model = torus.Flow(equations, parameters, forcing={"th": "2*w*s"})
    problem = torus.orbit(model, [0, 0], discretization=discretization, engine="scipy")
    doublings = problem.follow("w", 1.3).of_type("period-doubling")
    assert [point["w"] for point in doublings] == pytest.approx([0.996, 1.004], abs=1e-7)
