"""The economies on costly grids: refinement without margins, and skeletons of the Jacobians."""

import numpy as np
import pytest

from torus.discretization.fourier.estimate import ErrorTarget, GridError
from torus.discretization.fourier.projection import _skeleton
from torus.discretization.fourier.refinement import _shape_for_solution

TOLERANCE = 1e-8


def refined(shape, error, is_truncation_alone=False):
    """Return the next shape, if each axis has this error, and two more points halve it."""
    axes = len(shape)
    estimate = GridError(
        shells=[],
        by_axis=np.full(axes, error),
        decays=np.full(axes, 0.25),
        monitors=np.zeros(0),
        jacobian_is_unresolved=np.zeros(axes, bool),
        is_truncation_alone=is_truncation_alone,
    )
    target = ErrorTarget(TOLERANCE, TOLERANCE / (axes + 1), np.ones(axes, bool), sum_suffices=True)
    return sorted(_shape_for_solution(np.array(shape), estimate, target).tolist())


def test_a_cheap_grid_is_refined_with_a_margin():
    # Eleven halvings take 1e-6 below a third of an axis's quarter of the tolerance.
    assert refined([21, 21, 21], 1e-6) == [43, 43, 43]


def test_a_costly_grid_gets_only_the_points_that_it_needs():
    # After 8, 9 and 9 halvings, the errors add up to 0.78 of the tolerance.
    assert refined([61, 61, 61], 1e-6) == [77, 79, 79]


def test_a_costly_grid_leaves_room_for_the_errors_that_were_not_measured():
    # After ten halvings each, they add up to 0.29 of it.
    assert refined([61, 61, 61], 1e-6, is_truncation_alone=True) == [81, 81, 81]


def test_a_grid_that_would_grow_over_thirtyfold_goes_half_way():
    # An axis of 13 points may grow to 31, which is a factor of 32 on four axes and of 14 on three.
    assert refined([13] * 4, 1.0) == [23] * 4
    assert refined([13] * 3, 1.0) == [31] * 3


def sketch_of_rank(rank, shape):
    random = np.random.default_rng(0)
    return random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))


@pytest.mark.parametrize("shape", [(10, 40), (40, 10)])
def test_a_skeleton_must_be_well_below_the_points_and_the_width_of_its_sketch(shape):
    sketch = sketch_of_rank(6, shape)
    points, coefficients = _skeleton(sketch, accuracy=1e-10)
    assert len(points) == 6
    assert coefficients @ sketch[points] == pytest.approx(sketch, abs=1e-12)
    assert _skeleton(sketch_of_rank(8, shape), accuracy=1e-10) is None
