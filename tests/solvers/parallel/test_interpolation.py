"""Stencils and interpolation on circles and grids, against trigonometric functions."""

import numpy as np
import pytest
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.slabs import grid_of
from torus_solvers.parallel.trigonometric import cardinal_weights, truncation_estimate

CIRCLE = Circle(55, 89, Ranks())


def wave(phi):
    return np.sin(2 * np.pi * phi)


@pytest.mark.parametrize("half", [lattice.DERIVATIVE_HALF_WIDTH, lattice.WHOLE])
def test_stencils_give_values_and_slopes_after_a_turn(half):
    phi = CIRCLE.phases()
    target = phi + (CIRCLE.p + 0.3) / CIRCLE.q
    values = CIRCLE.combine(wave(phi), *lattice.value_stencil(CIRCLE, 0.3, half, turns=1))
    slopes = CIRCLE.combine(wave(phi), *lattice.slope_stencil(CIRCLE, 0.3, half, turns=1))
    np.testing.assert_allclose(values, wave(target), atol=1e-13)
    np.testing.assert_allclose(slopes, 2 * np.pi * np.cos(2 * np.pi * target), atol=1e-11)


@pytest.mark.parametrize("width", [1, 5])
def test_interpolation_is_finite_at_both_ends_of_a_cell(width):
    phi = np.array([0.0, 1e-300, np.nextafter(1 / 89, 0), 0.4321])
    values = np.tile(wave(CIRCLE.phases())[:, None, None], width)
    interpolant = lattice.sampled(CIRCLE, values, phi, np.zeros(len(phi), int))
    np.testing.assert_allclose(interpolant, np.tile(wave(phi)[:, None], width), atol=1e-13)


def test_the_tail_of_a_mode_is_its_damping_factor():
    values = np.cos(2 * np.pi * 30 * CIRCLE.phases())
    assert lattice.tail(CIRCLE, values) == pytest.approx(np.sin(np.pi * 30 / 89) ** 32)
    assert lattice.tail(CIRCLE, 0 * values) == 0


@pytest.mark.parametrize("shape", [(5, 7), (131, 3), (3, 5, 7)])
@pytest.mark.parametrize("speed", [0.0, 0.5])
def test_the_derivative_of_a_plane_wave(shape, speed):
    grid = grid_of(shape, Ranks())
    phase = grid.angles.sum(axis=1, keepdims=True)
    derivative = grid.derivative(wave(phase), np.full(len(shape), speed))
    exact = 2 * np.pi * speed * len(shape) * np.cos(2 * np.pi * phase)
    np.testing.assert_allclose(derivative, exact, atol=1e-11)


def test_an_even_size_interpolates_its_highest_cosine():
    angles = np.array([0.1, 0.77])
    interpolant = cardinal_weights(6, angles) @ (-1.0) ** np.arange(6)
    np.testing.assert_allclose(interpolant, np.cos(6 * np.pi * angles))


def test_an_angle_with_one_point_has_no_outermost_mode():
    values = 1 + 0.2 * np.cos(4 * np.pi * np.arange(5) / 5)
    assert truncation_estimate(values.reshape(1, 5, 1)) == pytest.approx(0.1)
