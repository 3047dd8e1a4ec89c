"""Generators, windings and fits with any number of frequencies, on signals in closed form."""

from itertools import product

import numpy as np
import pytest

from torus.models import Map
from torus.simulation.dynamics import Dynamics
from torus.simulation.frequency_analysis import analyse_higher
from torus.simulation.generators import compact_basis, generate
from torus.simulation.settling import Stretch
from torus.simulation.spectral_lines import Lines
from torus.simulation.wave_vectors import wave_vectors
from torus.simulation.winding import winding_numbers

BASIS = np.array([2**0.5, np.e, np.pi, 7**0.5]) / 100


def lines_of(frequencies):
    return Lines(np.array(frequencies), np.ones(len(frequencies)), 1e-6, 0.0)


def rows_of(generators, basis):
    """The integer combinations of `basis` that the generators are, by brute force."""
    k = np.array(list(product(range(-4, 5), repeat=len(basis))))
    rows = k[np.abs(np.subtract.outer(generators, k @ basis)).argmin(axis=1)]
    assert rows @ basis == pytest.approx(generators, abs=1e-14)
    return rows


@pytest.mark.parametrize("dimension", [0, 1, 3])
def test_wave_vectors_are_all_those_of_low_order(dimension):
    vectors = wave_vectors(dimension, 3)
    box = product(range(-3, 4), repeat=dimension)
    assert sorted(map(tuple, vectors)) == [k for k in box if sum(map(abs, k)) <= 3]
    assert (np.diff(np.abs(vectors).sum(axis=1)) >= 0).all()


@pytest.mark.parametrize(
    "rows",
    [
        [[2, 0], [0, 3], [3, 0], [1, 2]],
        [[1, 1], [-1, 1], [1, 0]],
        [[1, 0, 0], [0, 2, 0], [0, 0, 1], [0, 3, 0]],
        [[1, 0, 0, 0], [1, 2, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1], [0, 1, 0, 0], [0, 0, 2, 0]],
    ],
)
def test_harmonics_that_come_first_still_give_a_basis(rows):
    basis = BASIS[: len(rows[0])]
    lattice = generate(lines_of(rows @ basis), [], len(basis))
    assert (lattice.surplus, lattice.cover) == ((), 1)
    assert abs(np.linalg.det(rows_of(lattice.basis, basis))) == pytest.approx(1)


def test_a_subharmonic_refines_the_known_frequency_or_counts_as_free():
    forcing, free = BASIS[:2]
    lines = lines_of([free, free + forcing / 2])
    covered = generate(lines, [forcing], 3)
    assert (covered.cover, covered.covering, len(covered.basis)) == (2, 1, 2)
    assert abs(covered.basis[0]) == pytest.approx(forcing / 2)
    assert generate(lines, [forcing], 3, may_cover=False).basis == (forcing, *lines.frequencies)


def test_among_many_generators_only_a_weak_line_may_have_a_high_order():
    frequencies = np.append(BASIS[:3], [3, -2, 2] @ BASIS[:3])
    for amplitude, stray in [(0.9, 3), (0.01, None)]:
        lines = Lines(frequencies, np.array([1, 1, 1, amplitude]), 1e-6, 0.0)
        assert generate(lines, [], 3).stray == stray


def test_a_compact_basis_undoes_a_shear():
    a, b = BASIS[:2]
    assert compact_basis(lines_of([a, b]), [a, b + 3 * a], 1) == pytest.approx([a, b])


def test_a_map_winds_modulo_one():
    rates = np.array([0.0, 1 + [2, -1, 0] @ BASIS[:3]])
    assert winding_numbers(rates, BASIS[:3], 10**5, True).tolist() == [[0, 0, 0], [2, -1, 0]]


def test_a_torus_with_three_frequencies_is_fitted():
    def exact(phases):
        a, b, c = 2 * np.pi * phases.T
        return np.column_stack([phases[:, 0] + 0.02 * np.sin(b), np.cos(b) + 0.5 * np.cos(c)])

    frequencies = 10 * BASIS[:3] + [0, 0, 0.05]
    states = exact(np.outer(np.arange(-2048, 2049), frequencies))
    system = Dynamics(Map(["x", "y"], ["x", "y"], angles={"x": 1}))
    analysis = analyse_higher(system, Stretch(states, 0.0, 1.0), np.ones(2), 3, 1e-3)
    assert analysis.free_count == 3 and analysis.basis == pytest.approx(frequencies, abs=1e-8)
    phases = np.random.default_rng(0).random((50, 3))
    assert np.abs(system.wrap(analysis.series(phases) - exact(phases))).max() < 1e-4
