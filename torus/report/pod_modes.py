"""Proper orthogonal decomposition (POD) of a solution whose states are vectors.

Such a model has too many components to plot, so figures show the amplitudes a of a few modes:

    v(angles) ≈ mean + Σᵢ aᵢ(angles) modeᵢ,        aᵢ = dualᵢ · (v − mean).

The modes are the leading right singular vectors of snapshots of v − mean, in units in which each
state counts alike, whatever its scale and its length. Users know them as the "leading shapes".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.objects import InvariantObject
from torus.invariants.probe_points import probes
from torus.results.solution import Solution

# A figure has colours for no more amplitudes than this.
MOST_MODES = 6
# Snapshots along each angle of a regular grid, by the number of angles.
SNAPSHOTS_PER_ANGLE = {0: 1, 1: 48, 2: 13}
# With more angles a grid would be too large, so this many snapshots are scattered over the torus.
SCATTERED_SNAPSHOTS = 256


@dataclass(frozen=True)
class PodModes:
    """The mean and the m leading POD modes of a solution with n components."""

    mean: Array
    """(n,)."""
    modes: Array
    """(m, n), in the model's units."""
    duals: Array
    """(m, n). The product of one with the states less their mean is the amplitude of its mode."""
    variance_shares: Array
    """(m,). The share of the snapshots' total variance that each mode holds."""

    @property
    def names(self) -> list[str]:
        """What figures and exported files call the modes."""
        return [f"shape {i + 1}" for i in range(len(self.modes))]


# Several figures need a solution's modes. An entry goes when its solution does.
_CACHE: "WeakKeyDictionary[Solution, PodModes]" = WeakKeyDictionary()


def has_vectors(solution: Solution) -> bool:
    """Return whether any state of the solution's model has more than one component."""
    layout = solution.model.layout
    return len(layout.sizes) < layout.size


def pod_modes(solution: Solution) -> PodModes:
    """Return the leading POD modes of a solution, which are computed only once. Collective."""
    if solution not in _CACHE:
        _CACHE[solution] = _decompose(solution)
    return _CACHE[solution]


def _snapshot_angles(invariant: InvariantObject) -> Sequence[Array]:
    """Return an array for each angle of the object, which together cover it."""
    angle_count = len(invariant.angles)
    if angle_count not in SNAPSHOTS_PER_ANGLE:
        return list(probes(invariant)[:SCATTERED_SNAPSHOTS, :angle_count].T)
    count = SNAPSHOTS_PER_ANGLE[angle_count]
    one_turn = np.arange(count) / count
    return np.meshgrid(*[one_turn] * angle_count)


def _decompose(solution: Solution) -> PodModes:
    """Compute the POD by a singular value decomposition of weighted snapshots. Collective."""
    layout = solution.model.layout
    angles = _snapshot_angles(solution.discrete.parameterization.invariant)
    snapshots = solution(*angles).reshape(-1, layout.size)
    state_scales = layout.pooled(solution.discrete.function.scale)
    state_lengths = layout.per_component(np.array(layout.sizes))
    units = state_scales * np.sqrt(state_lengths)

    mean = snapshots.mean(axis=0)
    _, singular_values, directions = np.linalg.svd((snapshots - mean) / units, full_matrices=False)
    directions = directions[:MOST_MODES]
    total_variance = singular_values @ singular_values
    variance_shares = singular_values[:MOST_MODES] ** 2 / (total_variance or 1.0)

    # A singular vector's sign is arbitrary. A ramp fixes it even for a mode whose sum is zero.
    ramp = np.linspace(1, 2, layout.size)
    directions = directions * np.sign(directions @ ramp)[:, None]
    # Rounding may lead ranks to different directions, so all take those of the first.
    directions = solution.discrete.system.ranks.gather(directions)[0]
    return PodModes(mean, directions * units, directions / units, variance_shares)
