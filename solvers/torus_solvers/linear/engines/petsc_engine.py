"""The distributed engine: PETSc's Mat, KSP and options database over MPI.

Importing this module starts PETSc and MPI.
"""

import atexit
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_double
from typing import Any

import numpy as np
import petsc4py
from petsc4py import PETSc as _PETSc

from ...arrays import Array
from ...errors import InputError
from ...parallel import profiling
from ...parallel.processes import PATIENCE, ending_together
from ...parallel.ranks import Ranks
from .base import MOST_ITERATIONS, Engine, Krylov, KrylovSystem, SparseMatrix, restart_length

PETSc: Any = _PETSc
_KEEPSAKES: list[Any] = []
RIGHT_PRECONDITIONED = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "tfqmr", "cgs"}
# One rank holds the dense rows of the borders, and the factors fill in.
MOST_FOR_LU = 500_000
# An idle KSP keeps its Krylov basis. The systems on a mesh have a few sizes, by their borders.
MOST_FOR_REUSE, MOST_IDLE = 50_000, 3


def _borrowers(unused: Array, size: int, comm: Any) -> list[Any]:
    """Two Vecs that are lent their arrays for the time of a call, and never touch `unused`."""
    return [PETSc.Vec().createWithArray(unused, (len(unused), size), comm=comm) for _ in range(2)]


class _Aij(SparseMatrix):
    """An AIJ matrix on arrays of ours, so that a refill is a copy and sends no message."""

    def __init__(self, pointers: Array, columns: Array, first: int, size: int, comm: Any) -> None:
        rows, index = len(pointers) - 1, PETSc.IntType
        near = (columns >= first) & (columns < first + rows)
        pointers, columns = pointers.astype(index, copy=False), columns.astype(index, copy=False)
        self._near, before = None if near.all() else near, pointers
        if self._near is None:
            nearby, far = columns - index(first) if first else columns, columns[:0].copy()
        else:
            before = np.zeros(len(near) + 1, index)
            np.cumsum(near, out=before[1:])
            before, nearby, far = before[pointers], columns[near] - index(first), columns[~near]
        self._values = (np.zeros(len(nearby)), np.zeros(len(far)))
        own, others = (before, nearby, self._values[0]), (pointers - before, far, self._values[1])
        self._matrix = PETSc.Mat().createAIJWithArrays([(rows, size)] * 2, (own, others), comm=comm)
        self._vectors = _borrowers(np.empty(rows), size, comm)

    def refill(self, values: Array) -> None:
        if self._near is None:
            self._values[0][:] = values
        else:
            self._values[0][:], self._values[1][:] = values[self._near], values[~self._near]

    def multiply(self, x: Array, result: Array, transposed: bool, add: bool) -> None:
        matrix, (source, target) = self._matrix, self._vectors
        source.placeArray(x)
        target.placeArray(result)
        if add:
            (matrix.multTransposeAdd if transposed else matrix.multAdd)(source, target, target)
        else:
            (matrix.multTranspose if transposed else matrix.mult)(source, target)
        source.resetArray()
        target.resetArray()


class _Shell:
    """A linear map of flat arrays, under the names by which PETSc calls a Mat or a PC."""

    action: Any = None

    def _act(self, x: Any, y: Any, transposed: bool) -> None:
        self.action(_writable_view(x.getArray(readonly=True)), y.array, transposed)

    def mult(self, _owner: Any, x: Any, y: Any) -> None:
        self._act(x, y, False)

    def multTranspose(self, _owner: Any, x: Any, y: Any) -> None:
        self._act(x, y, True)

    apply = mult
    applyTranspose = multTranspose


def _writable_view(array: Array) -> Array:
    """For an array that is only read: kernels would be compiled anew for a read-only one."""
    if array.size == 0:
        return np.empty(0)
    return np.ctypeslib.as_array(array.ctypes.data_as(POINTER(c_double)), array.shape).view(float)


class _Ksp:
    """The operator is a shell, which adds the dense borders to the product of the sparse part."""

    def __init__(self, comm: Any, has_options: bool) -> None:
        self._comm, self._has_options, self._shells = comm, has_options, (_Shell(), _Shell())
        self._ksp, self._matrices, self._vectors = (
            PETSc.KSP().create(comm),
            list[Any](),
            list[Any](),
        )

    def serve(self, system: KrylovSystem | None) -> None:
        """It can serve one system after another, if they are of one size."""
        self._system: Any = system
        self._shells[0].action = system and system.multiply
        self._shells[1].action = system and system.precondition

    def solve(
        self, rhs: Array, tolerance: float, transposed: bool, at_once: bool
    ) -> tuple[Array, int]:
        ksp, solution, sizes = self._ksp, np.empty_like(rhs), (len(rhs), self._system.unknowns)
        self._vectors = vectors = self._vectors or _borrowers(rhs, sizes[1], self._comm)
        for vector, array in zip(vectors, (rhs, solution), strict=True):
            vector.placeArray(array)
        ksp.setTolerances(rtol=min(tolerance, 0.5), atol=0.0, max_it=MOST_ITERATIONS)
        try:
            self._configure(sizes, at_once)
            (ksp.solveTranspose if transposed else ksp.solve)(*vectors)
        except PETSc.Error as error:
            cause = error.__cause__ or error.__context__
            if cause is not None:
                raise cause from None
            detail = " ".join(str(error).splitlines()[-2:])
            raise InputError(f"PETSc cannot solve with these options: {detail}") from None
        finally:
            for vector in vectors:
                vector.resetArray()
        return solution, ksp.getIterationNumber()

    def _configure(self, sizes: tuple[int, int], at_once: bool) -> None:
        ksp = self._ksp
        if not self._matrices:
            self._bind(sizes, PETSc.Options().getString("pc_type", "python"))
        # Whoever sets an option of the KSP wants to see the iteration run.
        if at_once and not self._has_options:
            ksp.setType("preonly")
            return
        if ksp.getType() in (None, "preonly"):
            ksp.setType("gmres")
            ksp.setGMRESRestart(restart_length(sizes[1] // ksp.getComm().getSize()))
        elif not self._has_options:
            return
        ksp.setFromOptions()
        options = PETSc.Options()
        chosen = options.hasName("ksp_pc_side") or options.hasName("ksp_norm_type")
        if ksp.getType() in RIGHT_PRECONDITIONED and not chosen:
            ksp.setPCSide(PETSc.PC.Side.RIGHT)

    def _bind(self, sizes: tuple[int, int], kind: str) -> None:
        if kind not in ("python", "none", "lu"):
            raise InputError(
                f"-pc_type {kind} cannot treat the operator's dense borders. Take -pc_type lu, or "
                "choose among orbit, lu and amg with solve.preconditioner."
            )
        self._matrices = [PETSc.Mat().createPython([sizes] * 2, self._shells[0], comm=self._comm)]
        self._matrices[0].setUp()
        if kind == "lu":
            self._matrices.append(self._whole(sizes))
        self._ksp.setOperators(*self._matrices)
        preconditioner = self._ksp.getPC()
        preconditioner.setType(kind)
        if kind == "lu":
            preconditioner.setFactorSolverType("mumps")
        elif kind == "python":
            preconditioner.setPythonContext(self._shells[1])

    def _whole(self, sizes: tuple[int, int]) -> Any:
        """The bordered system as one AIJ matrix."""
        if sizes[1] > MOST_FOR_LU:
            raise InputError(
                f"-pc_type lu is a cross-check for up to {MOST_FOR_LU:,} unknowns, and this mesh "
                f"has {sizes[1]:,}. Lower solve.q or solve.max_q."
            )
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise InputError("-pc_type lu needs a PETSc that is configured with MUMPS.")
        rows, comm = self._system.entries().tocsr(), self._ksp.getComm()
        lengths = np.diff(rows.indptr).astype(PETSc.IntType)
        if comm.getSize() > 1:
            lengths = comm.tompi4py().allreduce(lengths)
        first = 0 if comm.getSize() == 1 else comm.tompi4py().exscan(sizes[0]) or 0
        own = lengths[first : first + sizes[0]]
        room = (np.minimum(own, sizes[0]), np.minimum(own, sizes[1] - sizes[0]))
        matrix = PETSc.Mat().createAIJ([sizes] * 2, nnz=room, comm=self._comm)
        used = np.flatnonzero(np.diff(rows.indptr))
        pattern = (np.append(rows.indptr[used], rows.nnz), rows.indices, used)
        pointers, columns, places = (part.astype(PETSc.IntType) for part in pattern)
        matrix.setValuesIJV(pointers, columns, rows.data, addv=True, rowmap=places)
        matrix.assemble()
        return matrix

    def close(self) -> None:
        # Destruction is collective, so it cannot be left to each rank's garbage collector.
        for held in (self._ksp, *self._matrices, *self._vectors):
            held.destroy()
        self._vectors = []


_IDLE: dict[int, _Ksp] = {}


@atexit.register
def _close_idle(kept: int = 0) -> None:
    """Left to PETSc, a KSP would call its shells when Python has already ended."""
    while len(_IDLE) > kept and not PETSc.Sys.isFinalized():
        _IDLE.pop(next(iter(_IDLE))).close()


class PetscEngine(Engine):
    name, largest_index, assembles = "petsc", int(np.iinfo(PETSc.IntType).max), True

    def __init__(self, comm: Any = None) -> None:
        """`comm` is an mpi4py communicator; the default is all ranks."""
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise InputError(
                f"This PETSc is built for {np.dtype(PETSc.ScalarType)} scalars, and torus needs "
                "real doubles. Point PETSC_DIR at a real build, or use the engine 'scipy'."
            )
        self._comm = PETSc.COMM_WORLD if comm is None else comm
        if comm is None and PETSc.COMM_WORLD.getSize() > 1:
            comm = PETSc.COMM_WORLD.tompi4py()
        self.ranks = Ranks(comm)
        # PETSc frees its private communicator with the last object on it, which ranks can reach
        # at different times. They then disagree on whether to make a new one, and hang.
        _KEEPSAKES.append(PETSc.Vec().create(self._comm))
        profiling.register(PETSc)

    @contextmanager
    def krylov(self, system: KrylovSystem) -> Iterator[Krylov]:
        # A rank that waits inside PETSc notices no failure, so ranks meet before they go in.
        self.ranks.prepare_petsc()
        has_options = any(name.startswith(("ksp_", "pc_")) for name in PETSc.Options().getAll())
        # Making a KSP takes longer than a small solve on one rank does.
        reusable = self.ranks.size == 1 and system.unknowns <= MOST_FOR_REUSE and not has_options
        ksp = _IDLE.pop(system.unknowns, None) if reusable else None
        ksp = ksp or _Ksp(PETSc.COMM_SELF if reusable else self._comm, has_options)
        ksp.serve(system)
        try:
            # Closing the solver is collective, so a failure must be settled before that.
            with ending_together(self.ranks, PATIENCE):
                yield ksp.solve
        except BaseException:
            reusable = False
            raise
        finally:
            ksp.serve(None)
            if reusable:
                _IDLE[system.unknowns] = ksp
                _close_idle(MOST_IDLE)
            else:
                ksp.close()

    def matrix(self, pointers: Array, columns: Array, first: int, size: int) -> SparseMatrix:
        self.ranks.prepare_petsc()
        return _Aij(pointers, columns, first, size, self._comm)

    def exported(self, rows: Any) -> Any:
        """A square Mat for the user to keep, from this rank's rows in SciPy's CSR format."""
        self.ranks.prepare_petsc()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=self._comm)

    def versions(self) -> dict[str, str]:
        petsc = ".".join(map(str, PETSc.Sys.getVersion()))
        return {"petsc": petsc, "petsc4py": petsc4py.__version__}
