"""A function's derivatives at many points, in forms whose cost grows with their nonzero entries."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array


class Jacobians(ABC):
    """At N points. They are by the n states, which are the first inputs, and by the parameters."""

    value: Array
    """The function itself (N, outputs)."""

    @abstractmethod
    def apply(self, change: Array) -> Array:
        """J_k change_k (N, outputs), for changes (N, n), or (1, n) for the same at all points."""

    @abstractmethod
    def transposed(self, weights: Array) -> Array:
        """J_kᵀ weights_k (N, n)."""

    @abstractmethod
    def column(self, parameter: int) -> Array:
        """∂f/∂p (N, outputs)."""

    @abstractmethod
    def pullback(self, weights: Array) -> Array:
        """Σ_k weights_k · ∂ₚf, of shape (P,)."""

    @abstractmethod
    def mean(self) -> Any:
        """Their mean as a CSR matrix, for preconditioners. It may leave out a dense term."""


@dataclass(frozen=True, eq=False)
class PatternJacobians(Jacobians):
    """Entries (N, nnz) on one CSR pattern."""

    value: Array
    pattern: Any
    entries: Array
    by_parameter: Callable[[int], Array]
    pulled: Callable[[Array], Array]

    def apply(self, change: Array) -> Array:
        change = np.broadcast_to(change, (len(self.value), self.pattern.shape[1]))
        return self._products(change, False)

    def transposed(self, weights: Array) -> Array:
        return self._products(weights, True)

    def _products(self, x: Array, transposed: bool) -> Array:
        from torus_solvers.linear.products import products  # It imports Numba, which is slow.

        return products(self.pattern, x, transposed, self.entries)

    def column(self, parameter: int) -> Array:
        return self.by_parameter(parameter)

    def pullback(self, weights: Array) -> Array:
        return self.pulled(weights)

    def mean(self) -> Any:
        found = self.pattern.astype(float)
        found.data = self.entries.sum(axis=0) / max(len(self.entries), 1)
        return found
