"""A function's derivatives at many points, as operators whose cost grows with their nonzeros.

J_k is the Jacobian (outputs, n) at the point k, by the n states, which are the function's first
inputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Jacobians(ABC):
    """A function's value and its derivatives by the states and the parameters, at N points."""

    value: Array
    """The function itself (N, outputs)."""

    @abstractmethod
    def apply(self, change: Array) -> Array:
        """Return J_k change_k (N, outputs), for changes (N, n), or (1, n) for one at all points."""

    @abstractmethod
    def transposed(self, weights: Array) -> Array:
        """Return J_kᵀ weights_k (N, n), for weights (N, outputs)."""

    @abstractmethod
    def column(self, parameter: int) -> Array:
        """Return the derivative (N, outputs) by the parameter with this index."""

    @abstractmethod
    def pullback(self, weights: Array) -> Array:
        """Return Σ_k weights_k · ∂ₚf, of shape (P,), for weights (N, outputs)."""

    @abstractmethod
    def mean(self) -> "csr_matrix":
        """Return the mean (outputs, n) of the J_k. It may be rough, or leave out a dense term."""

    def term_sizes(self, sizes: Array) -> Array:
        """Return |mean J| · sizes (outputs,): how large each output's terms are before they cancel.

        `sizes` (n,) are those of the states.
        """
        from torus_solvers.linear.pencil import Pencil  # It imports SciPy's solvers, which is slow.

        return Pencil(self.mean()).term_sizes(sizes)


@dataclass(frozen=True, eq=False)
class PatternJacobians(Jacobians):
    """Jacobians that share one sparsity pattern. Derivatives by p are computed on demand."""

    value: Array
    pattern: "csr_matrix"
    entries: Array
    """(N, nonzeros), in the order of the pattern's own."""
    compute_column: Callable[[int], Array]
    compute_pullback: Callable[[Array], Array]

    def apply(self, change: Array) -> Array:
        change = np.broadcast_to(change, (len(self.value), self.pattern.shape[1]))
        return self._multiply(change, transposed=False)

    def transposed(self, weights: Array) -> Array:
        return self._multiply(weights, transposed=True)

    def column(self, parameter: int) -> Array:
        return self.compute_column(parameter)

    def pullback(self, weights: Array) -> Array:
        return self.compute_pullback(weights)

    def mean(self) -> "csr_matrix":
        matrix = self.pattern.astype(float)
        matrix.data = self.entries.sum(axis=0) / max(len(self.entries), 1)
        return matrix

    def _multiply(self, rows: Array, transposed: bool) -> Array:
        from torus_solvers.linear.products import products  # It imports Numba, which is slow.

        return products(self.pattern, rows, transposed, self.entries)
