"""The distributed engine: PETSc's matrices, Krylov solvers and options database over MPI.

A rank that waits inside PETSc notices no failure of another. So the ranks meet, in
`Ranks.prepare_petsc`, before they make a matrix or start a Krylov solver, which PETSc calls a KSP.

Importing this module starts PETSc and MPI.
"""

import atexit
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import petsc4py

from ...arrays import Array
from ...errors import InputError
from ...parallel import profiling
from ...parallel.processes import PATIENCE, ending_together
from ...parallel.ranks import Ranks
from .base import Engine, Krylov, KrylovSystem, SparseMatrix
from .petsc_krylov import KspPool, ShellKsp, has_solver_options
from .petsc_matrix import AijMatrix, PETSc

# An idle KSP keeps its Krylov basis, so only those of up to this many unknowns are pooled.
MOST_FOR_REUSE = 50_000
# The systems on one mesh have a few sizes, which differ by their borders.
MOST_IDLE = 3

_POOL = KspPool(MOST_IDLE)
# Left to PETSc's own end, a KSP would call back into Python when that has already ended.
atexit.register(_POOL.close)

# PETSc frees its private communicator with the last object on it, which ranks can reach at
# different times. They then disagree on whether to make a new one, and hang. So one object stays.
_COMMUNICATOR_ANCHORS: list[Any] = []


class PetscEngine(Engine):
    """The engine on the mpi4py communicator `comm`, or on all ranks. Making it is collective."""

    name = "petsc"
    largest_index = int(np.iinfo(PETSc.IntType).max)
    assembles = True

    def __init__(self, comm: Any = None) -> None:
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise InputError(
                f"This PETSc is built for {np.dtype(PETSc.ScalarType)} scalars, and torus needs "
                "real doubles. Point PETSC_DIR at a real build, or use the engine 'scipy'."
            )
        self._comm = PETSc.COMM_WORLD if comm is None else comm
        if comm is None and PETSc.COMM_WORLD.getSize() > 1:
            comm = PETSc.COMM_WORLD.tompi4py()
        self.ranks = Ranks(comm)
        _COMMUNICATOR_ANCHORS.append(PETSc.Vec().create(self._comm))
        profiling.register(PETSc)

    @contextmanager
    def krylov(self, system: KrylovSystem) -> Iterator[Krylov]:
        self.ranks.prepare_petsc()
        has_options = has_solver_options()
        is_pooled = self.ranks.size == 1 and system.unknowns <= MOST_FOR_REUSE and not has_options
        ksp = _POOL.take(system.unknowns) if is_pooled else ShellKsp(self._comm, has_options)
        ksp.attach(system)
        has_succeeded = False
        try:
            # Closing the solver is collective, so a failure must be settled before that.
            with ending_together(self.ranks, PATIENCE):
                yield ksp.solve
            has_succeeded = True
        finally:
            ksp.detach()
            if is_pooled and has_succeeded:
                _POOL.give_back(system.unknowns, ksp)
            else:
                ksp.close()

    def matrix(self, pointers: Array, columns: Array, first: int, size: int) -> SparseMatrix:
        self.ranks.prepare_petsc()
        return AijMatrix(pointers, columns, first, size, self._comm)

    def export_matrix(self, rows: Any) -> Any:
        """Return a square Mat for the user to keep, from this rank's CSR rows. Collective."""
        self.ranks.prepare_petsc()
        pointers = rows.indptr.astype(PETSc.IntType)
        columns = rows.indices.astype(PETSc.IntType)
        sizes = (rows.shape, rows.shape)
        return PETSc.Mat().createAIJ(sizes, csr=(pointers, columns, rows.data), comm=self._comm)

    def versions(self) -> dict[str, str]:
        petsc = ".".join(map(str, PETSc.Sys.getVersion()))
        return {"petsc": petsc, "petsc4py": petsc4py.__version__}
