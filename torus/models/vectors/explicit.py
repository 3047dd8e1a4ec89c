"""x' = M⁻¹ f with dense blocks, for the methods that know no mass matrix."""

import numpy as np
from torus_solvers.arrays import Array

from torus.models.function import Function

SINGULAR = 1e14  # The condition number, with the rows scaled, that leaves no digits to trust.


class Explicit(Function):
    """`mass` is the linear function x ↦ M(p) x."""

    def __init__(self, rhs: Function, mass: Function) -> None:
        self._rhs, self._mass, self._known = rhs, mass, (np.full(1, np.nan), np.zeros((0, 0)))
        self.inputs, self.outputs, self.polynomial = rhs.inputs, rhs.outputs, rhs.polynomial

    def _inverse(self, p: Array) -> Array:
        if not np.array_equal(p, self._known[0]):
            matrix = self._mass.value(np.eye(self.outputs), p).T
            with np.errstate(all="ignore"):
                scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
                regular = np.isfinite(scaled).all() and np.linalg.cond(scaled) < SINGULAR
            self._known = p.copy(), np.linalg.inv(matrix) if regular else np.nan * matrix
        return self._known[1]

    def exists(self, p: Array) -> bool:
        return bool(np.isfinite(self._inverse(p)).all())

    def value(self, x: Array, p: Array) -> Array:
        return np.asarray(self._rhs.value(x, p) @ self._inverse(p).T)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        (f, dx, dp), inverse = self._rhs.linearize(x, p, columns), self._inverse(p)
        f = f @ inverse.T
        if len(columns):
            inertia = self._mass.jacobians(f, p, 0)
            dp -= [inertia.column(j) for j in columns]
        return f, inverse @ dx, dp @ inverse.T
