"""PETSc's Krylov solver (KSP) on a `KrylovSystem`, and a pool of idle ones.

The matrix and the preconditioner (PC) are *shells*: PETSc calls back into the system for each
product. The default method is GMRES, preconditioned on the right so that it minimizes the true
residual. PETSc's options database can choose another.

Importing this module starts PETSc and MPI.
"""

from collections.abc import Callable
from ctypes import POINTER, c_double
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .base import MOST_ITERATIONS, KrylovSystem, restart_length
from .petsc_matrix import PETSc, borrowing_vectors, summed_matrix
from .petsc_start import error_detail

# PETSc preconditions these methods on the left. They are moved to the right unless a user chooses.
RIGHT_PRECONDITIONED = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "tfqmr", "cgs"}
# PETSc refuses a relative tolerance of 1 or more.
LOOSEST_TOLERANCE = 0.5
# The most unknowns for -pc_type lu: one rank holds the dense rows, and the factors fill in.
MOST_FOR_LU = 500_000


def has_solver_options() -> bool:
    """Return whether the options database has any option of the KSP or of its PC."""
    return any(name.startswith(("ksp_", "pc_")) for name in PETSc.Options().getAll())


def _writable_view(array: Array) -> Array:
    """Return an array that is only read as a writable one, lest kernels be compiled anew for it."""
    if array.size == 0:
        return np.empty(0)
    address = array.ctypes.data_as(POINTER(c_double))
    return np.ctypeslib.as_array(address, array.shape).view(float)


class _Shell:
    """A linear map of flat arrays, under the names by which PETSc calls a Mat or a PC."""

    action: Callable[[Array, Array, bool], None] | None = None
    """The map, as (x, result, transposed). It is None while the solver is idle."""

    def _act(self, x: Any, y: Any, transposed: bool) -> None:
        assert self.action is not None
        self.action(_writable_view(x.getArray(readonly=True)), y.array, transposed)

    def mult(self, _owner: Any, x: Any, y: Any) -> None:
        self._act(x, y, transposed=False)

    def multTranspose(self, _owner: Any, x: Any, y: Any) -> None:
        self._act(x, y, transposed=True)

    apply = mult
    applyTranspose = multTranspose


class ShellKsp:
    """A KSP that serves one system after another, if they are all of one size.

    `has_options` is the value of `has_solver_options`. Making it, `solve` and `close` are
    collective.
    """

    def __init__(self, comm: Any, has_options: bool) -> None:
        self._comm = comm
        self._has_options = has_options
        self._ksp = PETSc.KSP().create(comm)
        self._system: KrylovSystem | None = None
        self._product = _Shell()
        self._preconditioner = _Shell()
        # The first solve makes these, since it is the first to know this rank's size.
        self._matrices: list[Any] = []
        self._vectors: list[Any] = []

    def attach(self, system: KrylovSystem) -> None:
        """Direct the following solves at this system."""
        self._system = system
        self._product.action = system.multiply
        self._preconditioner.action = system.precondition

    def detach(self) -> None:
        """Let go of the system, so that an idle solver does not keep its factors alive."""
        self._system = None
        self._product.action = None
        self._preconditioner.action = None

    def solve(
        self, rhs: Array, tolerance: float, transposed: bool, precondition_only: bool
    ) -> tuple[Array, int]:
        """Solve as a `Krylov` function does. Raises InputError if PETSc rejects its options."""
        ksp, system = self._ksp, self._system
        assert system is not None
        solution = np.empty_like(rhs)
        if not self._vectors:
            self._vectors = borrowing_vectors(rhs, system.unknowns, self._comm)
        source, target = self._vectors
        source.placeArray(rhs)
        target.placeArray(solution)
        ksp.setTolerances(rtol=min(tolerance, LOOSEST_TOLERANCE), atol=0.0, max_it=MOST_ITERATIONS)
        try:
            if not self._matrices:
                self._set_operators(system, len(rhs))
            self._choose_method(system, precondition_only)
            solve = ksp.solveTranspose if transposed else ksp.solve
            solve(source, target)
        except PETSc.Error as error:
            raised_in_shell = error.__cause__ or error.__context__
            if raised_in_shell is not None:
                raise raised_in_shell from None
            detail = error_detail(error)
            raise InputError(f"PETSc cannot solve with these options: {detail}") from None
        finally:
            source.resetArray()
            target.resetArray()
        return solution, ksp.getIterationNumber()

    def _choose_method(self, system: KrylovSystem, precondition_only: bool) -> None:
        """Set the KSP's type: the preconditioner alone, GMRES, or what the options ask for."""
        ksp = self._ksp
        # Whoever sets an option of the KSP wants to see the iteration run.
        if precondition_only and not self._has_options:
            ksp.setType("preonly")
            return
        if ksp.getType() in (None, "preonly"):
            ksp.setType("gmres")
            ksp.setGMRESRestart(restart_length(system.unknowns // ksp.getComm().getSize()))
        elif not self._has_options:
            return  # It is still set up for GMRES.
        ksp.setFromOptions()
        options = PETSc.Options()
        side_is_chosen = options.hasName("ksp_pc_side") or options.hasName("ksp_norm_type")
        if ksp.getType() in RIGHT_PRECONDITIONED and not side_is_chosen:
            ksp.setPCSide(PETSc.PC.Side.RIGHT)

    def _set_operators(self, system: KrylovSystem, local_size: int) -> None:
        """Give the KSP its shell matrix, and the preconditioner that -pc_type names."""
        pc_type = PETSc.Options().getString("pc_type", "python")
        if pc_type not in ("python", "none", "lu"):
            raise InputError(
                f"-pc_type {pc_type} cannot treat the operator's dense borders. Take -pc_type lu, "
                "or choose among orbit, lu and amg with solve.preconditioner."
            )
        sizes = (local_size, system.unknowns)
        shell_matrix = PETSc.Mat().createPython([sizes, sizes], self._product, comm=self._comm)
        self._matrices = [shell_matrix]
        shell_matrix.setUp()
        if pc_type == "lu":
            _require_mumps(system.unknowns)
            part = system.entries().tocsr()
            self._matrices.append(summed_matrix(part, local_size, self._ksp.getComm()))
        self._ksp.setOperators(*self._matrices)
        pc = self._ksp.getPC()
        pc.setType(pc_type)
        if pc_type == "lu":
            pc.setFactorSolverType("mumps")
        elif pc_type == "python":
            pc.setPythonContext(self._preconditioner)

    def close(self) -> None:
        """Destroy PETSc's objects. That is collective, so no garbage collector may do it."""
        for petsc_object in (self._ksp, *self._matrices, *self._vectors):
            petsc_object.destroy()
        self._vectors = []


def _require_mumps(unknowns: int) -> None:
    """Raise InputError unless MUMPS can factor a whole bordered system of this size."""
    if unknowns > MOST_FOR_LU:
        raise InputError(
            f"-pc_type lu is a cross-check for up to {MOST_FOR_LU:,} unknowns, and this mesh "
            f"has {unknowns:,}. Lower solve.q or solve.max_q."
        )
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise InputError("-pc_type lu needs a PETSc that is configured with MUMPS.")


class KspPool:
    """Idle solvers of one rank with the default options, at most one for each size of system.

    Making a KSP takes longer than a small solve does. The pool holds up to `capacity` of them, and
    closes those that have been idle for longest.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._idle: dict[int, ShellKsp] = {}

    def take(self, unknowns: int) -> ShellKsp:
        """Remove and return the idle solver of this size, or else make one."""
        if unknowns in self._idle:
            return self._idle.pop(unknowns)
        return ShellKsp(PETSc.COMM_SELF, has_options=False)

    def give_back(self, unknowns: int, ksp: ShellKsp) -> None:
        """Keep a detached solver for the next system of its size."""
        self._idle[unknowns] = ksp
        self._shrink_to(self._capacity)

    def close(self) -> None:
        """Close all idle solvers, unless PETSc has already ended."""
        self._shrink_to(0)

    def _shrink_to(self, count: int) -> None:
        while len(self._idle) > count and not PETSc.Sys.isFinalized():
            oldest = next(iter(self._idle))
            self._idle.pop(oldest).close()
