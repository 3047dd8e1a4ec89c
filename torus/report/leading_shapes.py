"""The few spatial shapes that stand in figures for the many components of a model of vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.probing import probes
from torus.results.solution import Solution

SHOWN = 6
# Along each angle, by the number of angles. With more, the samples are scattered.
SAMPLES, SCATTERED = {0: 1, 1: 48, 2: 13}, 256
_KNOWN: "WeakKeyDictionary[Solution, LeadingShapes]" = WeakKeyDictionary()


def has_vectors(point: Solution) -> bool:
    layout = point.model.layout
    return len(layout.sizes) < layout.size


@dataclass(frozen=True)
class LeadingShapes:
    """The states are nearly `mean` (n,) plus the amplitudes times `shapes` (m, n)."""

    mean: Array
    shapes: Array
    duals: Array
    """The rows (m, n) that give the amplitudes."""
    shares: Array
    """Of the variance."""

    @property
    def names(self) -> list[str]:
        return [f"shape {i + 1}" for i in range(len(self.shapes))]


def leading_shapes(point: Solution) -> LeadingShapes:
    """Collective. Each state counts alike, in the units of its scale."""
    if point not in _KNOWN:
        layout, invariant = point.model.layout, point.discrete.parameterization.invariant
        angles: Any = probes(invariant)[:SCATTERED].T[: (count := len(invariant.angles))]
        if count in SAMPLES:
            angles = np.meshgrid(*[np.arange(SAMPLES[count]) / SAMPLES[count]] * count)
        states = point(*angles).reshape(-1, layout.size)
        units = layout.pooled(point.discrete.function.scale) * np.sqrt(
            layout.spread(np.array(layout.sizes))
        )
        mean = states.mean(axis=0)
        _, weights, rows = np.linalg.svd((states - mean) / units, full_matrices=False)
        rows, shares = rows[:SHOWN], weights[:SHOWN] ** 2 / (weights @ weights or 1.0)
        rows = rows * np.sign(rows @ np.linspace(1, 2, layout.size))[:, None]
        rows = point.discrete.system.ranks.gather(rows)[0]
        _KNOWN[point] = LeadingShapes(mean, rows * units, rows / units, shares)
    return _KNOWN[point]


def shown_states(point: Solution, *angles: Array) -> Array:
    """The states, or the amplitudes of the leading shapes."""
    if not has_vectors(point):
        return point(*angles)
    modes = leading_shapes(point)
    return point.discrete.function.components(modes.duals, modes.mean, *angles)


def shown_response(point: Solution, *angles: Array, of: str | None = None) -> Array:
    """The phase response to each state, or to each leading shape."""
    if not has_vectors(point):
        return point.phase_response(*angles, of=of)
    return point.discrete.stability.response_along(leading_shapes(point).shapes, angles, of)


def shown_names(point: Solution) -> tuple[Sequence[str], Array]:
    """And their scales."""
    if has_vectors(point):
        return (names := leading_shapes(point).names), np.ones(len(names))
    return point.model.state, point.discrete.function.scale
