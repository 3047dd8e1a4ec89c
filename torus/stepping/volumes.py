"""How much a step expands volumes, measured in two independent ways.

The derivative V of the flow of ẋ = T f(x) over an interval obeys Liouville's formula

    log det V = T ∫ tr ∂ₓf dτ.

`log_volumes` evaluates the right side by quadrature, and `signed_logs` the left side from the
computed V. They differ where a step is too long for a fast mode.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from torus_solvers.arrays import Array

from torus.models import Function
from torus.models.function import NO_COLUMNS
from torus.stepping.gauss import Collocation


@dataclass(frozen=True)
class _Divergence:
    """The divergence tr ∂ₓf of a vector field, with just enough of `Function` to be integrated."""

    rhs: Function

    def value(self, x: Array, p: Array) -> Array:
        """Return the divergence (K, 1) at the inputs `x`, for the parameters `p`."""
        jacobians = self.rhs.linearize_first(x, p, NO_COLUMNS, self.rhs.outputs)[1]
        traces = np.einsum("kii->k", jacobians)
        return np.asarray(traces[:, None])


def log_volumes(steps: Collocation) -> Array:
    """Return T ∫ tr ∂ₓf dτ over each interval (L,), which is log det V of the exact flow."""
    intervals = steps.intervals
    divergence = cast(Function, _Divergence(intervals.rhs))
    return intervals.T * steps.integrals(divergence)


def signed_logs(blocks: Array) -> tuple[Array, Array]:
    """Return the sign (L,) and the log modulus (L,) of the determinants of `blocks` (L, n, n)."""
    if blocks.shape[1] != 2:
        return cast(tuple[Array, Array], np.linalg.slogdet(blocks))
    # The closed form saves a call of LAPACK for each block.
    determinants = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] * blocks[:, 1, 0]
    return np.sign(determinants), np.log(np.abs(determinants))
