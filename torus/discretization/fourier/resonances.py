"""The resonance k·ρ ≈ m of a rotation vector that shows in a solution's Fourier modes."""

from itertools import chain

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.fourier.residual import FourierResidual
from torus.invariants.resonances import Resonance
from torus.invariants.scales import completed
from torus.models.function import Values

# A mode with a divisor below NEAR counts once it changes the length of a tangent by this share.
NEAR, STRONG = 0.02, 0.1


def felt_resonance(equations: FourierResidual, x: Array, values: Values) -> Resonance | None:
    """The one that bunches the motion on a torus, as it does before it locks. Collective."""
    invariant, grid, found = equations.invariant, equations.grid, [(STRONG, [0])]
    if not (invariant.is_higher and equations.phases):
        return None
    rho, scale = invariant.rotation(values), completed(equations.sizes(x)[0])
    products = grid.wave_numbers @ equations.rates(values)
    misses = np.abs(products if invariant.is_flow else products - np.rint(products))
    near = np.flatnonzero((misses < NEAR) & grid.wave_numbers[:, : len(rho)].any(axis=1))
    for angle in equations.phases:
        lengths = np.linalg.norm(equations.tangent(x, values, angle) / scale, axis=1, keepdims=True)
        shares = 2 * np.abs(grid.spectrum(np.log(lengths + 1e-300))[near, 0])
        if len(near):
            found.append(
                (shares.max(), grid.wave_numbers[near[shares.argmax()], : len(rho)].tolist())
            )
    k = np.array(max(chain(*grid.ranks.gather(found)))[1])
    return Resonance.of(k, rho) if k.any() else None
