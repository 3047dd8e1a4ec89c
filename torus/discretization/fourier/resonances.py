"""The resonance k·ρ ≈ m of a rotation vector that shows in a solution's Fourier modes.

Before the motion on a torus locks, it bunches: it lingers near the resonant orbits, and hurries
between them. The parameterization is then stretched with the wave numbers k of the resonance, which
appear in the logarithm of the length of a tangent.
"""

from itertools import chain

import numpy as np
from torus_solvers.arrays import TINY, Array

from torus.discretization.fourier.residual import FourierResidual
from torus.invariants.resonances import Resonance
from torus.models.function import Values

# Only a mode whose k·ρ is this near to an integer is resonant. Others are the shape of the torus.
LARGEST_DETUNING = 0.02
# Resonant modes abound, so one counts only once it changes the length of a tangent by this share.
LEAST_STRETCH = 0.1


def bunching_resonance(equations: FourierResidual, x: Array, values: Values) -> Resonance | None:
    """Return the resonance that bunches the motion on a torus most, if any does. Collective.

    It is None unless ρ is a vector and some phase is free.
    """
    invariant = equations.invariant
    if not (invariant.has_rotation_vector and equations.phases):
        return None
    grid = equations.grid
    rho = invariant.rotation(values)
    scale = equations.scales(x)
    in_phi = grid.wave_numbers[:, : len(rho)]
    turns = grid.wave_numbers @ equations.rates(values)
    # In a flow, the wave number in τ already stands for the integer m.
    detunings = np.abs(turns if invariant.is_flow else turns - np.rint(turns))
    resonant = np.flatnonzero((detunings < LARGEST_DETUNING) & in_phi.any(axis=1))

    # Pairs of a stretch and its k. The first stands for no resonance, and wins over weak ones.
    candidates = [(LEAST_STRETCH, [0])]
    for angle in equations.phases:
        lengths = np.linalg.norm(equations.tangent(x, values, angle) / scale, axis=1, keepdims=True)
        stretches = 2 * np.abs(grid.spectrum(np.log(lengths + TINY))[resonant, 0])
        if len(resonant):
            strongest = resonant[stretches.argmax()]
            candidates.append((stretches.max(), in_phi[strongest].tolist()))
    _, k = max(chain(*grid.ranks.gather(candidates)))
    return Resonance.of(np.array(k), rho) if any(k) else None
