"""The interface of a smooth function that is evaluated at many points at once, with derivatives.

A model's right-hand side, its monitors and its mass are all such functions, whether they were given
as text or in Python. Dense methods ask for the arrays of `linearize`, and sparse methods for the
operators of `jacobians`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.models.jacobians import Jacobians, PatternJacobians

NO_COLUMNS = np.zeros(0, np.int64)
"""The `columns` that ask for no derivative by a parameter."""

# Few enough points that the derivatives that are not kept stay in the processor's cache.
_POINTS_AT_ONCE = 1 << 14

Values = Mapping[str, float]
"""Scalar quantities by name."""


class Function(ABC):
    """A function f(x, p) from R^inputs × R^P to R^outputs, on N points that share the parameters p.

    x has shape (N, inputs) and p has shape (P,). N and inputs may be 0. All arrays are C-contiguous
    doubles. A point outside the domain gives NaN or infinity, with no warning. Only a user's Python
    code may raise there, which becomes an InputError. A subclass needs only `linearize`, and may
    override the rest for speed.
    """

    inputs: int
    outputs: int
    polynomial = False
    """Whether it is known to be made of sums, products, sines and cosines, with no narrow peaks."""
    source: Mapping[str, Any] | None = None
    """Plain data from which it can be made again, or None, as when it holds Python code."""

    def value(self, x: Array, p: Array) -> Array:
        """Return f, of shape (N, outputs)."""
        return self.linearize(x, p, NO_COLUMNS)[0]

    def surely_repeats(self, index: int, period: float, turns: Array) -> bool:
        """Return whether the function's form proves that it has this period in the input `index`.

        Each output may gain a whole multiple of its entry in `turns` (outputs,). True holds for
        all x and p, and False means only that there is no proof.
        """
        return False

    def at_point(self, point: Array, p: Array) -> Callable[[], Array]:
        """Return a quick way to get f (outputs,) at whatever `point` (1, inputs) holds at the time.

        An integrator overwrites `point` and calls the result, many times over.
        """
        return lambda: self.value(point, p)[0]

    @abstractmethod
    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Return f, ∂ₓf and the derivatives by the parameters whose indices are in `columns`.

        Their shapes are (N, outputs), (N, outputs, inputs) and (len(columns), N, outputs).
        `columns` is an int64 array. The results are new arrays that the caller may overwrite.
        """

    def linearize_first(
        self, x: Array, p: Array, columns: Array, inputs: int
    ) -> tuple[Array, Array, Array]:
        """Return what `linearize` does, but with ∂ₓf by the first `inputs` inputs alone."""
        f, dx, dp = self.linearize(x, p, columns)
        return (
            np.ascontiguousarray(f),
            np.ascontiguousarray(dx[..., :inputs]),
            np.ascontiguousarray(dp),
        )

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        """Return Σ_k weights[k] · ∂ₚf(x[k], p), of shape (P,), for weights (N, outputs)."""
        dp = self.linearize(x, p, np.arange(len(p)))[2]
        return np.einsum("ckm,km->c", dp, weights)

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        """Return f with its derivatives as operators, by p and by the first `states` inputs.

        Here all entries are stored. A function of vectors has a sparse way of its own.
        """
        from scipy.sparse import csr_matrix  # Its import is slow, and many runs do without it.

        f = np.empty((len(x), self.outputs))
        entries = np.empty((len(x), self.outputs, states))
        for first in range(0, len(x), _POINTS_AT_ONCE):
            chunk = slice(first, first + _POINTS_AT_ONCE)
            f[chunk], dx, _ = self.linearize(x[chunk], p, NO_COLUMNS)
            entries[chunk] = dx[..., :states]
        return PatternJacobians(
            value=f,
            pattern=csr_matrix(np.ones((self.outputs, states))),
            entries=entries.reshape(len(x), self.outputs * states),
            compute_column=lambda j: self.linearize(x, p, np.array([j]))[2][0],
            compute_pullback=lambda weights: self.pullback(x, p, weights),
        )
