"""The rules that judge a grid and choose the next, against geometric series and known lattices."""

import numpy as np
import pytest
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.slabs import grid_of

import torus
from torus.discretization.equations import SAFETY
from torus.discretization.fourier.covers import hermite_normal_form
from torus.discretization.fourier.equations import FourierEquations
from torus.discretization.fourier.estimate import ErrorTarget, GridError
from torus.discretization.fourier.memory import most_points
from torus.discretization.fourier.refinement import finer_shape, leaner_shape, points_for
from torus.discretization.fourier.settings import FourierSettings
from torus.discretization.fourier.truncation import extrapolated_tail, shell_sizes
from torus.invariants.objects import InvariantObject

TOLERANCE = 1e-8  # Far above rounding, so that truncation alone decides.


def on_grid(shape, **settings):
    """Return the equations of a map's curve or torus, on a grid of this shape."""
    kind = "curve" if len(shape) == 1 else "torus"
    invariant = InvariantObject(torus.Map(["x"], ["x/2"]), kind, dimension=len(shape))
    grid = grid_of(shape, Ranks())
    winding = np.zeros((len(shape), 1))
    return FourierEquations(
        invariant, FourierSettings(**settings), grid, winding, np.zeros(1), TOLERANCE
    )


def geometric(ratio, points):
    """Return the shells of a series that decays by this ratio, on an axis of so many points."""
    return ratio ** np.arange(points // 2 + 1)


def choose(rule, equations, ratios, monitors=()):
    """Apply a rule of refinement to a series that decays by these ratios along the axes."""
    shells = list(map(geometric, ratios, equations.grid.shape))
    errors, decays = np.array([extrapolated_tail(sizes) for sizes in shells]).T
    error = GridError(shells, errors, decays, np.array(monitors), np.zeros(len(ratios), bool))
    return rule(equations, error, ErrorTarget.of(equations, TOLERANCE, noise=0.0))


def test_shells_are_the_amplitudes_of_the_harmonics():
    equations = on_grid((9, 7))
    first, second = 2 * np.pi * equations.grid.angles.T
    x = 3 * np.cos(2 * first) + np.sin(first - 3 * second)
    along_first, along_second = shell_sizes(equations, x[:, None], np.ones(1))
    assert along_first == pytest.approx([0, 1, 3, 0, 0])
    assert along_second == pytest.approx([3, 0, 0, 1])


@pytest.mark.parametrize("only_odd", [False, True])
def test_the_tail_of_a_geometric_series_is_exact(only_odd):
    shells = geometric(0.5, 401)
    if only_odd:
        shells[::2] = 0.0
    tail = extrapolated_tail(shells[:11])
    assert tail.error == pytest.approx(SAFETY * shells[11:].sum())
    assert tail.decay == pytest.approx(0.25)


def test_an_axis_gets_the_fewest_points_that_meet_the_aim():
    points = points_for(41, extrapolated_tail(geometric(0.5, 41)), 1e-8)
    assert SAFETY * 0.5 ** (points // 2) <= 1e-8 < SAFETY * 0.5 ** (points // 2 - 1)


def test_an_axis_without_decay_only_doubles():
    assert 2 * 41 <= points_for(41, extrapolated_tail(np.ones(21)), 1e-8) < 2 * 41 + 7


def test_only_an_unresolved_axis_grows():
    first, second = choose(finer_shape, on_grid((21, 21)), [0.5, 0.01])
    assert first > 21 and second == 21
    assert choose(finer_shape, on_grid((21, 21)), [0.01, 0.01]) is None


def test_given_points_do_not_grow():
    assert choose(finer_shape, on_grid((21,), q=21), [0.5]) is None


def test_max_q_limits_a_grid_and_then_ends_the_refinement():
    assert choose(finer_shape, on_grid((21,), max_q=26), [0.5]).tolist() == [25]
    with pytest.raises(NumericalError, match="25 points.*'collocation'"):
        choose(finer_shape, on_grid((25,), max_q=26), [0.5])


def test_with_a_rotation_vector_max_q_lifts_the_limit_of_a_grid():
    with pytest.raises(NumericalError, match="no finer one$"):
        choose(finer_shape, on_grid((261, 261)), [0.9, 0.9])
    shape = choose(finer_shape, on_grid((261, 261), max_q=100_000), [0.9, 0.9])
    assert most_points(2) < shape.prod() <= 100_000


def test_a_rough_monitor_refines_a_grid_and_keeps_it_from_shrinking():
    equations = on_grid((101,))
    assert choose(finer_shape, equations, [0.1], monitors=[1e-3])[0] > 101
    assert choose(leaner_shape, equations, [0.1], monitors=[1e-3]) is None


def test_a_leaner_grid_needs_no_refinement():
    (points,) = choose(leaner_shape, on_grid((101,)), [0.1])
    assert points < 31
    assert choose(finer_shape, on_grid((int(points),)), [0.1]) is None
    assert choose(leaner_shape, on_grid((int(points),)), [0.1]) is None


def test_the_hermite_normal_form_does_not_depend_on_the_generators():
    basis = np.array([[2, 1, 0], [0, 3, 4], [0, 0, 5]])
    unimodular = np.array([[1, 2, -1], [3, 7, 0], [-2, -4, 1]])
    rows = np.vstack([unimodular, [5, -3, 2]]) @ basis
    assert hermite_normal_form(rows).tolist() == basis.tolist()
    assert hermite_normal_form(rows[:2]) is None
