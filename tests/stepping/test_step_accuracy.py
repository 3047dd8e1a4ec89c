"""Errors, meshes, substeps and extremes of collocation steps, against closed forms."""

import numpy as np
import pytest
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.models import text_function
from torus.stepping.extremes import extremes
from torus.stepping.gauss import Collocation, Intervals
from torus.stepping.pulses import hidden_integrals
from torus.stepping.step_errors import StepErrors
from torus.stepping.substeps import missed_volumes, substeps
from torus.stepping.time_mesh import MOST_INTERVALS, TimeErrors
from torus.stepping.volumes import log_volumes, signed_logs

POINT = Circle(0, 1, Ranks())


def function(*formulas):
    return text_function(list(formulas), ["x", "y"], [], compiled=False)


def steps_of(formulas, x=(1.0, 1.0), width=1.0):
    """Return one step of degree 4 of an autonomous planar flow."""
    x = np.array([x])
    none = np.zeros(0)
    rhs = function(*formulas)
    widths = np.array([width])
    return Collocation(Intervals(rhs, none, 1.0, 4, np.ones(2), x, widths, x[:, :0], none))


def test_volumes_follow_liouvilles_formula():
    steps = steps_of(["-x + y", "0.3*y"], width=0.5)
    assert log_volumes(steps) == pytest.approx([-0.35])
    assert missed_volumes(steps) == pytest.approx([0], abs=1e-9)


@pytest.mark.parametrize("n", [2, 3])
def test_signed_logs_are_those_of_the_determinants(n):
    blocks = np.random.default_rng(n).standard_normal((8, n, n))
    signs, logs = signed_logs(blocks)
    np.testing.assert_allclose(signs * np.exp(logs), np.linalg.det(blocks))


def test_substeps_recover_the_rate_of_a_stiff_mode():
    steps = steps_of(["-x", "-500*y"])
    finer, missed = substeps(steps, POINT, True, 1)
    rates = np.log(np.abs(np.diagonal(finer.blocks, axis1=1, axis2=2))).sum(axis=0)
    np.testing.assert_allclose(rates + missed, [-1, -500], rtol=1e-9)
    assert substeps(steps, POINT, True, 20) is None


def test_halving_shows_the_error_of_a_step():
    steps = steps_of(["x", "-y"])
    errors = StepErrors(steps, np.ones(2), POINT)
    true_error = abs(steps.blocks[0, 0, 0] - np.e)
    assert errors.of_blocks() == pytest.approx([true_error], rel=0.02)
    assert abs(errors.image[0, 0] - np.e) < 0.01 * true_error


def test_a_pulse_between_the_stages_is_found_and_a_smooth_function_hides_nothing():
    clock = steps_of(["1", "0"], x=(0.0, 0.0))
    pulse = function("exp(-((x - 0.41) / 0.001)^2)")
    assert hidden_integrals(clock, pulse, POINT)[0, 0] == pytest.approx(0.001 * np.pi**0.5)
    assert hidden_integrals(clock, function("sin(3*x)"), POINT)[0, 0] == 0


@pytest.mark.parametrize(("monitor", "jumps"), [("tanh(1e12*x)", True), ("tanh(1e3*x)", False)])
def test_a_jump_is_told_from_a_steep_slope(monitor, jumps):
    clock = steps_of(["1", "0"], x=(-3e-6, 0.0), width=1e-5)
    assert StepErrors(clock, np.ones(2), POINT).jumps(function(monitor), Ranks()) == jumps


def time_errors(local):
    return TimeErrors(np.linspace(0, 1, len(local) + 1), 4, local, 0 * local, local.sum())


def test_a_finer_mesh_meets_the_tolerance_by_the_error_law():
    # The errors of order 8 sum to 1e-6 on 20 intervals.
    errors = time_errors(np.full(20, 5e-8))
    count = len(errors.finer(1e-9, 100, False)) - 1
    assert 1e-11 < 1e-6 * (20 / count) ** 8 < 1e-9
    assert errors.finer(1e-5, 100, False) is None
    assert len(errors.leaner(1e-2, 100, False)) < 21


def test_a_fixed_number_of_points_moves_only_towards_uneven_errors():
    assert time_errors(np.full(20, 1e-6)).finer(1e-9, 100, True) is None
    times = time_errors(np.repeat([1e-6, 1e-14], [5, 15])).finer(1e-9, 100, True)
    assert len(times) == 21 and np.count_nonzero(times < 0.25) > 10


def test_refinement_ends_at_the_largest_mesh():
    with pytest.raises(NumericalError, match="may not be smooth"):
        time_errors(np.full(MOST_INTERVALS, 1e-9)).finer(1e-9, 100, False)


@pytest.mark.parametrize("smooth", [False, True])
def test_extremes_lie_between_the_points_only_of_a_smooth_curve(smooth):
    circle = Circle(1, 34, Ranks())
    values = np.cos(2 * np.pi * circle.phases() + 0.05)
    terms = values[:, None, None, None]
    low, high = extremes(circle, terms, np.array([0.0, 1.0]), np.ones(1), None, smooth)
    expected = (-1, 1) if smooth else (values.min(), values.max())
    assert (low[0], high[0]) == pytest.approx(expected, abs=1e-9)
