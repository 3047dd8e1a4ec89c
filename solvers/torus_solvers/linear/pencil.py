"""The matrix pencil αM − βJ of a large model, with its mass matrix M and its Jacobian J.

With delays d_j there are further Jacobians J_j, by the states at the earlier times. A mode e^{zt}
then meets the characteristic matrix

    Δ(z) = J + Σ_j J_j e^{−z d_j} − zM.

Callers multiply and solve through a `Pencil`, and never see its matrices. So how those are stored,
factored and preconditioned is decided here alone. Vectors are the rows (K, n) of an array.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..arrays import Array
from .multigrid import Multigrid
from .reduced_basis import ReducedBasis
from .shifted import BandedShifts, DenseShifts, ShiftedSolver, SparseLu

# Up to this many components, a dense inverse for each shift is the quickest solver.
MOST_DENSE_ROWS = 12
# From this many components on, the fill-in of sparse factors costs more than multigrid does.
FEWEST_FOR_MULTIGRID = 10_000


class PencilFactors(Protocol):
    """A factorization of one matrix of a pencil."""

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """Solve for each row of `rhs`, with the matrix or with its conjugate transpose."""


class Pencil:
    """The sparse matrices M and J, and for each delay its Jacobian J_j.

    `mass` is the identity if it is None. `delayed` pairs each J_j with its delay d_j.
    `block_sizes` splits the components into the physical fields, such as a displacement and a
    velocity, which multigrid keeps apart. By default there is one field.
    """

    def __init__(
        self,
        jacobian: Any,
        mass: Any = None,
        delayed: Sequence[tuple[Any, float]] = (),
        block_sizes: Sequence[int] | None = None,
    ) -> None:
        self.size: int = jacobian.shape[0]
        self._jacobian = jacobian
        self._mass = sparse.identity(self.size, format="csr") if mass is None else mass
        self._delayed = tuple(delayed)
        self._block_sizes = tuple(block_sizes or (self.size,))

    @classmethod
    def of_mass(cls, mass: Any) -> "Pencil":
        """Return the pencil with this M and J = 0, for work with the mass matrix alone."""
        return cls(sparse.csr_matrix(mass.shape), mass)

    @property
    def _all_jacobians(self) -> list[Any]:
        return [self._jacobian, *(matrix for matrix, _ in self._delayed)]

    @cached_property
    def _summed(self) -> "Pencil":
        return Pencil(reduce(add, self._all_jacobians), self._mass, (), self._block_sizes)

    def without_delays(self) -> "Pencil":
        """Return the pencil in which every delay is zero, so that its Jacobian is J + Σ J_j."""
        return self._summed if self._delayed else self

    def with_jacobian(self, jacobian: Any) -> "Pencil":
        """Return the pencil with the same M and delayed terms, and another J."""
        return Pencil(jacobian, self._mass, self._delayed, self._block_sizes)

    def plus(self, correction: Any) -> "Pencil":
        """Return the pencil whose Jacobian is J + `correction`."""
        return self.with_jacobian(self._jacobian + correction)

    def mass_times(self, rows: Array) -> Array:
        """Return M x for each row x."""
        return np.asarray((self._mass @ rows.T).T)

    def jacobian_times(self, rows: Array) -> Array:
        """Return J x for each row x."""
        return np.asarray((self._jacobian @ rows.T).T)

    def term_sizes(self, sizes: Array, with_mass: bool = False) -> Array:
        """Return the sum (n,) of the moduli of each row's terms, for components of these sizes.

        That is (|J| + Σ |J_j|) · sizes, and `with_mass` adds |M| to the matrices.
        """
        matrices = [*self._all_jacobians, self._mass] if with_mass else self._all_jacobians
        return np.asarray(reduce(add, map(abs, matrices)) @ sizes)

    def significant_sizes(self, terms: Array) -> Array:
        """Return the least size (n,) at which each component rivals the `terms` (n,) of some row.

        For the component j that is the least terms_i / |J_ij|, among the rows i in which both are
        positive. It is infinite if there is no such row. The delayed Jacobians are left out.
        """
        moduli = abs(self._jacobian).tocoo()
        row_terms = terms[moduli.row]
        is_counted = (row_terms > 0) & (moduli.data > 0)
        sizes = np.full(self.size, np.inf)
        np.minimum.at(
            sizes, moduli.col[is_counted], row_terms[is_counted] / moduli.data[is_counted]
        )
        return sizes

    def mass_diagonal(self) -> Array:
        """Return the diagonal (n,) of M."""
        return np.asarray(self._mass.diagonal())

    def jacobian_trace(self) -> float:
        """Return the trace of J."""
        return float(self._jacobian.diagonal().sum())

    def largest_entries(self) -> tuple[float, float]:
        """Return the largest modulus among the entries of J, and among those of M."""
        return float(abs(self._jacobian).max()), float(abs(self._mass).max())

    def projected_mass(self, basis: ReducedBasis) -> Array:
        """Return the Galerkin projection (r, r) of M on a reduced basis."""
        return basis.projected_matrix(self._mass)

    def projected_jacobian(self, basis: ReducedBasis) -> Array:
        """Return the Galerkin projection (r, r) of J on a reduced basis."""
        return basis.projected_matrix(self._jacobian)

    def factor(self, alpha: complex, beta: complex, rough: bool = False) -> PencilFactors:
        """Factor αM − βJ. Raises NumericalError if that is singular.

        With `rough` the factors may be incomplete, and leave an error of about 1% in a solve.
        """
        return SparseLu(alpha * self._mass - beta * self._jacobian, rough)

    def factor_shifted(self, shift: complex) -> PencilFactors:
        """Factor the characteristic matrix Δ(z) at z = `shift`. Without delays it is J − zM."""
        matrix = self._jacobian
        for jacobian, delay in self._delayed:
            matrix = matrix + jacobian * np.exp(-shift * delay)
        return SparseLu(matrix - shift * self._mass)

    def solves_densely(self, preconditioner: str) -> bool:
        """Return whether `rough_solver` inverts each matrix, and so takes shifts in any order."""
        return self.size <= MOST_DENSE_ROWS and preconditioner != "amg"

    def rough_solver(
        self,
        shifts: Array,
        delay_factors: Sequence[Array],
        origin: complex,
        room: float,
        preconditioner: str,
    ) -> ShiftedSolver:
        """Return an approximate solver of J + Σ_j c_jk J_j − z_k M for many shifts z_k at once.

        `delay_factors` has the c_jk (K,) of each delay. Unless the pencil `solves_densely`, the
        shifts must lie in the upper half plane, in the order of their distance from `origin`.
        `room` is the number of entries that all factors together may have. `preconditioner` is
        "lu" or "amg" to force that method. Raises NumericalError if a matrix is singular.

        Multigrid leaves the delayed terms out, and so do bands of shifts that share their factors.
        Those terms count only in dense inverses, and where all shifts have factors of their own.
        """
        jacobian, mass = self._jacobian, self._mass
        delayed = list(zip(self._all_jacobians[1:], delay_factors, strict=True))
        if self.solves_densely(preconditioner):
            return DenseShifts([(jacobian, np.ones(len(shifts))), (mass, -shifts), *delayed])
        is_huge = self.size >= FEWEST_FOR_MULTIGRID
        if preconditioner == "amg" or (is_huge and preconditioner != "lu"):
            fields = np.repeat(np.arange(len(self._block_sizes)), self._block_sizes)
            return Multigrid(jacobian, mass, fields, shifts, origin, room)
        return BandedShifts(jacobian, mass, shifts, origin, room, delayed)
