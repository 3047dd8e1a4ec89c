"""The explicit form x' = g = M⁻¹ f of a small model, for the methods that know no mass matrix.

M depends on the parameters alone, so ∂ₓg = M⁻¹ ∂ₓf and ∂ₚg = M⁻¹ (∂ₚf − ∂ₚM g). The inverse is
dense. A large model keeps its mass matrix, in a `Pencil`.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.models.function import Function

# The condition number, with the rows scaled, that leaves hardly any digits to trust.
_SINGULAR_CONDITION = 1e14


class ExplicitRhs(Function):
    """The function M⁻¹ f, which is NaN where M is singular. `mass` is the function x ↦ M(p) x."""

    def __init__(self, rhs: Function, mass: Function) -> None:
        self.inputs = rhs.inputs
        self.outputs = rhs.outputs
        self.polynomial = rhs.polynomial
        self._rhs = rhs
        self._mass = mass
        # The last parameters, and M⁻¹ at them.
        self._cached: tuple[Array, Array] | None = None

    def exists(self, p: Array) -> bool:
        """Return whether M can be inverted at these parameters."""
        return bool(np.isfinite(self._inverse_mass(p)).all())

    def value(self, x: Array, p: Array) -> Array:
        return np.asarray(self._rhs.value(x, p) @ self._inverse_mass(p).T)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        f, dx, dp = self._rhs.linearize(x, p, columns)
        inverse = self._inverse_mass(p)
        g = f @ inverse.T
        if len(columns):
            mass_times_g = self._mass.jacobians(g, p, states=0)
            dp -= [mass_times_g.column(j) for j in columns]
        return g, inverse @ dx, dp @ inverse.T

    def _inverse_mass(self, p: Array) -> Array:
        """Return M⁻¹ (n, n) at these parameters, or NaN if M is singular to working precision."""
        if self._cached is None or not np.array_equal(p, self._cached[0]):
            matrix = self._mass.value(np.eye(self.outputs), p).T
            with np.errstate(all="ignore"):
                # Each equation may have units of its own.
                scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
                is_finite = np.isfinite(scaled).all()
                is_regular = is_finite and np.linalg.cond(scaled) < _SINGULAR_CONDITION
            inverse = np.linalg.inv(matrix) if is_regular else np.nan * matrix
            self._cached = (p.copy(), inverse)
        return self._cached[1]
