"""The error of a monitor's average over φ, which two similar meshes can both miss at a jump."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization import lattice


def aliased_sum(circle: Circle, parts: Array) -> float:
    """The error of the sum of parts (q_local,) over φ, from its modes near q/4 and q/2.

    These are extrapolated to mode q if they fall fast, and taken as they are if they do not.
    """
    near_half, near_quarter = circle.ranks.sum(
        np.array([np.abs(lattice.highest_modes(circle, parts[:, None], s)).sum() for s in (1, 2)])
    )
    return float(near_half * min(1.0, 4 * near_half / near_quarter) ** 2) if near_quarter else 0.0
