"""The distributed transform against numpy.fft. Run as a script, this checks it under MPI."""

import sys

import numpy as np
import pytest
from torus_solvers.errors import InputError
from torus_solvers.parallel.fourier import transform
from torus_solvers.parallel.ranks import Ranks


def check_transform(ranks, q):
    values = np.random.default_rng(q).standard_normal((q, 3)) * [1, 1e-20, 1] + [0, 0, 100]
    starts = np.arange(ranks.size + 1) * q // ranks.size
    modes = transform(values[starts[ranks.rank] : starts[ranks.rank + 1]], ranks)
    assert sorted(np.concatenate(ranks.gather(modes.wave_numbers))) == list(range(q // 2 + 1))
    assert len(modes.wave_numbers) <= q // 2 // ranks.size + 1
    expected = np.fft.fft(values, axis=0)[modes.wave_numbers] / q
    assert np.all(abs(modes.coefficients - expected) <= 2e-15 * abs(values).max(axis=0))
    power = ranks.sum(modes.multiplicities @ abs(modes.coefficients) ** 2)
    np.testing.assert_allclose(power, np.mean(values**2, axis=0), rtol=1e-12)


def check_all(ranks):
    for q in [*range(1, 40), 377, 1009, 4096, 4181, 4 * 1031, 3 * 1367, 46_368, 100_003]:
        check_transform(ranks, q)
    with pytest.raises(InputError, match="at least one point"):
        transform(np.empty((0, 2)), ranks)
    with pytest.raises(InputError, match="real"):
        transform(np.ones((3, 2), complex if ranks.rank == 0 else float), ranks)


def test_one_process():
    check_all(Ranks())


@pytest.mark.parametrize("size", [2, 3])
def test_under_mpi(mpirun, size):
    mpirun(size, sys.executable, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    from mpi4py import MPI

    check_all(Ranks(MPI.COMM_WORLD))
