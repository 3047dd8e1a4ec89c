"""The distributed engine: PETSc's Mat, KSP and options database over MPI.

Importing this module starts PETSc and MPI.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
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
        # They get their arrays only for the time of a product.
        self._vectors = [
            PETSc.Vec().createWithArray(np.empty(rows), (rows, size), comm=comm) for _ in range(2)
        ]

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

    def __init__(self, action: Callable[[Array, Array, bool], None]) -> None:
        self.action: Any = action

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

    def __init__(self, system: KrylovSystem, comm: Any) -> None:
        self._system, self._comm = system, comm
        self._shells = (_Shell(system.multiply), _Shell(system.precondition))
        self._ksp, self._matrices = PETSc.KSP().create(comm), list[Any]()

    def solve(
        self, rhs: Array, tolerance: float, transposed: bool, at_once: bool
    ) -> tuple[Array, int]:
        ksp, solution, sizes = self._ksp, np.empty_like(rhs), (len(rhs), self._system.unknowns)
        vectors = [PETSc.Vec().createWithArray(a, sizes, comm=self._comm) for a in (rhs, solution)]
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
                vector.destroy()
        return solution, ksp.getIterationNumber()

    def _configure(self, sizes: tuple[int, int], at_once: bool) -> None:
        ksp, options = self._ksp, PETSc.Options()
        if not self._matrices:
            self._bind(sizes, options.getString("pc_type", "python"))
        # Whoever sets an option of the KSP wants to see the iteration run.
        if at_once and not any(name.startswith(("ksp_", "pc_")) for name in options.getAll()):
            ksp.setType("preonly")
            return
        if ksp.getType() in (None, "preonly"):
            ksp.setType("gmres")
            ksp.setGMRESRestart(restart_length(sizes[1] // ksp.getComm().getSize()))
        ksp.setFromOptions()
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
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise InputError("-pc_type lu needs a PETSc that is configured with MUMPS.")
        if sizes[1] > MOST_FOR_LU:
            raise InputError(
                f"-pc_type lu is a cross-check for up to {MOST_FOR_LU:,} unknowns, and this mesh "
                f"has {sizes[1]:,}. Lower solve.q or solve.max_q."
            )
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
        for held in (self._ksp, *self._matrices):
            held.destroy()
        for shell in self._shells:
            shell.action = None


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
        # Closing the solver is collective, so a failure must be settled before that.
        with closing(_Ksp(system, self._comm)) as ksp, ending_together(self.ranks, PATIENCE):
            yield ksp.solve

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
