"""Spectral lines, their generators and the Fourier fit, on signals in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from start_checks import GOLDEN

from torus.invariants.approximants import nearest_equivalent
from torus.simulation.fourier_fit import fit_series
from torus.simulation.generators import generate
from torus.simulation.spectral_lines import Lines, Transform, spectral_lines


@settings(max_examples=25)
@given(st.integers(3, 400), st.floats(-3, 3))
def test_transform_is_the_direct_sum(count, frequency):
    signal = np.random.default_rng(count).normal(size=(count, 2))
    waves = np.exp(-2j * np.pi * frequency * (np.arange(count) - count // 2))
    found = Transform(signal)(np.array([frequency]))[0]
    assert found == pytest.approx(waves @ signal / count, abs=1e-11)


def test_lines_come_strongest_first():
    j = np.arange(2001)[:, None]
    lines = spectral_lines(5 + 0.1 * np.cos(2 * np.pi * 0.1234 * j) + np.sin(2 * np.pi * 0.31 * j))
    assert lines.frequencies == pytest.approx([0.31, 0.1234], abs=1e-8)
    assert lines.amplitudes == pytest.approx([0.5, 0.05], rel=1e-4)


def lines_at(frequencies):
    folded = np.abs(frequencies - np.rint(frequencies))
    return Lines(folded, np.ones(len(folded)), 1e-4, 0.0)


@given(st.permutations([2, 3, 4, 6, 9]))
def test_the_fundamental_is_found_though_only_its_harmonics_show(harmonics):
    lattice = generate(lines_at(GOLDEN * np.array(harmonics)), [1.0])
    assert (lattice.cover, lattice.stray) == (1, None)
    assert np.cos(2 * np.pi * lattice.basis[1]) == pytest.approx(np.cos(2 * np.pi * GOLDEN))


def test_the_first_of_two_generators_stays_along_the_strongest_line():
    a, b = 0.05, 0.05 * GOLDEN
    lattice = generate(lines_at(np.array([2 * a, b, a + b, a])), [])
    assert abs(lattice.basis[0]) == pytest.approx(a)
    assert (lattice.cover, lattice.stray) == (1, None)


def test_disjoint_curves_and_further_frequencies_are_told_apart():
    assert generate(lines_at(np.array([GOLDEN, GOLDEN + 1 / 3])), [1.0]).cover == 3
    assert generate(lines_at(np.array([GOLDEN, 2 * GOLDEN, np.e])), [1.0]).stray == 2


def test_fit_recovers_a_torus_function_and_its_frequencies():
    def exact(phases):
        a, b = 2 * np.pi * phases.T
        return np.column_stack(
            [np.exp(np.cos(a) + np.sin(b)), 1e6 * (phases[:, 1] + np.sin(a - b))]
        )

    frequencies = np.array([0.02 * GOLDEN, 0.02])
    values = exact(np.outer(np.arange(-5000, 5001), frequencies))
    winding = np.array([[0, 0], [0, 1e6]])
    fit = fit_series(values, np.array([1, 1e6]), winding, frequencies + 1e-7, np.ones(2, bool))
    phases = np.random.default_rng(0).uniform(-2, 2, (100, 2))
    assert fit.frequencies == pytest.approx(frequencies, abs=1e-13)
    assert np.abs((fit.series(phases) - exact(phases)) / [1, 1e6]).max() < 1e-8


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_the_equivalent_rotation_number_is_the_nearest(measured, rough):
    sign, shift = nearest_equivalent(measured, rough)
    nearest = min(abs(s * measured + m - rough) for s in (1, -1) for m in range(-11, 12))
    assert abs(sign * measured + shift - rough) == pytest.approx(nearest, abs=1e-12)
    sign, shift = nearest_equivalent(measured, None)
    assert -1e-12 <= sign * measured + shift <= 0.5 + 1e-12
