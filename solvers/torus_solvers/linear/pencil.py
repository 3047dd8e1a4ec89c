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
from ..errors import NumericalError
from .balancing import Balancing, balancing_of
from .multigrid import Multigrid
from .reduced_basis import ReducedBasis
from .shifted import BandedShifts, DenseLu, DenseShifts, ShiftedSolver, SparseLu

# Up to this many components, a dense inverse for each shift is the quickest solver.
MOST_DENSE_ROWS = 12
# From this many components on, the fill-in of sparse factors costs more than multigrid does.
FEWEST_FOR_MULTIGRID = 10_000
# So many power iterations take the bound on a loop gain most of the way to its true value.
GAIN_ITERATIONS = 8


class PencilFactors(Protocol):
    """A factorization of one matrix of a pencil."""

    entries: int
    """How many entries the factors have, which measures the cost of a solve."""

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

    def with_weighted_mass(self, weights: Array) -> "Pencil":
        """Return the pencil in which each row of M is multiplied by its weight (n,)."""
        mass = sparse.diags(weights) @ self._mass
        return Pencil(self._jacobian, mass, self._delayed, self._block_sizes)

    def plus(self, correction: Any) -> "Pencil":
        """Return the pencil whose Jacobian is J + `correction`."""
        return self.with_jacobian(self._jacobian + correction)

    def mass_times(self, rows: Array) -> Array:
        """Return M x for each row x."""
        return np.asarray((self._mass @ rows.T).T)

    def jacobian_times(self, rows: Array, time: int = 0, transposed: bool = False) -> Array:
        """Return J x for each row x, or J_j x for the `time` j > 0, or the transposed product."""
        jacobian = self._all_jacobians[time]
        return np.asarray(((jacobian.T if transposed else jacobian) @ rows.T).T)

    def term_sizes(self, sizes: Array, with_mass: bool = False) -> Array:
        """Return the sum (n,) of the moduli of each row's terms, for components of these sizes.

        That is (|J| + Σ |J_j|) · sizes, and `with_mass` adds |M| to the matrices.
        """
        matrices = [*self._all_jacobians, self._mass] if with_mass else self._all_jacobians
        return np.asarray(reduce(add, map(abs, matrices)) @ sizes)

    def significant_sizes(self, terms: Array) -> Array:
        """Return the least size (n,) at which each component rivals the `terms` (n,) of some row.

        For the component j that is the least terms_i / (|J_ij| + |M_ij|), among the rows i in which
        both are positive. It is infinite if there is no such row. Delayed Jacobians are left out.
        """
        moduli = (abs(self._jacobian) + abs(self._mass)).tocoo()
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

    @cached_property
    def has_diagonal_mass(self) -> bool:
        """Whether M is diagonal and regular."""
        return bool(self.mass_diagonal().all() and self._mass.count_nonzero() == self.size)

    def fastest_rate(self) -> float:
        """Return the largest row sum of |J| + Σ |J_j|.

        In a balanced pencil that is about the largest modulus of an eigenvalue that does not decay.
        """
        return float(self.term_sizes(np.ones(self.size)).max())

    def dense(self) -> tuple[Array, Array]:
        """Return J and M as arrays (n, n)."""
        return self._jacobian.toarray(), self._mass.toarray()

    # The characteristic matrix.

    def characteristic_times(self, z: complex, rows: Array) -> Array:
        """Return Δ(z) x for each row x."""
        product = self._jacobian @ rows.T - z * (self._mass @ rows.T)
        for jacobian, delay in self._delayed:
            product = product + np.exp(-z * delay) * (jacobian @ rows.T)
        return np.asarray(product.T)

    def derivative_times(self, z: complex, rows: Array, adjoint: bool = False) -> Array:
        """Return Δ′(z) x for each row x, or the product with its conjugate transpose."""
        terms = [(self._mass, -1.0)]
        terms += [(jacobian, -delay * np.exp(-z * delay)) for jacobian, delay in self._delayed]
        if adjoint:
            terms = [(matrix.T, np.conj(factor)) for matrix, factor in terms]
        return np.asarray(sum(factor * (matrix @ rows.T) for matrix, factor in terms)).T

    def characteristic_terms(self, z: complex, sizes: Array) -> Array:
        """Return the sum (n,) of the moduli of each row's terms in Δ(z) x, for |x| = `sizes`."""
        terms = abs(self._jacobian) @ sizes + abs(z) * (abs(self._mass) @ sizes)
        for jacobian, delay in self._delayed:
            terms = terms + np.exp(-z.real * delay) * (1 + abs(z) * delay) * (abs(jacobian) @ sizes)
        return np.asarray(terms)

    # Pencils with the same eigenvalues.

    def with_outer_products(self, outer_products: Sequence[tuple[Array, Array]]) -> "Pencil":
        """Return a sparse pencil with the finite eigenvalues that dense terms would give this one.

        For J and then each J_j, `outer_products` has rows U and V (k, n) that add UᵀV to it. Each
        V x becomes k algebraic unknowns.
        """
        n = self.size
        readers = sparse.csr_matrix(np.vstack([right for _, right in outer_products]))
        extra = readers.shape[0]
        owners = np.repeat(np.arange(len(outer_products)), [len(u) for u, _ in outer_products])
        all_left = np.vstack([left for left, _ in outer_products])
        extended = []
        for time, jacobian in enumerate(self._all_jacobians):
            columns = sparse.csr_matrix(all_left.T * (owners == time))
            definitions = sparse.hstack([readers, -sparse.identity(extra)])
            rows = definitions if time == 0 else sparse.csr_matrix((extra, n + extra))
            extended.append(sparse.vstack([sparse.hstack([jacobian, columns]), rows], "csr"))
        mass = sparse.block_diag([self._mass, sparse.csr_matrix((extra, extra))], "csr")
        return Pencil(extended[0], mass, list(zip(extended[1:], self.delays, strict=True)))

    def balancing(self) -> Balancing:
        """Return the scaling under which the eigenvalues are best conditioned."""
        return balancing_of(self._all_jacobians, self._mass)

    def balanced(self, balancing: Balancing) -> "Pencil":
        """Return the scaled pencil, without the delays that no longer act. Its vectors differ."""
        scaled = [(balancing.apply(jacobian), delay) for jacobian, delay in self._delayed]
        acting = [(jacobian, delay) for jacobian, delay in scaled if jacobian.nnz]
        jacobian = balancing.apply(self._jacobian)
        return Pencil(jacobian, balancing.apply(self._mass), acting, self._block_sizes)

    # Delays.

    @property
    def delays(self) -> Array:
        """The d_j."""
        return np.array([delay for _, delay in self._delayed])

    @cached_property
    def remembered(self) -> Array:
        """The indices of the components that are read at an earlier time."""
        columns = [jacobian.nonzero()[1] for jacobian, _ in self._delayed]
        return np.unique(np.concatenate([np.zeros(0, int), *columns]))

    def with_past(self, rates: Array, delayed: Array) -> "Pencil":
        """Return the pencil without delays whose unknowns also hold the past, at N nodes.

        Both arrays act on a component's values now and at the nodes. `rates` (N, N + 1) gives
        their derivatives at the nodes, and `delayed` (delays, N + 1) the value at each delay.
        """
        n = self.size
        select = sparse.identity(n, format="csr")[self.remembered]
        past_size = len(rates) * len(self.remembered)
        at_nodes = sparse.block_diag([select, sparse.identity(past_size)])
        present = sparse.hstack([self._jacobian, sparse.csr_matrix((n, past_size))])
        for (jacobian, _), weights in zip(self._delayed, delayed, strict=True):
            present = present + sparse.kron(weights[None], jacobian @ select.T) @ at_nodes
        transport = sparse.kron(rates, sparse.identity(len(self.remembered))) @ at_nodes
        mass = sparse.block_diag([self._mass, sparse.identity(past_size)], format="csr")
        return Pencil(sparse.vstack([present, transport], format="csr"), mass)

    def frequency_bound(self, line: float) -> float:
        """Return a bound on |Im λ| for the eigenvalues with Re λ ≥ `line`, or ∞ if none is known.

        It is Bendixson's, from the skew part of J and the norms of the delayed terms, and holds
        for a balanced pencil with a diagonal mass.
        """
        if not self.has_diagonal_mass:
            return np.inf
        signed = sparse.diags(1 / self.mass_diagonal()) @ self._jacobian
        bound = float(abs(signed - signed.T).sum(axis=1).max()) / 2
        for jacobian, delay in self._delayed:
            moduli = abs(jacobian)
            norm = np.sqrt(moduli.sum(axis=0).max() * moduli.sum(axis=1).max())
            bound += float(norm * np.exp(-line * delay))
        return bound

    def without_feedback(self) -> "Pencil":
        """Return the pencil without its delayed terms."""
        return Pencil(self._jacobian, self._mass, (), self._block_sizes)

    def loop_gain(self, z: complex) -> float:
        """Return a bound on the gain of the delayed feedback at z, by a solve for each remembered.

        The gain is the spectral radius of Σ_j |(J − zM)⁻¹ J_j e^{−z d_j}|. Where it is below 1, no
        change in the phases of the delayed terms can make z an eigenvalue.
        """
        remembered = self.remembered
        try:
            factors = self.without_feedback().factor_shifted(z)
        except NumericalError:
            return np.inf
        loop = np.zeros((len(remembered), len(remembered)))
        for jacobian, delay in self._delayed:
            responses = factors.solve(jacobian[:, remembered].T.toarray())[:, remembered]
            loop += np.exp(-z.real * delay) * np.abs(responses)
        # Any positive vector gives Collatz's bound, and power iterations sharpen it.
        x = np.ones(len(loop))
        for _ in range(GAIN_ITERATIONS):
            x = x + loop @ x
        return float((loop @ x / x).max())

    # Reduced models and factors.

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
        is_small = self.size <= MOST_DENSE_ROWS
        mass, matrix, *delayed = self._arrays if is_small else (self._mass, *self._all_jacobians)
        for jacobian, delay in zip(delayed, self.delays, strict=True):
            matrix = matrix + jacobian * np.exp(-shift * delay)
        return (DenseLu if is_small else SparseLu)(matrix - shift * mass)

    @cached_property
    def _arrays(self) -> tuple[Array, ...]:
        """M, J and each J_j of a small pencil, whose sparse forms would cost far more to add."""
        return tuple(matrix.toarray() for matrix in (self._mass, *self._all_jacobians))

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
