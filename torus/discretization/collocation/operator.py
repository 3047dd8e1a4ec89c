"""The derivative of the invariance equations by the states, with the solver that suits the mesh.

At ρ = p/k, a wave e^{2πikφ} along a free phase only renames the points of a solution. It is a null
vector, and a solution exists only if nothing locks, as under a symmetry. A direct solve then
leaves those waves alone.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import ChainOperator, Shift
from torus_solvers.linear.direct import DirectOperator
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.parallel import lattice

from torus.discretization.collocation.function import CollocationFunction

# Nearer to a fraction than this, rounding alone would decide the size of such a wave.
ON_FRACTION = 1e-8


def operator_of(
    function: CollocationFunction, blocks: Array, shift: Shift, scale: Array, method: Method
) -> Operator:
    if not function.equations.mesh.direct:
        return ChainOperator(blocks, shift, scale, method)
    return DirectOperator(blocks, shift, scale, method, _resonant_waves(function, scale))


def _resonant_waves(function: CollocationFunction, scale: Array) -> tuple[Array, Array] | None:
    """The null vectors at τ = 0 and their duals, each (q_local, m, n), if there are any."""
    equations, circle, phases = (
        function.equations,
        function.equations.mesh.circle,
        function.invariant.phases,
    )
    k = np.arange(1, (circle.q + 1) // 2)
    k = k[np.abs(k * function.rho - np.rint(k * function.rho)) < ON_FRACTION * k]
    if "phi" not in phases or not len(k):
        return None
    section, phi = equations.mesh.grid(function.x)[:, 0], circle.phases()
    along = [equations.phi_slope(section, lattice.WHOLE)]
    if "tau" in phases:
        along.append(function.velocity(section, phi, 0 * phi))
    tangents = np.stack(along, axis=1)
    duals = np.linalg.pinv(tangents / scale).swapaxes(1, 2) / scale
    angles = 2 * np.pi * np.outer(phi, k)
    waves = np.hstack([np.cos(angles), np.sin(angles)])[..., None, None] * np.sqrt(2 / circle.q)
    shape = (circle.count, 2 * len(k) * len(phases), len(scale))
    return (waves * tangents[:, None]).reshape(shape), (waves * duals[:, None]).reshape(shape)
