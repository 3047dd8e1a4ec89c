"""Spectra and phases are the same on any number of ranks, from Python and from the command line."""

import json
import sys

import h5py
import numpy as np
import pytest
from spectrum_cases import solved

import torus


def results(solution):
    spectrum, at = solution.spectrum(), [[0.1, 0.75]] * (1 + (solution.object == "torus"))
    found = [spectrum.lyapunov, spectrum.bundle_angle, spectrum.gamma_hat.inverse_norm]
    found += [solution(*at), solution.tangent(*at), solution.phase_response(*at)]
    found += [np.abs(solution.fibres(*at)), solution.frequency_shift(solution.model.state).rho or 0]
    if spectrum.fourier:
        found += [spectrum.fourier.sobolev[1]]
    if spectrum.verdict == "attracting":
        forcing = {"tau": 0.1} if solution.model.forcing else {}
        found += [solution.asymptotic_phase(solution(*at)[0] + 1e-3, **forcing)]
    return np.concatenate([np.ravel(part) for part in found])


def check_ranks():
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    for name in ("saddle-curve", "van-der-pol-orbit", "forced-van-der-pol"):
        shared = solved(name, engine="petsc")
        alone = solved(name, engine="petsc", comm=lambda: MPI.COMM_SELF)
        assert results(shared) == pytest.approx(results(alone), abs=1e-7)
        spectrum, whole = shared.spectrum(), alone.spectrum()
        values = np.concatenate(world.allgather(spectrum.eigenvalues(hat=True)))
        assert values == pytest.approx(whole.eigenvalues(hat=True), abs=1e-8)
        function = np.concatenate(world.allgather(spectrum.eigenfunction(1, 2)[1]))
        assert function == pytest.approx(whole.eigenfunction(1, 2)[1], abs=1e-6)
        matrix, serial = spectrum.operator("petsc", hat=True), whole.operator(hat=True)
        x, y = matrix.createVecs()
        own, data = slice(*x.getOwnershipRange()), np.cos(np.arange(serial.shape[0]))
        x.array[:] = data[own]
        for multiply, expected in ((matrix.mult, serial), (matrix.multTranspose, serial.T)):
            multiply(x, y)
            assert y.array == pytest.approx((expected @ data)[own], abs=1e-7)


@pytest.mark.parametrize("size", [2, 3])
def test_under_mpi(mpirun, size):
    mpirun(size, sys.executable, "-m", "mpi4py", __file__)


def test_the_command_prints_json_and_writes_all_eigenvalues(cli, tmp_path):
    run, end = tmp_path / "run", "continuation.to=-0.16"
    cli("run", "--example", "golden-curve", "--set", end, "--engine", "scipy", "--out", run)
    spectrum = torus.load(run, engine="scipy")[-1].spectrum()
    values = spectrum.eigenvalues()
    for name, ranks in (("z.csv", 3), ("z.h5", 2), ("z.npy", None)):
        printed = json.loads(
            cli("spectrum", run, "--eigenvalues", tmp_path / name, ranks=ranks).stdout
        )
        assert printed["verdict"] == "attracting"
        assert printed["gamma_hat"]["inverse_norm"] == pytest.approx(1.6660, rel=1e-3)
    table = np.loadtxt(tmp_path / "z.csv", delimiter=",", skiprows=1)
    assert table[:, 2] + 1j * table[:, 3] == pytest.approx(values.ravel())
    assert table[:, 4] + 1j * table[:, 5] == pytest.approx(spectrum.eigenvalues(hat=True).ravel())
    assert np.load(tmp_path / "z.npy") == pytest.approx(values)
    with h5py.File(tmp_path / "z.h5") as file:
        assert file["gamma"][...] @ [1, 1j] == pytest.approx(values)
    refused = cli("spectrum", run, "--eigenvalues", tmp_path / "no" / "z.csv", check=False)
    assert refused.returncode == 2 and "Cannot write" in refused.stderr


if __name__ == "__main__":
    check_ranks()
