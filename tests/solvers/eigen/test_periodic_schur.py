"""Multipliers, bundles and Floquet vectors. Run as a script, this checks them under MPI."""

import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment
from torus_solvers.eigen.bundles import floquet_vector, invariant_bundles
from torus_solvers.eigen.periodic_schur import multipliers
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.parallel.ranks import Ranks


def stretch(array, ranks):
    starts = np.arange(ranks.size + 1) * len(array) // ranks.size
    return array[starts[ranks.rank] : starts[ranks.rank + 1]]


def whole(array, ranks):
    return np.concatenate(ranks.gather(array))


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def disguised(core, length):
    """V_k = S_{k+1} core S_k⁻¹, whose multipliers are those of core^length, and the S_k."""
    noise = np.random.default_rng(length).standard_normal((2, length, len(core), len(core)))
    changes = np.linalg.qr(noise[0])[0] @ (np.eye(len(core)) + np.triu(noise[1], 1) / len(core))
    return np.roll(changes, -1, axis=0) @ core @ np.linalg.inv(changes), changes


def precise_logs(blocks, digits=400):
    with mpmath.workdps(digits):
        product = mpmath.eye(blocks.shape[1])
        for block in blocks:
            product = mpmath.matrix(block.tolist()) * product
        return [complex(mpmath.log(value)) for value in mpmath.eig(product, right=False)]


def assert_multipliers(blocks, ranks, logs, tolerance):
    found = multipliers(stretch(np.asarray(blocks), ranks), ranks)
    logs = np.array(logs, complex)
    assert np.all(found.log_moduli[:-1] >= found.log_moduli[1:])
    errors = abs(found.log_moduli[:, None] - logs.real)
    errors += abs(np.exp(1j * found.arguments)[:, None] - np.exp(1j * logs.imag))
    assert errors[linear_sum_assignment(errors)].max() < tolerance


def check_random_chains(ranks):
    for n, length in [(2, 1), (2, 2), (2, 50), (2, 300), (3, 1), (3, 7), (3, 200), (9, 25)]:
        blocks = np.random.default_rng(length).standard_normal((length, n, n))
        assert_multipliers(blocks, ranks, precise_logs(blocks), 1e-10)


def check_constructed_spectra(ranks):
    for length in (1, 2, 51, 20_001):
        for core in (
            rotation(0.3),
            np.diag([-1.0, 1.0]),
            np.diag([1.0, 1 + 1e-9, -0.5]),
            np.diag([1.0, 1.0, 3.0]),
            block_diag(0.2, (1 + 1e-8) * rotation(2.0)),
            block_diag(rotation(1), rotation(1), 0.5 * rotation(2), -2, 1, 0.01),
        ):
            logs = length * np.log(np.linalg.eigvals(core).astype(complex))
            assert_multipliers(disguised(core, length)[0], ranks, logs, 1e-12 + 1e-14 * length)


def check_a_wide_spectrum_without_large_gaps(ranks):
    rates = np.linspace(2, -2, 128)
    assert_multipliers(disguised(np.diag(np.exp(rates)), 30)[0], ranks, 30 * rates, 1e-11)


def check_jordan_block(ranks):
    for length in (1, 50, 100_000):
        blocks = disguised(block_diag([[1, 1], [0, 1]], 0.5), length)[0]
        found = multipliers(stretch(blocks, ranks), ranks)
        np.testing.assert_allclose(found.exponents, [0, 0, np.log(0.5)], atol=1e-7)
        assert abs(found.exponents[2] - np.log(0.5)) < 1e-13
        assert found.clusters() == (slice(0, 2), slice(2, 3))


def check_extreme_scales(ranks):
    blocks = disguised(np.diag(np.exp([5.0, -5.0])), 200_000)[0]
    assert_multipliers(blocks, ranks, [1e6, -1e6], 1e-7)
    henon = np.tile([[1.3, 1.0], [1e-37, 0.0]], (5, 1, 1))
    for blocks in (henon, henon.transpose(0, 2, 1)):
        assert_multipliers(blocks, ranks, precise_logs(blocks), 1e-12)
    blocks = np.random.default_rng(0).standard_normal((12, 3, 3))
    logs, units = np.array(precise_logs(blocks)), np.array([1e-9, 1, 1e12])
    assert_multipliers(blocks * units / units[:, None], ranks, logs, 1e-11)
    for factor in (1e-250, 1e250):
        assert_multipliers(blocks * factor, ranks, logs + 12 * np.log(factor), 1e-10)


def check_decoupled_states_whose_rates_cross(ranks):
    blocks = np.array([np.diag([np.e, 1.0])] * 1000 + [np.diag([1.0, np.e])] * 2000)
    assert_multipliers(blocks, ranks, [2000, 1000], 1e-10)
    blocks[:, 0, 1] = 1
    assert_multipliers(blocks, ranks, [2000, 1000], 1e-10)


def check_singular_blocks(ranks):
    for place in (0, 4, 8):
        for block in ([[1, 2], [0, 0]], [[0, 1], [0, 3]], [[1, 2], [2, 4]], [[0, 0], [0, 0]]):
            blocks = np.random.default_rng(place).standard_normal((9, 2, 2))
            blocks[place] = block
            found = multipliers(stretch(blocks, ranks), ranks)
            trace = np.trace(np.linalg.multi_dot(blocks[::-1]))
            largest = np.exp(found.log_moduli[0] + 1j * found.arguments[0])
            assert largest == pytest.approx(trace, rel=1e-11, abs=0)
            assert found.log_moduli[1] == -np.inf


def check_a_block_that_annihilates_the_leading_direction(ranks):
    growth = [np.diag([4.0, 1.0])] * 600
    blocks = np.array([[[1, 1], [1, 2]], *growth, [[0, 1], [0, 1]], *growth])
    found = multipliers(stretch(blocks, ranks), ranks)
    assert found.log_moduli[1] == -np.inf
    # Rounding may revive the lost direction, but never gives more than both halves' growth.
    assert 600 * np.log(4) - 1 < found.log_moduli[0] < 1200 * np.log(4) - 30


def check_a_nearly_singular_column(ranks):
    henon = np.array([[[1.3 + k / 7, 1e-37], [1.0, 0.0]] for k in range(7)])
    for blocks in (henon, henon[:, ::-1, ::-1]):
        assert_multipliers(blocks, ranks, precise_logs(blocks), 1e-12)
        bases = whole(invariant_bundles(stretch(blocks, ranks), ranks, [slice(0, 1)])[0], ranks)
        pairs = np.concatenate([blocks @ bases, np.roll(bases, -1, axis=0)], axis=2)
        assert abs(np.linalg.det(pairs)).max() < 1e-13


def check_bundles(ranks):
    for length in (1, 2, 3000):
        for core in (
            np.diag([3, 1, -0.5]),
            np.diag([2, 1, 0]),
            block_diag(1.001, rotation(1)),
            block_diag(3, 2 * rotation(1), [[1, 1], [0, 1]], 0.5 * np.eye(3), 0.1),
        ):
            blocks, changes = disguised(core, length)
            local = stretch(blocks, ranks)
            clusters = multipliers(local, ranks).clusters()
            assert len(clusters) == len(set(abs(np.linalg.eigvals(core)).round(6)))
            bundles = invariant_bundles(local, ranks, clusters)
            for cluster, bundle in zip(clusters, bundles, strict=True):
                bases, expected = whole(bundle, ranks), changes[:, :, cluster]
                projected = bases @ bases.transpose(0, 2, 1) @ expected
                np.testing.assert_allclose(projected, expected, atol=1e-9)


def check_floquet_vectors(ranks):
    chains = [np.random.default_rng(1).standard_normal((length, 3, 3)) for length in (1, 2, 9)]
    for core in (block_diag(-5, rotation(1)), np.diag([1, -1, 0.01]), np.diag([2, 1, 1])):
        chains += [disguised(core, length)[0] for length in (1, 2001)]
    for blocks in chains:
        local = stretch(blocks, ranks)
        found = multipliers(local, ranks)
        roots = np.exp((found.log_moduli + 1j * found.arguments) / len(blocks))
        vectors = [whole(floquet_vector(local, ranks, index), ranks) for index in range(3)]
        for root, vector in zip(roots, vectors, strict=True):
            images = np.einsum("kij,kj->ki", blocks, vector)
            np.testing.assert_allclose(images, root * np.roll(vector, -1, axis=0), atol=1e-9)
            assert np.linalg.norm(vector, axis=1).max() == pytest.approx(1)
        assert np.linalg.cond([vector[0] for vector in vectors]) < 1e4


def check_refusals(ranks):
    blocks = disguised(rotation(1), 5)[0]
    with pytest.raises(NumericalError, match="invariant subspace"):
        invariant_bundles(stretch(blocks, ranks), ranks, [slice(0, 1)])
    with pytest.raises(InputError, match="no multiplier 2"):
        floquet_vector(stretch(blocks, ranks), ranks, 2)
    with pytest.raises(NumericalError, match="zero multiplier"):
        floquet_vector(stretch(0 * blocks, ranks), ranks, 0)
    henon = np.array([[[0.0, 1.0], [1e-37, 1.3 + k / 7]] for k in range(7)])
    with pytest.raises(NumericalError, match="lost in rounding"):
        floquet_vector(stretch(henon, ranks), ranks, 1)
    with pytest.raises(InputError, match="at least one link"):
        multipliers(blocks[:0], ranks)
    with pytest.raises(InputError, match="real blocks"):
        multipliers(np.ones((2, 2, 3)), ranks)
    blocks[1, 0, 1] = np.nan
    with pytest.raises(NumericalError, match="not finite"):
        multipliers(stretch(blocks, ranks), ranks)


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]


@pytest.mark.parametrize("check", CHECKS)
def test_one_process(check):
    check(Ranks())


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(2, 3), st.floats(0.01, 3))
def test_any_short_chain_agrees_with_high_precision(seed, length, n, spread):
    blocks = np.eye(n) + spread * np.random.default_rng(seed).standard_normal((length, n, n))
    assert_multipliers(blocks, Ranks(), precise_logs(blocks, digits=120), 1e-10)


@pytest.mark.parametrize("size", [2, 3])
def test_under_mpi(mpirun, size):
    mpirun(size, sys.executable, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    from mpi4py import MPI

    for check in CHECKS:
        check(Ranks(MPI.COMM_WORLD))
