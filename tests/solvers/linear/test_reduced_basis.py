"""Reduced bases against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import block_diag
from torus_solvers.linear.reduced_basis import ReducedBasis, leading_rows
from torus_solvers.parallel.ranks import Ranks


def orthonormal_rows(random, count, size):
    return np.linalg.qr(random.normal(size=(size, count)))[0].T


def with_singular_values(random, values, count, size):
    """Return `count` rows with these singular values, and their right singular vectors."""
    modes = orthonormal_rows(random, len(values), size)
    return orthonormal_rows(random, len(values), count).T * values @ modes, modes


def dense_rows(basis):
    return block_diag(*(basis.modes[size] for size in basis.block_sizes))


def test_the_first_basis_keeps_only_small_blocks():
    basis = ReducedBasis.first((9, 2, 9, 3), complete_up_to=3)
    assert basis.block_ranks == (0, 2, 0, 3) and basis.rank == 5 and not basis.is_complete
    assert basis.project(np.arange(23.0)[None]).tolist() == [[9, 10, 20, 21, 22]]
    assert basis.coordinate_scale(np.arange(23.0)).tolist() == [10, 10, 22, 22, 22]
    assert ReducedBasis.first((9, 2), complete_up_to=9).is_complete


def test_projections_are_those_of_the_block_diagonal_matrix():
    random = np.random.default_rng(0)
    modes = {6: orthonormal_rows(random, 2, 6), 4: orthonormal_rows(random, 3, 4)}
    basis = ReducedBasis((6, 4, 6), modes)
    V = dense_rows(basis)
    x = random.normal(size=(3, 16)) + 1j * random.normal(size=(3, 16))
    matrices = random.normal(size=(2, 16, 16))
    assert basis.project(x) == pytest.approx(x @ V.T)
    assert basis.lift(x[:, :7]) == pytest.approx(x[:, :7] @ V)
    assert basis.projected_matrix(sparse.coo_matrix(matrices[0])) == pytest.approx(
        V @ matrices[0] @ V.T
    )
    assert basis.projected_operators(lambda row: matrices @ row[0], 2) == pytest.approx(
        V @ matrices @ V.T
    )


@pytest.mark.parametrize("ranks", [None, Ranks()])
@pytest.mark.parametrize(("most", "least", "gained"), [(2, 0.0, 2), (9, 1e-3, 3), (9, 0.0, 4)])
def test_the_leading_modes_are_added_but_never_rounding(ranks, most, least, gained):
    snapshots, modes = with_singular_values(np.random.default_rng(1), [5, 1, 0.1, 1e-5], 20, 30)
    new = ReducedBasis.first((30,), 0).extended(snapshots, most, least, ranks).modes[30]
    assert abs(new @ modes[:gained].T) == pytest.approx(np.eye(gained), abs=1e-8)


def test_blocks_of_one_size_share_their_modes():
    first, second = orthonormal_rows(np.random.default_rng(2), 2, 8)
    basis = ReducedBasis.first((8, 8), 0).extended(np.append(first, 2 * second)[None], 5, 0.0)
    swapped = np.append(second, first)[None]
    assert basis.block_ranks == (2, 2)
    assert basis.lift(basis.project(swapped)) == pytest.approx(swapped)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    block_sizes=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    count=st.integers(1, 4),
    sketched=st.booleans(),
)
def test_an_extended_basis_is_orthonormal_and_holds_all_snapshots(
    seed, block_sizes, count, sketched
):
    random = np.random.default_rng(seed)
    batches = random.normal(size=(3, count, sum(block_sizes)))
    basis = ReducedBasis.first(block_sizes, complete_up_to=2)
    for snapshots in batches:
        basis = basis.extended(snapshots, 9, 1e-10, Ranks() if sketched else None)
    V = dense_rows(basis)
    assert pytest.approx(np.eye(basis.rank), abs=1e-12) == V @ V.T
    assert batches @ V.T @ V == pytest.approx(batches, abs=1e-9)


def test_a_sketch_has_the_leading_singular_values():
    values = 0.3 ** np.arange(20)
    rows, _ = with_singular_values(np.random.default_rng(3), values, 50, 40)
    sketch = leading_rows(rows, 10, Ranks())
    assert sketch.shape == (10, 40)
    assert np.linalg.svd(sketch, compute_uv=False)[:4] == pytest.approx(values[:4], rel=1e-8)
