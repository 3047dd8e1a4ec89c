"""The transforms and rough solvers of large models, against NumPy and exact solves."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torus_solvers.linear.multigrid import Multigrid
from torus_solvers.linear.shifted import SparseLu
from torus_solvers.parallel.trigonometric import synthesized, transformed


def laplacian(side):
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    return sparse.kronsum(line, line, "csr")


@pytest.mark.parametrize("shape", [(13, 7, 701), (3, 5, 9, 1000), (1, 9, 9001)])
def test_wide_transforms_are_numpys(shape):
    values = np.random.default_rng(0).normal(size=shape)
    spectrum = np.fft.rfftn(values, axes=range(len(shape) - 1), norm="forward")
    np.testing.assert_allclose(transformed(values), spectrum, atol=1e-14)
    np.testing.assert_allclose(synthesized(spectrum), values, atol=1e-13)


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_multigrid_cycle_roughly_solves_for_every_shift(adjoint):
    J, random = 30 * laplacian(45), np.random.default_rng(0)
    n, shifts = J.shape[0], 0.01 + 1j * np.arange(11.0) ** 2
    J, M = (
        (J + sparse.diags([3.0, -3.0], [-1, 1], (n, n))).tocsr(),
        sparse.diags(random.uniform(1, 2, n)),
    )
    rhs = random.normal(size=(11, n)) + 1j * random.normal(size=(11, n))
    found = Multigrid(J, M, np.zeros(n, int), shifts, 0.01, 1e8).solve(rhs.copy(), adjoint)
    for z, b, x in zip(shifts, rhs, found, strict=True):
        A = (J - z * M).tocsc()
        exact = spsolve(A.conj().T if adjoint else A, b)
        assert np.linalg.norm(x - exact) < 0.4 * np.linalg.norm(exact)


@pytest.mark.parametrize(("power", "step", "thinned"), [(1, 2.0, True), (2, 1e7, False)])
def test_factors_lose_entries_only_where_that_does_little_harm(power, step, thinned):
    A = (sparse.identity(2500) + step * (-laplacian(50)) ** power).tocsc()
    rhs, rough = np.random.default_rng(0).uniform(size=2500), SparseLu(A, rough=True)
    assert (rough.entries < SparseLu(A).entries) == thinned
    exact = spsolve(A, rhs)
    assert np.abs(rough.solve(rhs[None])[0] - exact).max() < 1e-2 * np.abs(exact).max()
