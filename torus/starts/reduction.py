"""Proper orthogonal decomposition (POD) of a large model's trajectory.

The states are written as x ≈ mean + Σ aᵢ · modeᵢ with a few leading modes. The *coordinates* aᵢ
have the frequencies of the states, and can be analysed as a small model's states are.

A *field* is one named state of the model, with all its components.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.reduced_basis import leading_rows
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.ranks import Ranks

from torus.invariants.guess import Guess
from torus.invariants.scales import positive_scales
from torus.models.model import Model

# A guess need only be rough, since Newton's method supplies the rest.
MOST_POD_MODES = 8
# The leading modes are found from a sketch, which needs a few more rows to get them right.
SPARE_POD_MODES = 4
# A field that hardly moves is measured by this share of its mean, lest its noise become a mode.
LEAST_SHARE_OF_MEAN = 1e-6


@dataclass(frozen=True)
class TrajectoryModes:
    """The mean (n,) of a trajectory, and its leading modes (m, n)."""

    mean: Array
    modes: Array

    def expand(self, guess: Guess) -> Guess:
        """Return the guess for the states, from one for the coordinates."""
        return replace(guess, function=_Expanded(guess.function, self))


@dataclass(frozen=True)
class _Expanded:
    """The states u(φ, τ), from their coordinates. Unlike a closure, it can go to other ranks."""

    coordinates: Callable[[Array, Array], Array]
    pod: TrajectoryModes

    def __call__(self, phi: Array, tau: Array) -> Array:
        return np.asarray(self.pod.mean + self.coordinates(phi, tau) @ self.pod.modes)


def decompose(model: Model, states: Array) -> tuple[TrajectoryModes, Array]:
    """Return the leading modes of the states (K, n), and the coordinates (K, m).

    Each field weighs the same, whatever its unit and its number of components. The states are
    overwritten, since a copy might not fit in memory.
    """
    layout = model.layout
    mean = states.mean(axis=0)
    states -= mean
    amplitudes = np.maximum(largest_entries(states), LEAST_SHARE_OF_MEAN * np.abs(mean))
    field_sizes = layout.per_component(np.array(layout.sizes))
    units = positive_scales(layout.pooled(amplitudes)) * np.sqrt(field_sizes)
    states /= units
    rank = min(MOST_POD_MODES + SPARE_POD_MODES, layout.size, len(states))
    sketch = leading_rows(states, rank, Ranks())
    modes = np.linalg.svd(sketch, full_matrices=False)[2][:MOST_POD_MODES]
    return TrajectoryModes(mean, modes * units), states @ modes.T


def common_scale(coordinates: Array) -> Array:
    """Return the scale (m,) of coordinates (K, m): the largest range, since they share a unit."""
    return np.full(coordinates.shape[1], np.ptp(coordinates, axis=0).max())
