"""An MPICH that cannot talk to Open MPI's launcher is refused before MPI starts."""

import sys
from types import SimpleNamespace

import pytest
from torus_solvers.errors import InputError
from torus_solvers.linear.engines import petsc_start


def test_mpich_under_open_mpis_launcher_is_refused_before_petsc_starts(monkeypatch):
    starts = []
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "0")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "3")
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    monkeypatch.setattr(petsc_start, "_is_mpich_without_pmix", lambda petsc: True)
    monkeypatch.setattr(petsc_start, "mpi_library_of", lambda petsc: "libmpich.so")
    monkeypatch.setattr(petsc_start, "_initialize", lambda *arguments: starts.append(arguments))
    reason = r"started 3 times by Open MPI's mpirun, but the MPI library \(libmpich.so\)"
    with pytest.raises(InputError, match=reason):
        petsc_start.start(SimpleNamespace(), comm=None, options=())
    assert not starts
