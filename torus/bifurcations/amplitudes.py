"""How large a critical mode y is in the first guess x + εy of a new branch.

The mode is scaled until one of its components is as large as that component of the parent x, and
none is larger, except where the parent rests at zero. So the amplitude ε is a pure number, whatever
the units of the states.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.interface import MeshSolution

# The ε from which `branches/asymptotic.py` sets out. The second is for equations that are too
# nearly singular at any smaller one.
AMPLITUDES = (3e-2, 0.2)
# A state this much smaller than the mode rests at zero, and a component this much smaller than the
# mode's largest takes no part in it.
NEGLIGIBLE = 1e-6
# A state that oscillates about a large mean counts with at most this many times its scale.
MOST_SCALES = 3
# An angle has no size of its own. It counts as its period over this, about a radian.
PARTS_OF_PERIOD = 6


def size_factor(extent: Array, sizes: Array) -> float:
    """Return the largest factor that keeps a mode of this extent (n,) within these sizes (n,).

    The extent is each component's largest modulus. States that rest at zero set no limit. If none
    sets one, the factor gives the mode the size 1.
    """
    limiting = (sizes > NEGLIGIBLE * extent) & (extent > NEGLIGIBLE * extent.max())
    if not limiting.any():
        return float(1 / extent.max())
    return float((sizes[limiting] / extent[limiting]).min())


def scaled_to_parent(mode: Array, parent: MeshSolution) -> Array:
    """Scale a mode (N, n), given at all the parent's points, to the parent's size. Collective."""
    equations = parent.equations
    scale, sizes = equations.sizes(parent.x)
    if equations.invariant.has_time:
        sizes = np.minimum(sizes, MOST_SCALES * scale)
    periods = equations.model.periods
    sizes = np.where(periods > 0, periods / PARTS_OF_PERIOD, sizes)
    extent = equations.pooled(np.abs(mode).max(axis=0))
    return mode * size_factor(extent, sizes)
