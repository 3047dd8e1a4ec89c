"""A smooth function of many points at once, with its derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.models.jacobians import Jacobians, PatternJacobians

NO_COLUMNS = np.zeros(0, np.int64)
# Points at a time, so that the derivatives that are not kept stay in the processor's cache.
CHUNK = 1 << 14


Values = Mapping[str, float]
"""Scalar quantities by name."""


class Function(ABC):
    """f(x, p): R^inputs × R^P → R^outputs, on N points that share the parameters p.

    x has shape (N, inputs) and p has shape (P,). N and inputs may be 0. All arrays are
    C-contiguous doubles. A point outside the domain gives NaN, with no warning or exception.
    """

    inputs: int
    outputs: int
    polynomial = False
    """Whether it is known to be made of sums, products, sines and cosines, and so has no pulses."""
    source: Mapping[str, Any] | None = None
    """Plain data from which it can be made again, unless it holds Python code."""

    def value(self, x: Array, p: Array) -> Array:
        """f, of shape (N, outputs)."""
        return self.linearize(x, p, NO_COLUMNS)[0]

    def surely_repeats(self, index: int, period: float, turns: Array) -> bool:
        """Whether its form shows that, for any p, the outputs gain only multiples of `turns` when
        this input grows by `period`.
        """
        return False

    def at_point(self, point: Array, p: Array) -> Callable[[], Array]:
        """A quick way to get f (outputs,) many times, at whatever `point` (1, inputs) holds."""
        return lambda: self.value(point, p)[0]

    @abstractmethod
    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        """f (N, outputs), ∂ₓf (N, outputs, inputs) and ∂f/∂p[columns] (len(columns), N, outputs).

        `columns` is an int64 array. The results are new arrays that the caller may overwrite.
        """

    def linearize_first(
        self, x: Array, p: Array, columns: Array, inputs: int
    ) -> tuple[Array, Array, Array]:
        """The same, with ∂ₓf by so many of the first inputs alone, such as the states."""
        f, dx, dp = self.linearize(x, p, columns)
        return (
            np.ascontiguousarray(f),
            np.ascontiguousarray(dx[..., :inputs]),
            np.ascontiguousarray(dp),
        )

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        """Σ_k weights[k] · ∂ₚf(x[k], p), of shape (P,), for weights of shape (N, outputs)."""
        return np.einsum("ckm,km->c", self.linearize(x, p, np.arange(len(p)))[2], weights)

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        """By the first `states` inputs. A function of vectors has a sparse way of its own."""
        from scipy.sparse import csr_matrix

        f, entries = np.empty((len(x), self.outputs)), np.empty((len(x), self.outputs, states))
        for first in range(0, len(x), CHUNK):
            some = slice(first, first + CHUNK)
            f[some], slopes, _ = self.linearize(x[some], p, NO_COLUMNS)
            entries[some] = slopes[..., :states]
        return PatternJacobians(
            f,
            csr_matrix(np.ones((self.outputs, states))),
            entries.reshape(len(x), self.outputs * states),
            lambda j: self.linearize(x, p, np.array([j]))[2][0],
            lambda weights: self.pullback(x, p, weights),
        )
