"""The derivative V − S of the invariance equations by the states, with the mesh's kind of solver.

A *chain* mesh has p/q close to ρ, and interpolates by a local stencil. A *direct* mesh interpolates
trigonometrically, and is solved by dense factors.

At a fraction ρ with the denominator k, a wave e^{2πikφ} along a free phase only renames the points
of a solution. It is a null vector, and a solution exists only if nothing locks, as under a
symmetry. A chain mesh stops at k points and holds no such *resonant wave*. A direct solve is told
of them, and leaves them alone.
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


def linearized_operator(
    function: CollocationFunction, blocks: Array, shift: Shift, scale: Array, method: Method
) -> Operator:
    """Return V − S about a solution, for the blocks V (L, n, n) and the shift S. Collective."""
    if not function.equations.mesh.direct:
        return ChainOperator(blocks, shift, scale, method)
    return DirectOperator(blocks, shift, scale, method, _resonant_waves(function, scale))


def _resonant_waves(function: CollocationFunction, scale: Array) -> tuple[Array, Array] | None:
    """Return the m resonant waves at τ = 0 and their duals, each (q_local, m, n), if any exist.

    There is a cosine and a sine for each resonant wave number, along the tangent of each phase.
    """
    equations, rho = function.equations, function.rho
    circle = equations.mesh.circle
    phases = equations.phases
    k = np.arange(1, (circle.q + 1) // 2)
    resonant_k = k[np.abs(k * rho - np.rint(k * rho)) < ON_FRACTION * k]
    if "phi" not in phases or not len(resonant_k):
        return None

    section = equations.mesh.section(function.x)
    phi = circle.phases()
    directions = [equations.phi_slope(section, lattice.WHOLE)]
    if "tau" in phases:
        directions.append(function.velocity(section, phi, np.zeros_like(phi)))
    tangents = np.stack(directions, axis=1)
    duals = np.linalg.pinv(tangents / scale).swapaxes(1, 2) / scale

    angles = 2 * np.pi * np.outer(phi, resonant_k)
    # This factor makes the waves orthonormal over the q points.
    waves = np.hstack([np.cos(angles), np.sin(angles)])[..., None, None] * np.sqrt(2 / circle.q)
    shape = (circle.count, 2 * len(resonant_k) * len(phases), len(scale))
    return (waves * tangents[:, None]).reshape(shape), (waves * duals[:, None]).reshape(shape)
