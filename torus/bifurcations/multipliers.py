"""The Floquet multipliers μ of a solution, in the form that bifurcations read.

They are held as `logs`, the complex numbers log μ per return, with the largest real part first. The
trivial multipliers, of phases and of integrals, are left out. An equilibrium has λt in their place,
for its eigenvalues λ and its cocycle's time t, so its imaginary parts are not angles modulo 2π.
Functions that take an evaluation are collective.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.newton import Converged

from torus.discretization.equations import Evaluation
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle

# A located point has its critical multiplier within this of where it should be.
CRITICAL_DISTANCE = 1e-3
# At a located point, multipliers that lie this close count as one multiple multiplier.
COINCIDENT = 1e-5
# Two that were located as meeting lie this close, which is the root of the location's error.
MEETING = 1e-4
# An error ε splits a double real multiplier by about √ε. A true angle is this many times as large.
SPLITTING_MARGIN = 3.0
# A smaller angle is never trusted, since the errors of the multipliers themselves can cause it.
LEAST_ANGLE = 1e-5
# A larger angle is always trusted, so that a loose tolerance hides no complex pair.
SURE_ANGLE = 1e-3
# Logarithms are clipped to this, so that their multipliers stay within the range of doubles.
LARGEST_LOG = 50
# Logarithms whose sum is below this cancel, as those of μ and 1/μ do.
CANCELLING = 1e-4


def transversal_logs(evaluation: Evaluation | None) -> Array:
    """Return the logs of an equilibrium, a fixed point or a periodic orbit.

    The array is empty for any other solution, and where the known multipliers can test nothing.
    """
    if evaluation is None or evaluation.rotates:
        return np.zeros(0, complex)
    cocycle = evaluation.cocycle
    if cocycle is None or _knows_arbitrary_multipliers(cocycle):
        return np.zeros(0, complex)
    logs = cocycle.nontrivial_logs
    if isinstance(cocycle, EquilibriumCocycle):
        return logs
    return np.asarray(np.clip(logs.real, -LARGEST_LOG, LARGEST_LOG) + 1j * logs.imag)


def _knows_arbitrary_multipliers(cocycle: Cocycle) -> bool:
    """Return whether only some multipliers of a conservative model are computed.

    None of them leads, as in an undamped structure, so the choice changes from point to point.
    """
    is_partial = cocycle.count < cocycle.size - len(cocycle.base.phases)
    return bool(cocycle.base.conserved and is_partial and cocycle.preserved)


def least_angle(solution: Converged) -> float:
    """Return the argument below which a complex pair may be a double real multiplier."""
    splitting = SPLITTING_MARGIN * np.sqrt(solution.check.estimate)
    return float(np.clip(splitting, LEAST_ANGLE, SURE_ANGLE))


def is_paired(evaluation: Evaluation | None) -> bool:
    """Return whether the multipliers come as μ and 1/μ, and so leave the circle only by meeting.

    That must hold along the branch: a damping may pass through zero at this very point.
    """
    logs = transversal_logs(evaluation)
    if evaluation is None or not len(logs):
        return False
    # The sum says nothing once a logarithm has been clipped.
    may_cancel = abs(logs.real.sum()) < CANCELLING or logs.real.max() == LARGEST_LOG
    cocycle = evaluation.cocycle
    if not (may_cancel and cocycle and cocycle.preserved):
        return False
    form = cocycle.base.preserves(evaluation.scalar_unknowns)
    if not form:
        return False
    if form == "symplectic":
        return True
    # A preserved volume fixes only their product. They may still pair off, as under a reversal.
    are_mirrored = np.abs(logs.real + logs.real[::-1]).max() < CANCELLING
    has_positive_product = np.cos(logs.imag.sum()) > 0
    return bool(len(logs) % 2 == 0 and are_mirrored and has_positive_product)


def critical_pair(pairs: Array, sizes: Array | float) -> complex | None:
    """Return the one of some logs near the axis that crosses it, or None if there are none.

    That is the nearest, unless two of them coincide within a share of their `sizes`. In a
    conservative model all are on the axis, and only two that meet can leave it.
    """
    if not len(pairs):
        return None
    distances = np.abs(pairs.real) / sizes
    neighbours = (np.abs(pairs[:, None] - pairs) < MEETING * np.reshape(sizes, (-1, 1))).sum(axis=1)
    if ((distances < MEETING) & (neighbours > 1)).any() and distances.max() < MEETING:
        distances = np.where(neighbours > 1, distances, np.inf)
    return complex(pairs[distances.argmin()])
