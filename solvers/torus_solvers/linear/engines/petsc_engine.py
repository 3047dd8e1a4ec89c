"""The distributed engine: PETSc's Mat, KSP and options database over MPI.

Importing this module starts PETSc and MPI.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_double
from typing import TYPE_CHECKING, Any

import numpy as np
import petsc4py
from petsc4py import PETSc as _PETSc

from ...arrays import Array
from ...errors import InputError
from ...parallel.processes import PATIENCE, ending_together
from ...parallel.ranks import Ranks
from .base import MOST_ITERATIONS, Engine, Krylov, restart_length

if TYPE_CHECKING:
    from ..bordered import BorderedSolver

PETSc: Any = _PETSc
_KEEPSAKES: list[Any] = []
RIGHT_PRECONDITIONED = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "tfqmr", "cgs"}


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


class _Ksp(Krylov):
    def __init__(self, system: "BorderedSolver", matrix: Any, comm: Any) -> None:
        super().__init__(system, matrix)
        self._comm = comm
        self._shells = (_Shell(self.multiply), _Shell(system.precondition))
        chain_total = system.core.chain.shift.links * system.shape[1]
        own = system.chain_size + system.scalars * system.holds_scalars
        self._sizes, self._chain_total = (own, chain_total + system.scalars), chain_total
        self._operator = PETSc.Mat().createPython((self._sizes,) * 2, self._shells[0], comm=comm)
        self._operator.setUp()
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(self._operator)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self._shells[1])

    def _wrapped(self, array: Array, total: int) -> Any:
        return PETSc.Vec().createWithArray(array, (len(array), total), comm=self._comm)

    def _multiply_assembled(self, x: Array, result: Array, transposed: bool) -> None:
        source, target = (self._wrapped(part, self._chain_total) for part in (x, result))
        (self.matrix.multTranspose if transposed else self.matrix.mult)(source, target)
        source.destroy()
        target.destroy()

    def solve(
        self, rhs: Array, tolerance: float, transposed: bool, at_once: bool
    ) -> tuple[Array, int]:
        ksp, solution = self._ksp, np.empty_like(rhs)
        given, unknown = (self._wrapped(part, self._sizes[1]) for part in (rhs, solution))
        ksp.setTolerances(rtol=min(tolerance, 0.5), atol=0.0, max_it=MOST_ITERATIONS)
        try:
            self._configure(at_once)
            (ksp.solveTranspose if transposed else ksp.solve)(given, unknown)
        except PETSc.Error as error:
            cause = error.__cause__ or error.__context__
            if cause is not None:
                raise cause from None
            detail = " ".join(str(error).splitlines()[-2:])
            raise InputError(f"PETSc cannot solve with these options: {detail}") from None
        finally:
            given.destroy()
            unknown.destroy()
        return solution, ksp.getIterationNumber()

    def _configure(self, at_once: bool) -> None:
        options = PETSc.Options()
        # Whoever sets an option of the KSP wants to see the iteration run.
        steered = any(name.startswith(("ksp_", "pc_")) for name in options.getAll())
        if at_once and not steered:
            self._ksp.setType("preonly")
            return
        if self._ksp.getType() in (None, "preonly"):
            self._ksp.setType("gmres")
            self._ksp.setGMRESRestart(restart_length(self._sizes[1] // self.system.ranks.size))
        if options.getString("pc_type", "python") not in ("python", "none"):
            raise InputError(
                f"-pc_type {options.getString('pc_type')} cannot treat the operator's dense "
                "borders. Choose among orbit, lu and amg with solve.preconditioner."
            )
        self._ksp.setFromOptions()
        chosen = options.hasName("ksp_pc_side") or options.hasName("ksp_norm_type")
        if self._ksp.getType() in RIGHT_PRECONDITIONED and not chosen:
            self._ksp.setPCSide(PETSc.PC.Side.RIGHT)

    def close(self) -> None:
        # Destruction is collective, so it cannot be left to each rank's garbage collector.
        for held in (self._ksp, self._operator, self.matrix):
            if held is not None:
                held.destroy()
        for shell in self._shells:
            shell.action = None
        PETSc.garbage_cleanup(self._comm)


class PetscEngine(Engine):
    name = "petsc"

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

    @contextmanager
    def krylov(self, system: "BorderedSolver", assembled: bool) -> Iterator[Krylov]:
        # A rank that waits inside PETSc notices no failure, so ranks meet before they go in.
        self.ranks.meet()
        # Closing the solver is collective, so a failure must be settled before that.
        with super().krylov(system, assembled) as solver, ending_together(self.ranks, PATIENCE):
            yield solver

    def matrix(self, rows: Any) -> Any:
        self.ranks.meet()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=self._comm)

    def _bind(self, system: "BorderedSolver", matrix: Any) -> Krylov:
        return _Ksp(system, matrix, self._comm)

    def versions(self) -> dict[str, str]:
        petsc = ".".join(map(str, PETSc.Sys.getVersion()))
        return {"petsc": petsc, "petsc4py": petsc4py.__version__}
